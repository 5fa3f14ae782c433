"""An endless sequence of draws, which is cut into blocks and those into batches.

A *batch* is the paths that a compiled program takes at once, and its size is fixed for a source. A
*block* is a few batches whose counts are drawn together, before their arrays are sized. Each block
has its own random stream, keyed by its first path, so a seed gives the same paths on any executor.
"""

import functools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from malliax._core.cpu.tiles import TUNING as TILE
from malliax._core.types import Floats, Ints
from malliax.engine.run.quasi_random import Points, QuasiRandom
from malliax.engine.run.sampler import PLAIN, Sampler
from malliax.engine.run.seeds import Stream
from malliax.engine.run.sorting import ascending_counts, ascending_uniforms, order_by_count
from malliax.engine.run.widths import coarse_width, narrower_widths, usual_width, width_for
from malliax.paths.processes.draw import SPARE_SLOTS, Draw


class BatchTuning(NamedTuple):
    #: Paths longer than this would not fit in memory, even one at a time.
    most_expected_events: int = 10_000_000
    #: Numbers in a batch's largest array. More would leave the cache, and fewer would not repay
    #: the dispatch of a program. A short run takes the first figure, since it pays for whole
    #: batches, and one with more slots than `long_run` takes the second.
    numbers: tuple[int, int] = (1 << 17, 3 << 17)
    long_run: float = 1e7
    #: If that stays below this many numbers, a large run's ordered paths fill a whole tile.
    most_numbers: int = 1 << 20
    #: A pilot is about this large, so larger batches would make paths that it does not use.
    most_paths: int = 8192
    #: Weighted paths are wider, and their sampler is fitted in rounds of two such batches.
    most_weighted_paths: int = 2048
    #: Batches in a block, which is the unit of work: few, so that Ctrl-C acts at once.
    batches: int = 2
    #: Batches in a block that is sorted by count: enough for most to have a narrow range of counts.
    sorted_batches: int = 16


TUNING = BatchTuning()


