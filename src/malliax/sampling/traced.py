"""The batch loop as a pure JAX program, for use under a caller's transformations."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp

from malliax._types import Array
from malliax.methods.importance.draws import tilted
from malliax.processes.draw import SPARE_SLOTS, Draw
from malliax.sampling.source import Source

_BATCH_SLOTS = 1 << 17


def safe_count(mean: float) -> int:
    """A count that a Poisson variable exceeds with a probability below 1e-16."""
    return math.ceil(mean + 9 * math.sqrt(mean) + 16)


@dataclass(frozen=True)
class TracedPaths:
    """`paths` draws of the kind that `source` gives, with `mean` candidates and `room` for more."""

    key: Array
    source: Source
    mean: Array
    room: int
    paths: int

    @property
    def _batches(self) -> int:
        return math.ceil(self.paths / max(_BATCH_SLOTS // (self.room + SPARE_SLOTS), 1))

    @property
    def _size(self) -> int:
        return math.ceil(self.paths / self._batches)

    def _draws(self, index: Array) -> tuple[Draw, Array]:
        """Also which of them count."""
        size, width, tilt = self._size, self.room + SPARE_SLOTS, self.source.tilt
        keys, rates = jax.random.split(jax.random.fold_in(self.key, index), 3), self.mean
        if tilt:
            members = jax.random.choice(keys[2], len(tilt.shares), (size,), p=tilt.shares)
            rates = self.mean * jnp.asarray(tilt.growth)[members, None]
        gaps = jax.random.exponential(keys[0], (size, width), jnp.float64)
        arrivals = jnp.cumsum(gaps, 1) / rates
        draws = Draw(
            jnp.sum((arrivals >= 0) & (arrivals < 1), axis=1, dtype=jnp.int32),
            jax.random.bits(keys[1], (size, 2), jnp.uint32),
            jnp.minimum(arrivals, 1.0) if self.source.ordered else None,
            jnp.full(size, self.mean) if self.source.thinned else None,
            width,
        )
        if tilt:
            draws = tilted(tilt, self.mean, draws, members.astype(jnp.int32))[0]
        return draws, index * size + jnp.arange(size) < self.paths

    def means(self, function: Callable[[Draw], Any]) -> tuple[Any, Array]:
        """The means of `function`'s outputs, and whether a path had more events than `room`."""

        def batch(index: Array) -> tuple[Any, Array]:
            draws, used = self._draws(index)
            sums = jax.tree.map(lambda x: jnp.where(used, 1.0 * x, 0.0).sum(-1), function(draws))
            return sums, jnp.any(draws.count > self.room)

        sums, overflow = jax.lax.map(batch, jnp.arange(self._batches))
        return jax.tree.map(lambda x: x.sum(axis=0) / self.paths, sums), overflow.any()

    def first(self, function: Callable[[Draw], Any], paths: int) -> Any:
        """`function`'s outputs, one number a path, on the first `paths` of the same paths."""
        indices = jnp.arange(math.ceil(paths / self._size))
        found = jax.lax.map(lambda index: function(self._draws(index)[0]), indices)
        return jax.tree.map(lambda x: x.ravel()[:paths], found)
