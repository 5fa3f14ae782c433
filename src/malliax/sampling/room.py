"""Continuing paths that have outgrown their slots, so that no event is cut off.

A draw with more slots has the same random numbers in those that it had, so a path that is made
again is the same path, and nothing is selected by its length.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np

from malliax._types import Ints
from malliax.processes.draw import MOST_SLOTS, Draw, OutOfRoom

Result = TypeVar("Result")


def with_room(
    function: Callable[[Draw, int], Result], draws: Draw, used: int, factor: int = 2
) -> list[tuple[Result, int]]:
    """`function(draws, used)` for a batch of which `used` paths count, or for wider parts of it.

    Each part has as many slots in all as the batch, which bounds the memory. Each width is
    compiled, so the `factor` grows, and an explosion soon meets the limit.
    """
    try:
        return [(function(draws, used), used)]
    except OutOfRoom:
        if draws.width >= MOST_SLOTS:
            raise
    size, found = max(len(draws.count) // factor, 1), []
    for first in range(0, used, size):
        part = paths_of(draws, slice(first, first + size))
        wider = part.widened(min(factor * draws.width, MOST_SLOTS))
        found += with_room(function, wider, min(size, used - first), 2 * factor)
    return found


def paths_of(draws: Draw, chosen: Ints | slice) -> Draw:
    return jax.tree.map(lambda x: np.asarray(x)[chosen], draws)
