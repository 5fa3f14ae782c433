"""Small array functions that work on both NumPy arrays on the host and traced arrays."""

from types import ModuleType

import jax.numpy as jnp
import numpy as np

from malliax._core.arguments import is_traced
from malliax._core.types import Array, Ints

#: The longest vector that is ranked by pairwise comparisons, whose number grows as its square.
_MOST_COMPARED = 64


def array_module(*arrays: object) -> ModuleType:
    """Return `jax.numpy` if any of the arrays is traced, and else NumPy, which compiles nothing."""
    return jnp if is_traced(arrays) else np


def spread_indices(size: int, most: int) -> Ints:
    """Return up to `most` indices below `size`, evenly spread from the first to the last."""
    return np.unique(np.linspace(0, size - 1, most).round().astype(int))


def ascending_ranks(x: Array) -> Array:
    """Return the position of each entry of a vector in its stable sort.

    A short traced vector is ranked by pairwise comparisons, since a sort would keep the enclosing
    loop out of a native kernel.
    """
    xp = array_module(x)
    if xp is np or len(x) > _MOST_COMPARED:
        return xp.argsort(xp.argsort(x, stable=True))
    is_earlier = np.tri(len(x), k=-1, dtype=bool)
    return ((x < x[:, None]) | (is_earlier & (x == x[:, None]))).sum(axis=1)


def ascending_order(x: Array) -> Array:
    """Return the indices that sort a vector stably, in the manner of `ascending_ranks`."""
    if array_module(x) is np or len(x) > _MOST_COMPARED:
        return array_module(x).argsort(x, stable=True)
    places = np.arange(len(x))
    return jnp.where(ascending_ranks(x) == places[:, None], places, 0).sum(axis=1)
