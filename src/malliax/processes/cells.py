"""Cells of the unit interval, with true bounds on a function that is not negative in each.

A grid alone misses a peak between its points. Interval arithmetic does not, and so it shows which
cells to split. Everything may be traced, and nothing has a derivative.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from malliax._arrays import array_module
from malliax._tracing.enclosure import Interval, enclose
from malliax._tracing.jaxprs import trace
from malliax._types import Array, Floats, Numeric


class CellTuning(NamedTuple):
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


TUNING = CellTuning()


class Cells(NamedTuple):
    """Cells between ascending `edges`, of which some may have no width."""

    edges: Array
    #: The function at the edges.
    values: Array
    lower: Array
    #: Infinite where interval arithmetic finds no bound.
    upper: Array

    @classmethod
    def between(cls, edges: Array, function: Callable[[Array], Numeric]) -> Self:
        """The cells between these edges, for a function of one number."""
        return cls(edges, *_reader(function, margin=0.0)(edges))

    @classmethod
    def adapted_to(cls, function: Callable[[Array], Numeric], splits: int) -> Self:
        """Cells that resolve the function, as far as adding `splits` of them in each round can."""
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
        return (self.upper == np.inf) & (self.widths > 0)

    @property
    def at_edges(self) -> Interval:
        """The lesser and the greater of each cell's two `values`, with 0 for one not finite."""
        xp = array_module(self)
        values = xp.where(xp.isfinite(self.values), self.values, 0.0)
        return Interval(xp.minimum(values[:-1], values[1:]), xp.maximum(values[:-1], values[1:]))

    @property
    def areas(self) -> Array:
        """The integral over each cell, by the trapezoid rule."""
        least, most = self.at_edges
        return self.widths * (least + most) / 2

    @property
    def slack(self) -> Array:
        """The area between each cell's bounds, or 0 if it has none."""
        xp = array_module(self)
        return self.widths * xp.where(self.upper < np.inf, self.upper - self.lower, 0.0)

    def _is_coarse(self) -> Array:
        (least, most), spread = self.at_edges, self.upper - self.lower
        size = most + self.areas.sum()
        hides_more = spread - (most - least) > TUNING.overshoot * size
        return (hides_more | (spread > TUNING.variation * size)) & (self.widths > TUNING.finest)

    def _are_fine(self) -> Array:
        return ~self._is_coarse().any() & (self.slack.sum() <= TUNING.slack * self.areas.sum())

    def _split_edges(self, splits: int) -> Array:
        """The edges with `splits` more among them, in place of as many spare ones at the end."""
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
    """Gives the function's values at some edges, and its bounds a relative `margin` beyond them."""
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
