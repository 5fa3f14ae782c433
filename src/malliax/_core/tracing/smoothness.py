"""How each family of operations can break a function's smoothness.

`dependence` uses this table to find a function's possible kinks and jumps, and `watching` to tell
on which side of each an input lies. A family that is not listed is `Kind.OPAQUE`.
"""

import enum
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from malliax._core.tracing.jaxprs import MOVES, Family, Operation


class Kind(enum.Enum):
    """The way in which an operation may fail to be smooth."""

    SMOOTH = enum.auto()
    #: Continuous, but its slope can jump.
    KINK = enum.auto()
    #: Chooses by order, as a comparison, a floor or a sort by key does. It is there to be flipped.
    SWITCH = enum.auto()
    #: Tests for equality or NaN, which may never happen.
    GUARD = enum.auto()
    #: Is singular where an input passes 0.
    POLE = enum.auto()
    #: Rounds to a narrower float.
    CAST = enum.auto()
    #: Nothing is known of it, or its derivative is whatever its author wrote.
    OPAQUE = enum.auto()


#: The kinds that can jump only where their `outcome` changes.
WATCHED = (Kind.SWITCH, Kind.GUARD, Kind.POLE, Kind.CAST)

_BRANCH_CUTS = (Family.LOG, Family.LOG1P, Family.MULTIVALUED, Family.REAL_POWER)
_LINEAR = (
    *(Family.ADD, Family.SELECT, Family.CONVERT, Family.SUM, Family.CUMULATIVE_SUM),
    *(*MOVES, Family.GATHER),
)
_FAMILIES = {
    Kind.SMOOTH: (
        *(*_LINEAR, *_BRANCH_CUTS, Family.MULTIPLY, Family.ANALYTIC),
        *(Family.CONTRACT, Family.PRODUCT, Family.SMOOTH),
    ),
    Kind.KINK: (
        *(Family.BENT_AT_ZERO, Family.MAX_OR_MIN, Family.CLAMP, Family.EXTREMUM, Family.KINKED),
    ),
    Kind.SWITCH: (Family.ARG_EXTREMUM, Family.INEQUALITY, Family.REMAINDER, Family.STAIRCASE),
    Kind.GUARD: (Family.ANGLE, Family.EQUALITY),
    Kind.POLE: (Family.DIVIDE, Family.TANGENT),
    Kind.CAST: (Family.REDUCE_PRECISION,),
}
_KINDS = {family: kind for kind, families in _FAMILIES.items() for family in families}


def is_inverse_power(operation: Operation) -> bool:
    """Return whether the operation is a negative real power.

    Such a power can make a jump with no change of sign to watch, as in x (x²)^−½.
    """
    return operation.family == Family.REAL_POWER and (operation.structure.exponent or 0) < 0


def root_input(operation: Operation) -> int | None:
    """Return the position of the input in which a root or the like has an infinite slope, if any.

    The slope is infinite at an end of the domain. The result has a kink where the input touches
    that end and turns back, as √(x²) does.
    """
    exponent = operation.structure.exponent
    if operation.bends is None or (exponent is not None and not 0 < exponent < 1):
        return None
    return operation.bends[0]


def is_linear(operation: Operation, moving: Sequence[bool]) -> bool:
    """Return whether the operation is jointly affine in the inputs that are `moving`."""
    if operation.family in (Family.MULTIPLY, Family.CONTRACT):
        return not all(moving)
    if operation.family == Family.DIVIDE:
        return not moving[1]
    return operation.family in _LINEAR or operation.picks_entries


def kind_of(operation: Operation, output: int) -> Kind:
    """Return how the output with this index depends on the operation's continuous inputs."""
    family = operation.family
    source = operation.inputs[0]
    result = operation.outputs[output]
    if family in _BRANCH_CUTS and jnp.issubdtype(result.dtype, jnp.complexfloating):
        return Kind.GUARD
    if family == Family.CONVERT:
        if not result.is_float:
            return Kind.GUARD if result.dtype == bool else Kind.SWITCH
        narrower = jnp.finfo(result.dtype).bits < jnp.finfo(source.dtype).bits
        return Kind.CAST if narrower else Kind.SMOOTH
    if is_inverse_power(operation):
        return Kind.OPAQUE
    if family == Family.INTEGER_POWER:
        return Kind.POLE if (operation.structure.exponent or 0) < 0 else Kind.SMOOTH
    if family in (Family.SORT, Family.TOP_K):
        # The first key's sorted values are continuous. Whatever is carried along with it is not.
        return Kind.SWITCH if output else Kind.KINK
    return _KINDS.get(family, Kind.OPAQUE)


def deciding_inputs(operation: Operation) -> slice:
    """Return the inputs that decide where the operation jumps, such as a divisor or sort keys."""
    if operation.family == Family.SORT:
        return slice(operation.structure.keys)
    return slice(1, 2) if operation.family == Family.DIVIDE else slice(None)


def outcome(
    operation: Operation, inputs: Sequence[jax.Array], outputs: Sequence[jax.Array]
) -> jax.Array:
    """Return an array that is constant between the points where the operation jumps or bends."""
    family = operation.family
    x = inputs[deciding_inputs(operation)][0]
    if jnp.iscomplexobj(x) or family == Family.ANGLE:
        real, imaginary = (inputs[1], x) if family == Family.ANGLE else (x.real, x.imag)
        return jnp.where(real < 0, 1 + (imaginary < 0), 0)
    match family:
        case Family.DIVIDE:
            # A divisor may touch 0 without passing it, as in x / |x|.
            return (x < 0) + 2 * (inputs[0] < 0)
        case Family.INTEGER_POWER | Family.BENT_AT_ZERO:
            return x < 0
        case Family.MAX_OR_MIN:
            return x < inputs[1]
        case Family.TANGENT:
            return jnp.floor(x / np.pi + 0.5)
        case Family.REMAINDER:
            return jnp.trunc(x / inputs[1])
        case Family.SORT:
            return jnp.argsort(x, axis=operation.structure.axis)
    return outputs[-1]
