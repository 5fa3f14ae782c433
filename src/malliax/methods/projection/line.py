"""A line through a path, in the unconstrained coordinates z of its marks and latent variable.

Given the line z + s·a, the density of s is q(s) = p(z + s·a) / ∫ p(z + t·a) dt, where p is that of
z. The integral is replaced by a sum over a grid through the sampled point. The direction a depends
on nothing that the line moves, so the grid's offset is random, and the estimate of q is unbiased.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from malliax._pytree import pytree, static
from malliax._types import Array, Numeric
from malliax.coordinates import Group, placed
from malliax.events import Events
from malliax.laws.density import log_prob
from malliax.laws.unconstrained import (
    SupportKind,
    Unconstrained,
    from_underlying,
    to_underlying,
    underlying,
)
from malliax.paths.path import Path


class LineTuning(NamedTuple):
    #: Nodes one spread apart integrate a bell to about 1e-6, and these reach five to each side.
    nodes: int = 10
    #: The most by which a bounded component's coordinate moves. It stays clear of its ends.
    longest_shift: float = 30.0


TUNING = LineTuning()


@pytree
class GroupDirection:
    """How the marks, or the latent variable, move along a line. Arrays have the law's shape."""

    speed: Array
    #: The mean and standard deviation of the coordinate. They need only be rough.
    mean: Array
    deviation: Array
    kinds: tuple[SupportKind, ...] = static()


@pytree
class LineDirection:
    """The direction of every path's line.

    Attributes:
        window: The centre and sharpness, as fractions of the horizon, of a bell that scales each
            event's speed; None for the same speed at all times.
        reach: How many spreads to each side of its centre a line is followed.
        growth: κ, if F is expected to grow as exp(κs) along it. It only speeds up the search.
        may_jump: Whether the traced program lets F jump along it.
    """

    axes: dict[Group, GroupDirection]
    window: Array | None
    reach: Numeric
    growth: Numeric
    may_jump: bool = static()


class _MovingGroup(NamedTuple):
    coordinates: Unconstrained
    start: Array
    speed: Array


class Line:
    """The paths `at(s)`, of which `at(0)` is the sampled one.

    Attributes:
        centre, spread: Roughly those of s, given the line. As places on the line, they are the
            same whichever of its paths was sampled.
        ends: The range of s that is searched.
    """

    def __init__(self, path: Path, direction: LineDirection) -> None:
        self._events, self._laws, self._groups = path.events, path.setup.laws, {}
        precision, pull, fastest = jnp.zeros(3)
        for group, axis in direction.axes.items():
            law, speed = self._laws[group], axis.speed
            coordinates, start = (
                Unconstrained(underlying(law), axis.kinds),
                to_underlying(law, group.of(path.events)),
            )
            if group.per_event and direction.window is not None:
                distance = (
                    path.events.times / path.events.horizon - direction.window[0]
                ) * direction.window[1]
                speed = speed / (1 + distance**2).reshape(-1, *(1,) * np.ndim(speed))
            self._groups[group] = _MovingGroup(coordinates, start, speed)
            weight = jnp.broadcast_to(speed / axis.deviation**2, start.shape)
            precision += group.total(self._events, weight * speed)
            pull += group.total(self._events, weight * (coordinates.coordinate(start) - axis.mean))
            bounded = np.reshape(axis.kinds, law.shape()) > SupportKind.LINE
            if bounded.any():
                fastest = jnp.maximum(
                    fastest,
                    jnp.max(group.masked(self._events, jnp.abs(speed) * bounded + 0 * start, 0.0)),
                )
        precision = jnp.where(precision > 0, precision, 1.0)
        self.centre, self.spread = -pull / precision, precision**-0.5
        half = jnp.minimum(direction.reach * self.spread, TUNING.longest_shift / fastest)
        self.ends = jnp.stack(
            [jnp.minimum(self.centre - half, 0.0), jnp.maximum(self.centre + half, 0.0)]
        )

    def at(self, s: Array) -> Events:
        moved = {}
        for group, (coordinates, start, speed) in self._groups.items():
            point = from_underlying(self._laws[group], coordinates.shifted(start, s * speed)[0])
            moved[group] = group.masked(self._events, point, group.of(self._events))
        return placed(self._events, moved)

    def _log_density(self, s: Array) -> jax.Array:
        total = jnp.zeros(())
        for group, (coordinates, start, speed) in self._groups.items():
            point, stretch = coordinates.shifted(start, s * speed)
            law = underlying(self._laws[group])
            each = log_prob(law, point) + stretch.sum(axis=tuple(range(-len(law.shape()), 0)))
            total += group.total(self._events, each)
        return total

    def density_from_side(self, places: Array, sides: Array) -> jax.Array:
        """Like `density`, but only a path just beyond each place, on its side of ±1, counts.

        Those are the paths that a sampler for a tail makes common. Any kernel that is fixed on the
        line keeps the estimate unbiased, and this one is about as long as the density takes to
        fall.
        """
        step = 0.01 * self.spread
        points = jnp.concatenate([jnp.zeros(1), places, places + sides * step])
        own, *others = jnp.split(jax.vmap(self._log_density)(points), [1, 1 + len(places)])
        length = 2 / (jnp.abs(others[1] - others[0]) / step + 1 / self.spread)
        beyond = -sides * places / length
        kernel = 2 * (1 - beyond) / length
        return jnp.where((beyond >= 0) & (beyond < 1), kernel * jnp.exp(others[0] - own), 0.0)

    def density(self, places: Array) -> jax.Array:
        """Estimates of the density of s at `places`, given the line, that are exactly unbiased.

        The density is normalised on a grid that passes through the sampled path, so the grid's
        offset is as random as the path. A poor grid costs variance and nothing else.
        """
        first = jnp.ceil(self.centre / self.spread - TUNING.nodes / 2)
        nodes = (first + jnp.arange(TUNING.nodes)) * self.spread
        logs = jax.vmap(self._log_density)(jnp.concatenate([nodes, places]))
        logs = jnp.where(jnp.isnan(logs), -jnp.inf, logs)
        relative = jnp.exp(logs - logs[: TUNING.nodes].max())
        on_grid = (first <= 0) & (first > -TUNING.nodes)
        return jnp.where(
            on_grid, relative[TUNING.nodes :] / (self.spread * relative[: TUNING.nodes].sum()), 0.0
        )
