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
    function: Callable[..., Sequence[Any]], groups: Sequence[Mapping[str, Any]], *rest: Any
) -> list[dict[str, list[Roughness]]]:
    """How each named input in `groups` affects each output of `function(*groups, *rest)`."""
    closed, shapes = jax.make_jaxpr(lambda *x: function(*x), return_shape=True)(*groups, *rest)
    sources = [path for path, _ in jax.tree.flatten_with_path((*groups, *rest))[0]]
    owners = [k for k, output in enumerate(shapes) for _ in jax.tree.leaves(output)]

    def effects(group: int, name: str) -> list[Roughness]:
        start = [Roughness(path[0].idx == group and path[1].key == name) for path in sources]
        found = [Roughness.NONE] * len(shapes)
        for owner, level in zip(owners, _propagate(closed.jaxpr, start), strict=True):
            found[owner] = max(found[owner], level)
        return found

    return [{name: effects(k, name) for name in group} for k, group in enumerate(groups)]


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
