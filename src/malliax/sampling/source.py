"""Batches of draws, keyed by their index."""

import functools
import math
import threading
from dataclasses import dataclass

import jax
import numpy as np
from scipy import special

from malliax._pytree import pytree, static
from malliax._types import Array, Floats
from malliax.processes.draw import SPARE_SLOTS, Draw
from malliax.sampling.seeds import Stream

MOST_EXPECTED_EVENTS = 10_000_000

# The share of paths that may outgrow the usual width. Their batch gets a wider program.
_RARELY = 1e-7
# Numbers in a batch's largest array. More would leave the cache; fewer would not repay a dispatch.
_BATCH_NUMBERS = 3 << 18
LARGEST_BATCH = 4096


def width_for(count: int) -> int:
    """Slots for `count` events, from a ladder of few sizes so that little is recompiled."""
    needed = count + SPARE_SLOTS
    step = max(8, 1 << max(needed.bit_length() - 3, 0))
    return step * math.ceil(needed / step)


def usual_width(mean: float) -> int:
    return width_for(math.ceil(special.pdtrik(1 - _RARELY, mean)) if mean > 1e-3 else 2)


@dataclass(frozen=True)
class Source:
    """An endless sequence of batches of Poisson draws with `mean` candidates a path.

    Counts are drawn before the arrays are sized, so no event is ever cut off. `columns`, the
    numbers that a path puts out, only limits the size of a batch.
    """

    mean: float
    ordered: bool
    seed: int
    stream: Stream
    columns: int = 1
    largest_batch: int = LARGEST_BATCH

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
        size = min(1 << (fitting.bit_length() - 1), self.largest_batch)
        # Unordered paths take less time and memory, so more of them share one dispatch.
        return size if self.ordered or size == 1 else 2 * size

    def batch(self, index: int) -> "Batch":
        """The thread's next batch overwrites this one."""
        sequence = np.random.SeedSequence(self.seed, spawn_key=(self.stream, index))
        generator = np.random.Generator(np.random.SFC64(sequence))
        counts = generator.poisson(self.mean, self.batch_size).astype(np.int32)
        keys = generator.integers(1 << 32, size=(2, 2), dtype=np.uint32)
        width = max(self.width, width_for(int(counts.max())))
        if not self.ordered:
            return Batch(counts, keys, None, width)
        uniforms = generator.random(out=_scratch(self.batch_size, width))
        _sort_rows(uniforms, counts)
        return Batch(counts, keys, uniforms, width)


@pytree
class Batch:
    """What the host draws. Unordered times are left to the program, which need not store them."""

    counts: Array
    keys: Array
    sorted_uniforms: Array
    width: int = static()

    def draws(self) -> Draw:
        """One draw for each path, along the first axis."""
        key = jax.random.wrap_key_data(self.keys[0], impl="threefry2x32")
        keys = jax.random.split(key, len(self.counts))
        if self.sorted_uniforms is not None:
            return Draw(self.counts, self.sorted_uniforms, keys)
        # The fastest of JAX's generators on a CPU. Some samplers of marks need Threefry.
        key = jax.random.wrap_key_data(self.keys[1], impl="philox4x32")
        return Draw(self.counts, jax.random.uniform(key, (len(keys), self.width)), keys, False)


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


_thread = threading.local()


def _scratch(rows: int, columns: int) -> Floats:
    """This thread's buffer: fresh pages cost more to map than to fill.

    It starts on a 64-byte boundary, where JAX reads a host array in place.
    """
    size = rows * columns
    if len(getattr(_thread, "memory", ())) < size + 8:
        _thread.memory = np.empty(size + 8)
    start = -_thread.memory.ctypes.data % 64 // 8
    return _thread.memory[start : start + size].reshape(rows, columns)
