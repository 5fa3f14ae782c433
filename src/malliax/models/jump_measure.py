"""The Lévy measure of an additive functional, as weighted points for `AdditiveLaw`.

The points come from stratified quasi-Monte Carlo over the time and the mark. Two samples can agree
and both miss a rare mark or a short window of time. So the *switches*, where the kernel is not
smooth, are found first by bisection, and its smooth spikes by interval arithmetic. They and the
marks' tails get strata of their own.
"""

from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from scipy.stats import qmc

from malliax._core.compiling.compiler import Compiled
from malliax._core.precision import in_float64
from malliax._core.tracing.dependence import read
from malliax._core.tracing.jaxprs import trace
from malliax._core.types import Array, Floats, Law
from malliax.engine.facts.jumps.breakpoints import find_breakpoints
from malliax.laws.quantiles import signed_tails
from malliax.models._inputs import independent_parts
from malliax.models.numerics.components import (
    accurate_uniforms,
    bounds,
    draws,
    in_chunks,
    log_densities,
    quantile_draws,
)
from malliax.models.numerics.stratified import (
    Strata,
    Stratified,
    law_strata,
    length_strata,
    probability_strata,
)
from malliax.models.spikes import Spikes, find_spikes
from malliax.paths.coordinates import MARKS
from malliax.paths.processes.base import GRID
from malliax.paths.setup import Setup


class MeasureTuning(NamedTuple):
    #: The quantiles of the marks at which the kernel is searched along time: the bulk, and tails
    #: that may switch on a window of their own.
    lines: Floats = np.array([1e-5, 0.1, 0.3, 0.5, 0.7, 0.9, 1 - 1e-3, 1 - 1e-7])
    #: Shares of the horizon by which points close in on its ends, nearly down to rounding.
    offsets: Floats = 2.0 ** -np.arange(4, 48, 0.5)
    #: An array in the kernel with more entries than this is data, and no list of places to look.
    most_constants: int = 64
    #: Each switch takes a stratum, and this many leave points enough for each.
    most_switches: int = 2000
    #: Distances along a ray of marks, in spreads. They end while a count still fits an integer.
    radii: Floats = np.geomspace(1.0, 1e15, 200)
    #: The strata resolve a tail down to this probability, and random draws down to the second.
    resolved: tuple[float, float] = (1e-14, 1e-6)


TUNING = MeasureTuning()


def _size(setup: Setup, time: Array, mark: Array) -> Array:
    """Return the kernel's value at this time and mark: the size of F's jump."""
    kernel: Any = setup.model.functional
    return jnp.asarray(kernel.kernel(setup.params, time, mark), float)


def _jump(setup: Setup, time: Array, mark: Array) -> Array:
    """Return the size of F's jump and the intensity, stacked."""
    return jnp.stack([_size(setup, time, mark), setup.process.mean_intensity(time)])


@Compiled
def _jumps(setup: Setup, times: Array, marks: Array) -> Array:
    return jax.vmap(partial(_jump, setup))(times, marks)


def _along_time(context: tuple[Setup, Array], time: Array) -> Array:
    return _jump(context[0], time, context[1])


def _along_mark(context: tuple[Setup, Array], mark: Array) -> Array:
    return _jump(context[0], context[1], mark)


def _size_in_time(context: tuple[Setup, Array], fraction: Array) -> Array:
    return jnp.abs(_size(context[0], context[0].process.horizon * fraction, context[1]))


def _size_in_mark(context: tuple[Setup, Array, Array], place: Array) -> Array:
    """Return the jump's absolute size at the mark that lies at `place` in [0, 1] along a grid."""
    setup, time, marks = context
    return jnp.abs(_size(setup, time, jnp.interp(place, np.linspace(0, 1, len(marks)), marks)))


def _intensity(setup: Setup, fraction: Array) -> Array:
    return setup.process.mean_intensity(setup.process.horizon * fraction)


