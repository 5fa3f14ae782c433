"""The true support of a law, which is not always the one that it declares."""

from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import constraints

from malliax._types import Array, Law
from malliax.laws.composition import MIXTURES, components_of, has_extra_atoms, is_mapped, unwrapped
from malliax.laws.empirical import Empirical
from malliax.laws.joint import Joint


@dataclass(frozen=True)
class Support:
    """Bounds of each component, infinite where there is none.

    `free` marks the components that have a density on an interval, and so can move by themselves,
    and `atomic` those that have nothing but atoms. On a simplex they can only move together.
    """

    lower: Array
    upper: Array
    free: Array
    atomic: Array
    simplex: bool = False

    @property
    def movable(self) -> bool:
        return self.simplex or bool(np.any(self.free))


def support(law: Law) -> Support:
    found, shape = _support(unwrapped(law)), law.shape()
    lower, upper = (
        _xp(x).broadcast_to(_xp(x).asarray(x, float), shape) for x in (found.lower, found.upper)
    )
    free, atomic = (np.broadcast_to(x, shape) for x in (found.free, found.atomic))
    return Support(lower, upper, free, atomic, found.simplex)


def _xp(x: Array) -> Array:
    # Constants stay in NumPy, which costs no compilation.
    return jnp if isinstance(x, jax.Array) else np


def _support(law: Law) -> Support:
    if isinstance(law, dist.Delta):
        return Support(law.v, law.v, False, True)
    if isinstance(law, Empirical):
        return Support(law.points[0], law.points[-1], law.smooth, not law.smooth)
    if isinstance(law, Joint):
        return _stacked([support(component) for component in law.components])
    if isinstance(law, MIXTURES):
        each = [support(component) for component in components_of(law)]
        same_family = isinstance(law, dist.MixtureSameFamily)
        both, axis = (each[0], law.mixture_dim) if same_family else (_stacked(each), -1)
        kinds = both.free.all(axis), both.atomic.all(axis)
        return Support(both.lower.min(axis), both.upper.max(axis), *kinds, each[0].simplex)
    if isinstance(law, dist.FoldedDistribution):
        inner = support(law.base_dist)
        nearest = jnp.maximum(jnp.maximum(inner.lower, -inner.upper), 0.0)
        return replace(inner, lower=nearest, upper=jnp.maximum(inner.upper, -inner.lower))
    if is_mapped(law):
        return _image(law)
    constraint = law.support
    while isinstance(constraint, constraints.independent):
        constraint = constraint.base_constraint
    if isinstance(constraint, type(constraints.simplex)):
        return Support(0.0, 1.0, False, False, simplex=True)
    if isinstance(constraint, type(constraints.boolean)):
        return Support(0.0, 1.0, False, True)
    is_real = isinstance(constraint, type(constraints.real))
    has_bounds = hasattr(constraint, "lower_bound") or hasattr(constraint, "upper_bound")
    atomic = constraint.is_discrete
    if isinstance(law, dist.TransformedDistribution):
        atomic = bool(support(law.base_dist).atomic.all())
    return Support(
        getattr(constraint, "lower_bound", -np.inf),
        getattr(constraint, "upper_bound", np.inf),
        (is_real or has_bounds) and not atomic and not has_extra_atoms(law),
        atomic,
    )


def _stacked(each: list[Support]) -> Support:
    def stack(xp: Array, field: str) -> Array:
        return xp.stack(xp.broadcast_arrays(*(getattr(x, field) for x in each)), axis=-1)

    return Support(stack(jnp, "lower"), stack(jnp, "upper"), stack(np, "free"), stack(np, "atomic"))


def _image(law: Law) -> Support:
    inner = support(law.base_dist)
    ends = jnp.stack([jnp.broadcast_to(x, law.shape()) for x in (inner.lower, inner.upper)])
    for transform in law.transforms:
        # An infinite end stays where it is, and must not make a derivative NaN.
        limit = transform(jax.lax.stop_gradient(ends))
        finite = jnp.isfinite(ends) & jnp.isfinite(limit)
        moving = transform(jnp.where(finite, ends, 1.0))
        ends = jnp.where(finite, moving, jax.lax.stop_gradient(limit))
    ascending = ends[0] <= ends[1]
    return replace(
        inner, lower=jnp.where(ascending, *ends), upper=jnp.where(ascending, *ends[::-1])
    )
