"""The support of a law, and the coordinates that follow it when its parameters move."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import constraints

from malliax._types import Array, Law
from malliax.laws.density import unwrapped
from malliax.laws.joint import Joint


@dataclass(frozen=True)
class Support:
    """Bounds of each component, infinite where there is none.

    `free` marks the components that have a density on an interval, and so can move by themselves.
    On a simplex the components can only move together.
    """

    lower: Array
    upper: Array
    free: Array
    simplex: bool = False

    @property
    def movable(self) -> bool:
        return self.simplex or bool(np.any(self.free))


def support(law: Law) -> Support:
    base, shape = unwrapped(law), law.shape()
    if isinstance(base, Joint):
        parts = [support(component) for component in base.components]
        lower, upper = jnp.stack([p.lower for p in parts]), jnp.stack([p.upper for p in parts])
        found = Support(lower, upper, np.array([p.free for p in parts]))
    else:
        found = _plain_support(base)
    return Support(
        jnp.broadcast_to(jnp.asarray(found.lower, float), shape),
        jnp.broadcast_to(jnp.asarray(found.upper, float), shape),
        np.broadcast_to(found.free, shape),
        found.simplex,
    )


def _plain_support(law: Law) -> Support:
    if isinstance(law, dist.Delta):
        return Support(law.v, law.v, False)
    constraint = law.support
    while isinstance(constraint, constraints.independent):
        constraint = constraint.base_constraint
    if isinstance(constraint, type(constraints.simplex)):
        return Support(0.0, 1.0, False, simplex=True)
    is_real = isinstance(constraint, type(constraints.real))
    if is_real and isinstance(law, dist.TransformedDistribution) and not law.event_shape:
        # NumPyro declares the whole line for an affine image of a bounded law.
        inner = support(law.base_dist)
        ends = jnp.stack([inner.lower, inner.upper])
        for transform in law.transforms:
            ends = transform(ends)
        return Support(ends.min(axis=0), ends.max(axis=0), inner.free)
    has_bounds = hasattr(constraint, "lower_bound") or hasattr(constraint, "upper_bound")
    return Support(
        getattr(constraint, "lower_bound", -np.inf),
        getattr(constraint, "upper_bound", np.inf),
        (is_real or has_bounds) and not constraint.is_discrete,
    )


def _finite(x: Array, otherwise: float) -> Array:
    return jnp.where(jnp.isfinite(x), x, otherwise)


def _moment(law: Law, name: str) -> Array:
    try:
        return jnp.asarray(getattr(law, name), float)
    except NotImplementedError:
        return jnp.nan


def frame(law: Law) -> tuple[Array, Array]:
    """An origin and a unit for each component, such that (x − origin) / unit has a fixed support.

    For location and scale parameters that ratio's whole law is fixed, so holding it constant
    reparametrises the draw. For other parameters a score makes up the rest.
    """
    bounds = support(law)
    mean, spread = _moment(law, "mean"), jnp.sqrt(_moment(law, "variance"))
    below, above = jnp.isfinite(bounds.lower), jnp.isfinite(bounds.upper)
    origin = jnp.where(below, bounds.lower, jnp.where(above, bounds.upper, _finite(mean, 0.0)))
    unit = jnp.where(
        below,
        jnp.where(above, bounds.upper, mean) - bounds.lower,
        jnp.where(above, bounds.upper - mean, spread),
    )
    # A constant component is its own lower bound, and moves with it.
    origin = jnp.where(bounds.free | below, origin, 0.0)
    return origin, jnp.where(bounds.free, _finite(unit, 1.0), 1.0)


def taper(law: Law, x: Array, push: Array) -> Array:
    """Damp the velocity `push` at `x` so that it vanishes at the ends of the support."""
    bounds = support(law)
    if bounds.simplex:
        # Tangent to every plane of constant sum, so its divergence is that within the simplex.
        return x * (push - (x * push).sum(-1, keepdims=True) / x.sum(-1, keepdims=True))
    unit = frame(law)[1]
    below = jnp.where(jnp.isfinite(bounds.lower), (x - _finite(bounds.lower, 0.0)) / unit, 1.0)
    above = jnp.where(jnp.isfinite(bounds.upper), (_finite(bounds.upper, 0.0) - x) / unit, 1.0)
    return jnp.where(bounds.free, push * unit * below * above, 0.0)
