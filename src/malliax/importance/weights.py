"""Statistics of weighted paths, on the host, which every fit and every test of rarity uses."""

import numpy as np

from malliax._core.types import Floats


def effective_size(weights: Floats) -> float:
    """Kish's effective sample size (Σw)² / Σw², which is 0 if no weight is positive."""
    scaled = weights / max(weights.max(initial=0.0), 1e-300)
    return float(scaled.sum() ** 2 / max((scaled * scaled).sum(), 1e-300))


def effective_sizes(rows: Floats) -> Floats:
    """The `effective_size` of each row of weights."""
    return np.array([effective_size(x) for x in rows])


def weighted_quantile(values: Floats, weights: Floats, levels: Floats | float) -> Floats:
    """The inverse of the weighted empirical distribution function of the last axis of `values`.

    If `levels` is an array, its axis comes first in the result.
    """
    return np.quantile(values, levels, axis=-1, weights=weights, method="inverted_cdf")


def truncated(weights: Floats, largest: int) -> Floats:
    """The weights with the `largest` few cut down to the least of those, which is scaled to 1.

    One path then cannot dominate a fit. At most about half of the positive weights are cut, and
    there must be at least one.
    """
    positive = np.sort(weights[weights > 0])
    return np.minimum(weights / positive[-min(len(positive) // 2 + 1, largest)], 1.0)


def systematic_copies(expected: Floats) -> Floats:
    """Whole numbers of copies of each path that follow the `expected` ones: systematic resampling.

    The offset is fixed at one half, since the copies serve only to fit a proposal.
    """
    return np.diff(np.floor(np.cumsum(expected) + 0.5), prepend=0.0)
