"""Translation of the laws of `scipy.stats`, in its old interface or its new one, to NumPyro.

JAX cannot trace SciPy's samplers and densities, so `given.as_law` sends such a law here. A family
with an exact counterpart is translated by its name, and all its arguments may then be traced. Any
other scalar law is tabulated by `density_table` or `mass_table`. Its `loc` and `scale` stay outside
the table, so those two may still be traced.
"""

import collections
import functools
import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.typing import ArrayLike
from numpyro.distributions.transforms import (
    AffineTransform,
    ExpTransform,
    PowerTransform,
    Transform,
)

from malliax._core.arguments import data_array, is_traced
from malliax._core.arrays import array_module
from malliax._core.precision import in_float64
from malliax._core.types import Array, Floats, Law, Numeric
from malliax.laws.density_table import quantile_map
from malliax.laws.empirical import Empirical
from malliax.laws.host import HostLaw
from malliax.laws.mass_table import TabulatedCounts
from malliax.laws.transforms import InverseBoxCox


class InverseGaussian(dist.Distribution):
    """The inverse Gaussian law, which NumPyro lacks.

    Its mean is `centre`, and its variance is `centre`³ / `concentration`.
    """

    arg_constraints = dict.fromkeys(("centre", "concentration"), dist.constraints.positive)
    support = dist.constraints.positive

    def __init__(self, centre: Array, concentration: Array) -> None:
        self.centre = centre
        self.concentration = concentration
        super().__init__(jnp.broadcast_shapes(jnp.shape(centre), jnp.shape(concentration)))

    def sample(self, key: jax.Array | None, sample_shape: tuple[int, ...] = ()) -> jax.Array:
        assert key is not None
        ratio = jnp.asarray(self.centre / self.concentration)
        shape = sample_shape + self.batch_shape
        return jax.random.wald(key, ratio, shape) * self.concentration

    def log_prob(self, value: ArrayLike, intermediates: Any = None) -> jax.Array:
        exponent = self.concentration * (jnp.asarray(value) / self.centre - 1) ** 2 / value
        return (jnp.log(self.concentration / (2 * jnp.pi)) - 3 * jnp.log(value) - exponent) / 2

    @property
    def mean(self) -> jax.Array:
        return jnp.asarray(self.centre)

    @property
    def variance(self) -> jax.Array:
        return self.mean**3 / self.concentration


def _equals(x: Numeric, value: float) -> bool:
    """Whether `x` is concrete and equal to `value` throughout."""
    return not is_traced(x) and bool(np.all(np.abs(x) < 1e-300 if value == 0 else x == value))


def _affine(law: Law, loc: Array | float, scale: Array | float = 1.0) -> Law:
    """Return the law of loc + scale · X."""
    return (
        law if _equals(loc, 0) and _equals(scale, 1) else _image(law, AffineTransform(loc, scale))
    )


def _image(law: Law, *maps: Transform) -> Law:
    """Return the law of X after these maps, with the batch shape that their parameters need."""
    # A transform's own parameters do not add to the batch shape that NumPyro gives its image.
    shape = np.broadcast_shapes(law.shape(), *map(np.shape, jax.tree.leaves(maps)))
    return dist.TransformedDistribution(law.expand(shape) if shape else law, list(maps))


def _generalised_pareto(c: Array, scale: Array) -> Law:
    return _affine(_image(dist.Exponential(1.0), InverseBoxCox(c)), 0.0, scale)


def _burr(c: Array, d: Array, scale: Array) -> Law:
    return _affine(
        _image(dist.Exponential(d), InverseBoxCox(1.0), PowerTransform(1 / c)), 0.0, scale
    )


def _truncated_normal(a: Array, b: Array, scale: Array) -> Law:
    low, high = (None if _equals(x, end) else x * scale for x, end in ((a, -np.inf), (b, np.inf)))
    return dist.TruncatedNormal(0.0, scale, low=low, high=high)


def _inverse_gaussian(mu: Array, scale: Array) -> Law:
    # JAX's sampler cancels, with a relative error of about 1e-16 μ².
    if not is_traced(mu) and np.any(mu > 1e6):
        raise ValueError(f"invgauss needs mu of at most 1e6; got {mu}. Its limit is dist.Levy.")
    return InverseGaussian(mu * scale, scale)


