"""Many sums over a path's events in one pass."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from malliax._tracing.compiler import fused_sums
from malliax._types import Array
from malliax.events import Events

Tree = TypeVar("Tree")

# Beyond this many numbers an array is summed whole, to keep the program small.
_MOST_SPLIT = 16


def sum_over_events(term: Callable[[Array, Array], Tree], events: Events) -> Tree:
    """Σ `term(time, mark)` over the real events, for a pytree of arrays."""
    shapes: list[tuple[int, ...]] = []
    structure = []

    def split(time: Array, mark: Array) -> list[list[Array]]:
        leaves, tree = jax.tree.flatten(term(time, mark))
        shapes.extend(leaf.shape for leaf in leaves)
        structure.append(tree)
        return [
            [x[i] for i in np.ndindex(x.shape)] if x.size <= _MOST_SPLIT else [x] for x in leaves
        ]

    parts, nesting = jax.tree.flatten(jax.vmap(split, out_axes=-1)(events.times, events.marks))
    parts = [jnp.where(events.mask, part, 0.0) for part in parts]
    scalars = [part for part in parts if part.ndim == 1]
    fused = iter(fused_sums(scalars) if scalars else ())
    sums = jax.tree.unflatten(
        nesting, [next(fused) if x.ndim == 1 else x.sum(axis=-1) for x in parts]
    )
    return jax.tree.unflatten(
        structure[0],
        [jnp.stack(pieces).reshape(shape) for pieces, shape in zip(sums, shapes, strict=True)],
    )
