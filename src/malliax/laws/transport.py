"""Reparametrisation: moving a draw along with its law when the law's parameters change.

A draw is written as x = origin(θ) + unit(θ) · z, where no parameter moves the support of z. Holding
z fixed carries x to the law at another θ, which gives the pathwise part of a derivative. For a
location or a scale that is the whole derivative. For a shape parameter the law of z changes too,
and its score gives the rest:

    d/dθ E[g(X)] = E[g′(X) ∂θx + g(X) ∂θ log p_θ(z)].

`carry` gives the first term when differentiated, and `carried_log_prob` the second. No boundary
term arises, since the support of z is fixed. A law with monotone maps is carried in the coordinates
of its base law.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from malliax._core.precision import is_floating
from malliax._core.types import Array, Law, Numeric
from malliax.laws.composition import is_mapped, unwrapped
from malliax.laws.density import log_prob, mapped, unmapped
from malliax.laws.joint import Joint
from malliax.laws.support import support


class _LocationScale(NamedTuple):
    """A family's parameters, split into an origin, a unit and the remaining shapes."""

    origin: Numeric
    unit: Numeric
    #: The parameters that the origin and the unit do not account for.
    shape: tuple[Array, ...] = ()


_FAMILIES: dict[type, Callable[[Any], _LocationScale]] = {
    dist.Delta: lambda law: _LocationScale(law.v, 1.0),
    dist.Exponential: lambda law: _LocationScale(0.0, 1 / law.rate),
    dist.Gamma: lambda law: _LocationScale(0.0, law.concentration / law.rate, (law.concentration,)),
    dist.StudentT: lambda law: _LocationScale(law.loc, law.scale, (law.df,)),
    dist.Uniform: lambda law: _LocationScale(law.low, law.high - law.low),
    dist.Weibull: lambda law: _LocationScale(0.0, law.scale, (law.concentration,)),
    **dict.fromkeys((dist.HalfCauchy, dist.HalfNormal), lambda law: _LocationScale(0.0, law.scale)),
    **dict.fromkeys(
        (dist.Cauchy, dist.Gumbel, dist.Laplace, dist.Logistic, dist.Normal),
        lambda law: _LocationScale(law.loc, law.scale),
    ),
}
# The other families are standard at their default arguments.
_STANDARD: dict[type, Callable[..., Law]] = {
    dist.Gamma: lambda shape: dist.Gamma(shape, shape),
    dist.Weibull: lambda shape: dist.Weibull(1.0, shape),
}


def _finite_or(x: Numeric, otherwise: float) -> Array:
    return jnp.where(jnp.isfinite(x), x, otherwise)


def _moment(law: Law, name: str) -> Numeric:
    """Return the law's `mean` or `variance`, or NaN if NumPyro cannot compute it."""
    try:
        return jnp.asarray(getattr(law, name), float)
    except (NotImplementedError, jax.errors.TracerArrayConversionError):
        # NumPyro compares a truncated law's fixed end with a traced one in NumPy.
        return jnp.nan


def location_scale(law: Law) -> tuple[jax.Array, jax.Array]:
    """Return an origin and a unit for each component, in the law's shape.

    The support of (x − origin) / unit does not depend on the law's parameters. For a location-scale
    family its whole law does not. A family that is not listed takes its origin and unit from the
    ends of its support, and from its mean and variance where an end is infinite.
    """
    base = unwrapped(law)
    origin: Numeric
    unit: Numeric
    if isinstance(base, Joint):
        origin, unit = map(base.join, zip(*map(location_scale, base.components), strict=True))
    elif type(base) in _FAMILIES:
        origin, unit, _ = _FAMILIES[type(base)](base)
    else:
        bounds = support(law)
        mean = _moment(law, "mean")
        spread = jnp.sqrt(_moment(law, "variance"))
        below, above = jnp.isfinite(bounds.lower), jnp.isfinite(bounds.upper)
        origin = jnp.where(
            below, bounds.lower, jnp.where(above, bounds.upper, _finite_or(mean, 0.0))
        )
        unit = jnp.where(
            below,
            jnp.where(above, bounds.upper, mean) - bounds.lower,
            jnp.where(above, bounds.upper - mean, spread),
        )
        origin = jnp.where(bounds.free, origin, 0.0)
        unit = jnp.where(bounds.free, _finite_or(unit, 1.0), 1.0)
    return jnp.broadcast_to(origin, law.shape()) * 1.0, jnp.broadcast_to(unit, law.shape()) * 1.0


