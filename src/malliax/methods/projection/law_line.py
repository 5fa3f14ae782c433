"""Lines z + s·a in the unconstrained coordinates z of the marks and the latent variable.

`law_directions` fits the direction a before the run. Each continuous component moves at its
variance times F's typical slope in it. For a linear F of normal variables that line carries all of
F's variance, so integrating along it removes the most.

`LawLine` is one path's line. The law of s is normal if all the moving draws are, and log-gamma if
they share one scalar Gamma law and one speed. Otherwise it is normalised on a grid.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.flatten_util import ravel_pytree

from malliax._core.compiling.compiler import Compiled
from malliax._core.cpu.generator import key_from
from malliax._core.pytree import pytree, static
from malliax._core.types import Array, Floats, Law, Numeric
from malliax.engine.facts.probing import probe
from malliax.engine.facts.structure import structure
from malliax.engine.plan.survey import Survey
from malliax.engine.run.batch import Batch
from malliax.laws.composition import unwrapped
from malliax.laws.density import log_prob, sample
from malliax.laws.unconstrained import (
    SupportKind,
    Unconstrained,
    from_underlying,
    support_kinds,
    to_underlying,
    underlying,
)
from malliax.methods.projection import line
from malliax.methods.projection.line import Line, LineLaw
from malliax.paths.coordinates import Group, placed
from malliax.paths.events import Events
from malliax.paths.path import Path
from malliax.paths.setup import Setup


@pytree
class GroupDirection:
    """How the marks, or the latent variable, move along a line. Arrays have the law's shape."""

    speed: Array
    #: The mean and standard deviation of the coordinate. They need only be rough.
    mean: Array
    deviation: Array
    kinds: tuple[SupportKind, ...] = static()


@pytree
class LawDirection:
    """The direction a of every path's line, as a `LineFamily`.

    Attributes:
        axes: The speeds of each group of draws that moves.
        window: The centre and sharpness, as fractions of the horizon, of a bell that scales each
            event's speed; None for the same speed at all times.
        is_sharp: Whether the window is a box of half-width 1 / sharpness instead. The line then
            moves all that the box holds alike, which is much cheaper, and nothing outside it.
        reach: How many spreads to each side of its centre a line is followed.
    """

    axes: dict[Group, GroupDirection]
    window: Array | None
    is_sharp: bool = static()
    reach: Numeric
    growth: Numeric
    may_jump: bool = static()

    @property
    def groups(self) -> tuple[Group, ...]:
        return tuple(self.axes)

    def through(self, path: Path) -> "LawLine":
        return LawLine(path, self)

    def refitted(self, setup: Setup, batch: Batch) -> "LawDirection":
        return _refitted(self, setup, batch)

    def describe(self, horizon: float) -> str:
        moved = " and ".join(x.label for x, axis in self.axes.items() if np.any(axis.speed))
        if self.window is None:
            return moved
        centre, sharpness = self.window
        return f"{moved} near t = {centre * horizon:.4g} ± {horizon / sharpness:.2g}"


class _MovingGroup(NamedTuple):
    """One path's draws of one group, with their law and their speeds along the line."""

    #: The law of the draws before any monotone transforms.
    law: Law
    coordinates: Unconstrained
    start: Array
    speed: Array


