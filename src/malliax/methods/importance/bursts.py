"""Members for a burst that may come at any time, as when a buffer overflows on a long horizon.

A table for each place would have too few paths to learn from, so all places share one pattern. It
is fitted by expectation and maximisation, with the place as the hidden variable.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from malliax._types import Floats
from malliax.methods.importance.proposal import CELL_MASSES, CELLS, Component
from malliax.methods.importance.tables import (
    SCORES,
    Elite,
    effective_size,
    fitted_factors,
    normalised,
)

#: The horizon is cut evenly into this many cells, and there are at most as many members.
BURST_CELLS = 64
_LENGTHS = (1, 2, 4, 8, 16)
_STEPS = 4


class Bursts(NamedTuple):
    #: The elite's mean log-likelihood under them, over that under the model.
    gain: float
    members: list[tuple[float, Component]]


def _of_length(elite: Elite, counts: Floats, own: Component, length: int) -> Bursts:
    starts = np.arange(0, BURST_CELLS - length + 1, max(length // 2, 1))
    offsets = np.arange(BURST_CELLS) - starts[:, None]
    covers, paths = 1.0 * ((offsets >= 0) & (offsets < length)), len(elite.weights)
    slots, room = elite.owners * BURST_CELLS + elite.times, covers @ counts
    push = min(2 / np.sqrt(room.mean()), 0.7)
    rate, marks = 1 + push, normalised(own.marks[:, 0] * np.exp(push * SCORES))
    shares = np.full(len(starts), 1 / len(starts))
    for step in range(_STEPS + 1):
        each = np.full(len(slots), np.log(rate))
        for table, cells in zip(np.log(marks), elite.marks.T, strict=True):
            each += table[cells]
        sums = np.bincount(slots, each, paths * BURST_CELLS).reshape(paths, -1)
        logs = sums @ covers.T - (rate - 1) * room + np.log(shares)
        total = special.logsumexp(logs, axis=1)
        if step == _STEPS:
            break
        places = elite.weights[:, None] * np.exp(logs - total[:, None])
        shares = (places.sum(axis=0) + 1 / len(starts)) / 2
        inside, expected = (places @ covers).ravel()[slots], places.sum(axis=0) @ room
        rate = max(inside.sum(), 1e-3 * expected) / expected
        if len(marks):
            seen, squares = (
                np.array([[np.bincount(cells, x, CELLS)] for cells in elite.marks.T])
                for x in (inside, inside * inside)
            )
            factors = fitted_factors(
                expected * CELL_MASSES[None], seen, squares, effective_size(elite.weights)
            )[:, 0]
            rate, marks = (factors @ CELL_MASSES).max(), normalised(factors)
    members = [
        Component(np.where(x, rate, 1.0), np.where(x[:, None], marks[:, None], 1.0), own.latent)
        for x in covers > 0
    ]
    return Bursts(float(elite.weights @ total), list(zip(shares, members, strict=True)))


def gain_of_one_pattern(elite: Elite, counts: Floats, own: Component) -> float:
    """Spread over the whole horizon, which suits a single large event as well as any burst."""
    return _of_length(elite, counts, own, BURST_CELLS).gain


def fit_bursts(elite: Elite, counts: Floats, own: Component) -> Bursts:
    """Of the length that fits best, and of the next best while there is room, as lengths vary."""
    best, *others = sorted(
        (_of_length(elite, counts, own, x) for x in _LENGTHS), key=lambda x: -x.gain
    )
    members = best.members
    for other in others[:2]:
        if len(members) + len(other.members) <= BURST_CELLS:
            members = members + [(share / 2, member) for share, member in other.members]
    return best._replace(members=members)
