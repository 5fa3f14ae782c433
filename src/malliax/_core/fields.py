"""Dicts of arrays, perhaps nested, as one flat vector and back.

F, a payoff and a statistic may each be such a dict, while the engine knows only arrays. JAX's own
flattening would sort the keys, and a result should keep the order that the user wrote.
"""

import math
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import jax.numpy as jnp

from malliax._core.types import Array

#: The shape of an array, or a dict of `Shapes`.
Shapes: TypeAlias = tuple[int, ...] | Mapping[Any, "Shapes"]


def shapes_of(value: Any) -> Shapes:
    """Return the shape of an array, or that of each array in a dict."""
    if isinstance(value, Mapping):
        return {key: shapes_of(x) for key, x in value.items()}
    return jnp.shape(jnp.asarray(value))


def size_of(shapes: Shapes) -> int:
    """Return the number of entries in all the arrays that have these shapes."""
    return sum(map(size_of, shapes.values())) if isinstance(shapes, Mapping) else math.prod(shapes)


def joined(value: Any) -> Array:
    """Return the entries of an array, or of all the arrays in a dict, as one vector of floats."""
    if isinstance(value, Mapping):
        return jnp.concatenate([joined(x) for x in value.values()])
    return jnp.ravel(jnp.asarray(value, float))


def by_field(shapes: Shapes, take: Callable[[slice, tuple[int, ...]], Any], start: int = 0) -> Any:
    """Return `take(place, shape)` for each array, where `place` is its slice of a joined vector."""
    if not isinstance(shapes, Mapping):
        return take(slice(start, start + size_of(shapes)), shapes)
    fields = {}
    for key, own in shapes.items():
        fields[key] = by_field(own, take, start)
        start += size_of(own)
    return fields


def split(shapes: Shapes, flat: Array) -> Any:
    """Undo `joined` on the last axis of `flat`. Any other axes stay in front."""
    return by_field(shapes, lambda place, shape: flat[..., place].reshape(flat.shape[:-1] + shape))
