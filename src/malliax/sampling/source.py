"""Batches of draws, keyed by their place in the run."""

import functools
import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import special, stats

from malliax._types import Array, Floats
from malliax.methods.importance.draws import Placed, tilted
from malliax.methods.importance.proposal import Tilt
from malliax.processes.draw import SPARE_SLOTS, Draw
from malliax.sampling.seeds import Stream

MOST_EXPECTED_EVENTS = 10_000_000

# The share of paths that may outgrow the usual width. Their batch gets a wider program.
_RARELY = 1e-7
# Numbers in a batch's largest array. More would leave the cache; fewer would not repay a dispatch.
_BATCH_NUMBERS = 3 << 17
_BATCHES_IN_BLOCK, _BATCHES_IN_SORTED_BLOCK = 2, 16
# A tilt widens the paths, and is learnt in rounds of two such batches.
_TILTED_BATCH = 2048
# The slots in a run that repay compiling it at one more width, and at two more.
_SLOTS_FOR_WIDTH = (1.2e7, 5e7)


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
        narrower: Further widths, for batches of paths with few events.
        tilt: The law to draw from instead, with `mean` still that of the model's own.
    """

    mean: float
    ordered: bool
    seed: int
    stream: Stream
    columns: int = 1
    thinned: bool = False
    largest_batch: int = 8192
    narrower: tuple[int, ...] = ()
    tilt: Tilt | None = None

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
        largest = min(self.largest_batch, _TILTED_BATCH) if self.tilt else self.largest_batch
        return min(1 << (fitting.bit_length() - 1), largest)

    @property
    def block_size(self) -> int:
        """The paths that are drawn together, which makes them the unit of work."""
        return self.batch_size * (_BATCHES_IN_SORTED_BLOCK if self.narrower else _BATCHES_IN_BLOCK)

    def grouped(self, paths: int) -> "Source":
        """For a run of this size, in which the paths' order does not matter.

        A long run sorts each block by count, so that most of its batches need little padding.
        """
        if self.narrower or self.tilt:
            return self
        extra = sum(paths * self.width > slots for slots in _SLOTS_FOR_WIDTH)
        shares = np.arange(1, _BATCHES_IN_SORTED_BLOCK) / _BATCHES_IN_SORTED_BLOCK
        needed = 4 * np.ceil((stats.poisson.ppf(shares + 0.01, self.mean) + SPARE_SLOTS) / 4)

        def slots(widths: tuple[float, ...]) -> float:
            ladder = np.array([*widths, self.width])
            return ladder[np.searchsorted(ladder[:-1], needed)].sum() + self.width

        options = itertools.combinations(np.unique(needed[needed < self.width]), extra)
        best = min(options, key=slots, default=())
        worthwhile = slots(best) < 0.9 * slots(())
        return replace(self, narrower=tuple(map(int, best))) if worthwhile else self

    def generator(self, place: int) -> np.random.Generator:
        sequence = np.random.SeedSequence(self.seed, spawn_key=(self.stream, place))
        return np.random.Generator(np.random.SFC64(sequence))

    def block(self, start: int, stop: int) -> Iterator[tuple[Draw, int]]:
        """Batches for the paths from `start` up to `stop`, each with how many of its own count."""
        generator, size = self.generator(start), self.batch_size
        if self.narrower:
            counts = _ascending_counts(self.mean, stop - start, generator)
        elif not self.tilt:
            counts = generator.poisson(self.mean, stop - start)
        for first in range(0, stop - start, size):
            if self.tilt:
                yield self.tilted_draws(generator)[0], min(size, stop - start - first)
            else:
                own = counts[first : first + size]
                yield self.draws(np.resize(own, size), generator), len(own)

    def tilted_draws(self, generator: np.random.Generator, few: Array = ()) -> tuple[Draw, Placed]:
        """A batch from the tilt. The counts in `few` are as for `searched_draws`."""
        assert self.tilt is not None
        members = generator.choice(len(self.tilt.shares), self.batch_size, p=self.tilt.shares)
        counts = _with_few(generator.poisson(self.mean * self.tilt.growth[members]), few)
        return tilted(self.tilt, self.mean, self.draws(counts, generator), members.astype(np.int32))

    def searched_draws(self, generator: np.random.Generator, few: Array) -> Draw:
        """For a search and no estimate: every fourth path has one of the counts in `few`."""
        if self.tilt:
            return self.tilted_draws(generator, few)[0]
        return self.draws(_with_few(generator.poisson(self.mean, self.batch_size), few), generator)

    def _width_for(self, count: int) -> int:
        if not self.tilt:
            widths = *self.narrower, self.width, width_for(count)
            return next(width for width in widths if width >= count + SPARE_SLOTS)
        # Each tilt has its own counts, so only a coarse ladder lets their programs be shared.
        doublings = max(math.log2((count + SPARE_SLOTS) / self.width), 0.0)
        return round(self.width * (1.5 if 0 < doublings < 0.58 else 2 ** math.ceil(doublings)))

    def draws(self, counts: Array, generator: np.random.Generator) -> Draw:
        """A batch of draws with these counts, before any tilt."""
        counts, size, width = (
            counts.astype(np.int32),
            len(counts),
            self._width_for(int(counts.max())),
        )
        seeds = generator.bit_generator.random_raw(size).view(np.uint32).reshape(size, 2)
        ascending = None
        if self.ordered:
            ascending = generator.random(out=_aligned(size, width))
            _sort_rows(ascending, counts)
        ceiling = np.full(size, self.mean) if self.thinned else None
        return Draw(counts, seeds, ascending, ceiling, width)


def _with_few(counts: Array, few: Array) -> Array:
    if len(few):
        counts[::4] = np.resize(few, len(counts[::4]))
    return counts


def _ascending_counts(mean: float, size: int, generator: np.random.Generator) -> Array:
    """Sorted Poisson counts, drawn as a histogram, which is far quicker than one by one."""
    values, chances = _poisson_table(mean)
    return np.repeat(values, generator.multinomial(size, chances))


@functools.lru_cache(maxsize=16)
def _poisson_table(mean: float) -> tuple[Array, Floats]:
    # What lies beyond has a chance far below the resolution of a random number.
    reach = 12 * math.sqrt(mean) + 40
    values = np.arange(max(math.floor(mean - reach), 0), math.ceil(mean + reach), dtype=np.int32)
    chances = stats.poisson.pmf(values, mean)
    return values, chances / chances.sum()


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
