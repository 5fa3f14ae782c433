"""Whether a functional ignores the order of the events, or is even a sum over them.

A symmetric functional needs no sorted times, and a sum can be differentiated event by event. The
program is traced with a number of slots that no other axis has, so that the events' axis can be
followed by its size, and a `Form` is passed through each operation. The result is an upper bound: a
symmetric functional may be read as ordered.
"""

import enum
import math
from collections.abc import Sequence

from malliax._core.tracing.flow import Place, forward
from malliax._core.tracing.jaxprs import LOOPS, MOVES, Family, Operation, Program, Value

_REDUCTIONS = {Family.SUM, Family.PRODUCT, Family.EXTREMUM}
# Families that treat every slot alike, provided that the slots' axis comes through whole.
_SLOTWISE = {
    *(Family.ADD, Family.MULTIPLY, Family.DIVIDE, Family.REMAINDER, Family.INTEGER_POWER),
    *(Family.REAL_POWER, Family.LOG, Family.LOG1P, Family.MULTIVALUED, Family.ANALYTIC),
    *(Family.TANGENT, Family.ANGLE, Family.BENT_AT_ZERO, Family.MAX_OR_MIN, Family.CLAMP),
    *(Family.STAIRCASE, Family.INEQUALITY, Family.EQUALITY, Family.LOGICAL, Family.SELECT),
    *(Family.CONVERT, Family.STOP_GRADIENT, Family.REARRANGE, *_REDUCTIONS),
}
_LINEAR = {*MOVES, Family.ADD, Family.SUM}


class Form(enum.IntEnum):
    """How a value depends on the events, from the most special form to the most general."""

    CONSTANT = 0
    #: Each slot's entry depends on that slot alone.
    LOCAL = 1
    #: A constant plus a sum over the events.
    SUM = 2
    #: Unchanged, or permuted alike, when the events are permuted.
    SYMMETRIC = 3
    ORDERED = 4


def form_of(program: Program, inputs: Sequence[Form], width: int) -> list[Form]:
    """Return the form of each output, given those of the inputs.

    The program must have `width` slots, and no other axis of that size.
    """

    def lift(value: Value, _: object) -> Form:
        # A table with a row for each slot tells the slots apart.
        return Form.ORDERED if width in value.shape else Form.CONSTANT

    def rule(operation: Operation, incoming: list[Form], _: Place) -> list[Form]:
        if operation.bodies and operation.family not in (Family.BRANCH, *LOOPS):
            (body,) = operation.bodies
            return form_of(body.program, body.arguments(incoming), width)
        return [_result(operation, incoming, width)] * len(operation.outputs)

    return forward(program, inputs, rule, lift)


def _result(operation: Operation, incoming: list[Form], width: int) -> Form:
    """Return the form of all the outputs of an operation that is not entered."""
    family = operation.family
    highest = max(incoming, default=Form.CONSTANT)
    before = [value.shape.count(width) for value in operation.inputs]
    after = [value.shape.count(width) for value in operation.outputs]
    is_writing = any(value.is_mutable for value in operation.inputs)
    if highest == Form.ORDERED or is_writing or max(after, default=0) > 1:
        return Form.ORDERED
    if not any(before) and not any(after):
        return highest if highest != Form.SUM or _is_linear(operation, incoming) else Form.SYMMETRIC
    if any(after):
        if not all(after) or not _keeps_slots(operation, before, width):
            return Form.ORDERED
        return highest if highest <= Form.LOCAL else Form.SYMMETRIC
    if family in (Family.SUM, Family.CONTRACT) and highest == Form.LOCAL:
        return Form.SUM
    return Form.SYMMETRIC if family in (*_REDUCTIONS, Family.CONTRACT) else Form.ORDERED


def _keeps_slots(operation: Operation, before: list[int], width: int) -> bool:
    """Return whether each slot of the output comes from that slot of the inputs, by one rule.

    `before` counts the axes of size `width` in each input.
    """
    match operation.family:
        case Family.RESHAPE if before[0]:
            shapes = operation.inputs[0].shape, operation.outputs[0].shape
            return len({math.prod(shape[: shape.index(width)]) for shape in shapes}) == 1
        case Family.GATHER:
            return before == [0, 1]
        case Family.CONTRACT:
            return sum(before) == 1 or operation.structure.is_batched
        case Family.CONCATENATE:
            return all(before)
    return operation.family == Family.BROADCAST or (any(before) and operation.family in _SLOTWISE)


def _is_linear(operation: Operation, incoming: list[Form]) -> bool:
    """Return whether the operation maps sums over the events to such a sum."""
    match operation.family:
        case Family.CONVERT:
            return operation.outputs[0].is_float and operation.outputs[0].dtype.itemsize == 8
        case Family.DIVIDE:
            return incoming[1] == Form.CONSTANT and operation.outputs[0].is_float
        case Family.MULTIPLY | Family.CONTRACT:
            return Form.CONSTANT in incoming
    return operation.family in _LINEAR
