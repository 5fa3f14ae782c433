"""Batches of draws, keyed by their place in the run."""

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import special

from malliax._types import Array, Floats
from malliax.processes.draw import SPARE_SLOTS, Draw
from malliax.sampling.seeds import Stream

MOST_EXPECTED_EVENTS = 10_000_000

# The share of paths that may outgrow the usual width. Their batch gets a wider program.
_RARELY = 1e-7
# Numbers in a batch's largest array. More would leave the cache; fewer would not repay a dispatch.
_BATCH_NUMBERS = 3 << 17
_LARGEST_BATCH = 4096
_BATCHES_IN_BLOCK = 4


def width_for(count: int) -> int:
    """Slots for `count` events, from a ladder of few sizes so that little is recompiled."""
    needed = count + SPARE_SLOTS
    step = max(8, 1 << max(needed.bit_length() - 3, 0))
    return step * math.ceil(needed / step)


def usual_width(mean: float) -> int:
    return width_for(math.ceil(special.pdtrik(1 - _RARELY, mean)) if mean > 1e-3 else 2)


@dataclass(frozen=True)
class Source:
    """An endless sequence of Poisson draws with `mean` candidates a path.

    Counts are drawn before the arrays are sized, so no event is ever cut off.

    Attributes:
        columns: The numbers that a path puts out, which limit the size of a batch.
        thinned: Whether `mean` is a ceiling above the model's own.
    """

    mean: float
    ordered: bool
    seed: int
    stream: Stream
    columns: int = 1
    thinned: bool = False

    def __post_init__(self) -> None:
        if not self.mean <= MOST_EXPECTED_EVENTS:
            raise ValueError(
                f"rate × horizon gives {self.mean:.3g} expected events a path; the limit is "
                f"{MOST_EXPECTED_EVENTS:,}. Shorten the horizon or lower the rate."
            )

    @functools.cached_property
    def width(self) -> int:
        return usual_width(self.mean)

    @functools.cached_property
    def batch_size(self) -> int:
        fitting = max(_BATCH_NUMBERS // max(self.width, self.columns), 1)
        return min(1 << (fitting.bit_length() - 1), _LARGEST_BATCH)

    @property
    def block_size(self) -> int:
        """The paths that are drawn together, which makes them the unit of work."""
        return _BATCHES_IN_BLOCK * self.batch_size

    def block(self, start: int, stop: int) -> Iterator[tuple[Draw, int]]:
        """Batches for the paths from `start` up to `stop`, each with how many of its own count."""
        sequence = np.random.SeedSequence(self.seed, spawn_key=(self.stream, start))
        generator = np.random.Generator(np.random.SFC64(sequence))
        for first in range(start, stop, self.batch_size):
            counts = generator.poisson(self.mean, self.batch_size)
            yield self.draws(counts, generator), min(self.batch_size, stop - first)

    def draws(self, counts: Array, generator: np.random.Generator) -> Draw:
        """A batch of draws with these counts."""
        counts, size = counts.astype(np.int32), len(counts)
        width = max(self.width, width_for(int(counts.max())))
        seeds = generator.bit_generator.random_raw(size).view(np.uint32).reshape(size, 2)
        ascending = None
        if self.ordered:
            ascending = generator.random(out=_aligned(size, width))
            _sort_rows(ascending, counts)
        ceiling = np.full(size, self.mean) if self.thinned else None
        return Draw(counts, seeds, ascending, ceiling, width)


def _sort_rows(uniforms: Floats, counts: Array) -> None:
    """NumPy sorts short rows with SIMD, many times faster than XLA does on a CPU."""
    least, most = counts.min(), counts.max()
    uniforms[:, most:] = 1.0
    padding = np.arange(least, most, dtype=np.int32) >= counts[:, None]
    np.copyto(uniforms[:, least:most], 1.0, where=padding)
    # Non-negative floats have the order of their bits, and integers sort faster.
    bits = uniforms.view(np.int64)
    # Its sorting networks come in powers of two, and nearly all rows may fit the next one down.
    short = (1 << int(most).bit_length()) // 2
    long = np.flatnonzero(counts > short)
    if 16 * len(long) > len(counts):
        bits[:, :most].sort(axis=1)
    else:
        bits[:, :short].sort(axis=1)
        bits[long] = np.sort(bits[long], axis=1)


def _aligned(rows: int, columns: int) -> Floats:
    """An array that starts on a 64-byte boundary, where JAX reads it in place."""
    memory = np.empty(rows * columns + 8)
    start = -memory.ctypes.data % 64 // 8
    return memory[start : start + rows * columns].reshape(rows, columns)
