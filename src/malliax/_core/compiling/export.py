"""A program that keeps its own precision inside a caller's transformations.

`differentiable` returns a function that users put under their own `jit`. JAX lowers a whole program
under the caller's precision, which would narrow parts of a float64 one. So the library's part is
lowered beforehand and sealed by `jax.export`. An export cannot hold a callback, so a program with
one stays unsealed, and needs a caller in float64.
"""

from collections.abc import Callable

import jax

from malliax._core.compiling.compiler import mesh_of, on_mesh
from malliax._core.compiling.rounding import with_decimal_ties
from malliax._core.precision import is_globally_float64
from malliax._core.tracing.jaxprs import Family, trace
from malliax._core.types import PyTree

_CALLBACK = (
    "The model or the payoff calls back to Python, as jax.debug.print, jax.debug.callback and "
    "jax.pure_callback do, and differentiable can keep a callback only if the caller is in float64 "
    "too. Call jax.config.update('jax_enable_x64', True) at the start of your program, or remove "
    "the callback."
)


def refuse_callbacks_in_float32(calls_python: bool) -> None:
    """Raise a `ValueError` if a program has a callback and 64-bit types are not on globally."""
    if calls_python and not is_globally_float64():
        raise ValueError(_CALLBACK)


def exported(function: Callable[..., PyTree], *shapes: PyTree) -> Callable[..., PyTree]:
    """Return `function`, traced now for these shapes whatever the caller's float32 setting."""
    jitted = jax.jit(function)
    # JAX keeps this trace, and the export finds it.
    program = trace(jitted, *shapes)
    if (tied := with_decimal_ties(program)) is not program:
        jitted = jax.jit(lambda *args: tied(*jax.tree.leaves(args)))
    if not program.has(Family.CALLBACK):
        with on_mesh(mesh_of(program)):
            return jax.export.export(jitted)(*shapes).call
    refuse_callbacks_in_float32(True)

    def call(*args: PyTree) -> PyTree:
        if not jax.config.read("jax_enable_x64"):
            raise ValueError(_CALLBACK)
        return jitted(*args)

    return call
