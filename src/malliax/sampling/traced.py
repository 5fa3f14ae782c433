"""The batch loop as a pure JAX program, for use under a caller's transformations.

It cannot draw the counts first and then size its arrays, as the host does. So every path gets the
same room, and the caller is told if one outgrew it. The sampler is the same as on the host.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp

from malliax._types import Array, Numeric, PyTree
from malliax.processes.draw import SPARE_SLOTS, Draw
from malliax.sampling.source import Source

# Event slots in a batch. It is smaller than the host's, as one program holds all its stages.
_BATCH_SLOTS = 1 << 17


@dataclass(frozen=True)
class TracedPaths:
    """`paths` draws of the kind that `source` gives, with `mean` candidates and `room` for more."""

    key: Array
    source: Source
    mean: Numeric
    room: int
    paths: int

    @property
    def _batch_size(self) -> int:
        batches = math.ceil(self.paths / max(_BATCH_SLOTS // (self.room + SPARE_SLOTS), 1))
        return math.ceil(self.paths / batches)

    def _draws(self, index: Array) -> Draw:
        size, width, source = self._batch_size, self.room + SPARE_SLOTS, self.source
        keys = jax.random.split(jax.random.fold_in(self.key, index), 3)
        selectors, means = jax.random.uniform(keys[2], (size,)), jnp.full(size, self.mean)
        gaps = jax.random.exponential(keys[0], (size, width), jnp.float64)
        arrivals = jnp.cumsum(gaps, 1) / (means * source.sampler.count_factors(selectors))[:, None]
        counts = jnp.sum((arrivals >= 0) & (arrivals < 1), axis=1, dtype=jnp.int32)
        seeds = jax.random.bits(keys[1], (size, 2), jnp.uint32)
        fractions = jnp.minimum(arrivals, 1.0) if source.ordered else None
        draws = Draw(counts, seeds, means, width, source.ordered, source.coupled, fractions)
        return source.sampler.transform(draws, selectors)

    def _map(self, function: Callable[[Draw, Array], PyTree], paths: int) -> PyTree:
        """`function(draws, which of them count)` for the batches that hold the first `paths`."""
        size = self._batch_size
        return jax.lax.map(
            lambda index: function(self._draws(index), index * size + jnp.arange(size) < paths),
            jnp.arange(math.ceil(paths / size)),
        )

    def means(self, function: Callable[[Draw], PyTree]) -> tuple[PyTree, Array]:
        """The means of `function`'s outputs, and whether a path had more events than `room`."""

        def batch(draws: Draw, used: Array) -> tuple[PyTree, Array]:
            sums = jax.tree.map(lambda x: jnp.where(used, 1.0 * x, 0.0).sum(-1), function(draws))
            return sums, jnp.any(draws.count > self.room)

        sums, overflow = self._map(batch, self.paths)
        return jax.tree.map(lambda x: x.sum(axis=0) / self.paths, sums), overflow.any()

    def first(self, function: Callable[[Draw], PyTree], paths: int) -> PyTree:
        """`function`'s outputs, one number a path, on the first `paths` of the same paths."""
        found = self._map(lambda draws, _: function(draws), paths)
        return jax.tree.map(lambda x: x.ravel()[:paths], found)
