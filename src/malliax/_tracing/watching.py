"""Running a function while noting which way each of its switches goes.

Two inputs with the same outcome at every site lie on the same smooth piece of the function, as far
as the traced program shows. Each site's outcomes, over all entries and all turns of a loop, are
hashed into one 64-bit *signature*, so that a bisection can follow a change of any of them.
"""

from collections.abc import Callable, Sequence
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from malliax._tracing.dependence import Place, Reach, Site, propagate, union
from malliax._tracing.jaxprs import Family, Operation, Program, Value, trace
from malliax._tracing.smoothness import WATCHED, Kind, outcome
from malliax._types import Array, PyTree

_Signatures: TypeAlias = dict[Place, jax.Array]
_Result: TypeAlias = tuple[list[jax.Array], _Signatures]
# 2⁶⁴ over the golden ratio, the usual multiplier for hashing.
_ODD = np.uint64(0x9E3779B97F4A7C15)


class Watched:
    """`function(x)`, with a signature for each site that changes whenever its outcome does.

    `function` returns a sequence of arrays, and may close over the path. With `bends`, the places
    where a distance from a point is taken are sites too.

    Attributes:
        sites: The operations at which `x` can make an output jump.
        reaches: How `x` reaches each output.
        shapes: The shape and type of each output.
    """

    def __init__(
        self, function: Callable[[PyTree], Sequence[Array]], example: PyTree, bends: bool = False
    ) -> None:
        self._program = program = trace(function, example)
        # For all that can be seen from here, its input and its closure differ between paths.
        moving = [Reach(moves=True, random=True)] * len(program.inputs)
        self.reaches = propagate(program, moving, closure=Reach(random=True))
        self.sites = sorted(
            (x for x in union(self.reaches).sites if x.kind in WATCHED), key=lambda x: x.place
        )
        self.shapes = [value.blank for value in program.outputs]
        if bends:
            self.sites += _bends(program)

    def __call__(self, x: PyTree) -> tuple[list[jax.Array], jax.Array]:
        signatures = {site.place: jnp.uint64(0) for site in self.sites}
        outputs, signatures = _run(self._program, jax.tree.leaves(x), signatures, ())
        return outputs, jnp.array([signatures[site.place] for site in self.sites], jnp.uint64)


def _bends(program: Program, place: Place = ()) -> list[Site]:
    """Where a distance from a point is taken. A narrow window around it shows in no comparison."""
    found = []
    for number, operation in enumerate(program.operations):
        if operation.family in (Family.BENT_AT_ZERO, Family.INTEGER_POWER, Family.MAX_OR_MIN):
            found.append(Site((*place, number), Kind.KINK))
        elif operation.family == Family.CALL:
            found += _bends(operation.bodies[0].program, (*place, number, 0))
    return found


def _signature(x: jax.Array) -> jax.Array:
    bits = jax.lax.bitcast_convert_type(jnp.ravel(x).astype(float) + 0.5, jnp.uint64)
    mixed = (bits ^ (bits >> 32)) * _ODD + jnp.arange(bits.size, dtype=jnp.uint64)
    mixed = (mixed * _ODD) ^ (mixed * _ODD >> 29)
    return jnp.sum(mixed * mixed)


def _run(
    program: Program, inputs: Sequence[jax.Array], signatures: _Signatures, place: Place
) -> _Result:
    known: dict[Value, PyTree] = program.constants | dict(zip(program.inputs, inputs, strict=True))

    def look_up(values: list[Value]) -> list[jax.Array]:
        return [known.get(value, value.literal) for value in values]

    for number, operation in enumerate(program.operations):
        here, given = (*place, number), look_up(operation.inputs)
        if any(len(site) > len(here) and site[: len(here)] == here for site in signatures):
            outputs, signatures = _enter(operation, given, signatures, here)
        else:
            outputs = operation(*given)
        if here in signatures:
            seen = _signature(outcome(operation, *jax.lax.stop_gradient((given, outputs))))
            signatures = {**signatures, here: signatures[here] * _ODD + seen}
        known.update(zip(operation.outputs, outputs, strict=True))
    return look_up(program.outputs), signatures


def _enter(
    operation: Operation, given: list[jax.Array], signatures: _Signatures, place: Place
) -> _Result:
    """Run a call, a branch or a loop that has sites inside."""
    carry = operation.structure.carry
    fixed, start, rows = given[: carry.start], given[carry], given[carry.stop :]

    def inside(number: int, inputs: list[jax.Array], signatures: _Signatures) -> _Result:
        body = operation.bodies[number]
        found, signatures = _run(body.program, body.arguments(inputs), signatures, (*place, number))
        pairs = zip(found, body.program.outputs, strict=True)
        return [jnp.asarray(x, value.dtype) for x, value in pairs], signatures

    def scan_step(state: _Result, row: list[jax.Array]) -> tuple[_Result, list[jax.Array]]:
        outputs, signatures = inside(0, fixed + state[0] + row, state[1])
        return (outputs[: len(start)], signatures), outputs[len(start) :]

    def tested(state: _Result) -> tuple[jax.Array, _Result]:
        (going,), signatures = inside(1, fixed + state[0], state[1])
        return going, (state[0], signatures)

    def while_step(loop: tuple[jax.Array, _Result]) -> tuple[jax.Array, _Result]:
        carried, signatures = loop[1]
        return tested(inside(0, fixed + carried, signatures))

    match operation.family:
        case Family.CALL:
            return inside(0, given, signatures)
        case Family.BRANCH:
            numbers = range(len(operation.bodies))
            return jax.lax.switch(
                given[0], [lambda k=k: inside(k, given, signatures) for k in numbers]
            )
        case Family.SCAN:
            length, reverse = operation.structure.length, operation.structure.reverse
            last, stacked = jax.lax.scan(scan_step, (start, signatures), rows, length, reverse)
            return last[0] + stacked, last[1]
        case Family.WHILE:
            return jax.lax.while_loop(lambda x: x[0], while_step, tested((start, signatures)))[1]
    # The values keep their custom derivative, since the body itself may have none.
    return operation(*given), inside(0, jax.lax.stop_gradient(given), signatures)[1]
