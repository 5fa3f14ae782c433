"""Which roots and absolute values of a traced program provably stay clear of their kinks.

√(1 + x²) is smooth, and √(2 − 2 cos x) is not. `dependence` tells the two apart by interval
arithmetic, with one range for all the entries of each value. Unlike the arrays of `intervals`, a
`Range` is two Python floats, so nothing is run or compiled and the program's inputs may be
abstract. A value that a loop carries, or that an unlisted operation gives, has no bounds.
"""

import math
import sys
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import jax
import numpy as np

from malliax._core.tracing.flow import Place, forward
from malliax._core.tracing.jaxprs import MOVES, Family, Operation, Program, Value
from malliax._core.types import Array

# The least normal float stands for any smaller positive number, so that underflow loses no sign.
_TINY = sys.float_info.min


@dataclass(frozen=True)
class Range:
    """One closed interval that holds every entry of a value. By default it is the whole line."""

    low: float = -math.inf
    high: float = math.inf

    @classmethod
    def of(cls, x: Array) -> "Range":
        """Return the range of an array, which is unbounded if the array is traced or not real."""
        if isinstance(x, jax.core.Tracer) or not _is_real(x) or not np.size(x):
            return cls()
        return cls.around([np.min(np.asarray(x)), np.max(np.asarray(x))])

    @classmethod
    def around(cls, points: Iterable[float]) -> "Range":
        """Return the least range that holds the points, or an unbounded one if any is NaN."""
        found = list(map(float, points))
        return cls() if any(map(math.isnan, found)) else cls(min(found), max(found))

    def __contains__(self, x: float) -> bool:
        return self.low <= x <= self.high

    def __add__(self, other: "Range") -> "Range":
        return Range.around([self.low + other.low, self.high + other.high])

    def __neg__(self) -> "Range":
        return Range(-self.high, -self.low)

    def __mul__(self, other: "Range") -> "Range":
        def product(a: float, b: float) -> float:
            return 0.0 if 0 in (a, b) else a * b or math.copysign(_TINY, a * b)

        return Range.around(product(a, b) for a in self.ends for b in other.ends)

    @property
    def ends(self) -> tuple[float, float]:
        return self.low, self.high

    @property
    def sign(self) -> "Range":
        """The positive or negative half-line that holds this range, or else the whole line."""
        return POSITIVE if self.low > 0 else -POSITIVE if self.high < 0 else Range()

    @property
    def size(self) -> "Range":
        """The range of the absolute value."""
        return Range(max(self.low, -self.high, 0.0), max(-self.low, self.high))

    @np.errstate(all="ignore")
    def power(self, exponent: float) -> "Range":
        base = self.size if exponent % 2 == 0 else self
        if base.low >= 0:
            ends = np.array(base.ends) ** exponent
            return Range.around(np.maximum(ends, _TINY * (base.low > 0)))
        if base.high < 0 and exponent % 2 == 1:
            return -(-base).power(exponent)
        return Range() if exponent % 1 == 0 else Range(0.0)


POSITIVE = Range(_TINY)


def clear_places(program: Program, inputs: Sequence[Range]) -> set[Place]:
    """Return the places of the roots and absolute values whose inputs cannot reach a kink."""
    found: set[Place] = set()

    def run(program: Program, inputs: Sequence[Range], place: Place) -> list[Range]:
        return forward(program, inputs, rule, lambda _, array: Range.of(array), place)

    def rule(operation: Operation, inputs: list[Range], place: Place) -> list[Range]:
        unbounded = [Range()] * len(operation.outputs)
        if not all(map(_is_real, operation.inputs + operation.outputs)):
            return unbounded
        given = [
            Range(0.0, 1.0) if value.dtype == bool and value.literal is None else x
            for value, x in zip(operation.inputs, inputs, strict=True)
        ]
        if _is_clear(operation, given):
            found.add(place)
        if operation.is_hypot and not all(0 in x for x in given):
            found.add(place)
            return [POSITIVE, *unbounded[1:]]
        carry = operation.structure.carry
        given[carry] = [Range()] * len(given[carry])
        inner = [
            run(body.program, body.arguments(given), (*place, k))
            for k, body in enumerate(operation.bodies)
        ]
        if operation.family in (Family.CALL, Family.BRANCH):
            return [_hull(cases) for cases in zip(*inner, strict=True)]
        return [_output(operation, given)] if len(operation.outputs) == 1 else unbounded

    run(program, inputs, ())
    return found


def _is_clear(operation: Operation, given: list[Range]) -> bool:
    if operation.bends is None:
        return False
    position, points = operation.bends
    return not any(point in given[position] for point in points)


def _is_real(x: Array | Value) -> bool:
    dtype = getattr(x, "dtype", float)
    return any(jax.dtypes.issubdtype(dtype, kind) for kind in (np.floating, np.integer, np.bool_))


def _hull(ranges: Iterable[Range]) -> Range:
    return Range.around(end for x in ranges for end in x.ends)


def _output(operation: Operation, given: list[Range]) -> Range:
    """Return the range of an operation's only output."""
    if limits := operation.limits:
        return Range(*limits)
    if not given:
        return Range()
    first, last = given[0], -given[-1] if operation.negates else given[-1]
    match operation.family:
        case Family.ADD:
            return first + last
        case Family.MULTIPLY | Family.CONTRACT:
            is_square = operation.inputs[0] is operation.inputs[1] and operation.is_elementwise
            product = first.power(2) if is_square else first * last
            return product if operation.is_elementwise else product * Range(1.0)
        case Family.DIVIDE if operation.outputs[0].is_float:
            return first * last.power(-1)
        case Family.INTEGER_POWER | Family.REAL_POWER:
            if (exponent := operation.structure.exponent) is not None:
                return first.power(exponent)
            return POSITIVE if first.low > 0 else Range()
        case Family.MAX_OR_MIN:
            pick = max if operation.combine is jax.lax.max else min
            return Range(*map(pick, first.ends, last.ends))
        case Family.SELECT:
            return _hull(given[1:])
        case Family.SUM | Family.CUMULATIVE_SUM if operation.inputs[0].size:
            return first * Range(1.0)
        case Family.CONVERT if operation.outputs[0].is_float or not operation.inputs[0].is_float:
            return first
        case family if family in (*MOVES, Family.EXTREMUM):
            return last if operation.negates else _hull(given)
    return first if operation.picks_entries else Range()
