"""Sorting the elite by the way in which its paths reach a rare event.

One component that averages two ways, such as an early burst and a late one, suits neither. The
paths of one way vary no more than Poisson counts do. So a principal component of their features
whose variance is beyond what noise gives, the Marchenko–Pastur edge, is a sign of two ways, and the
paths are divided along it by 2-means. The clearest division is made first.
"""

from typing import NamedTuple

import numpy as np

from malliax._types import Floats, Ints
from malliax.methods.importance.cells import CELLS
from malliax.methods.importance.elite import Elite, effective_size
from malliax.methods.importance.uniforms import Uniforms


class ClusterTuning(NamedTuple):
    #: Stretches of time, or of a continuous number, that give features. More would raise the noise.
    stretches: int = 8
    #: Uniform numbers of the latent variable, and of a mark, that give features, for that reason.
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
    """Each path's count of each class of events, and its sums of these marks' normal scores."""

    def __init__(self, elite: Elite, classes: Ints, scores: Floats, latent: Floats) -> None:
        present, classes = np.unique(classes, return_inverse=True)
        paths, size = len(elite.weights), max(len(present), 1)
        index = elite.paths * size + classes

        def total(x: Floats | None) -> Floats:
            return np.bincount(index, x, paths * size).reshape(paths, -1).astype(float)

        self._counts = total(None)
        self._sums = [(total(z), total(z * z)) for z in scores]
        self._latent = latent

    def _standardised(self, rows: Ints, weights: Floats) -> Floats:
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
        """How clearly these paths fall into two groups, and which are in the second."""
        weights = weights[rows] / weights[rows].sum()
        table = self._standardised(rows, weights)
        variances, axes = np.linalg.eigh((table.T * weights) @ table)
        noise = TUNING.margin * (1 + np.sqrt(len(variances) / effective_size(weights))) ** 2
        places, border = table @ axes[:, -1], 0.0
        for _ in range(TUNING.steps):
            sides = places > border, places <= border
            if min(effective_size(weights[x]) for x in sides) < TUNING.fewest_paths:
                return 0.0, rows[:0]
            border = sum(np.average(places[x], weights=weights[x]) for x in sides) / 2
        return float(variances[-1] / noise), rows[sides[0]]


def cluster_elite(elite: Elite, uniforms: Uniforms, time_cells: int, most: int) -> Ints:
    """Labels 0, 1, … that refine the elite's own, until there are `most` of them."""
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
