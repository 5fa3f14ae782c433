"""The one forward pass over a traced program, on which every analysis and evaluator is built.

`forward` visits a program's operations in order and keeps an *item* for each value. A *rule* maps
the items of an operation's inputs to those of its outputs. With abstract items, such as intervals
or sets of dependencies, this is abstract interpretation. With arrays, it evaluates the program.

The rule decides whether to enter the bodies of a call, a branch or a loop. An analysis that runs
nothing iterates a loop by `fixed_point`. An evaluator rebuilds the branch or the loop by
`run_bodies`, with its own items in place of the arrays.
"""

import copy
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any, Generic, Protocol, Self, TypeAlias, TypeVar

import jax
import jax.numpy as jnp

from malliax._core.tracing.jaxprs import Family, Operation, Program, Value
from malliax._core.types import Array, PyTree


class _Joinable(Protocol):
    def __or__(self, other: Self, /) -> Self: ...


Item = TypeVar("Item")
Joinable = TypeVar("Joinable", bound=_Joinable)
Notes = TypeVar("Notes")

#: The address of an operation: its index, then that of one of its bodies and of an operation in
#: that body, and so on.
Place: TypeAlias = tuple[int, ...]
#: Maps an operation, the items of its inputs and its place to the items of its outputs.
Rule: TypeAlias = Callable[[Operation, list[Item], Place], Sequence[Item]]
#: Maps a constant or a literal, and the array that it holds, to its item.
Lift: TypeAlias = Callable[[Value, Any], Item]


def _evaluate(operation: Operation, inputs: list[Any], _: Place) -> list[Any]:
    return operation(*inputs)


def _as_it_is(_: Value, array: Any) -> Any:
    return array


class Environment(Generic[Item]):
    """The items of a program's values, as far as its operations have been visited.

    It starts with the constants. By default the items are arrays and the operations are evaluated.

    Args:
        written: Gives the item that a mutable reference holds after an operation has taken it, from
            the items of that operation's inputs and its place. By default the item stays.
    """

    def __init__(
        self,
        program: Program,
        rule: Rule[Item] = _evaluate,
        lift: Lift[Item] = _as_it_is,
        written: Callable[[list[Item], Place], Item] | None = None,
    ) -> None:
        self._rule = rule
        self._lift = lift
        self._written = written
        self._items = {value: lift(value, x) for value, x in program.constants.items()}

    def read(self, values: Iterable[Value]) -> list[Item]:
        return [self._items[x] if x.literal is None else self._lift(x, x.literal) for x in values]

    def after(
        self,
        operations: Iterable[Operation],
        values: Iterable[Value] = (),
        items: Iterable[Item] = (),
        place: Place = (),
    ) -> Self:
        """Return a copy in which `values` hold `items`, and `operations` have then been visited."""
        new = copy.copy(self)
        new._items = known = self._items | dict(zip(values, items, strict=True))
        for number, operation in enumerate(operations):
            here = (*place, number)
            inputs = new.read(operation.inputs)
            known.update(zip(operation.outputs, self._rule(operation, inputs, here), strict=True))
            if self._written is not None:
                references = (x for x in operation.inputs if x.is_mutable)
                known.update((x, self._written(inputs, here)) for x in references)
        return new


def forward(
    program: Program,
    inputs: Iterable[Item],
    rule: Rule[Item],
    lift: Lift[Item] = _as_it_is,
    place: Place = (),
    written: Callable[[list[Item], Place], Item] | None = None,
) -> list[Item]:
    """Return the items of the program's outputs, given those of its inputs.

    `place` is that of the program, if it is a body. The other arguments are `Environment`'s.
    """
    start = Environment(program, rule, lift, written)
    return start.after(program.operations, program.inputs, inputs, place).read(program.outputs)


def fixed_point(
    step: Callable[[list[Joinable]], list[Joinable]], inputs: list[Joinable], carry: slice
) -> tuple[list[Joinable], list[Joinable]]:
    """Join a loop's first outputs into its `carry` by `|`, until another `step` adds nothing.

    Returns the inputs that then cover every iteration, and their outputs. The items must form a
    finite lattice, or the search may not end.
    """
    inputs = list(inputs)
    while True:
        outputs = step(inputs)
        fed = [before | after for before, after in zip(inputs[carry], outputs, strict=False)]
        if fed == inputs[carry]:
            return inputs, outputs
        inputs[carry] = fed


def _where_leading(going: Array, after: Array, before: Array) -> Array:
    """Select a loop's next state. A vectorised loop has a test for each leading entry of it."""
    if not going.ndim:
        return after
    return jnp.where(jnp.expand_dims(going, range(going.ndim, jnp.ndim(after))), after, before)


def run_bodies(
    operation: Operation,
    inputs: list[PyTree],
    inside: Callable[[int, list[PyTree], Notes], tuple[list[PyTree], Notes]],
    notes: Notes,
    where: Callable[[Array, Array, Array], Array] = _where_leading,
) -> tuple[list[PyTree], Notes]:
    """Run a call, a branch or a loop with `inside` in place of its bodies.

    Args:
        inputs: A pytree for each of the operation's inputs. A branch's index is a plain array. A
            scan also runs over any further entries.
        inside: Maps the number of a body, the operation's current inputs and the notes to that
            body's outputs and the new notes. A `while_loop`'s test must give a plain array.
        notes: A pytree of fixed shape, which is passed from each body to the next.
        where: Selects between the next and the last state of a `while_loop`, by its test.

    Returns:
        The operation's outputs and the last notes.
    """
    structure = operation.structure
    fixed = inputs[: structure.carry.start]
    start = inputs[structure.carry]

    def scan_step(loop: PyTree, row: list[PyTree]) -> tuple[PyTree, list[PyTree]]:
        state, notes = loop
        outputs, notes = inside(0, fixed + state + row, notes)
        return (outputs[: len(start)], notes), outputs[len(start) :]

    def tested(state: list[PyTree], notes: Notes) -> tuple[Array, list[PyTree], Notes]:
        (going,), notes = inside(1, fixed + state, notes)
        return going, state, notes

    def while_step(loop: PyTree) -> PyTree:
        going, state, notes = loop
        after, notes = inside(0, fixed + state, notes)
        return tested(jax.tree.map(partial(where, going), after, state), notes)

    match operation.family:
        case Family.BRANCH:
            cases = [partial(inside, k, inputs, notes) for k in range(len(operation.bodies))]
            return jax.lax.switch(inputs[0], cases)
        case Family.SCAN:
            rows = inputs[structure.carry.stop :]
            (last, notes), stacked = jax.lax.scan(
                scan_step, (start, notes), rows, structure.length, structure.reverse
            )
            return last + stacked, notes
        case Family.WHILE:
            return jax.lax.while_loop(lambda x: x[0].any(), while_step, tested(start, notes))[1:]
    return inside(0, inputs, notes)


def run_scan(
    operation: Operation, inputs: list[Item], body: Callable[[list[Item]], list[Item]]
) -> list[Item]:
    """Run a scan with `body` in place of its own, and with no notes."""
    return run_bodies(operation, inputs, lambda _, given, __: (body(given), None), None)[0]