class LawLine(Line):
    """The line through one path that shifts the unconstrained coordinates of its draws."""

    def __init__(self, path: Path, direction: LawDirection) -> None:
        super().__init__(path)
        self._laws = path.setup.laws
        self._groups = {}
        bell = None
        #: The events that move.
        self._events = events = path.events
        if direction.window is not None:
            centre, sharpness = direction.window
            squares = jnp.square((events.times / events.horizon - centre) * sharpness)
            if direction.is_sharp:
                self._events = replace(events, mask=events.mask & (squares < 1))
            else:
                bell = 1 / (1 + squares)
        for group, axis in direction.axes.items():
            law = underlying(self._laws[group])
            speed = axis.speed
            if group.per_event and bell is not None:
                speed = speed * bell.reshape(-1, *(1,) * np.ndim(speed))
            start = to_underlying(self._laws[group], group.of(path.events))
            self._groups[group] = _MovingGroup(law, Unconstrained(law, axis.kinds), start, speed)
        self.law = self._exact_law(bell is None) or self._law_on_grid(direction)

    def at(self, s: jax.Array) -> Events:
        moved = {}
        for group, (_, coordinates, start, speed) in self._groups.items():
            point = from_underlying(self._laws[group], coordinates.shifted(start, s * speed)[0])
            moved[group] = group.masked(self._events, point, group.of(self._events))
        return placed(self._path.events, moved)

    def _total(self, group: Group, x: Numeric) -> jax.Array:
        """Sum `x`, which broadcasts against the group's draws, over those that move."""
        each = jnp.broadcast_to(x, self._groups[group].start.shape)
        return jnp.asarray(group.total(self._events, each))

    def _exact_law(self, is_uniform: bool) -> LineLaw | None:
        """Return the law of s in closed form, or None if it has none.

        `is_uniform` says whether all the events that move have the same speed.
        """
        bases = {group: unwrapped(x.law) for group, x in self._groups.items()}
        normal = {group: x for group, x in bases.items() if type(x) is dist.Normal}
        if len(normal) == len(bases):
            scores = {
                group: ((self._groups[group].start - x.loc) / x.scale, x.scale)
                for group, x in normal.items()
            }
            return LineLaw.normal(*self._normal_fit(scores))
        (group, base), *others = bases.items()
        if others or not is_uniform or self._laws[group].shape():
            return None
        if type(base) not in (dist.Exponential, dist.Gamma, dist.Chi2):
            return None
        # A single coordinate always has the speed 1.
        shape, rate = (getattr(base, name, 1.0) for name in ("concentration", "rate"))
        total = partial(self._total, group)
        return LineLaw.log_gamma(total(shape), total(rate * self._groups[group].start))

    def _normal_fit(self, scores: dict[Group, tuple[Array, Array]]) -> tuple[jax.Array, jax.Array]:
        """The mean and deviation of s if the coordinates, as (z-score, scale), were normal."""
        precision, pull = jnp.zeros(2)
        for group, (score, deviation) in scores.items():
            speed = self._groups[group].speed / deviation
            precision += self._total(group, speed * speed)
            pull += self._total(group, speed * score)
        precision = jnp.where(precision > 0, precision, 1.0)
        return -pull / precision, precision**-0.5

    def _law_on_grid(self, direction: LawDirection) -> LineLaw:
        """Return the unnormalised law of s, with its grid placed by a normal approximation."""
        scores = {}
        fastest = jnp.zeros(())
        for group, axis in direction.axes.items():
            law, coordinates, start, speed = self._groups[group]
            z = coordinates.coordinate(start)
            scores[group] = (z - axis.mean) / axis.deviation, axis.deviation
            if (bounded := np.reshape(axis.kinds, law.shape()) > SupportKind.LINE).any():
                speeds = group.masked(self._events, jnp.abs(speed) * bounded + 0 * start)
                fastest = jnp.maximum(fastest, speeds.max())
        centre, spread = self._normal_fit(scores)
        half = jnp.minimum(direction.reach * spread, line.TUNING.longest_shift / fastest)
        return LineLaw(self._log_density, False, centre, spread, centre - half, centre + half)

    def _log_density(self, s: jax.Array) -> jax.Array:
        """Return the log-density of the moved draws, with the Jacobian of the move."""
        total = jnp.zeros(())
        for group, (law, coordinates, start, speed) in self._groups.items():
            point, stretch = coordinates.shifted(start, s * speed)
            each = log_prob(law, point) + stretch.sum(axis=tuple(range(-len(law.shape()), 0)))
            total += group.total(self._events, each)
        return total


class DirectionTuning(NamedTuple):
    #: Draws that give each coordinate's mean, variance and kurtosis, which need only be rough.
    sample_size: int = 1 << 15
    #: When it is refitted, this many for each event slot place a line's centre to a fifth of its
    #: spread, and there are at least enough to give a spread to 5%.
    refit_draws: tuple[int, int] = (25, 512)
    #: The greatest kurtosis of a light tail. The logarithm of an exponential mark has 5.4.
    light_kurtosis: float = 12.0
    #: In spreads, where F's slope is read. The first place that has any counts.
    slope_places: tuple[float, ...] = (0.0, 3.0, -3.0)


TUNING = DirectionTuning()


@pytree
class _SupportKinds:
    """The static arguments of `_coordinates`: each component's support, and a sample size."""

    by_group: tuple[tuple[Group, tuple[SupportKind, ...]], ...] = static()
    size: int = static(default=TUNING.sample_size)


@Compiled
def _coordinates(setup: Setup, kinds: _SupportKinds) -> dict[Group, Array]:
    """Draw a fixed sample from each law, in unconstrained coordinates."""

    def draw(law: Law, own: tuple[SupportKind, ...]) -> Array:
        x = sample(law, key_from(np.ones(2, np.uint32)), (kinds.size,))
        return Unconstrained(underlying(law), own).coordinate(to_underlying(law, x))

    return {group: draw(setup.laws[group], own) for group, own in kinds.by_group}


