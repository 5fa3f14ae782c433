"""Unconstrained coordinates for a law's continuous components."""

import enum

import jax.numpy as jnp
import numpy as np

from malliax._types import Array, Law
from malliax.laws.composition import is_mapped, unwrapped
from malliax.laws.density import unmapped
from malliax.laws.joint import Joint
from malliax.laws.support import support

_LARGEST = 1e150


class SupportKind(enum.IntEnum):
    """What a component ranges over, which decides its coordinate z."""

    FIXED = 0
    LINE = 1  #: z = x
    ABOVE = 2  #: z = log(x − lower)
    BELOW = 3  #: z = −log(upper − x)
    BETWEEN = 4  #: z = log((x − lower) / (upper − x))


def _is_unravelled(law: Law) -> bool:
    return is_mapped(law) and not unwrapped(law.base_dist).is_discrete


def underlying(law: Law) -> Law:
    """The law before its monotone maps, such as the normal law under a lognormal one."""
    base = unwrapped(law)
    if isinstance(base, Joint):
        return Joint(*map(underlying, base.components))
    if not _is_unravelled(base):
        return law
    inner = base.base_dist
    return inner if inner.shape() == law.shape() else unwrapped(inner).expand(law.shape())


def to_underlying(law: Law, x: Array) -> Array:
    base = unwrapped(law)
    if isinstance(base, Joint):
        return jnp.stack([to_underlying(c, x[..., k]) for k, c in enumerate(base.components)], -1)
    return unmapped(base, x) if _is_unravelled(base) else x


def from_underlying(law: Law, x: Array) -> Array:
    base = unwrapped(law)
    if isinstance(base, Joint):
        return jnp.stack([from_underlying(c, x[..., k]) for k, c in enumerate(base.components)], -1)
    if not _is_unravelled(base):
        return x
    for transform in base.transforms:
        x = transform(x)
    # Far along a line a mark may overflow, and 0 × ∞ is NaN.
    return jnp.where(jnp.abs(x) < _LARGEST, x, jnp.sign(x) * _LARGEST)


def support_kinds(law: Law) -> tuple[SupportKind, ...]:
    """For each component of a law with concrete parameters, in the flattened order."""
    bounds = support(law)
    kinds = 1 + np.isfinite(np.asarray(bounds.lower)) + 2 * np.isfinite(np.asarray(bounds.upper))
    return tuple(map(SupportKind, np.ravel(np.where(bounds.free, kinds, 0))))


class Unconstrained:
    """The coordinates of a law whose components have these `kinds`."""

    def __init__(self, law: Law, kinds: tuple[SupportKind, ...]) -> None:
        bounds, self._kinds = support(law), np.reshape(kinds, law.shape())
        self._lower = jnp.where(
            np.isin(self._kinds, (SupportKind.ABOVE, SupportKind.BETWEEN)), bounds.lower, 0.0
        )
        self._upper = jnp.where(
            np.isin(self._kinds, (SupportKind.BELOW, SupportKind.BETWEEN)), bounds.upper, 0.0
        )

    def _by_kind(self, options: dict[SupportKind, Array]) -> Array:
        """Only the options in use are left in the program."""
        first, *others = np.unique(self._kinds)
        chosen = options[first]
        for kind in others:
            chosen = jnp.where(self._kinds == kind, options[kind], chosen)
        return chosen

    def coordinate(self, x: Array) -> Array:
        """To about 7 digits, which is quicker. A draw that was rounded onto an end stays finite."""
        gaps = (jnp.clip(gap, 1e-37, 1e37) for gap in (x - self._lower, self._upper - x))
        above, below = (jnp.log(gap.astype(jnp.float32)).astype(float) for gap in gaps)
        return self._by_kind(
            dict(
                zip(SupportKind, (jnp.zeros_like(x), x, above, -below, above - below), strict=True)
            )
        )

    def shifted(self, x: Array, shift: Array) -> tuple[Array, Array]:
        """The point whose coordinate is larger by `shift`, and the log of the factor on dx/dz."""
        above, below, factor = x - self._lower, self._upper - x, jnp.exp(shift)
        total = above * factor + below
        points = (
            *(x, x + shift, self._lower + above * factor, self._upper - below / factor),
            self._lower + (above + below) * above * factor / total,
        )
        stretches = (0.0, 0.0, shift, -shift, shift - 2 * jnp.log(total / (above + below)))
        point, stretch = (
            self._by_kind(dict(zip(SupportKind, y, strict=True))) for y in (points, stretches)
        )
        return point, jnp.broadcast_to(stretch, point.shape)
