"""The batch loop as a pure JAX program, for use under a caller's transformations."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from malliax._types import Array
from malliax.processes.draw import SPARE_SLOTS, Draw
from malliax.sampling.source import Source

_BATCH_SLOTS = 1 << 17


def safe_count(mean: float) -> int:
    """A count that a Poisson variable exceeds with a probability below 1e-16."""
    return math.ceil(mean + 9 * math.sqrt(mean) + 16)


def traced_means(
    function: Callable[[Draw], Any], key: Array, source: Source, mean: Array, room: int, paths: int
) -> tuple[Any, Array]:
    """The means of `function`'s outputs, and whether a path had more events than `room`.

    The draws are of the kind that `source` gives, with `mean` candidates a path.
    """
    width = room + SPARE_SLOTS
    batches = math.ceil(paths / max(_BATCH_SLOTS // width, 1))
    size = math.ceil(paths / batches)

    def batch(index: Array) -> tuple[Any, Array]:
        gaps_key, rest_key = jax.random.split(jax.random.fold_in(key, index))
        arrivals = (
            jnp.cumsum(jax.random.exponential(gaps_key, (size, width), jnp.float64), 1) / mean
        )
        counts = jnp.sum((arrivals >= 0) & (arrivals < 1), axis=1, dtype=jnp.int32)
        draws = Draw(
            counts,
            jax.random.bits(rest_key, (size, 2), jnp.uint32),
            jnp.minimum(arrivals, 1.0) if source.ordered else None,
            jnp.full(size, mean) if source.thinned else None,
            width,
        )
        used = index * size + jnp.arange(size) < paths
        sums = jax.tree.map(lambda x: jnp.where(used, 1.0 * x, 0.0).sum(axis=-1), function(draws))
        return sums, jnp.any(counts > room)

    sums, overflow = jax.lax.map(batch, jnp.arange(batches))
    return jax.tree.map(lambda x: x.sum(axis=0) / paths, sums), overflow.any()
