"""The batch loop as a pure JAX program, for use under a caller's transformations."""

import math
from collections.abc import Callable, Mapping

import jax
import jax.numpy as jnp

from malliax._types import Array
from malliax.processes.draw import SPARE_SLOTS, Draw

_BATCH_SLOTS = 1 << 17


def safe_count(mean: float) -> int:
    """A count that a Poisson variable exceeds with a probability below 1e-16."""
    return math.ceil(mean + 9 * math.sqrt(mean) + 16)


def traced_means(
    per_path: Callable[[Draw], Mapping[str, Array]],
    key: Array,
    mean: Array,
    *,
    capacity: int,
    ordered: bool,
    paths: int,
) -> dict[str, Array]:
    """The means of `per_path`'s outputs, and of `overflow`: having more events than `capacity`."""
    width = capacity + SPARE_SLOTS
    batches = math.ceil(paths / max(_BATCH_SLOTS // width, 1))
    size = math.ceil(paths / batches)

    def one(number: Array) -> dict[str, Array]:
        gaps_key, rest_key = jax.random.split(jax.random.fold_in(key, number))
        arrivals = jnp.cumsum(jax.random.exponential(gaps_key, (width,), jnp.float64)) / mean
        count = jnp.sum((arrivals >= 0) & (arrivals < 1), dtype=jnp.int32)
        draw = Draw(count, jnp.minimum(arrivals, 1.0), rest_key, ordered)
        outputs = {**per_path(draw), "overflow": count > capacity}
        return {name: jnp.where(number < paths, 1.0 * x, 0.0) for name, x in outputs.items()}

    def batch(index: Array) -> dict[str, Array]:
        outputs = jax.vmap(one)(index * size + jnp.arange(size))
        return {name: x.sum(axis=0) for name, x in outputs.items()}

    return {
        name: x.sum(axis=0) / paths for name, x in jax.lax.map(batch, jnp.arange(batches)).items()
    }
