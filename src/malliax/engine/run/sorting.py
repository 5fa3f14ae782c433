"""Poisson counts and sorted uniform numbers for a `Source`, made in NumPy.

Sorting is many times cheaper on the host than in XLA on a CPU.
"""

import functools
import math

import numpy as np
from scipy import stats

from malliax._core.types import Floats, Ints


def ascending_counts(mean: float, size: int, generator: np.random.Generator) -> Ints:
    """Draw `size` Poisson counts in ascending order, as a histogram, which is far quicker."""
    values, masses = _poisson_table(mean)
    return np.repeat(values, generator.multinomial(size, masses))


def order_by_count(counts: Ints) -> Ints:
    """The indices that sort the counts, by the radix sort that NumPy uses on short integers."""
    offsets = counts - counts.min()
    return np.argsort(offsets.astype(np.min_scalar_type(offsets.max())), kind="stable")


def poisson_quantiles(uniforms: Floats, means: Floats | float) -> Ints:
    """Poisson counts by inversion of the `uniforms`.

    `means` is one number or one for each count. Each distinct mean needs a table, so few may
    differ.
    """
    counts = np.empty(len(uniforms), np.int32)
    for mean in np.unique(means):
        values, masses = _poisson_table(mean)
        own = means == mean if np.ndim(means) else ...
        counts[own] = values[np.searchsorted(np.cumsum(masses)[:-1], uniforms[own])]
    return counts


@functools.lru_cache(maxsize=64)
def _poisson_table(mean: float) -> tuple[Ints, Floats]:
    """The values that a Poisson count can take in practice, and their probabilities."""
    # What lies beyond has a chance far below the resolution of a random number.
    reach = 12 * math.sqrt(mean) + 40
    values = np.arange(max(math.floor(mean - reach), 0), math.ceil(mean + reach), dtype=np.int32)
    masses = stats.poisson.pmf(values, mean)
    return values, masses / masses.sum()


def ascending_uniforms(counts: Ints, width: int, generator: np.random.Generator) -> Floats:
    """For each count, a row with that many sorted uniform numbers, padded with ones."""
    uniforms = _aligned(len(counts), width)
    least = int(counts.min())
    most = int(counts.max())
    if 2 * most > width:
        generator.random(out=uniforms)
    else:
        uniforms[:, :most] = generator.random((len(counts), most))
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
    """An empty array that starts on a 64-byte boundary, where JAX reads it in place."""
    memory = np.empty(rows * columns + 8)
    start = -memory.ctypes.data % 64 // 8
    return memory[start : start + rows * columns].reshape(rows, columns)
