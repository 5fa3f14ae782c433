"""Whether a functional ignores the order of the events, or is even a sum over them."""

import enum
import math
from collections.abc import Sequence
from typing import Any

from jax.extend import core

from malliax._tracing.jaxprs import CALLS, bodies, is_float

# Operations that treat every slot alike, provided that the slots' axis comes through whole.
_SLOTWISE = frozenset(
    """
    abs acos acosh add add_any and asin asinh atan atan2 atanh bessel_i0e bessel_i1e cbrt ceil clamp
    concatenate convert_element_type copy cos cosh digamma div eq erf erf_inv erfc exp exp2 expm1
    floor ge gt igamma igammac integer_pow is_finite le lgamma log log1p logistic lt max min mul ne
    neg not or pow rem round rsqrt select_n sign sin sinh slice split sqrt square squeeze stack
    stop_gradient sub tan tanh transpose unstack xor
    """.split()  # noqa: SIM905
)
_REDUCTIONS = {f"reduce_{name}" for name in ("and", "max", "min", "or", "prod", "sum")}
_LINEAR = frozenset(
    """
    add add_any broadcast_in_dim concatenate copy neg reduce_sum reshape slice squeeze stack sub
    transpose
    """.split()  # noqa: SIM905
)


class Form(enum.IntEnum):
    """How a value depends on the events."""

    CONSTANT = 0
    #: Each slot's entry depends on that slot alone.
    LOCAL = 1
    #: A constant plus a sum over the events.
    SUM = 2
    #: Unchanged, or permuted alike, when the events are permuted.
    SYMMETRIC = 3
    ORDERED = 4


def form_of(jaxpr: core.Jaxpr, inputs: Sequence[Form], width: int) -> list[Form]:
    """The form of each output. The program has `width` slots, and no other axis of that size."""
    known = dict(zip(jaxpr.invars, inputs, strict=True))

    def look_up(atom: Any) -> Form:
        made = Form.ORDERED if width in atom.aval.shape else Form.CONSTANT
        return made if isinstance(atom, core.Literal) else known.get(atom, made)

    for equation in jaxpr.eqns:
        incoming = [look_up(atom) for atom in equation.invars]
        if equation.primitive.name in (*CALLS, "custom_jvp_call"):
            forms = form_of(bodies(equation)[0].jaxpr, incoming, width)
        else:
            forms = [_result(equation, incoming, width)] * len(equation.outvars)
        known.update(zip(equation.outvars, forms, strict=True))
    return [look_up(atom) for atom in jaxpr.outvars]


def _result(equation: Any, incoming: list[Form], width: int) -> Form:
    name, highest = equation.primitive.name, max(incoming, default=Form.CONSTANT)
    before = [getattr(atom.aval, "shape", ()).count(width) for atom in equation.invars]
    after = [getattr(atom.aval, "shape", ()).count(width) for atom in equation.outvars]
    if highest == Form.ORDERED or max(after, default=0) > 1:
        return Form.ORDERED
    if not any(before) and not any(after):
        return highest if highest != Form.SUM or _is_linear(equation, incoming) else Form.SYMMETRIC
    if any(after):
        if not all(after) or not _keeps_slots(equation, before, width):
            return Form.ORDERED
        return highest if highest <= Form.LOCAL else Form.SYMMETRIC
    if name in ("reduce_sum", "dot_general") and highest == Form.LOCAL:
        return Form.SUM
    return Form.SYMMETRIC if name in (*_REDUCTIONS, "dot_general") else Form.ORDERED


def _keeps_slots(equation: Any, before: list[int], width: int) -> bool:
    name = equation.primitive.name
    if name == "reshape" and before[0]:
        shapes = equation.invars[0].aval.shape, equation.outvars[0].aval.shape
        return len({math.prod(shape[: shape.index(width)]) for shape in shapes}) == 1
    if name == "gather":
        return before == [0, 1]
    if name == "dot_general":
        return sum(before) == 1 or bool(equation.params["dimension_numbers"][1][0])
    if name == "concatenate":
        return all(before)
    return name == "broadcast_in_dim" or (any(before) and name in _SLOTWISE | _REDUCTIONS)


def _is_linear(equation: Any, incoming: list[Form]) -> bool:
    name = equation.primitive.name
    if name == "convert_element_type":
        return is_float(equation.outvars[0]) and equation.outvars[0].aval.dtype.itemsize == 8
    if name == "div":
        return incoming[1] == Form.CONSTANT and is_float(equation.outvars[0])
    return name in _LINEAR or (name in ("mul", "dot_general") and Form.CONSTANT in incoming)
