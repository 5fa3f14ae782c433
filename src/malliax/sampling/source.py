"""Batches of draws, keyed by their index."""

import functools
import math
import threading
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from malliax._types import Array, Floats
from malliax.processes.draw import SPARE_SLOTS, Draw
from malliax.sampling.seeds import Stream

MOST_EXPECTED_EVENTS = 10_000_000

# The share of paths that may outgrow the usual width. Their batch gets a wider program.
_RARELY = 1e-7
# Numbers in a batch's largest array, and paths in a batch: small enough to stay in the cache.
_BATCH_NUMBERS = 3 << 17
_LARGEST_BATCH = 2048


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

    def batch(self, index: int) -> Draw:
        """Draws along the first axis, with the raw data of one key for the whole batch.

        The thread's next batch overwrites this one.
        """
        sequence = np.random.SeedSequence(self.seed, spawn_key=(self.stream, index))
        generator = np.random.Generator(np.random.SFC64(sequence))
        counts = generator.poisson(self.mean, self.batch_size).astype(np.int32)
        key = generator.integers(1 << 32, size=2, dtype=np.uint32)
        width = max(self.width, width_for(int(counts.max())))
        uniforms = generator.random(out=_scratch(self.batch_size, width))
        if self.ordered:
            _sort_rows(uniforms, counts)
        return Draw(counts, uniforms, key, self.ordered)


def _sort_rows(uniforms: Floats, counts: Array) -> None:
    """NumPy sorts short rows with SIMD, many times faster than XLA does on a CPU."""
    width = uniforms.shape[1]
    np.copyto(uniforms, 1.0, where=np.arange(width, dtype=np.int32) >= counts[:, None])
    # Its sorting networks come in powers of two, and most rows often fit the next one down.
    short = 1 << (width.bit_length() - 1)
    long = np.flatnonzero(counts > short)
    if 4 * len(long) > len(counts):
        uniforms.sort(axis=1)
    else:
        uniforms[:, :short].sort(axis=1)
        uniforms[long] = np.sort(uniforms[long], axis=1)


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


def traced_draw(key: Array, mean: Array, width: int) -> tuple[Draw, Array]:
    """One ordered draw made inside a JAX program, and whether it outgrew `width`."""
    gaps_key, key = jax.random.split(key)
    arrivals = jnp.cumsum(jax.random.exponential(gaps_key, (width,), jnp.float64)) / mean
    count = jnp.sum(arrivals < 1, dtype=jnp.int32)
    return Draw(count, jnp.minimum(arrivals, 1.0), key), count > width - SPARE_SLOTS
