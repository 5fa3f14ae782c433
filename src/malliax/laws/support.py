"""The true support of a law, and which of its components are continuous.

NumPyro declares the whole line for many mixtures and transformed laws, and no bounds for a point
mass. The estimators need the true ends, where boundary terms arise.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.typing import ArrayLike
from numpyro.distributions import constraints

from malliax._core.arrays import array_module
from malliax._core.types import Array, Bools, Law
from malliax.laws.composition import MIXTURES, components_of, has_extra_atoms, is_mapped, unwrapped
from malliax.laws.empirical import Empirical
from malliax.laws.joint import Joint

# Transformed laws that declare their true support, which spares mapping that of their base.
_RIGHTLY_DECLARED = dist.LogNormal, dist.InverseGamma, dist.LogUniform, dist.Pareto


class Support(NamedTuple):
    """The support of each component of a law. The arrays have the law's shape.

    Attributes:
        lower: The lower bounds, which are −∞ where there is none. They may be traced.
        upper: The upper bounds, likewise.
        free: The components that have a density on an interval, and so can move by themselves.
        atomic: The components that have nothing but atoms.
        simplex: Whether the draws lie on a simplex, where the components can only move together.
    """

    lower: Array
    upper: Array
    free: Bools
    atomic: Bools
    simplex: bool = False

    @property
    def interior(self) -> Array:
        """A constant point strictly inside a support that is bounded below, to stand
        for padding.
        """
        return jax.lax.stop_gradient(jnp.minimum(self.lower + 1, (self.lower + self.upper) / 2))

    @property
    def movable(self) -> bool:
        """Whether a draw can be perturbed continuously."""
        return self.simplex or bool(np.any(self.free))


def support(law: Law) -> Support:
    """Return the law's true support, derived from its parts where NumPyro's may be wrong."""
    base = unwrapped(law)
    shape = law.shape()

    def bound(x: ArrayLike) -> Array:
        return array_module(x).broadcast_to(array_module(x).asarray(x, float), shape)

    def spread(
        lower: ArrayLike,
        upper: ArrayLike,
        free: ArrayLike,
        atomic: ArrayLike,
        simplex: bool = False,
    ) -> Support:
        kinds = np.broadcast_to(free, shape), np.broadcast_to(atomic, shape)
        return Support(bound(lower), bound(upper), *kinds, simplex)

    if isinstance(base, dist.Delta):
        return spread(base.v, base.v, False, True)
    if isinstance(base, Empirical):
        box = getattr(base.support, "base_constraint", base.support)
        ends = box.lower_bound, box.upper_bound
        return spread(*ends, base.smooth, not base.smooth)
    if isinstance(base, Joint):
        fields = zip(
            zip(*map(support, base.components), strict=True), (jnp, jnp, np, np), strict=False
        )
        return Support(*(xp.broadcast_to(base.join(x, xp), shape) for x, xp in fields))
    if isinstance(base, MIXTURES):
        each = [support(component) for component in components_of(base)]
        same_family = isinstance(base, dist.MixtureSameFamily)
        both, axis = (each[0], base.mixture_dim) if same_family else (_stacked(each), -1)
        kinds = both.free.all(axis), both.atomic.all(axis)
        return spread(both.lower.min(axis), both.upper.max(axis), *kinds, each[0].simplex)
    if isinstance(base, dist.FoldedDistribution):
        inner = support(base.base_dist)
        nearest = jnp.maximum(jnp.maximum(inner.lower, -inner.upper), 0.0)
        return spread(nearest, jnp.maximum(inner.upper, -inner.lower), *inner[2:])
    if is_mapped(base) and not isinstance(base, _RIGHTLY_DECLARED):
        return spread(*_image(base))
    constraint: Any = base.support
    while isinstance(constraint, constraints.independent):
        constraint = constraint.base_constraint
    if isinstance(constraint, type(constraints.simplex)):
        return spread(0.0, 1.0, False, False, simplex=True)
    if isinstance(constraint, type(constraints.boolean)):
        return spread(0.0, 1.0, False, True)
    is_real = isinstance(constraint, type(constraints.real))
    has_bounds = hasattr(constraint, "lower_bound") or hasattr(constraint, "upper_bound")
    atomic = constraint.is_discrete
    if isinstance(base, dist.TransformedDistribution):
        atomic = bool(support(base.base_dist).atomic.all())
    return spread(
        getattr(constraint, "lower_bound", -np.inf),
        getattr(constraint, "upper_bound", np.inf),
        (is_real or has_bounds) and not atomic and not has_extra_atoms(base),
        atomic,
    )


def _stacked(each: list[Support]) -> Support:
    """Return the supports side by side, on a last axis."""
    columns = zip((jnp, jnp, np, np), zip(*each, strict=True), strict=False)
    return Support(*(xp.stack(xp.broadcast_arrays(*column), axis=-1) for xp, column in columns))


def _image(law: dist.TransformedDistribution) -> Support:
    """Return the image of the base's support under monotone maps."""
    inner = support(law.base_dist)
    ends = jnp.stack([jnp.broadcast_to(x, law.shape()) for x in (inner.lower, inner.upper)])
    for transform in law.transforms:
        # An infinite end stays where it is, and must not make a derivative NaN.
        limit = transform(jax.lax.stop_gradient(ends))
        finite = jnp.isfinite(ends) & jnp.isfinite(limit)
        moving = transform(jnp.where(finite, ends, 1.0))
        ends = jnp.where(finite, moving, jax.lax.stop_gradient(limit))
    lower, upper = jnp.where(ends[0] <= ends[1], ends, ends[::-1])
    return inner._replace(lower=lower, upper=upper)