#: The families with an exact counterpart. Each takes SciPy's shape parameters, and then the scale
#: if the family is continuous.
_FAMILIES: dict[str, Callable[..., Law]] = {
    "beta": lambda a, b, scale: _affine(dist.Beta(a, b), 0.0, scale),
    "burr12": _burr,
    "cauchy": lambda scale: dist.Cauchy(0.0, scale),
    "chi2": lambda df, scale: dist.Gamma(df / 2, 0.5 / scale),
    "erlang": lambda a, scale: dist.Gamma(a, 1 / scale),
    "expon": lambda scale: dist.Exponential(1 / scale),
    "fisk": lambda c, scale: _affine(_image(dist.Logistic(0.0, 1 / c), ExpTransform()), 0.0, scale),
    "gamma": lambda a, scale: dist.Gamma(a, 1 / scale),
    "genextreme": lambda c, scale: _affine(_image(dist.Gumbel(), InverseBoxCox(-c)), 0.0, scale),
    "genpareto": _generalised_pareto,
    "gumbel_r": lambda scale: dist.Gumbel(0.0, scale),
    "halfnorm": lambda scale: dist.HalfNormal(scale),
    "invgamma": lambda a, scale: dist.InverseGamma(a, scale),
    "invgauss": _inverse_gaussian,
    "laplace": lambda scale: dist.Laplace(0.0, scale),
    "logistic": lambda scale: dist.Logistic(0.0, scale),
    "lognorm": lambda s, scale: dist.LogNormal(array_module(scale).log(scale), s),
    "lomax": lambda c, scale: _affine(dist.Pareto(scale, c), -scale),
    "norm": lambda scale: dist.Normal(0.0, scale),
    "pareto": lambda b, scale: dist.Pareto(scale, b),
    "t": lambda df, scale: dist.StudentT(df, 0.0, scale),
    "truncnorm": _truncated_normal,
    "uniform": lambda scale: dist.Uniform(0.0, scale),
    "weibull_min": lambda c, scale: dist.Weibull(scale, c),
    "bernoulli": lambda p: dist.Bernoulli(p),
    "binom": lambda n, p: dist.Binomial(n if is_traced(n) else n.astype(int), p),
    "geom": lambda p: _affine(dist.Geometric(p), 1.0),
    "nbinom": lambda n, p: dist.GammaPoisson(n, p / (1 - p)),
    "poisson": lambda mu: dist.Poisson(mu),
}


def _cholesky(matrix: Array) -> jax.Array:
    try:
        return jax.numpy.asarray(np.linalg.cholesky(matrix))
    except np.linalg.LinAlgError:
        raise ValueError(
            "A scipy.stats law has a singular covariance. Draw fewer components, and make the "
            "others from them in the functional."
        ) from None


#: The vector families, by the name of the frozen law's class. Each takes the frozen law.
_VECTOR_FAMILIES: dict[str, Callable[[Any], Law]] = {
    "dirichlet_frozen": lambda x: dist.Dirichlet(np.asarray(x.alpha, float)),
    "multinomial_frozen": lambda x: dist.Multinomial(int(x.n), np.asarray(x.p, float)),
    "multivariate_normal_frozen": lambda x: dist.MultivariateNormal(
        x.mean, scale_tril=_cholesky(x.cov)
    ),
    "multivariate_t_frozen": lambda x: dist.MultivariateStudentT(
        float(x.df), x.loc, _cholesky(x.shape)
    ),
}


def is_scipy_law(value: Any) -> bool:
    """Whether the value comes from `scipy.stats`, or is a `partial` of a family there."""
    value = value.func if isinstance(value, functools.partial) else value
    return any(kind.__module__.startswith("scipy.stats") for kind in type(value).__mro__)


@in_float64
def from_scipy(name: str, value: Any) -> Law:
    """Return the NumPyro law that equals a law of SciPy's. Errors call the argument `name`.

    Raises:
        TypeError: The law has no counterpart, lacks arguments, or needs a table for traced shapes.
        ValueError: The law's arguments are out of range, or it cannot be tabulated.
    """
    law = _translated(name, value)
    if is_traced(law):
        return law
    # NumPy arrays stay float64 whatever the caller's setting is.
    return jax.tree.map(lambda x: np.asarray(x) if isinstance(x, jax.Array) else x, law)


def _translated(name: str, value: Any) -> Law:
    kind = type(value).__name__
    if isinstance(value, functools.partial) and hasattr(value.func, "numargs"):
        return _of_family(name, value.func, value.args, value.keywords)
    if hasattr(value, "dist") and hasattr(value, "kwds"):
        return _of_family(name, value.dist, value.args, value.kwds)
    if hasattr(value, "numargs"):
        return _of_family(name, value, (), {})
    if kind in _VECTOR_FAMILIES:
        return _VECTOR_FAMILIES[kind](value)
    if not hasattr(value, "icdf"):
        raise TypeError(
            f"{name} is SciPy's {kind}, which has no counterpart here. Use a NumPyro distribution, "
            "or Empirical with a large sample of it."
        )
    if kind == "Mixture":
        parts = [_translated(name, x) for x in value.components]
        choice = dist.Categorical(np.asarray(value.weights, float))
        return dist.MixtureGeneral(choice, parts, support=dist.constraints.real)
    if kind in ("Normal", "StandardNormal"):
        return dist.Normal(
            *(_argument(f"{name}'s {x}", getattr(value, x)) for x in ("mu", "sigma"))
        )
    is_discrete = any("Discrete" in base.__name__ for base in type(value).__mro__)
    return _tabulated(f"{name}, SciPy's {value},", value, is_discrete, value.icdf, str(value))


