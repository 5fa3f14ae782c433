"""Many sums over a path's events in one pass.

A weight needs F and several of its derivatives, all sums of terms that share subexpressions. One
reduction with many results computes those once and stores no term, which is several times faster
on a CPU than a reduction for each.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from malliax._tracing.reductions import MOST_FUSED, fused_sums
from malliax._types import Array
from malliax.events import Events

Tree = TypeVar("Tree")


class SumTuning(NamedTuple):
    #: A larger array is summed whole. It fills the vector registers as it is, and splitting it
    #: into numbers would only lengthen the program.
    largest_split: int = 16


TUNING = SumTuning()


def sum_over_events(term: Callable[[Array, Array], Tree], events: Events) -> Tree:
    """Σ `term(time, mark)` over the real events, for a pytree of arrays."""
    shapes: list[tuple[int, ...]] = []
    structure = []

    def split(time: Array, mark: Array) -> list[list[jax.Array]]:
        leaves, tree = jax.tree.flatten(term(time, mark))
        shapes.extend(leaf.shape for leaf in leaves)
        structure.append(tree)
        largest = _largest_to_split([leaf.size for leaf in leaves])
        return [[x[i] for i in np.ndindex(x.shape)] if x.size <= largest else [x] for x in leaves]

    parts, nesting = jax.tree.flatten(jax.vmap(split, out_axes=-1)(events.times, events.marks))
    parts = [jnp.where(events.mask, part, 0.0) for part in parts]
    fused = iter(fused_sums([part for part in parts if part.ndim == 1]))
    sums = jax.tree.unflatten(
        nesting, [next(fused) if x.ndim == 1 else x.sum(axis=-1) for x in parts]
    )
    return jax.tree.unflatten(
        structure[0],
        [jnp.stack(pieces).reshape(shape) for pieces, shape in zip(sums, shapes, strict=True)],
    )


def _largest_to_split(sizes: Sequence[int]) -> int:
    """The largest size such that all the arrays up to it fit in one reduction, or else 1."""
    for largest in range(TUNING.largest_split, 1, -1):
        if sum(size for size in sizes if size <= largest) <= MOST_FUSED:
            return largest
    return 1