def shape_parameters(law: Law) -> list[Array]:
    """Return the law's parameters that `carry` may not account for, and leaves to the score."""
    base = unwrapped(law)
    if isinstance(base, Joint):
        return [x for component in base.components for x in shape_parameters(component)]
    if is_mapped(base):
        return shape_parameters(base.base_dist)
    if type(base) in _FAMILIES:
        return list(_FAMILIES[type(base)](base).shape)
    # A user's class need not list its parameters as leaves.
    numbers = [x for x in vars(base).values() if isinstance(x, jax.Array)]
    return [*jax.tree.leaves(base), *numbers]


def _is_carried(law: Law) -> bool:
    """Whether `carry` can move any component of the law's draws."""
    base = unwrapped(law)
    if isinstance(base, Joint):
        return any(map(_is_carried, base.components))
    return is_mapped(base) or type(base) in _FAMILIES or bool(np.any(support(law).free))


def carry(law: Law, new: Law, x: Array) -> Array:
    """Move draws `x` of `law` to where they lie under `new`, the same law at other parameters."""
    if not is_floating(x) or not _is_carried(law):
        return x
    base, new_base = unwrapped(law), unwrapped(new)
    if isinstance(base, Joint) and isinstance(new_base, Joint):
        pairs = zip(base.split(x), new_base.components, strict=True)
        return base.join(carry(old, target, own) for (old, own), target in pairs)
    if is_mapped(base) and is_mapped(new_base):
        return mapped(new_base, carry(base.base_dist, new_base.base_dist, unmapped(base, x)))
    (origin, unit), (new_origin, new_unit) = location_scale(law), location_scale(new)
    # Written as increments, so that nothing is rounded at θ itself.
    return x + (new_origin - origin) + (x - origin) * (new_unit / unit - 1)


def standard(law: Law) -> Law:
    """Return the law without its monotone maps, and with the origin 0 and the unit 1.

    A family that is not listed as one of location and scale is returned as it is.
    """
    base = unwrapped(law)
    if isinstance(base, Joint):
        inner: Law = Joint(*map(standard, base.components))
    elif is_mapped(base):
        inner = standard(base.base_dist)
    elif type(base) in _FAMILIES:
        inner = _STANDARD.get(type(base), type(base))(*_FAMILIES[type(base)](base).shape)
    else:
        return law
    return inner.expand(law.shape()[: len(law.shape()) - len(inner.event_shape)])


def from_standard(law: Law, z: Array) -> Array:
    """Map draws `z` of `standard(law)` to draws of `law`."""
    base = unwrapped(law)
    if isinstance(base, Joint):
        return base.join(from_standard(*pair) for pair in base.split(z))
    if is_mapped(base):
        return mapped(base, from_standard(base.base_dist, z)).astype(float)
    if type(base) not in _FAMILIES:
        return z
    origin, unit = location_scale(law)
    return origin + unit * z


def carried_log_prob(law: Law, new: Law, x: Array) -> Array:
    """Return the log density at `x` of a draw of `new` that is carried back to `law`.

    The result is right up to a term that does not depend on `new`. Its derivative in the parameters
    of `new` is the score that `carry` leaves over. It has one entry for each draw.
    """
    base, new_base = unwrapped(law), unwrapped(new)
    draws = np.shape(x)[: np.ndim(x) - len(law.shape())]
    if not shape_parameters(law):
        return jnp.zeros(draws)
    if isinstance(base, Joint) and isinstance(new_base, Joint):
        pairs = zip(base.split(x), new_base.components, strict=True)
        each = sum(carried_log_prob(old, target, own) for (old, own), target in pairs)
    elif is_mapped(base) and is_mapped(new_base):
        each = carried_log_prob(base.base_dist, new_base.base_dist, unmapped(base, x))
    else:
        stretch = (
            jnp.log(location_scale(new)[1] / location_scale(law)[1]).sum()
            if _is_carried(law)
            else 0.0
        )
        return log_prob(new, carry(law, new, x)) + stretch
    return jnp.reshape(each, (*draws, -1)).sum(axis=-1)


def taper(law: Law, x: Array, push: Array) -> Array:
    """Damp the velocity `push` at `x` so that it vanishes at the ends of the support.

    Integration by parts along the damped velocity then has no boundary term. A component that
    cannot move gets the velocity 0.
    """
    bounds = support(law)
    if bounds.simplex:
        # Tangent to every plane of constant sum, so its divergence is that within the simplex.
        return x * (push - (x * push).sum(-1, keepdims=True) / x.sum(-1, keepdims=True))
    unit = location_scale(law)[1]
    below = jnp.where(jnp.isfinite(bounds.lower), (x - _finite_or(bounds.lower, 0.0)) / unit, 1.0)
    above = jnp.where(jnp.isfinite(bounds.upper), (_finite_or(bounds.upper, 0.0) - x) / unit, 1.0)
    return jnp.where(bounds.free, push * unit * below * above, 0.0)
