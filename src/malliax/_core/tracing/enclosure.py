"""Interval arithmetic: bounds on a traced function, however narrow its peaks are.

Thinning needs an upper bound on an intensity, and a grid of values can miss a peak. Here each
operation is run at the ends of its inputs' intervals, and at any points between them where it may
turn or diverge. The least and the greatest of the results enclose its range. The bounds are loose
where an input reaches a value by two routes, and tighten as the interval shrinks.

An operation that is not known to turn, such as a callback or a `while_loop`, is assumed to be
monotonic on the interval. A NaN stands for a point outside an operation's domain, and is ignored.
"""

import itertools
from collections.abc import Iterable, Sequence
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from malliax._core.tracing.flow import Place, forward, run_scan
from malliax._core.tracing.intervals import Interval, hull
from malliax._core.tracing.jaxprs import CALLS, Family, Operation, Program
from malliax._core.types import Array, PyTree

#: A plain array is a value that does not vary.
_Operand: TypeAlias = Interval | Array

_POWERS = Family.INTEGER_POWER, Family.REAL_POWER
_TURNING_AT_ZERO = (
    *(*_POWERS, Family.LOG, Family.ANALYTIC),
    *(Family.BENT_AT_ZERO, Family.KINKED, Family.CONVERT),
)
#: The entries of a table that are read one by one. Each adds operations to the program, so a longer
#: run is bounded by the whole table.
_ENTRIES = 4


def enclose(program: Program, inputs: Sequence[_Operand], constants: Sequence[Array]) -> Interval:
    """Return bounds on the program's one output. Any `constants` replace the program's own."""
    replaced = dict(zip(program.constants, constants or program.constants.values(), strict=True))
    (output,) = forward(program, inputs, _enclosed, replaced.get)
    return _as_interval(output)


def _run(program: Program, inputs: Sequence[_Operand]) -> list[_Operand]:
    return forward(program, inputs, _enclosed)


def _enclosed(operation: Operation, given: list[PyTree], _: Place) -> Sequence[_Operand]:
    """The rule of the forward pass: bounds on an operation's outputs."""
    family = operation.family
    bodies = operation.bodies
    if not any(map(_varies, given)):
        return operation(*given)
    if not all(_is_ordered(x.dtype) for x in operation.inputs):
        return _at_the_ends(operation, given)
    # Step by step, a bisection would lose track of its own bracket.
    if operation.function_name in ("searchsorted", "_searchsorted"):
        return _at_the_ends(operation, given)
    if operation.function_name == "_interp" and _is_plain_table(operation, given):
        return [_interpolated(operation, given)]
    if bodies and family in (*CALLS, Family.SMOOTH):
        return _run(bodies[0].program, bodies[0].arguments(given))
    if family == Family.BRANCH:
        results = [_run(x.program, x.arguments(given)) for x in bodies]
        return [_selected(given[0], cases) for cases in zip(*results, strict=True)]
    if family == Family.SCAN:
        return _scanned(operation, given)
    if family == Family.SELECT:
        return [_selected(given[0], given[1:])]
    if family == Family.CONTRACT and (products := operation.as_sum_of_products()):
        return _run(products, given)
    if family == Family.ARG_EXTREMUM and operation.inputs[0].dtype == np.bool_:
        return [_first_true(operation, given[0])]
    if operation.is_elementwise or (bodies and family in _TURNING_AT_ZERO):
        return _entry_by_entry(operation, given)
    if family in (Family.GATHER, Family.SMOOTH) and any(map(_is_varying_index, given[1:])):
        return [_looked_up(operation, given)]
    return _at_the_ends(operation, given)


def _varies(x: object) -> bool:
    return isinstance(x, Interval)


def _is_varying_index(x: _Operand) -> bool:
    return isinstance(x, Interval) and jnp.issubdtype(x.lower.dtype, np.integer)


def _is_ordered(dtype: PyTree) -> bool:
    return any(jax.dtypes.issubdtype(dtype, x) for x in (np.floating, np.integer, np.bool_))


def _as_interval(x: _Operand) -> Interval:
    return x if isinstance(x, Interval) else Interval(x, x)


def _hull(points: Iterable[Array]) -> Interval:
    """Return the `hull` of the points, or the first and the last if they are keys or complex."""
    every = list(points)
    return hull(every) if _is_ordered(every[0].dtype) else Interval(every[0], every[-1])


def _at_the_ends(operation: Operation, given: list[PyTree]) -> list[Interval]:
    """Bound an operation that rises with all its inputs, or falls with all of them."""
    results = [operation(*ends) for ends in zip(*map(_as_interval, given), strict=True)]
    return [_hull(x) for x in zip(*results, strict=True)]


