"""Splitting a function into the part that reads only its first argument, and the rest.

A loop that calls the function with the same first argument then runs the first part once.
"""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from malliax._core.tracing.jaxprs import Family, Operation, Program, Value, trace
from malliax._core.types import Array, PyTree


def split(program: Program, first: int = 0) -> tuple[list[Operation], list[Operation]]:
    """Return the needed operations that read no input from the `first` on, and then the others."""
    needed, operations = set(program.outputs), []
    for operation in reversed(program.operations):
        if needed.intersection(operation.outputs):
            needed.update(operation.inputs)
            operations.append(operation)
    varying, early, late = set(program.inputs[first:]), [], []
    for operation in reversed(operations):
        if varying.intersection(operation.inputs):
            varying.update(operation.outputs)
            late.append(operation)
        else:
            early.append(operation)
    return early, late


class Hoisted(NamedTuple):
    """Two functions such that `rest(prepare(fixed), *varying)` is the whole."""

    #: Gives the arrays of floats that depend on `fixed` and that the rest reads.
    prepare: Callable[[PyTree], list[Array]]
    #: It holds any other arrays at their values for the example.
    rest: Callable[..., Array]
    #: Those of the operations in the rest.
    families: set[Family]


def hoisted(function: Callable[..., Array], fixed: PyTree, *varying: PyTree) -> Hoisted:
    """Split a function that gives one array. The other arguments are examples of its own."""
    program = trace(function, fixed, *varying)
    count = len(jax.tree.leaves(fixed))
    (early, late), dependent = split(program, count), set(program.inputs[:count])
    for operation in early:
        if dependent.intersection(operation.inputs):
            dependent.update(operation.outputs)
    read = dict.fromkeys([*(x for y in late for x in y.inputs), *program.outputs])
    passed = [x for x in read if x in dependent and x.is_float]

    def prepared(fixed: PyTree) -> dict[Value, Any]:
        inputs = zip(program.inputs, jax.tree.leaves(fixed), strict=False)
        return _evaluated(early, {**program.constants, **dict(inputs)})

    known = prepared(fixed)

    def prepare(fixed: PyTree) -> list[Array]:
        found = prepared(fixed)
        return [found[x] for x in passed]

    def rest(arrays: list[Array], *varying: PyTree) -> Array:
        inputs = zip(program.inputs[count:], jax.tree.leaves(varying), strict=True)
        given = {x: jnp.asarray(y, x.dtype) for x, y in inputs}
        found = _evaluated(late, known | dict(zip(passed, arrays, strict=True)) | given)
        return _look_up(found, program.outputs[0])

    return Hoisted(prepare, rest, {y.family for x in late for y in x.walk()})


def _evaluated(operations: Iterable[Operation], known: dict[Value, Any]) -> dict[Value, Any]:
    for operation in operations:
        outputs = operation(*(_look_up(known, x) for x in operation.inputs))
        known.update(zip(operation.outputs, outputs, strict=True))
    return known


def _look_up(known: dict[Value, Any], value: Value) -> Any:
    return known.get(value, value.literal)
