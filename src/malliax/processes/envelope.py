"""A piecewise constant envelope of an intensity with integrable poles, for thinning.

No constant lies above t^(−a), but a staircase whose steps shrink geometrically towards the pole
does, and has nearly the same integral. Candidates are drawn from the staircase by inversion. Poles
are looked for at both ends of the horizon and at the sharpest peaks between. Everything may be
traced, so a parameter may create a pole, remove it or move it.

Times here are fractions of the horizon.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from malliax._arrays import array_module
from malliax._tracing.jaxprs import Family, Operation, trace
from malliax._types import Array, Floats, Numeric
from malliax.processes.base import GRID


class EnvelopeTuning(NamedTuple):
    #: The room that a bound leaves for a peak between the times at which it was measured.
    headroom: float = 1.05
    #: The peaks inside the horizon that may be poles. Each costs 5,000 values of the intensity.
    peaks: int = 4
    #: The distances of the steps from a pole, two to an octave. They stop at 16 times the spacing
    #: of floats, or for a pole at 0, where the intensity's derivative is still a float.
    distances: Floats = 2.0 ** (-np.arange(12, 97) / 2)
    distances_from_zero: Floats = 2.0 ** (-np.arange(12, 665) / 2)
    #: The staircase also takes over from a constant that would draw this many times its candidates.
    most_waste: float = 4.0
    #: The share of the events that may lie within 1,000 times the least distance. No event is drawn
    #: within that distance itself, and fewer than these are so lost.
    unresolved: float = 1e-5


TUNING = EnvelopeTuning()


class Envelope(NamedTuple):
    """Steps between `edges`. Without a pole they all have one height."""

    edges: Array
    heights: Array
    #: The integral up to each edge.
    areas: Array
    has_pole: Array
    #: Where a pole may lie, and how near to each the steps come.
    centres: Array
    gaps: Floats

    @classmethod
    def of(cls, intensity: Callable[[Array], Array]) -> Self:
        def values(times: Array) -> Array:
            found = jax.lax.stop_gradient(intensity(times))
            xp = array_module(found)
            return xp.where(xp.asarray(found) > 0, found, 0.0)

        on_grid = values(GRID)
        xp, peaks = array_module(on_grid), _peaks(values, on_grid)
        centres = xp.concatenate([np.array([0.0, 1.0]), peaks])
        gaps = np.append(TUNING.distances_from_zero[-1], [TUNING.distances[-1]] * (len(peaks) + 1))
        beside = centres[1:, None] + np.append(-TUNING.distances, TUNING.distances)
        edges = xp.concatenate([GRID, TUNING.distances_from_zero, beside.ravel()])
        edges = xp.sort(xp.clip(edges, 0.0, 1.0))
        at_edges, widths = values(edges), xp.diff(edges)
        is_cut = (xp.abs((edges[:-1] + widths / 2)[:, None] - centres) < gaps).any(axis=1)
        heights = xp.where(is_cut, 0.0, TUNING.headroom * xp.maximum(at_edges[1:], at_edges[:-1]))
        # Nowhere below its own mean, it covers what its edges miss, as a constant bound would.
        heights = xp.where(is_cut, 0.0, xp.maximum(heights, heights @ widths))
        level = TUNING.headroom * on_grid.max()
        # A point of the grid may miss a pole by a rounding error, and give a huge finite level.
        has_pole = (at_edges.max() > level) | (level > TUNING.most_waste * (heights @ widths))
        heights = xp.where(has_pole, heights, level)
        areas = xp.append(0.0, xp.cumsum(heights * widths))
        return cls(edges, heights, areas, has_pole, centres, gaps)

    def quantiles(self, chances: Array) -> tuple[Array, Array]:
        """Return the times below which these shares of its area lie, and its density there."""

        def inverted() -> tuple[Array, Array]:
            edges, heights, areas = map(jnp.asarray, self[:3])
            wanted = jnp.minimum(chances, 1 - 1e-15) * areas[-1]
            step = jnp.searchsorted(areas[1:-1], wanted, "right")
            times = edges[step] + (wanted - areas[step]) / heights[step]
            return jnp.minimum(times, edges[step + 1]), heights[step] / areas[-1]

        return jax.lax.cond(self.has_pole, inverted, lambda: (chances, jnp.ones_like(chances)))

    def is_within(self, times: Floats, factor: float = 1.0) -> Array:
        """For each time and centre, whether they are nearer than `factor` times its gap."""
        return np.abs(times[:, None] - self.centres) < factor * self.gaps


def may_have_pole(intensity: Callable[[Array], Numeric]) -> bool:
    """Whether its program divides by a function of time, or takes a power or a logarithm of one."""
    program = trace(intensity, 0.0)
    timed = set(program.inputs)
    for operation in program.operations:
        if timed.isdisjoint(operation.inputs):
            continue
        timed.update(operation.outputs)
        if operation.family == Family.DIVIDE and operation.inputs[1] not in timed:
            continue
        if any(map(_can_diverge, operation.walk())):
            return True
    return False


def _can_diverge(operation: Operation) -> bool:
    if operation.family in (Family.INTEGER_POWER, Family.REAL_POWER):
        return operation.structure.exponent is None or operation.structure.exponent < 0
    if operation.family == Family.DIVIDE:
        return operation.inputs[1].literal is None
    return operation.family in (Family.LOG, Family.LOG1P, Family.MULTIVALUED)


def _peaks(values: Callable[[Array], Array], on_grid: Array) -> Array:
    """Return the places of the sharpest local maxima inside the grid, to the last digit."""
    xp = array_module(on_grid)
    before, middle, after = (
        xp.minimum(x, 1e300) for x in (on_grid[:-2], on_grid[1:-1], on_grid[2:])
    )
    rise = xp.where(middle >= xp.maximum(before, after), middle - xp.minimum(before, after), 0.0)
    peaks = (1 + xp.argsort(-rise)[: TUNING.peaks]) * GRID[1]
    for width in GRID[1] / 512.0 ** np.arange(5):
        near = peaks[:, None] + np.linspace(-width, width, 1025)
        peaks = near[np.arange(TUNING.peaks), xp.argmax(values(near), axis=1)]
    # One that has slid to 0 would hide the finer steps there.
    return xp.where(peaks > GRID[1] / 2, peaks, 1.0)
