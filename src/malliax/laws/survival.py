"""The survival function P(X > x) of a scalar law, in logarithms and differentiable twice."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax.scipy import special

from malliax._core.arguments import is_traced
from malliax._core.types import Array, Law
from malliax.laws.composition import MIXTURES, components_of, is_standard, unwrapped
from malliax.laws.support import support

# The step of a five-point difference in a Gamma law's shape, in units of that shape's own scale.
# Truncation and rounding then both stay near 1e-12.
_SHAPE_STEP = 1e-3


@jax.custom_jvp
def _in_shape(shape: Array, x: Array) -> Array:
    return special.gammaincc(shape, x)


@_in_shape.defjvp
def _in_shape_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> Any:
    """JAX has only one derivative of the incomplete gamma function in its shape."""
    shape, x = primals
    slope = -jnp.exp(special.xlogy(shape - 1, x) - x - special.gammaln(shape))
    step = _SHAPE_STEP * jax.lax.stop_gradient(jnp.minimum(shape, jnp.sqrt(shape)))
    steps = jnp.multiply.outer(jnp.array([-2.0, -1.0, 1.0, 2.0]), step)
    in_shape = jnp.tensordot(jnp.array([1, -8, 8, -1]) / 12, _in_shape(shape + steps, x), 1) / step
    return _in_shape(shape, x), in_shape * tangents[0] + slope * tangents[1]


def _of_gamma(law: dist.Gamma, x: Array) -> Array:
    # A custom rule is slow to key, since that traces three of its derivatives.
    tail = _in_shape if is_traced(law.concentration) else special.gammaincc
    return jnp.log(tail(*jnp.broadcast_arrays(1.0 * law.concentration, law.rate * x)))


# One less the distribution function would lose the far tail of these common laws.
_FAMILIES: dict[type, Callable[[Any, Array], Array]] = {
    dist.Exponential: lambda law, x: -law.rate * x,
    dist.Gamma: _of_gamma,
    dist.LogNormal: lambda law, x: special.log_ndtr((law.loc - jnp.log(x)) / law.scale),
    dist.Weibull: lambda law, x: -((x / law.scale) ** law.concentration),
}


def log_survival(law: Law, x: Array) -> Array:
    """Return log P(X > x) for a law with a density, at a scalar x > 0.

    Raises `NotImplementedError` if the law has atoms, or no distribution function to trust.
    """
    base: Any = unwrapped(law)
    if isinstance(base, MIXTURES):
        each = jnp.hstack([log_survival(component, x) for component in components_of(base)])
        return special.logsumexp(each, b=base.mixing_distribution.probs)
    if type(base) in _FAMILIES:
        return _FAMILIES[type(base)](base, x)
    bounds = support(base)
    if not (bounds.free.all() and is_standard(base)):
        raise NotImplementedError
    inside = (bounds.lower < x) & (x < bounds.upper)
    below = base.cdf(jnp.where(inside, x, bounds.interior))
    return jnp.where(inside, jnp.log1p(-below), jnp.where(x <= bounds.lower, 0.0, -jnp.inf))
