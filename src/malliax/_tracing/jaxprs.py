"""Walking a traced program."""

import functools
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.extend import core

#: Operations that only call the program that they hold.
CALLS = ("jit", "pjit", "closed_call", "core_call", "checkpoint", "remat2")


def bodies(equation: Any) -> list[core.ClosedJaxpr]:
    """The programs that a call, a loop or a branch holds."""
    return [
        inner if isinstance(inner, core.ClosedJaxpr) else core.ClosedJaxpr(inner, ())
        for inner in jax.tree.leaves(equation.params)
        if isinstance(inner, core.ClosedJaxpr | core.Jaxpr)
    ]


def equations(jaxpr: core.Jaxpr) -> Iterator[Any]:
    """Every operation, however deeply nested."""
    for equation in jaxpr.eqns:
        yield equation
        for body in bodies(equation):
            yield from equations(body.jaxpr)


@functools.cache
def _blank() -> core.Jaxpr:
    jaxpr = jax.make_jaxpr(lambda: None)().jaxpr
    return jaxpr.replace(debug_info=jaxpr.debug_info._replace(arg_names=None, result_paths=None))


def evaluate(equation: Any, *inputs: Any) -> list[Any]:
    """The outputs of one operation."""
    variables = list(dict.fromkeys(x for x in equation.invars if not isinstance(x, core.Literal)))
    alone = _blank().replace(
        invars=variables, outvars=equation.outvars, eqns=[equation], effects=equation.effects
    )
    given = {id(atom): value for atom, value in zip(equation.invars, inputs, strict=True)}
    return jax.core.eval_jaxpr(alone, (), *(given[id(x)] for x in variables))


def is_float(atom: Any) -> bool:
    return bool(jax.dtypes.issubdtype(getattr(atom.aval, "dtype", int), np.inexact))


def shapes_of(atoms: Sequence[Any]) -> list[jax.ShapeDtypeStruct]:
    return [jax.ShapeDtypeStruct(atom.aval.shape, atom.aval.dtype) for atom in atoms]


def is_jaxs_own(equation: Any) -> bool:
    """Whether a function with a custom derivative comes with JAX, as `relu` and `logaddexp` do."""
    origin = bodies(equation)[0].jaxpr.debug_info.func_src_info or ""
    return str(Path(jax.__file__).parent) + os.sep in origin
