"""A piecewise constant envelope of an intensity with narrow peaks or poles, for thinning.

No constant lies above t^(−a), and one above a narrow peak would waste nearly all its candidates. A
staircase on cells that shrink towards such a place has nearly the intensity's own integral.
Candidates are drawn from it by inversion. Everything may be traced, so a parameter may create a
peak or a pole, remove it or move it.

Times here are fractions of the horizon.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from malliax._arrays import array_module
from malliax._tracing.jaxprs import Family, Operation, trace
from malliax._types import Array, Numeric
from malliax.processes.cells import TUNING as CELLS
from malliax.processes.cells import Cells


class EnvelopeTuning(NamedTuple):
    #: The room that a bound leaves above the intensity. A smaller bump is no feature of its own.
    headroom: float = 1.05
    #: The staircase takes over from a constant that would draw this many times the events.
    most_waste: float = 16.0
    #: What a grid misses is a narrow feature if it covers a share of the horizon between these.
    #: Less is rounding, and more is met often enough by uniform times.
    narrow: tuple[float, float] = (1e-14, 0.01)
    #: The share of a quadrature's points that go to all cells alike, so that they also find a
    #: narrow feature with few events. Cells that floats hardly resolve get none.
    even_share: float = 0.25
    least_width: float = 2.0**-42


TUNING = EnvelopeTuning()


class Envelope(NamedTuple):
    """Steps between `edges`. Unless it `is_stepped`, they all have one height."""

    edges: Array
    heights: Array
    is_stepped: Array

    @classmethod
    def over(cls, cells: Cells, on_grid: Array, bound: Numeric | None) -> Self:
        """From the intensity's cells and its values on an even grid, under any given `bound`."""
        level = TUNING.headroom * on_grid.max() if bound is None else bound
        # No event is drawn in the finest cells about a pole.
        unbounded = jnp.where(cells.widths > CELLS.finest, cells.at_edges.upper, 0.0)
        tops = jnp.where(cells.upper < np.inf, cells.upper, unbounded)
        tops = tops if bound is None else jnp.minimum(tops, bound)
        area = tops @ cells.widths
        is_too_low = jnp.maximum(tops - level, 0.0) @ cells.widths > 1e-12 * area
        # A given bound may allow for a peak that interval arithmetic cannot see.
        is_wasteful = ~(level <= TUNING.most_waste * area) & (bound is None)
        is_stepped = is_too_low | is_wasteful | has_narrow_feature(cells, on_grid)
        return cls(cells.edges, jnp.where(is_stepped, TUNING.headroom * tops, level), is_stepped)

    @property
    def area(self) -> Array:
        return self.heights @ self._widths

    @property
    def _widths(self) -> Array:
        return self.edges[1:] - self.edges[:-1]

    def for_quadrature(self) -> Self:
        """Raised on its narrow cells, where an intensity's derivative may have its integral."""
        is_resolved = (self._widths > TUNING.least_width) & self.is_stepped
        each = TUNING.even_share * self.area / jnp.maximum(is_resolved.sum(), 1)
        # The peak of a parameter's effect has to be found even if there are no events at all.
        each = jnp.where(each > 0, each, 1.0)
        return self._replace(heights=self.heights + jnp.where(is_resolved, each / self._widths, 0))

    def quantiles(self, chances: Array) -> tuple[Array, Array]:
        """Return the times below which these shares of its area lie, and its density there."""

        def inverted() -> tuple[Array, Array]:
            areas = self._areas()
            wanted = jnp.minimum(chances, 1 - 1e-15) * areas[-1]
            step = jnp.searchsorted(areas[1:-1], wanted, "right")
            height = jnp.where(areas[-1] > 0, self.heights[step], 1.0)
            times = self.edges[step] + (wanted - areas[step]) / height
            return jnp.minimum(times, self.edges[step + 1]), height / areas[-1]

        return jax.lax.cond(self.is_stepped, inverted, lambda: (chances, jnp.ones_like(chances)))

    def chances(self, times: Array) -> Array:
        """The shares of its area that lie below these times."""
        areas = self._areas()
        return jnp.where(self.is_stepped, jnp.interp(times, self.edges, areas / areas[-1]), times)

    def _areas(self) -> Array:
        """The integral up to each edge."""
        return jnp.append(0.0, jnp.cumsum(self.heights * self._widths))


def has_narrow_feature(cells: Cells, on_grid: Array, suspected: bool = False) -> Array:
    """Whether the cells that are `unlike_the_grid` make up a narrow feature."""
    share = unlike_the_grid(cells, on_grid, suspected) @ cells.widths
    return (TUNING.narrow[0] < share) & (share < TUNING.narrow[1])


def unlike_the_grid(cells: Cells, on_grid: Array, suspected: bool = False) -> Array:
    """Which cells lie in a peak or a dip that an even grid hits once at most.

    That is read from the values at their edges, or if `suspected`, from their bounds.
    """
    xp, size = array_module(cells, on_grid), len(on_grid) - 1
    seen = xp.pad(xp.where(xp.isfinite(on_grid), on_grid, 0.0), 1, mode="reflect")
    medians = xp.clip(seen[1:-1], xp.minimum(seen[:-2], seen[2:]), xp.maximum(seen[:-2], seen[2:]))
    place = xp.minimum(size * cells.edges[:-1], size - 1).astype(int)
    left, right = medians[place], medians[place + 1]
    least, most = xp.minimum(left, right), xp.maximum(left, right)
    margin = (TUNING.headroom - 1) * (most + medians.mean())
    lower, upper = (cells.lower, cells.upper) if suspected else (cells.values[:-1],) * 2
    return (lower < least - margin) | (upper > most + margin)


def may_gain_pole(intensity: Callable[[Array], Numeric]) -> bool:
    """Whether its program takes a variable power of a function of time, or a logarithm of one."""
    program = trace(intensity, 0.0)
    timed = set(program.inputs)
    for operation in program.operations:
        if not timed.isdisjoint(operation.inputs):
            timed.update(operation.outputs)
            if any(map(_can_diverge, operation.walk())):
                return True
    return False


def _can_diverge(operation: Operation) -> bool:
    is_variable_power = (
        operation.family == Family.REAL_POWER and operation.structure.exponent is None
    )
    return is_variable_power or operation.family in (Family.LOG, Family.LOG1P)
