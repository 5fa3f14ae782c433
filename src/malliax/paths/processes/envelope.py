"""A piecewise constant envelope of an intensity with narrow peaks or poles, for thinning.

No constant lies above t^(−a), and one above a narrow peak would waste nearly all its candidates. A
grid alone also misses a peak between its points. So `Cells` bounds the intensity on each cell by
interval arithmetic, and splits the cells whose bounds are loose. `Envelope` is the staircase of the
upper bounds, which has nearly the intensity's own integral, and from which candidates are drawn by
inversion.

Times here are fractions of the horizon, and functions are not negative. Everything may be traced,
so a parameter may create, move or remove a peak or a pole. The cells are held constant under
differentiation.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from malliax._core.arrays import array_module
from malliax._core.tracing.enclosure import enclose
from malliax._core.tracing.intervals import Interval
from malliax._core.tracing.jaxprs import Family, Operation, trace
from malliax._core.types import Array, Floats, Numeric


class EnvelopeTuning(NamedTuple):
    #: The edges that splitting starts from. Towards 0 there are two to an octave, for as long as
    #: the derivative of a pole there is still a float.
    first_edges: Floats = np.union1d(np.linspace(0.0, 1.0, 257), 2.0 ** (-np.arange(12, 665) / 2))
    #: The numbers of cells that a round of splitting may add. A train of pulses needs a later one.
    splits: tuple[int, ...] = (512, 4096, 32768)
    #: A round narrows the cell of a pole some 50 times or more, so these reach the `finest`.
    rounds: int = 12
    #: No cell is split below this width, which is 16 times the spacing of floats.
    finest: float = 2.0**-48
    #: A cell is coarse if its bounds lie this far apart, or so far beyond the values at its edges.
    #: Both are shares of the function's size there plus its mean.
    variation: float = 1 / 3
    overshoot: float = 0.02
    #: Splitting goes on until no more than this share of the area lies between the bounds.
    slack: float = 0.05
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


class Cells(NamedTuple):
    """A function's values at n + 1 ascending `edges`, and its bounds on the n cells between them.

    Some cells may have no width, since the arrays keep one size while cells are split.
    """

    edges: Array
    #: The function at the edges.
    values: Array
    lower: Array
    #: Infinite where interval arithmetic finds no bound.
    upper: Array

    @classmethod
    def between(cls, edges: Array, function: Callable[[Array], Numeric]) -> Self:
        """Evaluate and bound a function of one number on the cells between these edges."""
        return cls(edges, *_reader(function, margin=0.0)(edges))

    @classmethod
    def adapted_to(cls, function: Callable[[Array], Numeric], splits: int) -> Self:
        """Split cells until they resolve the function, for at most `TUNING.rounds` rounds.

        Each round adds `splits` edges.
        """
        # Another program may round the function's argument otherwise.
        read = _reader(function, margin=TUNING.finest / 4)

        def one_round(state: tuple[Array, Self]) -> tuple[Array, Self]:
            number, cells = state
            edges = jnp.where(number == 0, cells.edges, cells._split_edges(splits))
            return number + 1, cls(edges, *read(edges))

        def goes_on(state: tuple[Array, Self]) -> Array:
            number, cells = state
            return (number == 0) | ((number <= TUNING.rounds) & ~cells._are_fine())

        # The first reading is inside the loop, so that it is compiled only once.
        edges = np.append(TUNING.first_edges, np.ones(TUNING.rounds * splits))
        blank = cls(edges, 0 * edges, 0 * edges[1:], 0 * edges[1:])
        first: tuple[Array, Self] = np.zeros((), int), blank
        return jax.lax.while_loop(goes_on, one_round, first)[1]

    @property
    def widths(self) -> Array:
        return self.edges[1:] - self.edges[:-1]

    @property
    def is_unbounded(self) -> Array:
        """The mask of the cells that have a width and no finite upper bound."""
        return (self.upper == np.inf) & (self.widths > 0)

    @property
    def at_edges(self) -> Interval:
        """The lesser and the greater of each cell's two `values`, with 0 for one not finite."""
        xp = array_module(self)
        values = xp.where(xp.isfinite(self.values), self.values, 0.0)
        return Interval(xp.minimum(values[:-1], values[1:]), xp.maximum(values[:-1], values[1:]))

    @property
    def areas(self) -> Array:
        """The function's integral over each cell, by the trapezoid rule."""
        least, most = self.at_edges
        return self.widths * (least + most) / 2

    @property
    def slack(self) -> Array:
        """The area between each cell's bounds, or 0 where the upper bound is infinite."""
        xp = array_module(self)
        return self.widths * xp.where(self.upper < np.inf, self.upper - self.lower, 0.0)

    def _is_coarse(self) -> Array:
        """Return the mask of the cells whose bounds are so loose that they need splitting."""
        least, most = self.at_edges
        spread = self.upper - self.lower
        size = most + self.areas.sum()
        hides_more = spread - (most - least) > TUNING.overshoot * size
        return (hides_more | (spread > TUNING.variation * size)) & (self.widths > TUNING.finest)

    def _are_fine(self) -> Array:
        return ~self._is_coarse().any() & (self.slack.sum() <= TUNING.slack * self.areas.sum())

    def _split_edges(self, splits: int) -> Array:
        """Return the edges with `splits` new ones, which replace as many spare ones at the end.

        Equal parts of the new edges go to the coarse cells, to the unbounded ones, and to all by
        their slack.
        """
        is_coarse = self._is_coarse()
        # Parts in proportion to the root of the slack leave the least of it.
        claims = jnp.stack([is_coarse, is_coarse & self.is_unbounded, jnp.sqrt(self.slack)])
        shares = jnp.cumsum((claims / (claims.sum(axis=1, keepdims=True) + 1e-300)).sum(axis=0))
        places = np.arange(len(self.edges))
        added = jnp.floor(splits * shares / (shares[-1] + 1e-300)).astype(int)
        return jnp.interp(places, places + jnp.append(0, added), self.edges)