def _argument(name: str, value: Any) -> Array:
    array = data_array(name, value, allow_infinite=True)
    return array if is_traced(array) else array.astype(float)[()]


def _of_family(name: str, family: Any, args: tuple[Any, ...], keywords: dict[str, Any]) -> Law:
    """Translate a law of the old interface, from its family and the arguments that freeze it."""
    is_scipys = getattr(sys.modules["scipy.stats"], family.name, None).__class__ is type(family)
    title = f"scipy.stats.{family.name}" if is_scipys else type(family).__name__
    names = [*(family.shapes or "").replace(",", " ").split(), "loc"]
    names += ["scale"] * hasattr(family, "pdf")
    given = {"loc": 0.0, "scale": 1.0, **dict(zip(names, args, strict=False)), **keywords}
    if len(args) > len(names) or not {*keywords} <= {*names} <= {*given}:
        raise TypeError(
            f"{name} must be a frozen scipy.stats law: call {title} with ({', '.join(names)})."
        )
    values = {x: _argument(f"{title}'s {x}", given[x]) for x in names}
    if not is_traced(values) and np.isnan(family.support(*values.values())).any():
        shown = ", ".join(f"{x}={value}" for x, value in values.items())
        raise ValueError(f"{name} is {title} with parameters out of range: {shown}.")
    loc = values.pop("loc")
    if is_scipys and family.name in _FAMILIES:
        return _affine(_FAMILIES[family.name](*values.values()), loc)
    scale = values.pop("scale", 1.0)
    shapes = tuple(values.values())
    if is_traced(shapes):
        raise TypeError(
            f"{name} is {title} with a shape that depends on params. Only its loc and scale may: "
            "give the shape as a plain number, or as Fixed(value) in params. The families whose "
            f"shapes may depend on params are {', '.join(sorted(_FAMILIES))}."
        )
    if hasattr(family, "xk"):
        law: Law = Empirical(family.xk, family.pk)
    elif (edges := getattr(family, "_hbins", None)) is not None:
        # SciPy has no public name for a histogram's edges. Without them it is tabulated.
        law = Empirical.histogram(
            edges.astype(float), family.pdf(edges[:-1] + np.diff(edges) / 2) * np.diff(edges)
        )
    else:
        key = type(family), repr(shapes), getattr(family, "parameterization", None)
        frozen = _Frozen(family, shapes)
        law = _tabulated(
            f"{name}, {title},", frozen, not hasattr(family, "pdf"), frozen.ppf, key, is_scipys
        )
    return _affine(law, loc, scale)


class _Frozen(NamedTuple):
    """A family with its shape parameters bound to every method.

    SciPy's own frozen law is slow to make, and loses the state of a user's subclass.
    """

    family: Any
    shapes: tuple[Array, ...]

    def __getattr__(self, method: str) -> Any:
        return functools.partial(_with_shapes, getattr(self.family, method), self.shapes)


def _with_shapes(method: Any, shapes: tuple[Array, ...], *x: Floats) -> Floats:
    return method(*x, *shapes)


class _CachedTable(NamedTuple):
    """A tabulated law, with what identifies the SciPy law that it was made from."""

    key: object
    law: Law
    #: The table's points and the log density at each, by which a user's own law is recognised.
    points: Floats
    logs: Floats


# A model makes its laws anew whenever it is traced, and a table can take seconds.
_TABLES: collections.deque[_CachedTable] = collections.deque(maxlen=64)


def _tabulated(
    label: str, law: Any, is_discrete: bool, quantile: Any, key: object, is_known: bool = False
) -> Law:
    """Return a scalar law of SciPy's as a table, from the cache if it is there.

    Args:
        label: The law's name in error messages.
        quantile: The law's quantile function, whose name differs between the two interfaces.
        key: Identifies the law's family and shape parameters.
        is_known: Whether `key` alone identifies the law. If not, as for a user's subclass, a cached
            table serves only if the law still has the same density at the table's points.
    """
    lower, upper = law.support()
    if np.ndim(lower) or np.ndim(upper):
        raise ValueError(f"{label} has arrays for arguments. Use Joint, with one law for each.")
    log_prob = law.logpmf if is_discrete else law.logpdf
    host = HostLaw(label, is_discrete, float(lower), float(upper), log_prob, law.cdf, quantile)
    key = key, host.lower, host.upper
    for table in tuple(_TABLES):
        if table.key == key and (
            is_known or np.array_equal(host.log_density(table.points), table.logs)
        ):
            return table.law
    made: Law
    if is_discrete:
        made = TabulatedCounts(host)
        points = made.histogram.points
    else:
        made = dist.TransformedDistribution(dist.Logistic(), table_map := quantile_map(host))
        with np.errstate(over="ignore"):
            points = np.asarray(table_map.interval.point(np, table_map.spline.coordinates))
    _TABLES.appendleft(
        _CachedTable(key, made, points, points if is_known else host.log_density(points))
    )
    return made
