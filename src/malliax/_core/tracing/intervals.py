"""Arrays of intervals, which `enclosure` and `constancy` pass through a traced program.

An operation that is monotonic in each input takes its extremes at the corners of its inputs'
intervals, so the `hull` of its results there bounds it. Rounding is not directed outwards.
"""

import functools
from collections.abc import Iterable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from malliax._core.types import Array, PyTree


class Interval(NamedTuple):
    """A lower and an upper bound for each entry of an array."""

    lower: Array
    upper: Array

    @property
    def varies(self) -> Array:
        """Which entries have bounds that differ."""
        return self.lower != self.upper

    def widened(self, where: Array | bool, lower: PyTree, upper: PyTree) -> "Interval":
        """Return bounds that also cover `lower` and `upper`, in the entries that `where` marks."""
        wider = jnp.fmin(self.lower, lower), jnp.fmax(self.upper, upper)
        pairs = zip(wider, self, strict=True)
        return Interval(*(jnp.where(where, new, old).astype(old.dtype) for new, old in pairs))

    def loosened(self, where: Array | bool) -> "Interval":
        """Return bounds that cover the whole dtype, in the entries that `where` marks."""
        dtype = jnp.result_type(self.lower)
        ends: PyTree = -np.inf, np.inf
        if not jnp.issubdtype(dtype, np.inexact):
            ends = (0, 1) if dtype == np.bool_ else (np.iinfo(dtype).min, np.iinfo(dtype).max)
        pairs = zip(ends, self, strict=True)
        return Interval(*(jnp.where(where, np.array(end, dtype), own) for end, own in pairs))


def hull(points: Iterable[Array]) -> Interval:
    """Return the least interval that holds all the points, entry by entry. NaNs are ignored."""
    every = list(points)
    return Interval(functools.reduce(jnp.fmin, every), functools.reduce(jnp.fmax, every))
