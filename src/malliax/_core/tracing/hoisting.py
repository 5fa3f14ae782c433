"""Loop-invariant code motion: splitting off the part of a function that reads one argument alone.

A loop that calls the function with the same first argument then runs that part only once. A
streamed path uses this for what its rates compute from the parameters, and `cpu.tiles` for what all
paths share.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from malliax._core.tracing.flow import Environment
from malliax._core.tracing.jaxprs import Family, Operation, Program, trace
from malliax._core.types import Array, PyTree


def split(program: Program, first: int = 0) -> tuple[list[Operation], list[Operation]]:
    """Return the invariant operations and the varying ones, each in the program's order.

    An operation varies if it depends on an input whose position is `first` or later. Operations
    that no output needs are dropped.
    """
    needed = set(program.outputs)
    operations = []
    for operation in reversed(program.operations):
        if needed.intersection(operation.outputs):
            needed.update(operation.inputs)
            operations.append(operation)
    varying = set(program.inputs[first:])
    early = []
    late = []
    for operation in reversed(operations):
        if varying.intersection(operation.inputs):
            varying.update(operation.outputs)
            late.append(operation)
        else:
            early.append(operation)
    return early, late


def pruned(program: Program, *inputs: Array) -> list[Array]:
    """Return the program's outputs, without running the operations that no output needs."""
    needed = [x for part in split(program) for x in part]
    return Environment[Array](program).after(needed, program.inputs, inputs).read(program.outputs)


class Hoisted(NamedTuple):
    """Split so that `rest(prepare(fixed), *varying)` equals `function(fixed, *varying)`."""

    #: Gives the arrays of floats that depend on `fixed` and that the rest reads.
    prepare: Callable[[PyTree], list[Array]]
    #: Integers and booleans that depend on `fixed` keep here the values that the example gave them.
    rest: Callable[..., Array]
    #: The families of the operations that `rest` runs.
    families: set[Family]


def hoisted(function: Callable[..., Array], fixed: PyTree, *varying: PyTree) -> Hoisted:
    """Split a function that returns one array. `fixed` and `varying` are example arguments."""
    program = trace(function, fixed, *varying)
    count = len(jax.tree.leaves(fixed))
    early, late = split(program, count)
    dependent = set(program.inputs[:count])
    for operation in early:
        if dependent.intersection(operation.inputs):
            dependent.update(operation.outputs)
    read = dict.fromkeys([*(x for y in late for x in y.inputs), *program.outputs])
    passed = [x for x in read if x in dependent and x.is_float]

    def prepared(fixed: PyTree) -> Environment[Array]:
        return Environment[Array](program).after(
            early, program.inputs[:count], jax.tree.leaves(fixed)
        )

    known = prepared(fixed)

    def rest(arrays: list[Array], *varying: PyTree) -> Array:
        inputs = program.inputs[count:]
        pairs = zip(jax.tree.leaves(varying), inputs, strict=True)
        given = [jnp.asarray(x, value.dtype) for x, value in pairs]
        return known.after(late, passed + inputs, [*arrays, *given]).read(program.outputs)[0]

    families = {y.family for x in late for y in x.walk()}
    return Hoisted(lambda fixed: prepared(fixed).read(passed), rest, families)
