"""The elite of the cross-entropy method: the weighted paths that the next proposal imitates."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from malliax._types import Bools, Floats, Ints, PyTree
from malliax.methods.importance.cells import Grid
from malliax.methods.importance.draws import Cells
from malliax.methods.importance.proposal import Component


def effective_size(weights: Floats) -> float:
    """The effective sample size (Σw)² / Σw²."""
    scaled = weights / max(weights.max(initial=0.0), 1e-300)
    return float(scaled.sum() ** 2 / max((scaled * scaled).sum(), 1e-300))


class Elite(NamedTuple):
    """Paths, by the cells that they fell in. The last four arrays have a row for each event."""

    #: They add up to 1.
    weights: Floats  # (paths,)
    #: Paths with different labels are known to serve different goals.
    labels: Ints  # (paths,)
    latent: Ints  # (paths, E)
    #: The path that each event belongs to.
    paths: Ints
    times: Ints
    marks: Ints  # (events, D)
    fractions: Floats

    @classmethod
    def of(
        cls, batches: Sequence[Cells], time_cells: int, weights: Floats, labels: Ints, most: int
    ) -> Self:
        """The paths that have any weight, thinned by systematic sampling to at most `most`."""
        chances = np.minimum(most * weights / weights.sum(), 1.0)
        kept = np.diff(np.floor(np.cumsum(chances) + 0.5), prepend=0.0) > 0
        parts, first = [], 0
        ends = np.cumsum([len(cells.times) for cells in batches])
        for cells, rows in zip(batches, np.split(kept, ends[:-1]), strict=True):
            fractions, times, marks, latent = (x[rows] for x in cells[:4])
            touched = times < time_cells
            paths = np.repeat(first + np.arange(len(times)), touched.sum(axis=1))
            columns = latent, paths, times[touched], marks[touched]
            parts.append([*(x.astype(int) for x in columns), fractions[touched]])
            first += len(times)
        weights = weights[kept] / chances[kept]
        return cls(
            weights / weights.sum(), labels[kept], *map(np.concatenate, zip(*parts, strict=True))
        )

    def part(self, rows: Bools) -> "Elite":
        """These of its paths."""
        own, weights = rows[self.paths], self.weights[rows]
        events: list[PyTree] = [x[own] for x in self[4:]]
        renumbered = (np.cumsum(rows) - 1)[self.paths[own]]
        return Elite(
            weights / weights.sum(), self.labels[rows], self.latent[rows], renumbered, *events
        )

    def pooled(self, other: "Elite") -> "Elite":
        """Both sets of paths, each counting as much as its effective size."""
        first, second = (
            x._replace(weights=x.weights * effective_size(x.weights)) for x in (self, other)
        )
        second = second._replace(paths=second.paths + len(first.weights))
        both = Elite._make(map(np.concatenate, zip(first, second, strict=True)))
        return both._replace(weights=both.weights / both.weights.sum())

    def mark_scores(self, grid: Grid) -> Floats:
        """The normal scores of the events' marks, with shape (D, events)."""
        return np.take_along_axis(grid.scores, self.marks.T, axis=1)

    def factors(self, component: Component) -> tuple[Floats, Floats]:
        """The two parts of the component's factor at each event: the background, and the rest."""
        rates, share = component.rates[self.times], component.background[self.times]
        each = [x[self.times, y] for x, y in zip(component.marks, self.marks.T, strict=True)]
        return rates * share, rates * (1 - share) * np.prod(each, axis=0)

    def log_ratios(self, component: Component, counts: Floats) -> Floats:
        """Each path's log-likelihood under the component, less that under the model.

        `counts` are the model's mean numbers of events in the cells of time.
        """
        rates, latent = component.rates, component.latent
        each = np.log(sum(self.factors(component)) + 1e-300)
        of_latent = np.log(latent)[np.arange(len(latent)), self.latent].sum(axis=1)
        return np.bincount(self.paths, each, len(self.weights)) + of_latent - (rates - 1) @ counts