class JumpMeasure:
    """The jumps of a scalar `Additive` under a Poisson process, with their expected counts."""

    @in_float64
    def __init__(self, setup: Setup) -> None:
        self._setup = setup.model_only()
        self._horizon = float(setup.process.horizon)
        self._law: Law = setup.laws.get(MARKS, dist.Delta(1.0))
        self._parts = independent_parts(self._law)
        self._uniforms = accurate_uniforms(self._law)
        self._some_marks = draws(self._law, len(TUNING.lines))
        if self._uniforms:
            tails = np.outer(signed_tails(TUNING.lines), np.ones(self._uniforms))
            self._some_marks = quantile_draws(self._law, tails)
        #: The shortest window that moves with the marks, as a share of the horizon.
        self.slanted_window = np.inf
        #: The share of the events that may fall in spikes which are too many to resolve.
        self.unresolved = 0.0

    def _evaluate(self, times: Floats, marks: Floats) -> Floats:
        """Return the jumps and the intensities at these pairs of time and mark, as two rows."""
        return in_chunks(partial(_jumps, self._setup), times, marks).T

    @cached_property
    @in_float64
    def _program(self) -> tuple[Floats, dict[str, Any]]:
        """The constants in the code of the kernel and the intensity, and how the inputs reach them.

        The constants are likely places of switches, such as a deductible.
        """
        inputs = {"time": 0.0, "mark": self._some_marks[0]}
        program = trace(lambda x: _jump(self._setup, **x), inputs)
        held = [np.ravel(x) for x in program.numbers() if np.size(x) <= TUNING.most_constants]
        numbers = np.abs(np.concatenate([[0.0], *held]).astype(float))
        reaches = read(lambda _, x: [_jump(self._setup, **x)], {}, inputs)
        return np.unique(numbers[np.isfinite(numbers)])[: 2 * TUNING.most_constants], reaches

    def _spike_edges(self, spikes: list[Spikes]) -> Floats:
        """Return the edges of the cells that resolve the spikes found along some parallel lines.

        This also updates `unresolved` and, if the spikes move from line to line, `slanted_window`.
        """
        self.unresolved = max(self.unresolved, *(x.unresolved for x in spikes))
        distinct: list[Spikes] = []
        for found in spikes:
            if found.width and not any(x.covers(found.top) for x in distinct):
                distinct.append(found)
        if len(distinct) > 1:
            self.slanted_window = min(self.slanted_window, *(x.width for x in distinct))
        return np.concatenate([[], *(x.edges for x in distinct)])

    @in_float64
    def _switches(self, name: str, grid: Floats, others: Floats) -> list[Floats]:
        """Return the places on `grid`'s range where the jump is not smooth in the input `name`.

        That input is "time" or "mark". There is an array for each of `others`, the values of the
        other.
        """
        if not self._program[1][name][0].sites:
            return [np.zeros(0)]
        function = _along_time if name == "time" else _along_mark
        return [
            np.sort(find_breakpoints((self._setup, x), function, grid).sides[1]) for x in others
        ]

    @cached_property
    @in_float64
    def _time_strata(self) -> Strata:
        """The strata of the time, with edges at the switches, the spikes and near both ends."""
        horizon = self._horizon
        marks = np.unique(self._some_marks, axis=0)
        even = horizon * GRID
        lines = self._switches("time", even, marks)
        switches, counts = np.unique(np.concatenate(lines), return_counts=True)
        for line in lines if len(lines) > 1 else ():
            moves = np.isin(line, switches[counts == 1])
            gaps = np.diff(line)[moves[1:] & moves[:-1]] / horizon
            self.slanted_window = min(self.slanted_window, gaps[gaps > 1e-13].min(initial=np.inf))
        switches = switches[:: len(switches) // TUNING.most_switches + 1]
        groups = [[find_spikes((self._setup, x), _size_in_time) for x in marks]]
        if self._setup.process.splits:
            groups.append([find_spikes(self._setup, _intensity)])
        switches = np.concatenate([switches, *(horizon * self._spike_edges(x) for x in groups)])
        ends = horizon * np.append(TUNING.offsets, 1 - TUNING.offsets)
        grid = np.unique(np.clip([*even, *switches, *ends], 0, horizon))
        middles = (grid[1:] + grid[:-1]) / 2
        widths = np.diff(grid)
        found = [
            self._evaluate(middles, np.repeat(x[None], len(middles), 0)) for x in self._some_marks
        ]
        sizes, intensity = np.nan_to_num(np.stack(found, axis=1), posinf=0.0, neginf=0.0)
        sizes = np.sqrt(np.abs(sizes) / (np.abs(sizes).max(axis=1, keepdims=True) + 1e-300))
        counted = intensity[0] * widths
        # Points go where events are, where they matter, and where either changes.
        both = np.vstack([sizes.mean(axis=0), intensity[0] / (intensity[0].max() + 1e-300)])
        changes = np.abs(np.gradient(both, axis=1)).sum(axis=0)
        measures = [(0.02, widths), (0.08, counted), (0.75, counted * both[0]), (0.15, changes)]
        cumulative = np.append(0.0, np.cumsum(sum(x * y / (y.sum() + 1e-300) for x, y in measures)))
        edges = grid[np.searchsorted(cumulative, np.linspace(0, cumulative[-1], 513)[:-1])]
        # The last panels of a fading pulse are long, so their ends are kept too.
        edges = np.unique([*edges, *switches, *ends[::4], *even[::64]])
        return length_strata(edges, np.diff(np.interp(edges, grid, cumulative)))

    @cached_property
    @in_float64
    def _mark_strata(self) -> list[Stratified]:
        """The strata of each independent component of a mark, or else of each uniform behind it."""
        if self._parts is None:
            return [probability_strata()] * (self._uniforms or 0)
        breaks = np.append(self._program[0], -self._program[0])
        if not self._law.shape() and (part := self._parts[0]).has_density:
            # Evenly spaced numbers give a point in every stratum.
            points = law_strata(part, np.zeros(0))((np.arange(1024) + 0.5) / 1024)[0]
            grid = np.union1d(points, part.breaks[[0, -1]])
            times = self._time_strata.middles
            times = times[len(times) // 8 :: len(times) // 4]
            lines = self._switches("mark", grid, times)
            breaks = np.append(breaks, np.concatenate(lines)[: TUNING.most_switches])
            if self._program[1]["mark"][0]:
                places = np.linspace(0.0, 1.0, len(grid))
                spikes = [find_spikes((self._setup, x, grid), _size_in_mark) for x in times]
                breaks = np.append(breaks, np.interp(self._spike_edges(spikes), places, grid))
        return [law_strata(x, breaks) for x in self._parts]

    def weighted_jumps(self, size: int) -> tuple[Floats, Floats]:
        """Return the kernel's values that are not 0 at `size` points, and their expected counts."""
        strata: list[Stratified] = [self._time_strata, *self._mark_strata]
        uniforms = qmc.Sobol(len(strata), seed=size, bits=52).random(size).T
        drawn = [stratified(u) for stratified, u in zip(strata, uniforms, strict=True)]
        (times, *columns), weights = zip(*drawn, strict=True)
        if self._parts:
            marks = np.stack(columns, axis=-1).reshape(-1, *self._law.shape())
        elif columns:
            marks = quantile_draws(self._law, signed_tails(np.stack(columns, axis=-1)))
        else:
            marks = draws(self._law, size, size)
        jumps, intensity = self._evaluate(times, marks.astype(self._some_marks.dtype))
        if not np.isfinite(jumps).all():
            raise ValueError("The kernel is not finite at every time and mark: make it so.")
        return jumps[jumps != 0], (intensity * np.prod(weights, axis=0) / size)[jumps != 0]

    @cached_property
    def _rays(self) -> tuple[Floats, Floats]:
        """The log probability about each point of some rays of marks, and the least jump there.

        The rays leave a typical mark along each axis, and in the directions of some draws. A
        component stays put where it is bounded. Both results have the shape (rays, radii).
        """
        sample = draws(self._law).reshape(-1, self._some_marks[0].size)
        start = self._some_marks[3].ravel()
        spread = sample.std(axis=0)
        spread += spread == 0
        directions = np.vstack([np.diag(spread), sample[:16] - start])
        directions = np.vstack([directions, -directions])
        lower, upper = bounds(self._law)
        directions *= np.isinf(np.where(directions > 0, upper.ravel(), lower.ravel()))
        steps = directions[:, None] * TUNING.radii[:, None]
        marks = (start + steps).reshape(-1, *self._law.shape()).astype(self._some_marks.dtype)
        logs = log_densities(self._law, marks).reshape(*steps.shape[:2], -1)
        volumes = np.log(np.abs(steps) + spread)
        if self._parts is None:
            logs = logs[..., 0] + volumes.sum(axis=-1)
        else:
            logs = np.where(steps != 0, logs + volumes, 0.0).sum(axis=-1)
        times = self._time_strata.middles
        times = times[np.linspace(0, len(times) - 1, 64).astype(int)]
        jumps = [self._evaluate(np.full(len(marks), time), marks)[0] for time in times]
        return logs, np.fmin.reduce(jumps, initial=0.0).reshape(logs.shape)

    @np.errstate(all="ignore")
    def far_growth(self, s: float) -> float:
        """Estimate E[exp(−s jump) − 1] over the negative jumps that are too rare for any sample.

        Such jumps can dominate the transform, or make it infinite.
        """
        logs, jumps = self._rays
        terms = np.exp(logs - s * jumps) * -np.expm1(s * jumps)
        is_far = logs < np.log(TUNING.resolved[self._parts is None])
        spacing = np.log(TUNING.radii[1] / TUNING.radii[0])
        return float(spacing * np.nansum(np.where(is_far, terms, 0.0), axis=1).max())
