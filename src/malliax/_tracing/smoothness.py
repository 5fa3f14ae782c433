"""How each of JAX's operations can break a function's smoothness. An unlisted one is suspect."""

import enum
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from malliax._tracing.jaxprs import is_float, is_jaxs_own
from malliax._types import Array


class Kind(enum.Enum):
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

_NAMES = {
    Kind.SMOOTH: """
        acos acosh add add_any asin asinh atan atanh bessel_i0e bessel_i1e broadcast_in_dim cholesky
        complex concatenate conj conv_general_dilated copy copy_p cos cosh cumlogsumexp cumprod
        cumsum device_put digamma dot_general dynamic_slice dynamic_update_slice erf erf_inv erfc
        exp exp2 expm1 fft gather igamma igammac imag lgamma log log1p logistic mul name neg
        optimization_barrier pad polygamma pow real reduce_prod reduce_sum reduce_window_sum
        regularized_incomplete_beta reshape rev rsqrt scatter scatter-add scatter-mul scatter-sub
        select_n sharding_constraint sin sinh slice split sqrt square squeeze stack sub tanh tile
        transpose unstack zeta
    """,
    Kind.KINK: """
        abs cbrt clamp cummax cummin max min reduce_max reduce_min reduce_window_max
        reduce_window_min scatter-max scatter-min
    """,
    Kind.SWITCH: """
        argmax argmin ceil floor ge gt le le_to lt lt_to rem round sign
    """,
    Kind.GUARD: "atan2 eq eq_to is_finite ne",
    Kind.POLE: "div tan",
    Kind.CAST: "reduce_precision",
}
_KINDS = {name: kind for kind, names in _NAMES.items() for name in names.split()}
_BRANCH_CUTS = {
    "acos",
    "acosh",
    "asin",
    "asinh",
    "atan",
    "atanh",
    "log",
    "log1p",
    "pow",
    "rsqrt",
    "sqrt",
}


def _is_complex(atom: Any) -> bool:
    return bool(jnp.issubdtype(atom.aval.dtype, jnp.complexfloating))


def is_inverse_power(equation: Any) -> bool:
    """Whether it is singular at 0 with no change of sign to watch, as in x (x²)^−½."""
    exponent = getattr(equation.invars[-1], "val", 0)
    return equation.primitive.name == "rsqrt" or (equation.primitive.name == "pow" and exponent < 0)


def is_square(equation: Any) -> bool:
    name, first, last = equation.primitive.name, equation.invars[0], equation.invars[-1]
    if name in ("pow", "integer_pow"):
        return bool(np.all(equation.params.get("y", getattr(last, "val", 1)) % 2 == 0))
    return name == "square" or (name in ("mul", "dot_general") and first is last)


def is_root(equation: Any) -> bool:
    return equation.primitive.name in ("sqrt", "pow") and not is_square(equation)


def kind_of(equation: Any, output: int) -> Kind:
    """How one output depends on the operation's continuous inputs."""
    name, source, result = equation.primitive.name, equation.invars[0], equation.outvars[output]
    if name in _BRANCH_CUTS and _is_complex(result):
        return Kind.GUARD
    if name == "convert_element_type":
        if not is_float(result):
            return Kind.GUARD if result.aval.dtype == bool else Kind.SWITCH
        narrower = jnp.finfo(result.aval.dtype).bits < jnp.finfo(source.aval.dtype).bits
        return Kind.CAST if narrower else Kind.SMOOTH
    if is_inverse_power(equation):
        return Kind.OPAQUE
    if name == "integer_pow":
        return Kind.POLE if equation.params["y"] < 0 else Kind.SMOOTH
    if name in ("sort", "top_k"):
        # The first key's sorted values are continuous. Whatever is carried along with it is not.
        return Kind.SWITCH if output else Kind.KINK
    if name == "custom_jvp_call" and is_jaxs_own(equation):
        return Kind.KINK
    return _KINDS.get(name, Kind.OPAQUE)


def deciding_inputs(equation: Any) -> slice:
    """The inputs on which it depends whether the operation jumps."""
    if equation.primitive.name == "sort":
        return slice(equation.params["num_keys"])
    return slice(1, 2) if equation.primitive.name == "div" else slice(None)


def outcome(equation: Any, inputs: Sequence[Array], outputs: Sequence[Array]) -> Array:
    """An array that is constant between the places where the operation jumps or bends."""
    name, x = equation.primitive.name, inputs[deciding_inputs(equation)][0]
    if jnp.iscomplexobj(x) or name == "atan2":
        real, imaginary = (inputs[1], x) if name == "atan2" else (x.real, x.imag)
        return jnp.where(real < 0, 1 + (imaginary < 0), 0)
    if name == "div":
        # A divisor may touch 0 without passing it, as in x / |x|.
        return (x < 0) + 2 * (inputs[0] < 0)
    if name in ("integer_pow", "abs", "square", "cbrt"):
        return x < 0
    if name in ("max", "min"):
        return x < inputs[1]
    if name == "tan":
        return jnp.floor(x / np.pi + 0.5)
    if name == "rem":
        return jnp.trunc(x / inputs[1])
    if name == "sort":
        return jnp.argsort(x, axis=equation.params["dimension"])
    return outputs[-1]
