"""The families of `scipy.stats` that have an exact counterpart, whose arguments may be traced."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions.transforms import (
    AffineTransform,
    ExpTransform,
    PowerTransform,
    Transform,
)

from malliax._arguments import is_traced
from malliax._arrays import array_module
from malliax._types import Array, Law, Numeric
from malliax.laws.inverse_gaussian import InverseGaussian
from malliax.laws.transforms import InverseBoxCox


def _is(x: Numeric, value: float) -> bool:
    """Whether `x` is concrete and equal to `value` throughout."""
    return not is_traced(x) and bool(np.all(np.abs(x) < 1e-300 if value == 0 else x == value))


def moved(law: Law, loc: Array | float, scale: Array | float = 1.0) -> Law:
    """Return the law of loc + scale · X."""
    return law if _is(loc, 0) and _is(scale, 1) else _image(law, AffineTransform(loc, scale))


def _image(law: Law, *maps: Transform) -> Law:
    # A transform's own parameters do not add to the batch shape that NumPyro gives its image.
    shape = np.broadcast_shapes(law.shape(), *map(np.shape, jax.tree.leaves(maps)))
    return dist.TransformedDistribution(law.expand(shape) if shape else law, list(maps))


def _generalised_pareto(c: Array, scale: Array) -> Law:
    return moved(_image(dist.Exponential(1.0), InverseBoxCox(c)), 0.0, scale)


def _burr(c: Array, d: Array, scale: Array) -> Law:
    return moved(_image(dist.Exponential(d), InverseBoxCox(1.0), PowerTransform(1 / c)), 0.0, scale)


def _truncated_normal(a: Array, b: Array, scale: Array) -> Law:
    low, high = (None if _is(x, end) else x * scale for x, end in ((a, -np.inf), (b, np.inf)))
    return dist.TruncatedNormal(0.0, scale, low=low, high=high)


def _inverse_gaussian(mu: Array, scale: Array) -> Law:
    # JAX's sampler cancels, with a relative error of about 1e-16 μ².
    if not is_traced(mu) and np.any(mu > 1e6):
        raise ValueError(f"invgauss needs mu of at most 1e6; got {mu}. Its limit is dist.Levy.")
    return InverseGaussian(mu * scale, scale)


# Each takes SciPy's shape parameters, and the scale if the family is continuous.
FAMILIES: dict[str, Callable[..., Law]] = {
    "beta": lambda a, b, scale: moved(dist.Beta(a, b), 0.0, scale),
    "burr12": _burr,
    "cauchy": lambda scale: dist.Cauchy(0.0, scale),
    "chi2": lambda df, scale: dist.Gamma(df / 2, 0.5 / scale),
    "erlang": lambda a, scale: dist.Gamma(a, 1 / scale),
    "expon": lambda scale: dist.Exponential(1 / scale),
    "fisk": lambda c, scale: moved(_image(dist.Logistic(0.0, 1 / c), ExpTransform()), 0.0, scale),
    "gamma": lambda a, scale: dist.Gamma(a, 1 / scale),
    "genextreme": lambda c, scale: moved(_image(dist.Gumbel(), InverseBoxCox(-c)), 0.0, scale),
    "genpareto": _generalised_pareto,
    "gumbel_r": lambda scale: dist.Gumbel(0.0, scale),
    "halfnorm": lambda scale: dist.HalfNormal(scale),
    "invgamma": lambda a, scale: dist.InverseGamma(a, scale),
    "invgauss": _inverse_gaussian,
    "laplace": lambda scale: dist.Laplace(0.0, scale),
    "logistic": lambda scale: dist.Logistic(0.0, scale),
    "lognorm": lambda s, scale: dist.LogNormal(array_module(scale).log(scale), s),
    "lomax": lambda c, scale: moved(dist.Pareto(scale, c), -scale),
    "norm": lambda scale: dist.Normal(0.0, scale),
    "pareto": lambda b, scale: dist.Pareto(scale, b),
    "t": lambda df, scale: dist.StudentT(df, 0.0, scale),
    "truncnorm": _truncated_normal,
    "uniform": lambda scale: dist.Uniform(0.0, scale),
    "weibull_min": lambda c, scale: dist.Weibull(scale, c),
    "bernoulli": lambda p: dist.Bernoulli(p),
    "binom": lambda n, p: dist.Binomial(n if is_traced(n) else n.astype(int), p),
    "geom": lambda p: moved(dist.Geometric(p), 1.0),
    "nbinom": lambda n, p: dist.GammaPoisson(n, p / (1 - p)),
    "poisson": lambda mu: dist.Poisson(mu),
}


def _factor(matrix: Array) -> jax.Array:
    try:
        return jax.numpy.asarray(np.linalg.cholesky(matrix))
    except np.linalg.LinAlgError:
        raise ValueError(
            "A scipy.stats law has a singular covariance. Draw fewer components, and make the "
            "others from them in the functional."
        ) from None


#: By the name of the frozen law's class, from its own attributes.
VECTOR_FAMILIES: dict[str, Callable[[Any], Law]] = {
    "dirichlet_frozen": lambda x: dist.Dirichlet(np.asarray(x.alpha, float)),
    "multinomial_frozen": lambda x: dist.Multinomial(int(x.n), np.asarray(x.p, float)),
    "multivariate_normal_frozen": lambda x: dist.MultivariateNormal(
        x.mean, scale_tril=_factor(x.cov)
    ),
    "multivariate_t_frozen": lambda x: dist.MultivariateStudentT(
        float(x.df), x.loc, _factor(x.shape)
    ),
}