def law_directions(survey: Survey) -> list[LawDirection]:
    """Return the directions to try, or none if F moves with no continuous draw.

    The first moves every draw. If both the marks and the latent variable move, one direction for
    each follows.
    """
    setup = survey.problem.setup
    laws = {group: law for group, law in setup.laws.items() if group in survey.active_coordinates}
    kinds = {
        group: own for group, law in laws.items() if any(own := support_kinds(underlying(law)))
    }
    if not kinds:
        return []
    axes = {}
    heavy = False
    for group, z in jax.tree.map(
        np.asarray, _coordinates(setup.model_only(), _SupportKinds(tuple(kinds.items())))
    ).items():
        free = np.reshape(kinds[group], z.shape[1:]) != SupportKind.FIXED
        mean = z.mean(axis=0)
        squares = np.square(z - mean)
        variance = np.where(free, squares.mean(axis=0), 1.0)
        kurtosis = np.square(squares).mean(axis=0) / variance**2
        heavy |= bool(np.any(kurtosis > TUNING.light_kurtosis))
        axes[group] = GroupDirection(1.0 * free, mean, np.sqrt(variance), kinds[group])
    # F is often close to linear in a positive mark, and so exponential in its logarithm.
    scaled = all(
        set(support_kinds(laws[group])) <= {SupportKind.FIXED, SupportKind.ABOVE} for group in kinds
    )
    reach = line.TUNING.heavy_reach if heavy else line.TUNING.light_reach
    may_jump = any(structure(survey.problem).coordinates[group].value.may_jump for group in axes)
    direction = LawDirection(axes, None, False, np.float64(reach), np.float64(scaled), may_jump)
    if sum(axis.speed.sum() for axis in axes.values()) == 1:
        return [direction]
    speeds = _by_influence(survey, direction)
    options = [speeds, *({group: speeds[group]} for group in speeds if len(speeds) > 1)]
    return [_with_speeds(direction, x) for x in options if any(map(np.any, x.values()))]


def _with_speeds(direction: LawDirection, speeds: dict[Group, Floats]) -> LawDirection:
    """The direction with these speeds, scaled to a peak of 1. Other groups stay still."""
    fastest = max(np.abs(x).max() for x in speeds.values())
    axes = {
        n: replace(x, speed=speeds.get(n, 0 * x.speed) / fastest) for n, x in direction.axes.items()
    }
    aligned = all(np.all(axis.speed >= 0) for axis in axes.values())
    return replace(direction, axes=axes, growth=direction.growth * aligned)


@pytree
class _TypicalSlope:
    """A probe for F's slope along the line, at the path or a little way off, and the count."""

    direction: LawDirection

    def __call__(self, path: Path) -> tuple[Array, Array]:
        own = self.direction.through(path)

        def slope(place: jax.Array) -> jax.Array:
            return jax.jvp(own.value, (place,), (1.0,))[1]

        # A layer that is seldom hit is flat at nearly every path, but not along its whole line.
        slopes = jax.lax.map(slope, own.law.spread * np.array(TUNING.slope_places))
        return slopes[jnp.argmax(jnp.abs(slopes) > 0)], path.count


def _by_influence(survey: Survey, direction: LawDirection) -> dict[Group, Floats]:
    """Return speeds: F's median slope in each coordinate times that coordinate's variance."""
    speeds = {group: np.zeros(np.shape(axis.speed)) for group, axis in direction.axes.items()}
    for group, axis in direction.axes.items():
        for index in map(tuple, np.argwhere(axis.speed)):
            unit = np.zeros(np.shape(axis.speed))
            unit[index] = 1.0
            alone = _TypicalSlope(_with_speeds(direction, {group: unit}))
            slopes, counts = probe(survey.problem, alone, 1)
            slopes = slopes / (np.maximum(counts, 1) if group.per_event else 1)
            if len(slopes := slopes[np.isfinite(slopes) & (slopes != 0)]):
                speeds[group][index] = np.median(slopes) * axis.deviation[index] ** 2
    return speeds


def _refitted(direction: LawDirection, setup: Setup, batch: Batch) -> LawDirection:
    """Return the direction for other parameters, in a form that can be traced.

    The moments of the coordinates are estimated again. Each speed keeps its size, and takes the
    sign that F's slope has on most paths of the batch.
    """
    per_slot, least = TUNING.refit_draws
    kinds = tuple((group, axis.kinds) for group, axis in direction.axes.items())
    size = max(per_slot * batch.events.times.shape[1], least)
    axes = {}
    for group, z in _coordinates(setup, _SupportKinds(kinds, size)).items():
        axis = direction.axes[group]
        free = np.reshape(axis.kinds, z.shape[1:]) != SupportKind.FIXED
        axes[group] = replace(axis, mean=z.mean(0), deviation=jnp.where(free, z.std(0), 1.0))
    direction = replace(direction, axes=axes)
    speeds, unravel = ravel_pytree({group: axis.speed for group, axis in axes.items()})
    if speeds.size == 1:
        return direction

    def at(speeds: jax.Array) -> LawDirection:
        return replace(
            direction, axes={x: replace(axes[x], speed=y) for x, y in unravel(speeds).items()}
        )

    def votes(unit: jax.Array) -> Array:
        return jnp.nansum(jnp.sign(batch.map(setup, _TypicalSlope(at(unit)))[0]))

    signs = jnp.sign(jax.lax.map(votes, jnp.eye(speeds.size)))
    speeds = jnp.where(signs == 0, speeds, signs * jnp.abs(speeds))
    return replace(at(speeds), growth=direction.growth * jnp.all(speeds >= 0))
