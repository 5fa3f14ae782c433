"""The unit of work of a run: the moments of some statistics over a range of paths.

A `Job` pairs the statistics with a `Source` of draws. `Job.summarise` draws each block of its
range, reduces each batch to the mean and the sums of centred powers, and merges those. The samples
are then dropped. `loop` hands the ranges to threads or workers, and `traced` reuses `batch_sums`
inside its own program.
"""

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Protocol

import jax
import jax.numpy as jnp
import numpy as np

from malliax._core.arrays import array_module
from malliax._core.compiling.compiler import Compiled
from malliax._core.compiling.frozen import at_width
from malliax._core.cpu.operations import fused_sums
from malliax._core.precision import in_float64
from malliax._core.pytree import pytree, static
from malliax._core.types import Array, PyTree
from malliax.engine.run.source import Source
from malliax.engine.run.widths import with_room
from malliax.paths.processes.draw import Draw
from malliax.paths.realise import refuse_out_of_bounds
from malliax.results.moments import MOST_REPLICATES, REPLICATES, Moments, Replicates, replicates_for


class Statistics(Protocol):
    """A pytree that maps a batch of draws to samples, in two stages that are compiled apart."""

    @property
    def fuses(self) -> bool:
        """Whether the second stage may be compiled as a whole, and not only part by part."""

    def begin(self, draws: Draw) -> PyTree:
        """Do the first stage, such as making the events. `finish` gets its result as `begun`."""

    def finish(self, draws: Draw, begun: PyTree) -> tuple[PyTree, Array | None]:
        """Return a record of arrays with paths on the last axis, and the paths' fault codes."""


def index_ranges(start: int, stop: int, size: int) -> Iterator[tuple[int, int]]:
    """Yield the pieces of the range from `start` up to `stop`, cut at the multiples of `size`."""
    for edge in range(start // size * size, stop, size):
        yield max(edge, start), min(edge + size, stop)


@dataclass(frozen=True)
class PackedMoments:
    """The moments of a record of arrays, packed in one row so that merging them is cheap."""

    moments: Moments
    #: The record, with the positions of each array's entries in `moments`.
    layout: PyTree

    def merge(self, other: "PackedMoments") -> "PackedMoments":
        """The moments over the paths of both, which must be disjoint."""
        return PackedMoments(self.moments.merge(other.moments), self.layout)

    def unpacked(self) -> PyTree:
        """The record, with `Moments` in place of each array."""
        return jax.tree.map(self.moments.__getitem__, self.layout)


@pytree
class BatchSums:
    """The moments of one batch as one array, which a compiled program can return.

    `sums` has a row for each field of `Moments` after `count`, and a column for each entry of the
    statistics. `record` is their tree structure, and `shapes` are those of its leaves on one path.
    """

    sums: Array
    out_of_bounds: Array | None
    #: The samples themselves, with shape (entries, paths), if they are on the host or have
    #: replicates.
    samples: Array | None
    record: PyTree = static()
    shapes: tuple[tuple[int, ...], ...] = static()

    def summary(
        self, count: int, replicate: Array | None = None, dealer: np.random.Generator | None = None
    ) -> PackedMoments:
        """Return the moments of the `count` paths that were used, or raise for a path's fault.

        `replicate` numbers each path's quasi-random replicate, and a `dealer` deals independent
        paths into replicates. Without either, the sums may be traced.
        """
        refuse_out_of_bounds(self.out_of_bounds)
        ends = np.cumsum([math.prod(shape) for shape in self.shapes])
        places = np.split(np.arange(ends[-1]), ends[:-1])
        places = [x.reshape(shape) for x, shape in zip(places, self.shapes, strict=True)]
        moments = Moments(count, *array_module(self.sums).asarray(self.sums))
        size = REPLICATES
        if replicate is None and dealer:
            # At random, since a block may be sorted by count.
            size = replicates_for(ends[-1])
            replicate = dealer.integers(MOST_REPLICATES, size=count) % size
        if replicate is not None:
            samples, replicate = (np.asarray(x)[..., :count] for x in (self.samples, replicate))
            replicates = Replicates.of(samples, moments.mean, replicate, size)
            moments = replace(moments, replicates=replicates)
        return PackedMoments(moments, jax.tree.unflatten(self.record, places))


def batch_sums(
    statistics: Statistics, draws: Draw, begun: PyTree, used: int | jax.Array
) -> BatchSums:
    """Reduce the statistics of the first `used` paths of a batch to their moments.

    `begun` is what `statistics.begin` returned. The sums are made in NumPy unless `used` is traced.
    """
    outputs, out_of_bounds = statistics.finish(draws, begun)
    leaves, record = jax.tree.flatten(outputs)
    xp = array_module(used)
    table = xp.concatenate([xp.asarray(x).reshape(-1, x.shape[-1]) for x in leaves], dtype=float)
    if xp is jnp:
        sums = _traced_sums(table, jnp.arange(table.shape[-1]) < used)
    else:
        sums = np.array(Moments.of(table[:, :used]).arrays)
    samples = None if draws.replicate is None and xp is jnp else table
    return BatchSums(sums, out_of_bounds, samples, record, tuple(x.shape[:-1] for x in leaves))


def _traced_sums(rows: Array, used: Array) -> Array:
    """`Moments.of` the columns that are `used`, as an array, inside a compiled program."""
    origin = rows[:, jnp.argmax(used), None]
    broken = jnp.where(used & ~jnp.isfinite(rows), 1.0, 0.0)
    total, nonfinite = fused_sums([jnp.where(used, rows - origin, 0.0), broken])
    offset = total / used.sum()
    centred = jnp.where(used, rows - origin - offset[:, None], 0.0)
    squares = centred * centred
    mean = jnp.where(jnp.isfinite(offset), origin[:, 0] + offset, jnp.nan)
    return jnp.stack(
        [mean, *fused_sums([squares, squares * centred, squares * squares]), nonfinite]
    )


_fused = Compiled(batch_sums)


@dataclass(frozen=True)
class Job:
    """Statistics with the source of their draws, which can be pickled for a worker."""

    statistics: Statistics
    source: Source

    @in_float64
    def summarise(self, start: int, stop: int) -> PackedMoments:
        """The moments over the paths from `start` up to `stop`."""
        blocks = index_ranges(start, stop, self.source.block_size)
        return functools.reduce(PackedMoments.merge, (y for x in blocks for y in self._block(*x)))

    def unpacked(self, summary: PackedMoments) -> PyTree:
        """The statistics' record of `Moments`, from the summary of all the paths so far.

        A quasi-random run's variance is kept above the floor that `QuasiRandom.least_effect` sets.
        """
        if quasi_random := self.source.quasi_random:
            moments = summary.moments.with_least_effect(quasi_random.least_effect)
            summary = replace(summary, moments=moments)
        return summary.unpacked()

    def _block(self, start: int, stop: int) -> Iterator[PackedMoments]:
        dealer = self.source.dealer(start) if self.source.replicated else None
        for batch in self.source.block(start, stop):
            parts = with_room(functools.partial(self._batch, dealer), *batch)
            yield from (summary for summary, _ in parts)

    def _batch(self, dealer: np.random.Generator | None, draws: Draw, used: int) -> PackedMoments:
        # At the usual width the pilot has compiled each stage. A narrower one is compiled afresh
        # and runs most of a long job, so there the stages become one program.
        fuses = self.statistics.fuses and draws.width in self.source.narrower and not dealer
        statistics = at_width(self.statistics, draws.width)
        sums = (_fused if fuses else batch_sums)(statistics, draws, statistics.begin(draws), used)
        return sums.summary(used, draws.replicate, dealer)
