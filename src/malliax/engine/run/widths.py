"""The *width* of a batch: how many event slots each of its paths gets.

Compiled programs need fixed shapes, so paths are padded. Each distinct width costs a compilation,
and each slot of padding costs time on every path. The counts are drawn first and the arrays are
sized to fit them, so no event is ever cut off.

A process whose count is not known beforehand may still outgrow its slots, and `with_room` then
makes its paths again with more. A wider draw has the same random numbers in the slots that it had,
so the path is the same one, and nothing is selected by its length.
"""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from scipy import special, stats

from malliax.paths.processes.draw import MOST_SLOTS, SPARE_SLOTS, Draw, OutOfRoom

Result = TypeVar("Result")


class WidthTuning(NamedTuple):
    #: The share of paths that may outgrow the usual width. Their batch needs a wider program,
    #: which a run of a million paths should seldom have to compile.
    overflow_share: float = 1e-7
    #: The slots in a run that repay compiling it at one more width, and at two more.
    slots_for_extra_widths: tuple[float, ...] = (1.2e7, 5e7)
    #: Extra widths must cut the slots to this share, since sorting paths by count has a cost too.
    worthwhile_share: float = 0.9


TUNING = WidthTuning()


def width_for(count: int) -> int:
    """Slots for `count` events, rounded up to one of four sizes in each doubling."""
    needed = count + SPARE_SLOTS
    step = max(8, 1 << max(needed.bit_length() - 3, 0))
    return step * math.ceil(needed / step)


def usual_width(mean: float) -> int:
    """The width that fits nearly every Poisson count with this mean."""
    if mean <= 1e-3:
        return width_for(2)
    return width_for(math.ceil(special.pdtrik(1 - TUNING.overflow_share, mean)))


def coarse_width(count: int, usual: int) -> int:
    """Slots for `count` events, from the few sizes 1, 1½, 2, 4, 8, … times `usual`."""
    ratio = (count + SPARE_SLOTS) / usual
    return round(usual * (1.5 if 1 < ratio <= 1.5 else 2 ** math.ceil(max(math.log2(ratio), 0))))


def narrower_widths(mean: float, paths: int, batches: int) -> tuple[int, ...]:
    """The widths below the usual one that repay their compilation in a run of `paths` paths.

    They minimise the slots of a block of `batches` batches whose paths are sorted by count. A short
    run gets none.
    """
    usual = usual_width(mean)
    extra = sum(paths * usual > least for least in TUNING.slots_for_extra_widths)
    if not extra:
        return ()
    # The largest count in each batch but the last, with a margin for its noise.
    largest = stats.poisson.ppf(np.arange(1, batches) / batches + 0.01, mean)
    needed = 4 * np.ceil((largest + SPARE_SLOTS) / 4)

    def slots(widths: tuple[float, ...]) -> float:
        return np.array([*widths, usual])[np.searchsorted(widths, needed)].sum() + usual

    options = itertools.combinations(np.unique(needed[needed < usual]), extra)
    best = min(options, key=slots, default=())
    return tuple(map(int, best)) if slots(best) < TUNING.worthwhile_share * slots(()) else ()


def safe_count(mean: float) -> int:
    """A count that a Poisson variable exceeds with a probability below 1e-16."""
    return math.ceil(mean + 9 * math.sqrt(mean) + 16)


def with_room(
    function: Callable[[Draw, int], Result], draws: Draw, used: int, factor: int = 2
) -> list[tuple[Result, int]]:
    """Call `function(draws, used)`, and again on wider parts of the batch if it runs out of slots.

    `used` is the number of leading paths that count. Returns a pair of the result and that number
    for each part. A part has as many slots in all as the batch, which bounds the memory. Each width
    is compiled, so the `factor` of widening grows, and an explosion soon meets the limit.
    """
    try:
        return [(function(draws, used), used)]
    except OutOfRoom:
        if draws.width >= MOST_SLOTS:
            raise
    size = max(len(draws.count) // factor, 1)
    found = []
    for first in range(0, used, size):
        part = jax.tree.map(lambda x, k=first: np.asarray(x)[k : k + size], draws)
        wider = part.widened(min(factor * draws.width, MOST_SLOTS))
        found += with_room(function, wider, min(size, used - first), 2 * factor)
    return found
