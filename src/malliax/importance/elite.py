"""The elite of the cross-entropy method: the weighted paths that the next proposal is fitted to.

An `Elite` keeps only the cells in which its paths fell, since a component's likelihood depends on
nothing else. `cluster_elite` divides it by the way in which its paths reach a rare event, because
one component that averages two ways, such as an early burst and a late one, suits neither.

The paths of one way vary no more than Poisson counts do. So with p standardised features on n
effective paths, a principal component whose variance is beyond the Marchenko–Pastur edge (1 +
√(p/n))² is a sign of two ways, and the paths are divided along it by 2-means.
"""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from malliax._core.types import Bools, Floats, Ints, PyTree
from malliax.importance.proposal import CELLS, CellIndices, Component, Grid, Uniforms
from malliax.importance.weights import effective_size, systematic_copies


class Elite(NamedTuple):
    """Weighted paths, given by their cells. The last four arrays have a row for each event."""

    #: The weights add up to 1.
    weights: Floats  # (paths,)
    #: Paths with different labels are known to serve different goals.
    labels: Ints  # (paths,)
    latent: Ints  # (paths, E)
    #: The path that each event belongs to.
    paths: Ints
    #: The cell of time of each event.
    times: Ints
    marks: Ints  # (events, D)
    #: The time of each event, as a fraction of the horizon.
    fractions: Floats

    @classmethod
    def of(
        cls,
        batches: Sequence[CellIndices],
        time_cells: int,
        weights: Floats,
        labels: Ints,
        most: int,
    ) -> Self:
        """Gather the paths that have any weight, thinned by systematic sampling to at most `most`.

        `weights` and `labels` have an entry for each path of the `batches`, end to end.
        """
        chances = np.minimum(most * weights / weights.sum(), 1.0)
        kept = systematic_copies(chances) > 0
        parts = []
        first = 0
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
        """The elite of the chosen paths alone, with their weights normalised again."""
        own = rows[self.paths]
        weights = self.weights[rows]
        events: list[PyTree] = [x[own] for x in self[4:]]
        renumbered = (np.cumsum(rows) - 1)[self.paths[own]]
        return Elite(
            weights / weights.sum(), self.labels[rows], self.latent[rows], renumbered, *events
        )

    def pooled(self, other: "Elite") -> "Elite":
        """The union of two elites, each of which counts as much as its effective size."""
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
        """The component's factor at each event, as two terms: the background, and the rest."""
        rates = component.rates[self.times]
        share = component.background[self.times]
        each = [x[self.times, y] for x, y in zip(component.marks, self.marks.T, strict=True)]
        return rates * share, rates * (1 - share) * np.prod(each, axis=0)

    def log_ratios(self, component: Component, counts: Floats) -> Floats:
        """Each path's log-likelihood under the component, less that under the model.

        `counts` are the model's mean numbers of events in the cells of time.
        """
        rates = component.rates
        latent = component.latent
        each = np.log(sum(self.factors(component)) + 1e-300)
        of_latent = np.log(latent)[np.arange(len(latent)), self.latent].sum(axis=1)
        return np.bincount(self.paths, each, len(self.weights)) + of_latent - (rates - 1) @ counts


class ClusterTuning(NamedTuple):
    #: Stretches of time, or of a continuous number, that give features. More would raise the noise.
    stretches: int = 8
    #: The uniform numbers of the latent variable, and of a mark, that give features. More would
    #: raise the noise too.
    most_latent: int = 8
    most_marks: int = 3
    #: The effective paths on each side of a division. Fewer could not fit a table.
    fewest_paths: int = 7
    #: The factor by which a variance must pass the edge of the noise, which is itself noisy.
    margin: float = 1.25
    #: Steps of 2-means, which in one dimension settles quickly.
    steps: int = 8


TUNING = ClusterTuning()


class _Features:
    """The features that cluster an elite's paths, for one division of events into classes.

    They are each path's count of each class, its sums of the normal scores of those events' marks,
    and the normal scores of its latent variable.
    """

    def __init__(self, elite: Elite, classes: Ints, scores: Floats, latent: Floats) -> None:
        present, classes = np.unique(classes, return_inverse=True)
        paths = len(elite.weights)
        size = max(len(present), 1)
        index = elite.paths * size + classes

        def total(x: Floats | None) -> Floats:
            return np.bincount(index, x, paths * size).reshape(paths, -1).astype(float)

        self._counts = total(None)
        self._sums = [(total(z), total(z * z)) for z in scores]
        self._latent = latent

    def _standardised(self, rows: Ints, weights: Floats) -> Floats:
        """The centred features of these paths, scaled to a variance of about 1 within one way."""
        counts = self._counts[rows]
        means = weights @ counts + 0.05
        columns = [counts / np.sqrt(means), self._latent[rows]]
        for first, second in self._sums:
            centre = weights @ first[rows] / means
            spread = np.sqrt(weights @ second[rows] - means * centre**2 + 0.05)
            columns.append((first[rows] - centre * counts) / spread)
        table = np.hstack(columns)
        return table - weights @ table

    def division(self, rows: Ints, weights: Floats) -> tuple[float, Ints]:
        """Divide the paths with the numbers `rows` along their first principal component.

        Returns that component's variance over the edge of the noise, and the numbers of the paths
        on one side. The ratio is 0 if a side would have too few paths.
        """
        weights = weights[rows] / weights[rows].sum()
        table = self._standardised(rows, weights)
        variances, axes = np.linalg.eigh((table.T * weights) @ table)
        noise = TUNING.margin * (1 + np.sqrt(len(variances) / effective_size(weights))) ** 2
        places = table @ axes[:, -1]
        border = 0.0
        for _ in range(TUNING.steps):
            sides = places > border, places <= border
            if min(effective_size(weights[x]) for x in sides) < TUNING.fewest_paths:
                return 0.0, rows[:0]
            border = sum(np.average(places[x], weights=weights[x]) for x in sides) / 2
        return float(variances[-1] / noise), rows[sides[0]]


def cluster_elite(elite: Elite, uniforms: Uniforms, time_cells: int, most: int) -> Ints:
    """Each path's cluster, numbered from 0, in a refinement of the elite's own labels.

    The clearest division is made first, until none stands out from the noise or there are `most`
    clusters.
    """
    scores = elite.mark_scores(uniforms.marks)[: TUNING.most_marks]
    latent = np.take_along_axis(uniforms.latent.scores.T, elite.latent, 0)[:, : TUNING.most_latent]
    views = [_Features(elite, elite.times * TUNING.stretches // time_cells, scores, latent)]
    # One number of a vector mark may be a class, such as a line of business, with its own way.
    for d in range(len(scores) if len(scores) > 1 else 0):
        reach = CELLS if uniforms.marks.by_value[d] else TUNING.stretches // 2
        classes = np.clip(elite.marks[:, d] - CELLS // 2, -reach, reach - 1)
        views.append(_Features(elite, classes, np.delete(scores, d, axis=0), latent))
    labels = np.unique(elite.labels, return_inverse=True)[1]

    def best(label: int) -> tuple[float, Ints]:
        rows = np.flatnonzero(labels == label)
        return max((x.division(rows, elite.weights) for x in views), key=lambda x: x[0])

    divisions = {label: best(label) for label in range(labels.max() + 1)}
    while len(divisions) < most:
        label = max(divisions, key=lambda k: divisions[k][0])
        clarity, moved = divisions[label]
        if clarity <= 1:
            break
        labels[moved] = len(divisions)
        divisions |= {k: best(k) for k in (label, len(divisions))}
    return labels
