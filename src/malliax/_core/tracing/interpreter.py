"""Running a traced program with a visitor at some of its operations, inside loops and branches too.

Each visited place has a *note*, a pytree of fixed shape that the visitor updates on every visit and
that is carried through the loops.
"""

from collections.abc import Callable, Sequence
from typing import TypeAlias

import jax
import jax.numpy as jnp

from malliax._core.tracing.dependence import Place
from malliax._core.tracing.jaxprs import Family, Operation, Program, Value
from malliax._core.types import Array, PyTree

Notes: TypeAlias = dict[Place, PyTree]
#: From a place, its operation, the inputs and the note, to the outputs and the new note.
Visitor: TypeAlias = Callable[
    [Place, Operation, list[jax.Array], PyTree], tuple[list[jax.Array], PyTree]
]
_Result: TypeAlias = tuple[list[jax.Array], Notes]


def interpret(
    program: Program,
    inputs: Sequence[jax.Array],
    notes: Notes,
    visit: Visitor,
) -> _Result:
    """The program's outputs, and the `notes` after `visit` has run each operation that has one.

    A function with a custom derivative keeps it, so a visitor inside cannot change its outputs.
    """

    def run(program: Program, inputs: Sequence[jax.Array], notes: Notes, place: Place) -> _Result:
        known: dict[Value, PyTree] = {**program.constants}
        known.update(zip(program.inputs, inputs, strict=True))

        def look_up(values: list[Value]) -> list[PyTree]:
            return [known.get(value, value.literal) for value in values]

        for number, operation in enumerate(program.operations):
            here, given = (*place, number), look_up(operation.inputs)
            is_entered = any(len(x) > len(here) and x[: len(here)] == here for x in notes)
            if is_entered:
                outputs, notes = enter(operation, given, notes, here)
            if here in notes:
                outputs, note = visit(here, operation, given, notes[here])
                notes = {**notes, here: note}
            elif not is_entered:
                outputs = operation(*given)
            known.update(zip(operation.outputs, outputs, strict=True))
        return look_up(program.outputs), notes

    def enter(operation: Operation, given: list[jax.Array], notes: Notes, place: Place) -> _Result:
        carry = operation.structure.carry
        fixed, start, rows = given[: carry.start], given[carry], given[carry.stop :]

        def inside(number: int, inputs: list[jax.Array], notes: Notes) -> _Result:
            body = operation.bodies[number]
            found, notes = run(body.program, body.arguments(inputs), notes, (*place, number))
            pairs = zip(found, body.program.outputs, strict=True)
            return [jnp.asarray(x, value.dtype) for x, value in pairs], notes

        def scan_step(state: _Result, row: list[jax.Array]) -> tuple[_Result, list[jax.Array]]:
            outputs, notes = inside(0, fixed + state[0] + row, state[1])
            return (outputs[: len(start)], notes), outputs[len(start) :]

        def tested(state: _Result) -> tuple[jax.Array, _Result]:
            (going,), notes = inside(1, fixed + state[0], state[1])
            return going, (state[0], notes)

        def while_step(loop: tuple[jax.Array, _Result]) -> tuple[jax.Array, _Result]:
            going, (carried, notes) = loop
            after, notes = inside(0, fixed + carried, notes)
            return tested((where_going(going, after, carried), notes))

        match operation.family:
            case Family.BRANCH:
                numbers = range(len(operation.bodies))
                branches = [lambda k=k: inside(k, given, notes) for k in numbers]
                return jax.lax.switch(given[0], branches)
            case Family.SCAN:
                length, reverse = operation.structure.length, operation.structure.reverse
                last, stacked = jax.lax.scan(scan_step, (start, notes), rows, length, reverse)
                return last[0] + stacked, last[1]
            case Family.WHILE:
                return jax.lax.while_loop(lambda x: x[0].any(), while_step, tested((start, notes)))[
                    1
                ]
        if operation.family == Family.CALL:
            return inside(0, given, notes)
        # The body itself may have no derivative.
        return operation(*given), inside(0, jax.lax.stop_gradient(given), notes)[1]

    return run(program, inputs, notes, ())


def where_going(going: Array, after: PyTree, before: PyTree) -> PyTree:
    """Return a loop's next state. A vectorised loop has a test for each leading entry of that."""

    def chosen(new: jax.Array, old: jax.Array) -> jax.Array:
        return jnp.where(jnp.expand_dims(going, range(going.ndim, jnp.ndim(new))), new, old)

    return jax.tree.map(chosen, after, before) if going.ndim else after
