"""Lines z + s·a in the unconstrained coordinates z of the marks and the latent variable."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from malliax._pytree import pytree, static
from malliax._types import Array, Law, Numeric
from malliax.coordinates import Group, placed
from malliax.events import Events
from malliax.laws.composition import unwrapped
from malliax.laws.density import log_prob
from malliax.laws.unconstrained import (
    SupportKind,
    Unconstrained,
    from_underlying,
    to_underlying,
    underlying,
)
from malliax.methods.projection.line import TUNING, Line, LineLaw
from malliax.paths.path import Path


@pytree
class GroupDirection:
    """How the marks, or the latent variable, move along a line. Arrays have the law's shape."""

    speed: Array
    #: The mean and standard deviation of the coordinate. They need only be rough.
    mean: Array
    deviation: Array
    kinds: tuple[SupportKind, ...] = static()


@pytree
class Velocity:
    """The direction a of every path's line.

    Attributes:
        window: The centre and sharpness, as fractions of the horizon, of a bell that scales each
            event's speed; None for the same speed at all times.
        is_sharp: Whether the window is a box of that half-width instead. The line then moves all
            that it holds alike, which is much cheaper, and nothing outside it.
        reach: How many spreads to each side of its centre a line is followed.
    """

    axes: dict[Group, GroupDirection]
    window: Array | None
    is_sharp: bool = static()
    reach: Numeric


class _MovingGroup(NamedTuple):
    #: Before any monotone maps.
    law: Law
    coordinates: Unconstrained
    start: Array
    speed: Array


class LawLine(Line):
    """Shifts the coordinates of draws from laws."""

    def __init__(self, path: Path, velocity: Velocity) -> None:
        super().__init__(path)
        self._laws, self._groups, bell = path.setup.laws, {}, None
        #: The events that move.
        self._events = events = path.events
        if velocity.window is not None:
            centre, sharpness = velocity.window
            squares = jnp.square((events.times / events.horizon - centre) * sharpness)
            if velocity.is_sharp:
                self._events = replace(events, mask=events.mask & (squares < 1))
            else:
                bell = 1 / (1 + squares)
        for group, axis in velocity.axes.items():
            law, speed = underlying(self._laws[group]), axis.speed
            if group.per_event and bell is not None:
                speed = speed * bell.reshape(-1, *(1,) * np.ndim(speed))
            start = to_underlying(self._laws[group], group.of(path.events))
            self._groups[group] = _MovingGroup(law, Unconstrained(law, axis.kinds), start, speed)
        self.law = self._exact_law(bell is None) or self._law_on_grid(velocity)

    def at(self, s: jax.Array) -> Events:
        moved = {}
        for group, (_, coordinates, start, speed) in self._groups.items():
            point = from_underlying(self._laws[group], coordinates.shifted(start, s * speed)[0])
            moved[group] = group.masked(self._events, point, group.of(self._events))
        return placed(self._path.events, moved)

    def _total(self, group: Group, x: Numeric) -> jax.Array:
        """The sum over the real draws of `x`, which broadcasts against them."""
        each = jnp.broadcast_to(x, self._groups[group].start.shape)
        return jnp.asarray(group.total(self._events, each))

    def _exact_law(self, is_uniform: bool) -> LineLaw | None:
        bases = {group: unwrapped(x.law) for group, x in self._groups.items()}
        normal = {group: x for group, x in bases.items() if type(x) is dist.Normal}
        if len(normal) == len(bases):
            scores = {
                group: ((self._groups[group].start - x.loc) / x.scale, x.scale)
                for group, x in normal.items()
            }
            return LineLaw.normal(*self._bell(scores))
        (group, base), *others = bases.items()
        if others or not is_uniform or self._laws[group].shape():
            return None
        if type(base) not in (dist.Exponential, dist.Gamma, dist.Chi2):
            return None
        # A single coordinate always has the speed 1.
        shape, rate = (getattr(base, name, 1.0) for name in ("concentration", "rate"))
        total = partial(self._total, group)
        return LineLaw.log_gamma(total(shape), total(rate * self._groups[group].start))

    def _bell(self, scores: dict[Group, tuple[Array, Array]]) -> tuple[jax.Array, jax.Array]:
        """The centre and spread of s, for normal coordinates with these scores and deviations."""
        precision, pull = jnp.zeros(2)
        for group, (score, deviation) in scores.items():
            speed = self._groups[group].speed / deviation
            precision += self._total(group, speed * speed)
            pull += self._total(group, speed * score)
        precision = jnp.where(precision > 0, precision, 1.0)
        return -pull / precision, precision**-0.5

    def _law_on_grid(self, velocity: Velocity) -> LineLaw:
        scores, fastest = {}, jnp.zeros(())
        for group, axis in velocity.axes.items():
            law, coordinates, start, speed = self._groups[group]
            z = coordinates.coordinate(start)
            scores[group] = (z - axis.mean) / axis.deviation, axis.deviation
            if (bounded := np.reshape(axis.kinds, law.shape()) > SupportKind.LINE).any():
                speeds = group.masked(self._events, jnp.abs(speed) * bounded + 0 * start)
                fastest = jnp.maximum(fastest, speeds.max())
        centre, spread = self._bell(scores)
        half = jnp.minimum(velocity.reach * spread, TUNING.longest_shift / fastest)
        return LineLaw(self._log_density, False, centre, spread, centre - half, centre + half)

    def _log_density(self, s: jax.Array) -> jax.Array:
        total = jnp.zeros(())
        for group, (law, coordinates, start, speed) in self._groups.items():
            point, stretch = coordinates.shifted(start, s * speed)
            each = log_prob(law, point) + stretch.sum(axis=tuple(range(-len(law.shape()), 0)))
            total += group.total(self._events, each)
        return total