def _entry_by_entry(operation: Operation, given: list[PyTree]) -> list[Interval]:
    """Bound an elementwise operation by combining its inputs' ends and turning points."""
    points = [
        [*x, *_turning_points(operation, given, k)] if _varies(x) else [x]
        for k, x in enumerate(given)
    ]
    results = [operation(*corner) for corner in itertools.product(*points)]
    first, *others = (_hull(x) for x in zip(*results, strict=True))
    left, right = _as_interval(given[0]), _as_interval(given[-1])
    if operation.family == Family.TANGENT:
        has_pole = jnp.floor(left.lower / np.pi + 0.5) != jnp.floor(left.upper / np.pi + 0.5)
        first = first.widened(has_pole, -np.inf, np.inf)
    elif operation.family == Family.REMAINDER:
        least, most = _hull(jnp.trunc(x / y) for x in left for y in right)
        size = jnp.maximum(jnp.abs(right.lower), jnp.abs(right.upper))
        first = first.widened(least != most, -size * (left.lower < 0), size * (left.upper > 0))
    return [first, *others]


def _turning_points(operation: Operation, given: list[PyTree], position: int) -> list[Array]:
    """Return where an operation may turn or diverge, within the interval of one input."""
    lower, upper = given[position]
    family = operation.family
    dtype = lower.dtype
    exponent = operation.structure.exponent
    if dtype == np.bool_:
        return []

    def nearest(x: PyTree) -> Array:
        return jnp.clip(jnp.asarray(x, dtype), lower, upper)

    if quarter := operation.quarter_period:
        return [nearest(quarter * (jnp.ceil(lower / quarter) + k)) for k in range(4)]
    if family == Family.EQUALITY:
        return [nearest(_as_interval(given[-1 - position]).lower)]
    if (family == Family.DIVIDE and position == 1) or (exponent is not None and exponent < 0):
        # The two signs of zero give the two sides of the pole.
        return [nearest(0), jnp.where((lower < 0) & (upper >= 0), np.array(-0.0, dtype), lower)]
    return [nearest(0)] if family in _TURNING_AT_ZERO else []


def _selected(which: _Operand, cases: Sequence[_Operand]) -> Interval:
    """Return the hull of the cases that the index `which` may select."""
    first, last = _as_interval(which)
    ends = list(zip(*map(_as_interval, cases), strict=True))
    bounds = Interval(*(jax.lax.select_n(first, *x) for x in ends))
    if not _varies(which) or not _is_ordered(bounds.lower.dtype):
        return bounds
    for number, case in enumerate(cases[1:], 1):
        bounds = bounds.widened((first < number) & (number <= last), *_as_interval(case))
    return bounds


def _scanned(operation: Operation, given: list[PyTree]) -> list[Interval]:
    (body,) = operation.bodies
    carry = operation.structure.carry
    given[carry] = map(_as_interval, given[carry])
    return run_scan(operation, given, lambda x: list(map(_as_interval, _run(body.program, x))))


def _first_true(operation: Operation, flags: Interval) -> Interval:
    """Bound the `argmax` of booleans. If one may hold and none must, every index is possible."""
    (bounds,) = _at_the_ends(operation, [flags])
    last = flags.upper.size // bounds.upper.size - 1
    return bounds.widened(jnp.any(flags.upper) & ~jnp.any(flags.lower), 0, last)


def _looked_up(operation: Operation, given: list[PyTree]) -> Interval:
    """Bound the entries of the first input, at the varying indices that the other inputs give."""
    table = given[0]
    indices = [x for x in given[1:] if _varies(x)]

    def entry(table: Array, number: int) -> Array:
        at = (jnp.minimum(x.lower + number, x.upper) if _varies(x) else x for x in given[1:])
        return operation(table, *at)[0]

    tables = table if _varies(table) else [table]
    bounds = _hull(entry(x, number) for x in tables for number in range(_ENTRIES))
    spans = jnp.concatenate([jnp.atleast_1d(x.upper - x.lower) for x in indices], axis=-1)
    skips = (spans.max() >= _ENTRIES) | ((spans > 0).sum(axis=-1).max() > 1)
    least, most = _as_interval(table)
    return bounds.widened(skips, jnp.min(least), jnp.max(most))


def _is_plain_table(operation: Operation, given: list[PyTree]) -> bool:
    """Return whether a call of `jnp.interp` has fixed knots and no period."""
    is_periodic = any(x.family == Family.REMAINDER for x in operation.walk())
    return len(given) >= 3 and not is_periodic and not any(map(_varies, given[1:]))


def _interpolated(operation: Operation, given: list[PyTree]) -> Interval:
    """Bound `jnp.interp`, whose extremes lie at the interval's ends or at the knots within it."""
    ends = jnp.stack(given[0])
    knots = jnp.asarray(given[1])
    heights = jnp.asarray(given[2])
    bounds = _hull(jax.vmap(lambda x: operation(x, *given[1:])[0])(ends))
    first, stop = jnp.searchsorted(knots, ends, "right")
    for number in range(_ENTRIES):
        height = heights[first + number]
        bounds = bounds.widened(first + number < stop, height, height)
    return bounds.widened(stop - first > _ENTRIES, heights.min(), heights.max())
