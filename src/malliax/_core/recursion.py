"""A user's recursion `state -> state`, with the fixed types that a compiled loop needs.

`Events.fold` and the jump processes use it, so that a user may write a state with plain numbers and
lists.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from malliax._core.precision import widen
from malliax._core.types import Numeric, PyTree


def as_state(value: PyTree) -> PyTree:
    """Return the value as 64-bit arrays, one for each list. Tuples and dicts keep their form."""

    def is_vector(x: PyTree) -> bool:
        return isinstance(x, list) and len({jnp.shape(y) for y in jax.tree.leaves(x)}) <= 1

    return jax.tree.map(jnp.asarray, widen(value), is_leaf=is_vector)


def promoted(name: str, advance: Callable[[PyTree], PyTree], initial: PyTree) -> PyTree:
    """Return `initial` in the dtypes that `advance` leads to, so that a float sum may start at 0.

    Raises a `ValueError` that blames `name` if `advance` changes the state's structure or shapes.
    """
    while True:
        after = jax.eval_shape(lambda x: as_state(advance(x)), initial)
        before, shapes = (jax.tree.map(jnp.shape, x) for x in (initial, after))
        if before != shapes:
            raise ValueError(
                f"{name} must return a state of the same form as initial, whose shape is {before}; "
                f"got {shapes}."
            )
        wider = jax.tree.map(lambda x, y: x.astype(jnp.result_type(x, y.dtype)), initial, after)
        if all(
            x.dtype == y.dtype for x, y in zip(*map(jax.tree.leaves, (initial, wider)), strict=True)
        ):
            return wider
        initial = wider


def updated(happens: Numeric, after: PyTree, before: PyTree) -> PyTree:
    """Return `after` if the event `happens`, and else `before`, in the dtypes of `before`."""
    return jax.tree.map(
        lambda x, y: jnp.where(happens, x, y).astype(y.dtype), as_state(after), before
    )
