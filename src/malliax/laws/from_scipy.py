"""Frozen `scipy.stats` laws as NumPyro laws.

SciPy's own sampler and density cannot be traced, so each family is translated by its name. The
frozen law's arguments may be traced, which gives sensitivities in them.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions.transforms import AffineTransform, ExpTransform

from malliax._arguments import is_traced
from malliax._arrays import array_module
from malliax._precision import in_float64
from malliax._types import Array, Law, Numeric
from malliax.laws.inverse_gaussian import InverseGaussian


def _is(x: Numeric, value: float) -> bool:
    """Whether `x` is concrete and equal to `value` throughout."""
    return not is_traced(x) and bool(np.all(np.abs(x) < 1e-300 if value == 0 else x == value))


def _moved(law: Law, loc: Array | float, scale: Array | float = 1.0) -> Law:
    if _is(loc, 0) and _is(scale, 1):
        return law
    return dist.TransformedDistribution(law, AffineTransform(loc, scale))


def _generalised_pareto(c: Array, scale: Array) -> Law:
    """scale · (exp(c E) − 1) / c, for a unit exponential E."""
    if not is_traced(c) and np.all(np.abs(c) < 1e-8):
        return dist.Exponential(1 / scale)
    maps = [AffineTransform(0.0, c), ExpTransform(), AffineTransform(-scale / c, scale / c)]
    return dist.TransformedDistribution(dist.Exponential(1.0), maps)


def _truncated_normal(a: Array, b: Array, scale: Array) -> Law:
    low, high = (None if _is(x, end) else x * scale for x, end in ((a, -np.inf), (b, np.inf)))
    return dist.TruncatedNormal(0.0, scale, low=low, high=high)


def _inverse_gaussian(mu: Array, scale: Array) -> Law:
    # JAX's sampler cancels, with a relative error of about 1e-16 μ².
    if not is_traced(mu) and np.any(mu > 1e6):
        raise ValueError(f"invgauss needs mu of at most 1e6; got {mu}. Its limit is dist.Levy.")
    return InverseGaussian(mu * scale, scale)


# Each takes SciPy's shape parameters, and the scale if the family is continuous.
_FAMILIES: dict[str, Callable[..., Law]] = {
    "beta": lambda a, b, scale: _moved(dist.Beta(a, b), 0.0, scale),
    "cauchy": lambda scale: dist.Cauchy(0.0, scale),
    "chi2": lambda df, scale: dist.Gamma(df / 2, 0.5 / scale),
    "erlang": lambda a, scale: dist.Gamma(a, 1 / scale),
    "expon": lambda scale: dist.Exponential(1 / scale),
    "gamma": lambda a, scale: dist.Gamma(a, 1 / scale),
    "genpareto": _generalised_pareto,
    "gumbel_r": lambda scale: dist.Gumbel(0.0, scale),
    "halfnorm": lambda scale: dist.HalfNormal(scale),
    "invgamma": lambda a, scale: dist.InverseGamma(a, scale),
    "invgauss": _inverse_gaussian,
    "laplace": lambda scale: dist.Laplace(0.0, scale),
    "logistic": lambda scale: dist.Logistic(0.0, scale),
    "lognorm": lambda s, scale: dist.LogNormal(array_module(scale).log(scale), s),
    "lomax": lambda c, scale: _moved(dist.Pareto(scale, c), -scale),
    "norm": lambda scale: dist.Normal(0.0, scale),
    "pareto": lambda b, scale: dist.Pareto(scale, b),
    "t": lambda df, scale: dist.StudentT(df, 0.0, scale),
    "truncnorm": _truncated_normal,
    "uniform": lambda scale: dist.Uniform(0.0, scale),
    "weibull_min": lambda c, scale: dist.Weibull(scale, c),
    "bernoulli": lambda p: dist.Bernoulli(p),
    "binom": lambda n, p: dist.Binomial(n if is_traced(n) else n.astype(int), p),
    "geom": lambda p: _moved(dist.Geometric(p), 1.0),
    "nbinom": lambda n, p: dist.GammaPoisson(n, p / (1 - p)),
    "poisson": lambda mu: dist.Poisson(mu),
}


def is_frozen_scipy_law(value: Any) -> bool:
    return all(hasattr(value, name) for name in ("dist", "args", "kwds", "rvs"))


@in_float64
def from_scipy(name: str, frozen: Any) -> Law:
    """Translate a frozen law. `name` is the argument that errors blame."""
    family = frozen.dist.name
    if family not in _FAMILIES or not type(frozen.dist).__module__.startswith("scipy."):
        raise TypeError(
            f"{name} is scipy.stats.{family}, which has no counterpart here. Use a NumPyro "
            f"distribution, Empirical(law.rvs(1_000_000)), or one of: "
            f"{', '.join(sorted(_FAMILIES))}."
        )
    shapes = (frozen.dist.shapes or "").replace(",", " ").split()
    names = [*shapes, "loc", *["scale"] * hasattr(frozen.dist, "pdf")]
    given = {"loc": 0.0, "scale": 1.0, **dict(zip(names, frozen.args, strict=False)), **frozen.kwds}
    values = {
        x: given[x] if is_traced(given[x]) else np.asarray(given[x], float)[()] for x in names
    }
    if not is_traced(values) and np.isnan(frozen.support()).any():
        raise ValueError(f"{name} is scipy.stats.{family} with parameters out of range: {given}.")
    loc = values.pop("loc")
    law = _moved(_FAMILIES[family](*values.values()), loc)
    # NumPy arrays stay float64 whatever the caller's setting is.
    if is_traced(law):
        return law
    return jax.tree.map(lambda x: np.asarray(x) if isinstance(x, jax.Array) else x, law)
