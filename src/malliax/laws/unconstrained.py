"""Unconstrained coordinates for a law's continuous components.

Each component is first taken back through the law's monotone maps, and then onto the whole line by
a logarithm or a logit, according to the ends of its support. A straight line in these coordinates
never leaves the support, which is what conditional Monte Carlo along a line needs.
"""

import enum
from typing import TypeGuard

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from malliax._core.types import Array, Law, Numeric
from malliax.laws.composition import is_mapped, unwrapped
from malliax.laws.density import mapped, unmapped
from malliax.laws.joint import Joint
from malliax.laws.support import support

#: Values are clipped to this size, whose square is still a float.
_LARGEST = 1e150


class SupportKind(enum.IntEnum):
    """What a component ranges over, which decides its coordinate z."""

    FIXED = 0
    LINE = 1  #: z = x
    ABOVE = 2  #: z = log(x − lower)
    BELOW = 3  #: z = −log(upper − x)
    BETWEEN = 4  #: z = log((x − lower) / (upper − x))


def _has_continuous_base(law: Law) -> TypeGuard[dist.TransformedDistribution]:
    return is_mapped(law) and not support(law.base_dist).atomic.all()


def underlying(law: Law) -> Law:
    """Return the law before its monotone maps, such as the normal law under a lognormal one."""
    base = unwrapped(law)
    if isinstance(base, Joint):
        return Joint(*map(underlying, base.components))
    if not _has_continuous_base(base):
        return law
    inner = underlying(base.base_dist)
    return inner if inner.shape() == law.shape() else unwrapped(inner).expand(law.shape())


def to_underlying(law: Law, x: Array) -> Array:
    """Return the draws of `underlying(law)` that gave `x`."""
    base = unwrapped(law)
    if isinstance(base, Joint):
        return base.join(to_underlying(*pair) for pair in base.split(x))
    return to_underlying(base.base_dist, unmapped(base, x)) if _has_continuous_base(base) else x


def from_underlying(law: Law, x: Array) -> Array:
    """Invert `to_underlying`."""
    base = unwrapped(law)
    if isinstance(base, Joint):
        return base.join(from_underlying(*pair) for pair in base.split(x))
    if not _has_continuous_base(base):
        return x
    x = mapped(base, from_underlying(base.base_dist, x))
    # Far along a line a mark may overflow, and 0 × ∞ is NaN.
    return jnp.where(jnp.abs(x) < _LARGEST, x, jnp.sign(x) * _LARGEST)


def support_kinds(law: Law) -> tuple[SupportKind, ...]:
    """Return each component's kind, in the flattened order. The parameters must be concrete."""
    bounds = support(law)
    kinds = 1 + np.isfinite(np.asarray(bounds.lower)) + 2 * np.isfinite(np.asarray(bounds.upper))
    return tuple(map(SupportKind, np.ravel(np.where(bounds.free, kinds, 0))))


class Unconstrained:
    """The coordinates z of a law's components, as `SupportKind` defines them.

    The `kinds` are static, so the law's parameters and the ends of its support may be traced.
    """

    def __init__(self, law: Law, kinds: tuple[SupportKind, ...]) -> None:
        bounds = support(law)
        self._kinds = np.reshape(kinds, law.shape())
        self._lower = jnp.where(
            np.isin(self._kinds, (SupportKind.ABOVE, SupportKind.BETWEEN)), bounds.lower, 0.0
        )
        self._upper = jnp.where(
            np.isin(self._kinds, (SupportKind.BELOW, SupportKind.BETWEEN)), bounds.upper, 0.0
        )

    def _by_kind(self, *options: Numeric) -> Array:
        """Pick from one option for each `SupportKind`. Only those in use stay in the program."""
        first, *others = np.unique(self._kinds)
        chosen = jnp.asarray(options[first])
        for kind in others:
            chosen = jnp.where(self._kinds == kind, options[kind], chosen)
        return chosen

    def coordinate(self, x: Array) -> Array:
        """Return z in float32's accuracy, for speed. It is finite even for a draw on an end."""
        gaps = (jnp.clip(gap, 1e-37, 1e37) for gap in (x - self._lower, self._upper - x))
        above, below = (jnp.log(gap.astype(jnp.float32)).astype(float) for gap in gaps)
        return self._by_kind(jnp.zeros_like(x), x, above, -below, above - below)

    def shifted(self, x: Array, shift: Array) -> tuple[Array, Array]:
        """Return the point at z + `shift`, and the log of dx/dz there over dx/dz at `x`."""
        above = x - self._lower
        below = self._upper - x
        factor = jnp.exp(shift)
        total = above * factor + below
        between = self._lower + (above + below) * above * factor / total
        point = self._by_kind(
            x, x + shift, self._lower + above * factor, self._upper - below / factor, between
        )
        stretch = self._by_kind(
            0.0, 0.0, shift, -shift, shift - 2 * jnp.log(total / (above + below))
        )
        return point, jnp.broadcast_to(stretch, point.shape)
