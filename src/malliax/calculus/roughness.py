"""How smoothly a traced program's outputs can depend on its inputs, read from its operations."""

import enum
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend import core

from malliax._jaxprs import bodies


class Roughness(enum.IntEnum):
    """An upper bound: `where(x > 0, x, 0)` counts as JUMP, though it only has a kink."""

    NONE = 0
    SMOOTH = 1
    KINK = 2
    JUMP = 3


_KINKS = {
    *("abs", "clamp", "cummax", "cummin", "max", "min", "reduce_max", "reduce_min"),
    *("scatter-max", "scatter-min", "sort", "top_k", "reduce_window_max", "reduce_window_min"),
}
_JUMPS = {"atan2", "ceil", "floor", "rem", "round", "sign", "stop_gradient", "reduce_precision"}
# Their derivatives are whatever their authors wrote.
_UNTRUSTED = ("custom", "callback")


def roughness(
    function: Callable[[Any], Mapping[str, Any]], inputs: Mapping[Any, Any]
) -> dict[Any, dict[str, Roughness]]:
    """`result[input][output]`, for a function from one dict of arrays to another."""
    closed, shapes = jax.make_jaxpr(lambda x: function(x), return_shape=True)(dict(inputs))
    input_names, output_names = _leaf_names(dict(inputs)), _leaf_names(shapes)
    found = {}
    for name in inputs:
        levels = _propagate(closed.jaxpr, [Roughness(leaf == name) for leaf in input_names])
        found[name] = dict.fromkeys(shapes, Roughness.NONE)
        for output, level in zip(output_names, levels, strict=True):
            found[name][output] = max(found[name][output], level)
    return found


def _leaf_names(tree: Mapping[Any, Any]) -> list[Any]:
    return [path[0].key for path, _ in jax.tree.flatten_with_path(tree)[0]]


def _is_continuous(atom: Any) -> bool:
    return jax.dtypes.issubdtype(getattr(atom.aval, "dtype", float), jnp.inexact)


def _propagate(jaxpr: core.Jaxpr, inputs: Sequence[Roughness]) -> list[Roughness]:
    levels = dict(zip(jaxpr.invars, inputs, strict=True))

    def read(atom: Any) -> Roughness:
        if isinstance(atom, core.Literal):
            return Roughness.NONE
        return levels.get(atom, Roughness.NONE)

    for equation in jaxpr.eqns:
        incoming = [read(atom) for atom in equation.invars]
        if any(incoming) and not _only_guards_against_nan(equation):
            levels.update(zip(equation.outvars, _outgoing(equation, incoming), strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def _only_guards_against_nan(equation: Any) -> bool:
    name, operands = equation.primitive.name, equation.invars
    return name == "is_finite" or (name in ("eq", "ne") and operands[0] is operands[1])


def _outgoing(equation: Any, incoming: list[Roughness]) -> list[Roughness]:
    name, level = equation.primitive.name, max(incoming)
    inner = [body.jaxpr for body in bodies(equation)]
    if name in ("jit", "pjit"):
        return _propagate(inner[0], incoming)
    if name in _JUMPS or any(word in name for word in _UNTRUSTED):
        level = Roughness.JUMP
    elif name in _KINKS:
        level = max(level, Roughness.KINK)
    # A loop or a branch may pass any input anywhere. A rough counter or flag is JUMP already.
    for body in inner:
        start = [Roughness(_is_continuous(variable)) for variable in body.invars]
        level = max(level, *_propagate(body, start), Roughness.NONE)
    return [level if _is_continuous(out) or inner else Roughness.JUMP for out in equation.outvars]
