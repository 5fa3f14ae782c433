"""Proving that some entries of a traced function's outputs do not depend on the path.

A run whose samples are all equal cannot tell a constant from a rare event, so it asks here. Every
array has a lower and an upper bound for each entry, and an entry whose bounds agree is constant. A
few monotonic operations keep the bounds of a varying entry, which is enough to show that no event
lies before the time 0. Any other operation makes that entry unbounded. So does a sum or a loop,
since a path may have more events than the traced one has slots.

`enclosure` must give useful bounds for any function, and so guesses at an operation that it does
not know. This module gives a proof, and assumes nothing of one.
"""

import functools
import itertools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from malliax._core.tracing.flow import Place, forward, run_scan
from malliax._core.tracing.intervals import Interval, hull
from malliax._core.tracing.jaxprs import CALLS, MOVES, Family, Operation, Program, Value
from malliax._core.types import Array

_MONOTONE = Family.INEQUALITY, Family.MAX_OR_MIN, Family.CLAMP, Family.EXTREMUM
_MONOTONE_BUT_FOR_INTEGERS = Family.ADD, Family.MULTIPLY, Family.LOGICAL


def output_bounds(program: Program, inputs: Sequence[Interval]) -> list[Interval]:
    """Return bounds on the program's outputs that hold for all inputs within the given bounds."""
    return forward(program, inputs, _through, _exactly)


def _exactly(value: Value, array: Array) -> Interval:
    array = array if value.literal is None else np.asarray(array, value.dtype)
    return Interval(array, array)


def _through(operation: Operation, given: list[Interval], _: Place) -> list[Interval]:
    """The rule of the forward pass: bounds on an operation's outputs."""
    family = operation.family
    bodies = operation.bodies
    if any(x.is_key for x in (*operation.inputs, *operation.outputs)):
        return _unknown(operation)
    if family in CALLS:
        return output_bounds(bodies[0].program, bodies[0].arguments(given))
    if family == Family.SCAN:
        return _scanned(operation, given)
    if family == Family.SELECT:
        chosen = Interval(*(operation(given[0].lower, *x)[0] for x in zip(*given[1:], strict=True)))
        pairs = zip(hull(itertools.chain(*given[1:])), chosen, strict=True)
        return [Interval(*(jnp.where(given[0].varies, *pair) for pair in pairs))]
    if family in MOVES:
        at_ends = (operation(*ends) for ends in zip(*given, strict=True))
        return [hull(x) for x in zip(*at_ends, strict=True)]
    if operation.picks_entries:
        return [_picked(operation, given)]
    if _is_monotone(operation):
        corners = [operation(*corner)[0] for corner in itertools.product(*given)]
        # Only 0 × ∞ and ∞ − ∞ are NaN. The first is 0, and the second widens nothing.
        is_product = family == Family.MULTIPLY
        return [hull(jnp.where(x != x, 0, x) if is_product else x for x in corners)]
    varies = _varying(operation, given)
    if varies is None:
        # An operation such as a `while_loop` might never end on stand-ins, so it is not run.
        return _unknown(operation)
    points = (jnp.clip(jnp.ones_like(x.lower), *x) for x in given)
    return [Interval(x, x).loosened(varies) for x in operation(*points)]


def _unknown(operation: Operation) -> list[Interval]:
    """Return bounds that say nothing of the outputs. A random key, which has no order, gets 0."""
    zeros = (jnp.zeros(x.shape, int if x.is_key else x.dtype) for x in operation.outputs)
    return [Interval(x, x).loosened(True) for x in zeros]


def _is_monotone(operation: Operation) -> bool:
    """Whether the operation is monotonic in each input. Integer arithmetic may wrap round."""
    kinds = {np.dtype(x.dtype).kind for x in (*operation.inputs, *operation.outputs)}
    if operation.family == Family.CONVERT:
        return operation.inputs[0].dtype == np.bool_ or kinds == {"f"}
    is_safe = operation.family in _MONOTONE_BUT_FOR_INTEGERS and kinds <= set("fb")
    return operation.family in _MONOTONE or is_safe


def _varying(operation: Operation, given: list[Interval]) -> Array | None:
    """Return which entries of the outputs may vary, or None if the operation must not be run."""
    flags = [x.varies for x in given]
    if operation.family in (Family.MULTIPLY, Family.CONTRACT):
        first, second = ((x.lower != 0) | x.varies for x in given)
        dtypes = [x.dtype for x in operation.inputs]
        terms = (map(jnp.asarray, x, dtypes) for x in ((flags[0], second), (first, flags[1])))
        return functools.reduce(jnp.logical_or, (operation(*x)[0] != 0 for x in terms))
    if operation.family == Family.EQUALITY and len(given) == 2:
        left, right = given
        return (flags[0] | flags[1]) & ~((left.upper < right.lower) | (right.upper < left.lower))
    if operation.is_elementwise:
        return functools.reduce(jnp.logical_or, flags)
    if (accumulation := operation.accumulation) is not None:
        if not accumulation.is_cumulative:
            return jnp.any(flags[0], accumulation.axes)
        (axis,) = accumulation.axes
        return jax.lax.cumsum(jnp.asarray(flags[0], int), axis, accumulation.reverse) > 0
    if operation.family == Family.SMOOTH and operation.outputs[0].is_float and not operation.blocks:
        # A NaN spreads to every entry that reads it, so long as no index varies.
        pairs = list(zip(operation.inputs, given, strict=True))
        marked = (jnp.where(x.varies, np.nan, x.lower) if y.is_float else x.lower for y, x in pairs)
        moves = jnp.array([x.varies.any() for y, x in pairs if not y.is_float], bool).any()
        return jnp.isnan(operation(*marked)[0]) | moves
    if operation.family in (Family.WHILE, Family.BRANCH, Family.CALLBACK) or operation.blocks:
        return None
    return jnp.array([x.any() for x in flags], bool).any()


def _picked(operation: Operation, given: list[Interval]) -> Interval:
    """Bound entries of a table. An entry whose index varies gets the whole table's bounds."""
    table, *indices = given

    def places(index: int) -> Array:
        """Return the flat positions that are picked if every varying index equals `index`."""
        numbers = jnp.arange(jnp.size(table.lower)).reshape(jnp.shape(table.lower))
        tried = (jnp.where(x.varies, index, x.lower) for x in indices)
        return operation(numbers.astype(operation.inputs[0].dtype), *tried)[0]

    # Booleans cannot number the entries.
    moves = (places(0) != places(1)) | (operation.inputs[0].dtype == np.bool_)
    own = (operation(x, *(index.lower for index in indices))[0] for x in table)
    widest = jnp.min(table.lower), jnp.max(table.upper)
    return Interval(*(jnp.where(moves, *pair) for pair in zip(widest, own, strict=True)))


def _scanned(operation: Operation, given: list[Interval]) -> list[Interval]:
    """Bound a scan. An entry of the state that varies after any step becomes unbounded."""
    (body,) = operation.bodies
    carried = len(given[operation.structure.carry])

    def step(inputs: list[Interval]) -> list[Interval]:
        outputs = output_bounds(body.program, inputs)
        return [x.loosened(x.varies) for x in outputs[:carried]] + outputs[carried:]

    return run_scan(operation, given, step)
