"""Proving that some entries of a traced function's outputs do not depend on the path.

Every array has a lower and an upper bound for each entry, and an entry whose bounds agree is
constant. A few operations keep the bounds of a varying entry, which is enough to show that no event
lies before the time 0. Any other operation makes it unbounded. So does a sum or a loop, since a
path may have more events than the traced one has slots. Unlike `enclosure`, which must give useful
bounds for any function, this assumes nothing of an operation that it does not know.
"""

import functools
import itertools
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from malliax._core.tracing.jaxprs import Family, Operation, Program, Value
from malliax._core.types import Array, PyTree

_CALLS = Family.CALL, Family.CUSTOM_RULE, Family.REVERSE_RULE
_MOVES = Family.REARRANGE, Family.BROADCAST, Family.CONCATENATE, Family.RESHAPE
_MONOTONE = Family.INEQUALITY, Family.MAX_OR_MIN, Family.CLAMP, Family.EXTREMUM
_MONOTONE_BUT_FOR_INTEGERS = Family.ADD, Family.MULTIPLY, Family.LOGICAL


class Bounds(NamedTuple):
    lower: Array
    upper: Array

    @property
    def varies(self) -> Array:
        return self.lower != self.upper

    def loosened(self, where: Array | bool) -> "Bounds":
        """Return these bounds, but with none at all for the entries that `where` selects."""
        dtype = jnp.result_type(self.lower)
        ends: PyTree = -np.inf, np.inf
        if not jnp.issubdtype(dtype, np.inexact):
            ends = (0, 1) if dtype == np.bool_ else (np.iinfo(dtype).min, np.iinfo(dtype).max)
        pairs = zip(ends, self, strict=True)
        return Bounds(*(jnp.where(where, np.array(end, dtype), own) for end, own in pairs))


def output_bounds(program: Program, inputs: Sequence[Bounds]) -> list[Bounds]:
    """Return bounds on the program's outputs, for inputs within these."""
    known = {value: Bounds(x, x) for value, x in program.constants.items()}
    known.update(zip(program.inputs, inputs, strict=True))

    def look_up(values: list[Value]) -> list[Bounds]:
        return [known.get(x) or Bounds(*[np.asarray(x.literal, x.dtype)] * 2) for x in values]

    for operation in program.operations:
        outputs = _through(operation, look_up(operation.inputs))
        known.update(zip(operation.outputs, outputs, strict=True))
    return look_up(program.outputs)


def _through(operation: Operation, given: list[Bounds]) -> list[Bounds]:
    family, bodies = operation.family, operation.bodies
    if family in _CALLS:
        return output_bounds(bodies[0].program, bodies[0].arguments(given))
    if family == Family.SCAN:
        return _scanned(operation, given)
    if family == Family.SELECT:
        chosen = Bounds(*(operation(given[0].lower, *x)[0] for x in zip(*given[1:], strict=True)))
        pairs = zip(_hull(itertools.chain(*given[1:])), chosen, strict=True)
        return [Bounds(*(jnp.where(given[0].varies, *pair) for pair in pairs))]
    if family in _MOVES:
        at_ends = (operation(*ends) for ends in zip(*given, strict=True))
        return [_hull(x) for x in zip(*at_ends, strict=True)]
    if operation.picks_entries:
        return [_picked(operation, given)]
    if _is_monotone(operation):
        corners = [operation(*corner)[0] for corner in itertools.product(*given)]
        # Only 0 × ∞ and ∞ − ∞ are NaN. The first is 0, and the second widens nothing.
        is_product = family == Family.MULTIPLY
        return [_hull(jnp.where(x != x, 0, x) if is_product else x for x in corners)]
    varies = _varying(operation, given)
    if varies is None:
        # An operation such as a `while_loop` might never end on stand-ins, so it is not run.
        return [
            Bounds(*[jnp.zeros(x.shape, x.dtype)] * 2).loosened(True) for x in operation.outputs
        ]
    points = (jnp.clip(jnp.ones_like(x.lower), *x) for x in given)
    return [Bounds(x, x).loosened(varies) for x in operation(*points)]


def _hull(points: Iterable[Array]) -> Bounds:
    every = list(points)
    return Bounds(functools.reduce(jnp.fmin, every), functools.reduce(jnp.fmax, every))


def _is_monotone(operation: Operation) -> bool:
    """Whether it is so in each input, without wrapping round."""
    kinds = {np.dtype(x.dtype).kind for x in (*operation.inputs, *operation.outputs)}
    if operation.family == Family.CONVERT:
        return operation.inputs[0].dtype == np.bool_ or kinds == {"f"}
    is_safe = operation.family in _MONOTONE_BUT_FOR_INTEGERS and kinds <= set("fb")
    return operation.family in _MONOTONE or is_safe


def _varying(operation: Operation, given: list[Bounds]) -> Array | None:
    """Which entries of the outputs may vary, or None if nothing is known of the operation."""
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


def _picked(operation: Operation, given: list[Bounds]) -> Bounds:
    """Entries of a table. One whose index varies may be any of them."""
    table, *indices = given

    def places(index: int) -> Array:
        """The numbers of the entries that are picked if every varying index is this one."""
        numbers = jnp.arange(jnp.size(table.lower)).reshape(jnp.shape(table.lower))
        tried = (jnp.where(x.varies, index, x.lower) for x in indices)
        return operation(numbers.astype(operation.inputs[0].dtype), *tried)[0]

    # Booleans cannot number the entries.
    moves = (places(0) != places(1)) | (operation.inputs[0].dtype == np.bool_)
    own = (operation(x, *(index.lower for index in indices))[0] for x in table)
    widest = jnp.min(table.lower), jnp.max(table.upper)
    return Bounds(*(jnp.where(moves, *pair) for pair in zip(widest, own, strict=True)))


def _scanned(operation: Operation, given: list[Bounds]) -> list[Bounds]:
    (body,), structure = operation.bodies, operation.structure
    fixed, start = given[: structure.carry.start], given[structure.carry]

    def step(state: list[Bounds], row: list[Bounds]) -> tuple[list[Bounds], list[Bounds]]:
        outputs = output_bounds(body.program, [*fixed, *state, *row])
        return [x.loosened(x.varies) for x in outputs[: len(start)]], outputs[len(start) :]

    rows = given[structure.carry.stop :]
    last, stacked = jax.lax.scan(step, start, rows, structure.length, structure.reverse)
    return last + stacked
