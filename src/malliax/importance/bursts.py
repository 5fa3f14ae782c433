"""Components for a burst that may come at any time, as when a buffer overflows on a long horizon.

A table for each place in time would have too few paths to learn from. So all places share one
pattern: a factor on the rate and a table for the marks, which apply within a window. The pattern is
fitted by expectation–maximisation, with the window's place as the hidden variable, and each place
becomes one component. A *lull*, a window in which no events come, is a pattern too.

`Mixture.refit` tries these components where tables do poorly. Throughout, the elite is in
`BURST_CELLS` even cells of time, `counts` are the model's mean numbers of events in those, and
`own` is the model's law on them.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from malliax._core.types import Floats
from malliax.importance.elite import Elite
from malliax.importance.proposal import Component
from malliax.importance.tables import mark_factors
from malliax.importance.weights import effective_size, weighted_quantile


class BurstTuning(NamedTuple):
    #: Even cells of time, and the most components. Every path is weighed against each of them.
    cells: int = 64
    #: The lengths that are tried, in cells. A longer burst has few places, which tables can serve.
    lengths: tuple[int, ...] = (1, 2, 4, 8, 16)
    #: Steps of expectation–maximisation. The next iteration refits anyway.
    steps: int = 4
    #: A lull is the longest run of empty cells that all but this share of the paths have.
    shorter: float = 0.2
    #: A lull counts if the model expects this many events in it, as few plain paths then have one.
    missing_events: float = 6.0


TUNING = BurstTuning()
BURST_CELLS = TUNING.cells


class Bursts(NamedTuple):
    """The components of a fitted pattern, and how well they fit."""

    #: The elite's mean log-likelihood under the components, less that under the model.
    gain: float
    #: Each component with its share.
    components: list[tuple[float, Component]]


def lull_length(elite: Elite, counts: Floats) -> int:
    """The length in cells of a lull that most of the elite's paths have somewhere, or else 0."""
    is_busy = np.zeros((len(elite.weights), BURST_CELLS), bool)
    is_busy[elite.paths, elite.times] = True
    cells = np.arange(BURST_CELLS)
    due = np.append(0.0, np.cumsum(counts))
    starts = np.maximum.accumulate(np.where(is_busy, cells + 1, 0), axis=1)
    missing = due[1:] - due[starts]
    ends = missing.argmax(axis=1)
    lengths = ends + 1 - starts[np.arange(len(ends)), ends]
    events, length = (
        weighted_quantile(x, elite.weights, TUNING.shorter) for x in (missing.max(axis=1), lengths)
    )
    return int(length) if events > TUNING.missing_events else 0


def _fit_pattern(
    elite: Elite, counts: Floats, own: Component, length: int, is_lull: bool = False
) -> Bursts:
    """Fit one pattern for windows of `length` cells, and the share of each place."""
    # A lull serves only the paths that are empty all through it, so its places must lie close.
    starts = np.arange(0, BURST_CELLS - length + 1, 1 if is_lull else max(length // 2, 1))
    offsets = np.arange(BURST_CELLS) - starts[:, None]
    covers = 1.0 * ((offsets >= 0) & (offsets < length))
    paths = len(elite.weights)
    slots = elite.paths * BURST_CELLS + elite.times
    exposure = covers @ counts
    grid = own.uniforms.marks
    push = min(2 / np.sqrt(exposure.mean()), 0.7)
    rate, marks = 1 + push, grid.normalised(np.exp(push * grid.scores))
    if is_lull:
        rate, marks = 1 / exposure.max(), np.ones_like(marks)
    shares = np.full(len(starts), 1 / len(starts))
    for step in range(TUNING.steps + 1):
        each = np.full(len(slots), np.log(rate))
        for table, cells in zip(np.log(marks), elite.marks.T, strict=True):
            each += table[cells]
        sums = np.bincount(slots, each, paths * BURST_CELLS).reshape(paths, -1)
        logs = sums @ covers.T - (rate - 1) * exposure + np.log(shares)
        total = special.logsumexp(logs, axis=1)
        if step == TUNING.steps:
            break
        places = elite.weights[:, None] * np.exp(logs - total[:, None])
        shares = (places.sum(axis=0) + 1 / len(starts)) / 2
        inside = (places @ covers).ravel()[slots]
        expected = places.sum(axis=0) @ exposure
        rate = max(inside.sum(), 1e-3 * expected) / expected
        if len(marks) and not is_lull:
            size = effective_size(elite.weights)
            times = 0 * elite.times
            tables = mark_factors(grid, np.array([expected]), times, elite.marks, inside, size)
            factors = tables[:, 0]
            rate, marks = grid.means(factors).max(), grid.normalised(factors)
    components = [
        own._replace(rates=np.where(x, rate, 1.0), marks=np.where(x[:, None], marks[:, None], 1.0))
        for x in covers > 0
    ]
    return Bursts(float(elite.weights @ total), list(zip(shares, components, strict=True)))


def gain_of_one_pattern(elite: Elite, counts: Floats, own: Component) -> float:
    """The gain of a pattern that spans the whole horizon, which bursts must beat.

    Such a pattern suits a single large event as well as a burst does.
    """
    return _fit_pattern(elite, counts, own, BURST_CELLS).gain


def fit_bursts(elite: Elite, counts: Floats, own: Component) -> Bursts:
    """Fit a lull, or else bursts of the best length and, if there is room, of the next best."""
    best, *others = sorted(
        (_fit_pattern(elite, counts, own, x) for x in TUNING.lengths), key=lambda x: -x.gain
    )
    if length := lull_length(elite, counts):
        lull = _fit_pattern(elite, counts, own, length, is_lull=True)
        if lull.gain > best.gain:
            return lull
    components = best.components
    for other in others[:2]:
        if len(components) + len(other.components) <= BURST_CELLS:
            components = components + [
                (share / 2, component) for share, component in other.components
            ]
    return best._replace(components=components)
