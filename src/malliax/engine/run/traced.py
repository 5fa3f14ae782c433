"""The batch loop as a pure JAX program, for use under a caller's transformations.

`differentiable` runs its plan with this loop. A traced program cannot draw the counts first and
then size its arrays, as the host does. So every path gets the same number of slots, and the caller
is told if one outgrew them. The sampler, the statistics, their moments and the merging of those are
the same code as on the host.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp

from malliax._core.cpu.tiles import TUNING as TILE
from malliax._core.types import Numeric, PyTree
from malliax.engine.run.job import Statistics, batch_sums
from malliax.engine.run.source import TUNING as BATCHES
from malliax.engine.run.source import Source
from malliax.paths.processes.draw import SPARE_SLOTS, Draw
from malliax.paths.realise import is_out_of_room
from malliax.results.moments import Moments


class TracedRun(NamedTuple):
    """The moments of a traced run, and the faults that the host's loop would have acted on."""

    #: The statistics' record, with `Moments` in place of each array.
    summary: PyTree
    #: Whether a path had more events than there was room for.
    overflow: jax.Array
    #: Whether a path broke its process's bound, or was remade outside the model's range.
    out_of_bounds: jax.Array


class _OfDraws(NamedTuple):
    """`Statistics` that are a plain function of the draws, and report no faults."""

    function: Callable[[Draw], PyTree]
    fuses: bool = True

    def begin(self, draws: Draw) -> None:
        return None

    def finish(self, draws: Draw, begun: PyTree) -> tuple[PyTree, None]:
        return self.function(draws), None


@dataclass(frozen=True)
class TracedPaths:
    """The draws of a traced run, as a function of a JAX key.

    Attributes:
        source: Gives the kind of draws and their sampler. Its seed is not used.
        mean: The mean number of candidates under the model, which may be traced.
        room: The most candidates that a path can hold.
    """

    key: jax.Array
    source: Source
    mean: Numeric
    room: int
    paths: int

    @property
    def _batch_size(self) -> int:
        if self.source.streamed:
            return min(self.paths + -self.paths % TILE.interpreted_paths, self.source.batch_size)
        # Even a large run takes the batches of a short one, as one program holds all their stages.
        batches = math.ceil(self.paths / max(BATCHES.numbers[0] // (self.room + SPARE_SLOTS), 1))
        return math.ceil(self.paths / batches)

    def draws(self, index: jax.Array | int) -> Draw:
        """Draw the batch with this `index`. Its times are cumulative exponential gaps."""
        size = self._batch_size
        width = self.room + SPARE_SLOTS
        source = self.source
        keys = jax.random.split(jax.random.fold_in(self.key, index), 3)
        selectors = jax.random.uniform(keys[2], (size,))
        means = jnp.full(size, self.mean)
        gaps = jax.random.exponential(keys[0], (size, width), jnp.float64)
        arrivals = jnp.cumsum(gaps, 1) / (means * source.sampler.count_factors(selectors))[:, None]
        counts = jnp.sum((arrivals >= 0) & (arrivals < 1), axis=1, dtype=jnp.int32)
        seeds = jax.random.bits(keys[1], (size, 2), jnp.uint32)
        fractions = jnp.minimum(arrivals, 1.0) if source.ordered else None
        draws = Draw(counts, seeds, means, width, source.ordered, source.coupled, fractions)
        return source.sampler.transform(replace(draws, streamed=source.streamed), selectors)

    def run(self, statistics: Statistics) -> TracedRun:
        """Compute the moments of the statistics over all the paths, a batch at a time."""
        size = self._batch_size

        def batch(index: jax.Array) -> PyTree:
            draws = self.draws(index)
            used = jnp.minimum(self.paths - index * size, size)
            sums = batch_sums(statistics, draws, None, used)
            faults = jnp.asarray(0 if sums.out_of_bounds is None else sums.out_of_bounds)
            is_long = is_out_of_room(faults)
            overflow = jnp.any(is_long | (draws.count > self.room))
            out_of_bounds = jnp.any((faults != 0) & ~is_long)
            return replace(sums, out_of_bounds=None), 1.0 * used, overflow, out_of_bounds

        def merge(total: PyTree, part: PyTree) -> PyTree:
            merged = Moments(total[0], *total[1]).merge(Moments(part[0], *part[1]))
            return (merged.count, jnp.stack(merged.arrays)), None

        sums, counts, overflow, out_of_bounds = jax.lax.map(batch, self._indices(self.paths))
        first, rest = (counts[0], sums.sums[0]), (counts[1:], sums.sums[1:])
        (_, total), _ = jax.lax.scan(merge, first, rest)
        summary = replace(sums, sums=total).summary(self.paths)
        return TracedRun(summary.unpacked(), overflow.any(), out_of_bounds.any())

    def means(self, function: Callable[[Draw], PyTree]) -> PyTree:
        """The means of `function`'s outputs on the paths of `run`, which alone reports faults."""
        return jax.tree.map(lambda moments: moments.mean, self.run(_OfDraws(function)).summary)

    def first(self, function: Callable[[Draw], PyTree], paths: int) -> PyTree:
        """`function`'s outputs, one number a path, on the first `paths` of the paths of `run`."""
        found = jax.lax.map(lambda index: function(self.draws(index)), self._indices(paths))
        return jax.tree.map(lambda x: x.ravel()[:paths], found)

    def _indices(self, paths: int) -> jax.Array:
        return jnp.arange(math.ceil(paths / self._batch_size))
