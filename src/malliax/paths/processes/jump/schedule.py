"""Changes of a jump process's state at set times, such as doses and switches."""

from collections.abc import Callable, Iterable
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from malliax._core import arguments
from malliax._core.arrays import array_module, ascending_order
from malliax._core.recursion import as_state, updated
from malliax._core.types import Array, Numeric, PyTree

#: What is added to the state, or a function from the state to the new one.
Change: TypeAlias = Callable[[PyTree], PyTree] | PyTree


class Schedule:
    """The entries of `schedule=`, which are numbered in the order given."""

    def __init__(self, entries: Iterable[tuple[Numeric, Change]] | None) -> None:
        try:
            if isinstance(entries, dict | str):
                raise TypeError
            pairs = [(time, change) for time, change in (() if entries is None else entries)]
        except (TypeError, ValueError):
            raise TypeError(
                "schedule must be a list of (time, change) pairs, such as [(2.0, [10, 0])]; got "
                f"{entries!r}."
            ) from None
        self._times = [arguments.non_negative("A time in schedule", x) for x, _ in pairs]
        self._changes = [change for _, change in pairs]
        for change in filter(callable, self._changes):
            arguments.function("A change in schedule", change, "state", remedy=", or numbers")

    def __len__(self) -> int:
        return len(self._times)

    @property
    def times(self) -> jax.Array:
        return jnp.array(self._times, float)

    @property
    def has_functions(self) -> bool:
        return any(map(callable, self._changes))

    def upcoming(self, applied: Array) -> tuple[jax.Array, Array]:
        """Return the time and the number of the change that follows the first `applied` ones."""
        order = ascending_order(array_module(self._times).array(self._times))
        number = jnp.append(order, len(self)).astype(np.int32)[applied]
        return jnp.append(self.times, jnp.inf)[number], number

    @property
    def actions(self) -> list[Callable[[PyTree], PyTree]]:
        """The maps of the state that changes apply: an addition, then each distinct function."""
        functions = dict.fromkeys(filter(callable, self._changes))
        return [lambda state: self._added(state, np.zeros((), int)), *functions] if self else []

    def after(self, state: PyTree, number: Array) -> PyTree:
        """Return the state after the change with this number."""
        result = updated(True, self._added(state, number), state)
        for function in self.actions[1:]:
            is_own = jnp.array([x == function if callable(x) else False for x in self._changes])
            result = updated(is_own[number], function(state), result)
        return result

    def _added(self, state: PyTree, number: Array) -> PyTree:
        rows = [_addend(x, state) for x in self._changes]
        return jax.tree.map(lambda x, *column: x + jnp.stack(column)[number], state, *rows)


def _addend(change: Change, state: PyTree) -> PyTree:
    """Return a change in the state's form. A function adds 0, as does a key that is left out."""
    nothing = jax.tree.map(lambda x: np.zeros(jnp.shape(x), bool), state)
    if callable(change):
        return nothing
    if isinstance(state, dict) and isinstance(change, dict):
        change = nothing | change
    addend = as_state(list(change) if isinstance(change, tuple) and _is_array(state) else change)
    shapes, wanted = (jax.tree.map(jnp.shape, x) for x in (addend, state))
    if _is_array(state) and _is_array(addend) and addend.size == state.size == 1:
        return arguments.data_array("A change in schedule", change).reshape(state.shape)
    if shapes != wanted:
        raise ValueError(
            "A change in schedule must be a function of the state, or numbers in the shape of "
            f"initial, {wanted}; got {change!r}."
        )
    for leaf in jax.tree.leaves(change):
        arguments.data_array("A change in schedule", leaf)
    return addend


def _is_array(state: PyTree) -> bool:
    return hasattr(state, "shape")
