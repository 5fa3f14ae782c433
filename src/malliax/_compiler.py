"""What makes XLA fast on a CPU. Elsewhere the same code is merely correct."""

import functools
import re
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.extend import core

from malliax._jaxprs import equations
from malliax._types import Array

_CPU_OPTIONS = {
    "xla_cpu_prefer_vector_width": 512,
    # The other emitters vectorise `fused_sums`, and compile three times as fast.
    "xla_cpu_use_fusion_emitters": False,
    # These passes store a sum's terms in memory before they add them.
    "xla_disable_hlo_passes": "tree_reduction_rewriter,dot-library-rewriter,library-rewriter",
}
# Operations that a CPU hands to LAPACK, to an FFT library or back to Python.
_BLOCKING = re.compile(
    r"^(lu|qr|eigh?|svd|schur|hessenberg|fft|ffi_call)$"
    r"|cholesky|geq|ormqr|householder|solve|tridiagonal|callback"
)


@functools.cache
def _accepted_options() -> dict[str, Any]:
    """The options that this back end and this version of JAX know."""
    accepted = {}
    for name, value in _CPU_OPTIONS.items() if jax.default_backend() == "cpu" else ():
        try:
            jax.jit(lambda x: x, compiler_options={name: value}).lower(0.0).compile()
        except (jax.errors.JaxRuntimeError, TypeError, ValueError):
            continue
        accepted[name] = value
    return accepted


class Compiled:
    """`jax.jit` with those options, put off until the first call so that imports start nothing."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function

    @functools.cached_property
    def _jitted(self) -> Any:
        return jax.jit(self._function, compiler_options=_accepted_options())

    def __call__(self, *args: Any) -> Any:
        return self._jitted(*args)

    def must_run_alone(self, *args: Any) -> bool:
        """Whether the program waits on XLA's own threads, so that several at once can deadlock."""
        return _blocks(self._jitted.trace(*args).jaxpr.jaxpr)


@functools.lru_cache(maxsize=256)
def _blocks(jaxpr: core.Jaxpr) -> bool:
    return any(_BLOCKING.search(equation.primitive.name) for equation in equations(jaxpr))


def fused_sums(terms: Sequence[Array]) -> Sequence[Array]:
    """Sum float arrays of one shape along their last axis, in a single loop.

    The loop shares their subexpressions and stores nothing, unlike separate reductions.
    """

    def add(first: list[Array], second: list[Array]) -> list[Array]:
        return [a + b for a, b in zip(first, second, strict=True)]

    return jax.lax.reduce(list(terms), [0.0] * len(terms), add, (terms[0].ndim - 1,))
