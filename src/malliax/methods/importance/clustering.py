"""Sorting paths by the way in which they reach a rare event.

One table that averages two ways, such as an early burst and a late one, suits neither. The paths
of one way vary no more than Poisson counts do, so any direction in which they vary more is a sign
of two.
"""

import numpy as np

from malliax._types import Array, Floats
from malliax.methods.importance.tables import SCORES, TIME_CELLS, Elite, effective_size

_STRETCHES, _MOST_LATENT = 8, 8
_FEWEST_PATHS = 7
# Over the largest eigenvalue that noise alone would give.
_MARGIN = 1.25


class _Features:
    """Each path's count in each stretch of time, and its sums of the marks' normal scores."""

    def __init__(self, elite: Elite) -> None:
        paths = len(elite.weights)
        index = elite.owners * _STRETCHES + elite.times * _STRETCHES // TIME_CELLS

        def total(x: Array) -> Array:
            return np.bincount(index, x, paths * _STRETCHES).reshape(paths, -1)

        self._counts = total(None)
        self._sums = [(total(z), total(z * z)) for z in SCORES[elite.marks.T]]
        self._latent = SCORES[elite.latent[:, :_MOST_LATENT]]

    def standardised(self, rows: Array, weights: Floats) -> Floats:
        counts = self._counts[rows]
        means = weights @ counts + 0.05
        columns = [counts / np.sqrt(means), self._latent[rows]]
        for first, second in self._sums:
            centre = weights @ first[rows] / means
            spread = np.sqrt(weights @ second[rows] - means * centre**2 + 0.05)
            columns.append((first[rows] - centre * counts) / spread)
        table = np.hstack(columns)
        return table - weights @ table


def _division(features: _Features, rows: Array, weights: Floats) -> tuple[float, Array]:
    """How clearly these paths fall into two groups, and which are in the second."""
    weights = weights[rows] / weights[rows].sum()
    table = features.standardised(rows, weights)
    spreads, axes = np.linalg.eigh((table.T * weights) @ table)
    noise = _MARGIN * (1 + np.sqrt(len(spreads) / effective_size(weights))) ** 2
    places, border = table @ axes[:, -1], 0.0
    for _ in range(8):
        upper = places > border
        if min(effective_size(weights[side]) for side in (upper, ~upper)) < _FEWEST_PATHS:
            return 0.0, rows[:0]
        border = sum(np.average(places[x], weights=weights[x]) for x in (upper, ~upper)) / 2
    return float(spreads[-1] / noise), rows[upper]


def cluster_elite(elite: Elite, most: int) -> Array:
    """A label for each path, from 0 up to at most `most` − 1."""
    features, labels = _Features(elite), np.zeros(len(elite.weights), int)
    divisions = {0: _division(features, np.arange(len(labels)), elite.weights)}
    while len(divisions) < most:
        label = max(divisions, key=lambda k: divisions[k][0])
        clarity, moved = divisions[label]
        if clarity <= 1:
            break
        labels[moved] = len(divisions)
        for k in (label, len(divisions)):
            divisions[k] = _division(features, np.flatnonzero(labels == k), elite.weights)
    return labels
