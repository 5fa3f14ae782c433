"""Finds the smooth spikes of a function on [0, 1], which a sample of points could miss.

The search is the interval arithmetic of `envelope.Cells`. `JumpMeasure` gives each spike strata of
its own.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import numpy as np

from malliax._core.compiling.compiler import Compiled
from malliax._core.pytree import pytree, static
from malliax._core.types import Array, Bools, Floats, PyTree
from malliax.paths.processes.base import GRID
from malliax.paths.processes.envelope import TUNING, Cells, has_narrow_feature, unlike_the_grid


class Spikes(NamedTuple):
    """The `edges` of cells that resolve a function's spikes. The default stands for no spike."""

    edges: Floats = np.zeros(1)
    #: Which cells lie in a spike, and the place of the highest.
    inside: Bools = np.zeros(0, bool)
    top: float = 0.0
    #: The length in which a function as high as the highest might still hide.
    unresolved: float = 0.0

    @property
    def width(self) -> float:
        """The total width of the spikes."""
        return float(np.diff(self.edges) @ self.inside)

    def covers(self, place: float) -> bool:
        """Whether this place lies in a spike."""
        return bool(self.inside[np.searchsorted(self.edges[1:-1], place, "right")])


@pytree
class _Search:
    function: Callable[[PyTree, Array], Array] = static()
    splits: int = static()


@Compiled
def _cells(context: PyTree, search: _Search) -> Cells:
    function = partial(search.function, context)
    if search.splits:
        return Cells.adapted_to(function, search.splits)
    return Cells.between(GRID, function)


@np.errstate(all="ignore")
def find_spikes(context: PyTree, function: Callable[[PyTree, Array], Array]) -> Spikes:
    """Return the spikes in x of `function(context, x)`, which must not be negative.

    `context` is a pytree, so one compiled search serves all its values.
    """

    def cells_with(splits: int) -> Cells:
        return jax.tree.map(np.asarray, _cells(context, _Search(function, splits)))

    def is_loose(cells: Cells) -> bool:
        return bool(cells.slack.sum() > cells.areas.sum())

    grid = cells_with(0)
    if not (is_loose(grid) or has_narrow_feature(grid, grid.values, suspected=True)):
        return Spikes()
    for splits in TUNING.splits:
        if not is_loose(cells := cells_with(splits)):
            break
    highest = np.max(cells.upper, initial=0.0, where=np.isfinite(cells.upper))
    edges = np.asarray(cells.edges)
    inside = np.asarray(unlike_the_grid(cells, grid.values))
    top = float(edges[np.argmax(inside * cells.at_edges.upper)])
    return Spikes(edges, inside, top, cells.slack.sum() / highest if is_loose(cells) else 0.0)