@dataclass(frozen=True)
class Source:
    """Draws with a Poisson number of candidate events, whose mean under the model is `mean`.

    Attributes:
        ordered: Whether the candidates must be in time order.
        stream, part: Which of the seed's independent sequences this is.
        columns: The numbers that a path puts out, which limit the size of a batch.
        run_paths: The paths of the run that the source serves. A large run gets larger batches.
        coupled: Whether `mean` is a ceiling above the model's own.
        own_times: Whether the process makes its own times. It then gets none, unless they are
            quasi-random, tilted or forced.
        streamed, uneven: As in a `Draw`. A streamed draw is only a seed.
        quasi_random: What supplies the leading uniform numbers, which `sampler` then transforms.
            None for independent paths.
        largest_batch: The most paths in a batch.
        narrower: Further widths, for batches of paths with few events.
        forced_counts: Counts that every fourth path has in turn. Such draws serve a search for
            faults, and would bias an estimate.
        replicated: Whether a run deals independent paths into replicates.
    """

    mean: float
    ordered: bool
    seed: int
    stream: Stream
    part: int = 0
    columns: int = 1
    run_paths: int = 0
    coupled: bool = False
    own_times: bool = False
    streamed: bool = False
    uneven: bool = False
    sampler: Sampler = PLAIN
    quasi_random: QuasiRandom | None = None
    largest_batch: int = TUNING.most_paths
    narrower: tuple[int, ...] = ()
    forced_counts: tuple[int, ...] = ()
    replicated: bool = False

    def __post_init__(self) -> None:
        if not self.mean <= TUNING.most_expected_events:
            raise ValueError(
                f"rate × horizon gives {self.mean:.3g} expected events a path; the limit is "
                f"{TUNING.most_expected_events:,}. Shorten the horizon or lower the rate."
            )

    @functools.cached_property
    def width(self) -> int:
        """The event slots of a path in nearly every batch."""
        return usual_width(self.mean)

    @property
    def _is_long_run(self) -> bool:
        return self.run_paths * self.width > TUNING.long_run and not self.streamed

    @property
    def _supplies_times(self) -> bool:
        is_placed = self.quasi_random or self.sampler.is_weighted or self.forced_counts
        return bool(is_placed or not self.own_times)

    @functools.cached_property
    def batch_size(self) -> int:
        """The paths in a batch: a power of 2 whose arrays stay within the tuned sizes."""
        per_path = max(self.width, self.columns)
        fitting = max(TUNING.numbers[self._is_long_run] // per_path, 1)
        if self.streamed:
            fitting = max(TUNING.most_numbers // per_path, 1)
        # Weighted and coupled paths take several times the memory of their slots.
        is_plain = self.ordered and not (self.sampler.is_weighted or self.coupled)
        if self._is_long_run and is_plain and TILE.paths * per_path <= TUNING.most_numbers:
            fitting = max(fitting, TILE.paths)
        size = min(1 << (fitting.bit_length() - 1), self.largest_batch)
        return min(size, TUNING.most_weighted_paths) if self.sampler.is_weighted else size

    @property
    def block_size(self) -> int:
        """The paths that are drawn together, which makes them the unit of work."""
        return self.batch_size * (TUNING.sorted_batches if self.narrower else TUNING.batches)

    def grouped(self, paths: int) -> Self:
        """The source for a run of `paths` paths whose order does not matter.

        A large run sorts each block by count, so that most of its batches need little padding.
        """
        if self.narrower or self.sampler.is_weighted or not self._supplies_times:
            return self
        return replace(self, narrower=narrower_widths(self.mean, paths, TUNING.sorted_batches))

    def spanning(self, start: int, stop: int) -> Self:
        """The source with its quasi-random replicates sized for paths `start` to `stop`."""
        quasi_random = self.quasi_random and self.quasi_random.spanning(start, stop)
        return replace(self, quasi_random=quasi_random)

    def block(self, start: int, stop: int) -> Iterator[tuple[Draw, int]]:
        """Yield the batches of the paths from `start` up to `stop`, which lie in one block.

        Every batch is full, and comes with the number of its leading paths that count.
        """
        size = stop - start
        points = None
        generator = np.random.Generator(np.random.SFC64(self._sequence(start)))
        selectors: Floats = np.zeros(size)
        order: Ints = np.arange(size)
        if self.quasi_random:
            points = self.quasi_random.points(self._sequence(), start, stop)
            selectors = (
                self.quasi_random.selectors(points) if self.sampler.is_weighted else selectors
            )
            counts = self.quasi_random.counts(points, self._means(selectors))
            order = order_by_count(counts) if self.narrower else order
        elif self.narrower:
            counts = ascending_counts(self.mean, size, generator)
        else:
            selectors = generator.random(size) if self.sampler.is_weighted else selectors
            counts = generator.poisson(self._means(selectors), size)
        if self.forced_counts:
            counts[::4] = np.resize(self.forced_counts, len(counts[::4]))
        for first in range(0, size, self.batch_size):
            used = order[first : first + self.batch_size]
            own = np.resize(used, self.batch_size)
            is_filler = self.streamed & (np.arange(self.batch_size) >= len(used))
            own_counts = np.where(is_filler, -1, counts[own]).astype(np.int32)
            draws = self._plain(own_counts, generator, points and points.part(own))
            yield self.sampler.transform(draws, selectors[own]), len(used)

    def _sequence(self, *place: int) -> np.random.SeedSequence:
        if self.replicated:
            # Replicates show the covariance of two runs on the same paths. Runs that use the
            # random numbers in another way must share none, since nothing would show that.
            kind = self.ordered, self.coupled, self.sampler.is_weighted, bool(self.quasi_random)
            place = self.block_size, self.batch_size, *map(int, kind), *place
        return np.random.SeedSequence(self.seed, spawn_key=(self.stream, self.part, *place))

    def dealer(self, start: int) -> np.random.Generator:
        """The random numbers that deal the paths of the block from `start` into replicates."""
        return np.random.default_rng(self._sequence(start, 0, 0))

    def _means(self, selectors: Floats) -> Floats:
        """The mean count of each path under the sampler."""
        return self.mean * np.asarray(self.sampler.count_factors(selectors))

    def _plain(self, counts: Ints, generator: np.random.Generator, points: Points | None) -> Draw:
        """A batch of draws from the model's own law, given their counts."""
        size = len(counts)
        width = self._width_for(int(counts.max()))
        quasi_random = self.quasi_random
        seeds = generator.bit_generator.random_raw(size).view(np.uint32).reshape(size, 2)
        plain = quasi_random.unplaced(counts, width) if quasi_random else counts
        needed = self.ordered and self._supplies_times
        fractions = ascending_uniforms(plain, width, generator) if needed else None
        means = np.full(size, self.mean)
        draws = Draw(
            counts,
            seeds,
            means,
            width,
            self.ordered,
            self.coupled,
            fractions,
            tiled=self._is_long_run,
            streamed=self.streamed,
            uneven=self.uneven,
        )
        return quasi_random.supply(draws, points) if quasi_random and points else draws

    def _width_for(self, count: int) -> int:
        """The slots for a batch whose longest path has `count` candidates."""
        if self.sampler.is_weighted:
            # Each such sampler has its own counts, so only coarse widths let them share programs.
            return coarse_width(count, self.width)
        widths = *self.narrower, self.width, width_for(count)
        return next(width for width in widths if width >= count + SPARE_SLOTS)
