"""Cutting the horizon into the cells of a table, finely where the elite's events change most.

It is binary segmentation: each cut is the one that most raises the Poisson likelihood of the
elite's events, counted by the size of their marks.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from malliax._types import Bools, Floats, Ints
from malliax.methods.importance.cells import Grid
from malliax.methods.importance.elite import Elite, effective_size
from malliax.methods.importance.proposal import areas


class SegmentationTuning(NamedTuple):
    #: Cells of time. Sampling passes over all of them for each event, and more would fit noise.
    cells: int = 16
    #: Each old cell may be cut at this many places, so a cell can shrink 16 times an iteration.
    parts: int = 16
    #: The normal scores that part the marks into sizes, finely in the upper tail.
    sizes: tuple[float, ...] = (-2.5, -1.2, 0.0, 1.2, 2.0, 3.0, 4.5)
    #: The deviance that halving the horizon is credited with, so that noise leaves the cells even.
    evenness: float = 128.0
    #: The fewest events that a cell should expect. A shorter one would resolve nothing.
    fewest_events: float = 0.02
    #: One is allowed if it holds this many events of an elite path, as a narrow window does.
    elite_events: float = 0.25


TUNING = SegmentationTuning()
TIME_CELLS = TUNING.cells


def recut(
    elite: Elite, grid: Grid, edges: Floats, mean: float, region: Floats | None
) -> tuple[Elite, Floats]:
    """The elite in new cells of time, and their edges, for paths with `mean` candidates."""
    each, total = TUNING.parts, TUNING.parts * TIME_CELLS
    parts = np.interp(np.arange(total + 1) / each, np.arange(len(edges)), edges)
    within = (elite.fractions - edges[elite.times]) / np.diff(edges)[elite.times]
    part = each * elite.times + np.clip((each * within).astype(int), 0, each - 1)
    size, per_path = len(TUNING.sizes) + 1, effective_size(elite.weights)
    weights = elite.weights[elite.paths] * per_path
    sizes = list(np.digitize(elite.mark_scores(grid), TUNING.sizes)) or [0 * part]
    counts = np.hstack(
        [np.bincount(part * size + x, weights, size * total).reshape(-1, size) for x in sizes]
    )
    seen = np.vstack([0 * counts[0], np.cumsum(counts, axis=0)])
    exposure = np.append(0.0, np.cumsum(areas(parts, region) + 1e-9 * np.diff(parts)))
    exposure /= exposure[-1]

    def likelihood(start: Ints, stop: Ints) -> Floats:
        inside = np.maximum(seen[stop] - seen[start], 0.0)
        length = np.maximum(exposure[stop] - exposure[start], 1e-300)
        fit = special.xlogy(inside, inside / length[:, None]).sum(axis=1)
        return 2 * fit - 2 * TUNING.evenness * length**2

    def is_too_short(start: Ints, stop: Ints) -> Bools:
        held = (seen[stop] - seen[start]).sum(axis=1) / (per_path * len(sizes))
        expected = (exposure[stop] - exposure[start]) * (mean + 10)
        return np.asarray((expected < TUNING.fewest_events) & (held < TUNING.elite_events))

    cuts, places = np.array([0, total]), np.arange(1, total)
    while len(cuts) <= TIME_CELLS:
        after = np.searchsorted(cuts, places, "right")
        start, stop = cuts[after - 1], cuts[after]
        gains = likelihood(start, places) + likelihood(places, stop)
        gains -= likelihood(cuts[:-1], cuts[1:])[after - 1]
        too_short = is_too_short(start, places) | is_too_short(places, stop)
        gains = np.where(too_short, np.minimum(gains, 0.0) - 1, gains)
        cuts = np.union1d(cuts, places[np.argmax(np.where(start == places, -np.inf, gains))])
    cell_of_part = np.searchsorted(cuts, np.arange(total), "right") - 1
    return elite._replace(times=cell_of_part[part]), parts[cuts]
