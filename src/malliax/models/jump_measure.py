"""The jumps that an additive functional makes, as a cloud of weighted points.

Two clouds can agree and both miss a rare mark or a short window. So the kernel's switches are found
first, by bisection, and the points are placed by them.
"""

from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.stats import qmc

from malliax._precision import in_float64
from malliax._tracing.compiler import Compiled
from malliax._tracing.dependence import read
from malliax._tracing.jaxprs import trace
from malliax._types import Array, Floats, Law
from malliax.coordinates import MARKS
from malliax.models._inputs import independent_parts
from malliax.numerics.axes import Axis, even_axis, law_axis
from malliax.numerics.components import draws, in_chunks
from malliax.paths.setup import Setup
from malliax.validity.breakpoints import find_breakpoints

_LINES = 8
_OFFSETS = 2.0 ** -np.arange(4, 48, 0.5)
_MOST_CONSTANTS, _MOST_SWITCHES = 64, 2000


def _jump(setup: Setup, time: Array, mark: Array) -> Array:
    kernel: Any = setup.model.functional
    size = jnp.asarray(kernel.kernel(setup.params, time, mark), float)
    return jnp.stack([size, setup.process.mean_intensity(time)])


@Compiled
def _jumps(setup: Setup, times: Array, marks: Array) -> Array:
    return jax.vmap(partial(_jump, setup))(times, marks)


def _along_time(context: tuple[Setup, Array], time: Array) -> Array:
    return _jump(context[0], time, context[1])


def _along_mark(context: tuple[Setup, Array], mark: Array) -> Array:
    return _jump(context[0], context[1], mark)


class JumpMeasure:
    """For a scalar `Additive` under a Poisson process."""

    @in_float64
    def __init__(self, setup: Setup) -> None:
        self._setup, self._horizon = setup.model_only(), float(setup.process.horizon)
        self._law: Law = setup.laws.get(MARKS)
        self._parts = [] if self._law is None else independent_parts(self._law)
        self._some_marks: Array = (
            np.ones(_LINES) if self._law is None else draws(self._law)[:_LINES]
        )
        if self._parts:
            tails = np.linspace(0.1, 0.9, _LINES - 3)
            chances = np.append(tails, 1 - np.array([1e-3, 1e-7, 1 - 1e-5]))
            self._some_marks = self._as_marks([part.quantile(chances) for part in self._parts])
        #: The shortest window that moves with the marks, as a share of the horizon.
        self.slanted_window = np.inf

    def _as_marks(self, columns: list[Floats]) -> Array:
        marks = np.stack(columns, axis=-1).reshape(-1, *self._law.shape())
        return marks.astype(self._some_marks.dtype)

    def _evaluate(self, times: Floats, marks: Array) -> Array:
        """The jumps above the intensities."""
        return in_chunks(partial(_jumps, self._setup), times, marks).T

    @cached_property
    @in_float64
    def _program(self) -> tuple[Floats, dict[str, Any]]:
        """The numbers that the kernel and the intensity hold, and how their inputs reach them."""
        inputs = {"time": 0.0, "mark": self._some_marks[0]}
        program = trace(lambda x: _jump(self._setup, **x), inputs)
        held = [np.ravel(x) for x in program.numbers() if np.size(x) <= _MOST_CONSTANTS]
        numbers = np.abs(np.concatenate([[0.0], *held]).astype(float))
        reaches = read(lambda _, x: [_jump(self._setup, **x)], {}, inputs)
        return np.unique(numbers[np.isfinite(numbers)])[: 2 * _MOST_CONSTANTS], reaches

    def _around(self, centres: Floats, scales: Array) -> Floats:
        """Points that close in on each centre, as a smooth spike is likely to lie at one."""
        offsets = np.multiply.outer(scales * np.ones_like(centres), np.append(_OFFSETS, -_OFFSETS))
        return np.append(centres, centres[:, None] + offsets)

    @in_float64
    def _switches(self, name: str, grid: Floats, others: Array) -> list[Floats]:
        """The places along one input where the jump is not smooth, for each of `others`."""
        if not self._program[1][name][0].sites:
            return [np.zeros(0)]
        function = _along_time if name == "time" else _along_mark
        return [
            np.sort(find_breakpoints((self._setup, x), function, grid).sides[1]) for x in others
        ]

    @cached_property
    def _time_axis(self) -> Axis:
        horizon, numbers = self._horizon, self._program[0]
        centres = np.append(numbers[numbers <= horizon], horizon - numbers[numbers <= horizon])
        even = np.linspace(0.0, horizon, 4097)
        lines = self._switches("time", even, np.unique(self._some_marks, axis=0))
        switches, counts = np.unique(np.concatenate(lines), return_counts=True)
        for line in lines if len(lines) > 1 else ():
            moves = np.isin(line, switches[counts == 1])
            gaps = np.diff(line)[moves[1:] & moves[:-1]] / horizon
            self.slanted_window = min(self.slanted_window, gaps[gaps > 1e-13].min(initial=np.inf))
        switches = switches[:: len(switches) // _MOST_SWITCHES + 1]
        grid = np.unique(np.clip([*even, *switches, *self._around(centres, horizon)], 0, horizon))
        middles, widths = (grid[1:] + grid[:-1]) / 2, np.diff(grid)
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
        ends = horizon * _OFFSETS[::4]
        edges = np.unique([*edges, *switches, *ends, *(horizon - ends), *even[::64]])
        return even_axis(edges, np.diff(np.interp(edges, grid, cumulative)))

    @cached_property
    def _mark_axes(self) -> list[Axis]:
        numbers = np.append(self._program[0], -self._program[0])
        breaks = list(numbers)
        if self._parts and not self._law.shape() and self._parts[0].has_density:
            axis, times = law_axis(self._parts[0]), self._time_axis.middles
            grid = np.union1d(axis.middles - axis.halves, axis.middles + axis.halves)
            lines = self._switches("mark", grid, times[len(times) // 8 :: len(times) // 4])
            breaks += list(np.concatenate(lines)[:_MOST_SWITCHES])
        return [law_axis(part, breaks) for part in self._parts or ()]

    def cloud(self, size: int) -> tuple[Floats, Floats]:
        """The kernel's values that are not 0, and the expected count of each."""
        axes = [self._time_axis, *self._mark_axes]
        uniforms = qmc.Sobol(len(axes), seed=size, bits=52).random(size).T
        (times, *columns), weights = zip(
            *(x(u) for x, u in zip(axes, uniforms, strict=True)), strict=True
        )
        if self._law is None:
            marks = np.ones(size)
        else:
            marks = self._as_marks(columns) if columns else draws(self._law, size, size)[:size]
        jumps, intensity = self._evaluate(times, marks)
        if not np.isfinite(jumps).all():
            raise ValueError("The kernel is not finite at every time and mark: make it so.")
        return jumps[jumps != 0], (intensity * np.prod(weights, axis=0) / size)[jumps != 0]
