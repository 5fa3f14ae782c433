"""Sorted random numbers on the host, where they are many times cheaper than in XLA on a CPU."""

import functools
import math

import numpy as np
from scipy import stats

from malliax._types import Floats, Ints


def ascending_counts(mean: float, size: int, generator: np.random.Generator) -> Ints:
    """Sorted Poisson counts, drawn as a histogram, which is far quicker than one by one."""
    values, masses = _poisson_table(mean)
    return np.repeat(values, generator.multinomial(size, masses))


@functools.lru_cache(maxsize=16)
def _poisson_table(mean: float) -> tuple[Ints, Floats]:
    # What lies beyond has a chance far below the resolution of a random number.
    reach = 12 * math.sqrt(mean) + 40
    values = np.arange(max(math.floor(mean - reach), 0), math.ceil(mean + reach), dtype=np.int32)
    masses = stats.poisson.pmf(values, mean)
    return values, masses / masses.sum()


def ascending_uniforms(counts: Ints, width: int, generator: np.random.Generator) -> Floats:
    """For each count, a row with that many sorted uniform numbers, padded with ones."""
    uniforms = generator.random(out=_aligned(len(counts), width))
    least, most = int(counts.min()), int(counts.max())
    uniforms[:, most:] = 1.0
    padding = np.arange(least, most, dtype=np.int32) >= counts[:, None]
    np.copyto(uniforms[:, least:most], 1.0, where=padding)
    # Non-negative floats have the order of their bits, and integers sort faster.
    bits = uniforms.view(np.int64)
    # NumPy's sorting networks come in powers of two, and nearly all rows may fit the next one down.
    short = (1 << most.bit_length()) // 2
    long = np.flatnonzero(counts > short)
    if 16 * len(long) > len(counts):
        bits[:, :most].sort(axis=1)
    else:
        bits[:, :short].sort(axis=1)
        bits[long] = np.sort(bits[long], axis=1)
    return uniforms


def _aligned(rows: int, columns: int) -> Floats:
    """An array that starts on a 64-byte boundary, where JAX reads it in place."""
    memory = np.empty(rows * columns + 8)
    start = -memory.ctypes.data % 64 // 8
    return memory[start : start + rows * columns].reshape(rows, columns)