def _reader(
    function: Callable[[Array], Numeric], margin: float
) -> Callable[[Array], tuple[Array, Array, Array]]:
    """Make the map from edges to the function's values there and its bounds between them.

    Each cell is first widened by the relative `margin`.
    """
    program = trace(lambda x: jnp.asarray(function(x), float), np.zeros(()))
    constants = [jax.lax.stop_gradient(x) for x in program.constants.values()]

    def read(edges: Array) -> tuple[Array, Array, Array]:
        margins = margin * edges[1:]
        cells = Interval(edges[:-1] - margins * (edges[:-1] > 0), (edges[1:] + margins).clip(max=1))
        bounds = jax.vmap(lambda x: enclose(program, [x], constants))(cells)
        lower, upper = (jnp.fmax(x, 0.0) for x in bounds)
        values = jax.vmap(lambda x: program(x, constants=constants))(edges)
        return values, jnp.where(lower < np.inf, lower, 0.0), upper

    return read


class Envelope(NamedTuple):
    """A step function above an intensity, with one of `heights` on each cell between `edges`.

    If `is_stepped` is false, all heights are equal, and the envelope is a constant bound.
    """

    edges: Array
    heights: Array
    is_stepped: Array

    @classmethod
    def over(cls, cells: Cells, on_grid: Array, bound: Numeric | None) -> Self:
        """Build the envelope from the intensity's cells, its grid values and any given `bound`.

        It is a constant unless that would be too low or wasteful, or the intensity has a narrow
        feature.
        """
        level = TUNING.headroom * on_grid.max() if bound is None else bound
        # No event is drawn in the finest cells about a pole.
        unbounded = jnp.where(cells.widths > TUNING.finest, cells.at_edges.upper, 0.0)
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
        """Return the envelope with extra mass on every cell, as a proposal for integrals over time.

        The derivative of an intensity may have most of its integral on narrow cells with few
        events.
        """
        is_resolved = (self._widths > TUNING.least_width) & self.is_stepped
        each = TUNING.even_share * self.area / jnp.maximum(is_resolved.sum(), 1)
        # The peak of a parameter's effect has to be found even if there are no events at all.
        each = jnp.where(each > 0, each, 1.0)
        return self._replace(heights=self.heights + jnp.where(is_resolved, each / self._widths, 0))

    def quantiles(self, chances: Array) -> tuple[Array, Array]:
        """Return the quantiles of the normalised envelope at `chances`, and its density there."""

        def inverted() -> tuple[Array, Array]:
            areas = self._areas()
            wanted = jnp.minimum(chances, 1 - 1e-15) * areas[-1]
            step = jnp.searchsorted(areas[1:-1], wanted, "right")
            height = jnp.where(areas[-1] > 0, self.heights[step], 1.0)
            times = self.edges[step] + (wanted - areas[step]) / height
            return jnp.minimum(times, self.edges[step + 1]), height / areas[-1]

        return jax.lax.cond(self.is_stepped, inverted, lambda: (chances, jnp.ones_like(chances)))

    def chances(self, times: Array) -> Array:
        """Return the distribution function of the normalised envelope at `times`."""
        areas = self._areas()
        return jnp.where(self.is_stepped, jnp.interp(times, self.edges, areas / areas[-1]), times)

    def _areas(self) -> Array:
        """Return the envelope's integral up to each edge."""
        return jnp.append(0.0, jnp.cumsum(self.heights * self._widths))


def has_narrow_feature(cells: Cells, on_grid: Array, suspected: bool = False) -> Array:
    """Whether the total width of the cells `unlike_the_grid` lies within `TUNING.narrow`."""
    share = unlike_the_grid(cells, on_grid, suspected) @ cells.widths
    return (TUNING.narrow[0] < share) & (share < TUNING.narrow[1])


def unlike_the_grid(cells: Cells, on_grid: Array, suspected: bool = False) -> Array:
    """Return the mask of the cells in a peak or a dip that an even grid hits at most once.

    Each cell is compared with a running median of three of the values `on_grid`. The comparison
    uses the value at the cell's left edge, or the cell's bounds if a `suspected` feature is to
    count.
    """
    xp = array_module(cells, on_grid)
    size = len(on_grid) - 1
    seen = xp.pad(xp.where(xp.isfinite(on_grid), on_grid, 0.0), 1, mode="reflect")
    medians = xp.clip(seen[1:-1], xp.minimum(seen[:-2], seen[2:]), xp.maximum(seen[:-2], seen[2:]))
    place = xp.minimum(size * cells.edges[:-1], size - 1).astype(int)
    left = medians[place]
    right = medians[place + 1]
    least, most = xp.minimum(left, right), xp.maximum(left, right)
    margin = (TUNING.headroom - 1) * (most + medians.mean())
    lower, upper = (cells.lower, cells.upper) if suspected else (cells.values[:-1],) * 2
    return (lower < least - margin) | (upper > most + margin)


def may_gain_pole(intensity: Callable[[Array], Numeric]) -> bool:
    """Whether the intensity takes a variable power or a logarithm of a function of time.

    A change of parameter may then give it a pole that it lacks at present.
    """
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
