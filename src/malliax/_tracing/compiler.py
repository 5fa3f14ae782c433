"""What makes XLA fast on a CPU. Elsewhere the same code is merely correct."""

import functools
import re
import threading
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend import core

from malliax._tracing.faster import ALWAYS, ELEMENTWISE, faster
from malliax._tracing.jaxprs import equations
from malliax._types import Array

_CPU_OPTIONS = {
    "xla_cpu_prefer_vector_width": 512,
    # The other emitters vectorise `fused_sums`, and compile three times as fast.
    "xla_cpu_use_fusion_emitters": False,
    # These passes store a sum's terms in memory before they add them. The last one splits a
    # batch between threads, which whole batches side by side keep busy already.
    "xla_disable_hlo_passes": (
        "tree_reduction_rewriter,dot-library-rewriter,library-rewriter,cpu-parallel-task-assigner"
    ),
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


_compiling, _alone = threading.RLock(), threading.Lock()
_PROGRAMS_KEPT = 256
_LARGEST_CONSTANT = 4096


class Compiled:
    """`jax.jit` with those options, safe to call from many threads at once.

    Under another transformation the function is traced in place. `elementwise` suits a program
    with no sums over events, such as a sampler.
    """

    def __init__(self, function: Callable[..., Any], elementwise: bool = False) -> None:
        self._function, self._elementwise = function, elementwise
        self._programs: dict[Any, Callable[..., Any]] = {}

    def __call__(self, *args: Any) -> Any:
        leaves, tree = jax.tree.flatten(args)
        if any(isinstance(leaf, jax.core.Tracer) for leaf in leaves):
            return self._function(*args)
        leaves = [x if hasattr(x, "dtype") else np.asarray(x) for x in leaves]
        key = (tree, *((x.shape, x.dtype) for x in leaves))
        if (program := self._programs.get(key)) is None:
            # Threads that start together would each compile the program.
            with _compiling:
                program = self._programs.get(key) or self._compile(tree, leaves)
                self._programs[key] = program
                if len(self._programs) > _PROGRAMS_KEPT:
                    del self._programs[next(iter(self._programs))]
        return program(*leaves)

    def _compile(self, tree: Any, leaves: list[Array]) -> Callable[..., Any]:
        traced, shapes = jax.make_jaxpr(
            lambda *x: self._function(*tree.unflatten(x)), return_shape=True
        )(*leaves)
        jaxpr = traced.jaxpr
        if jax.default_backend() == "cpu":
            jaxpr = faster(jaxpr, ELEMENTWISE if self._elementwise else ALWAYS)
        # A large table, such as a sample of claims, is an input and no part of the program.
        tables = {
            k: jax.device_put(x) for k, x in enumerate(traced.consts) if x.size > _LARGEST_CONSTANT
        }

        def flat(tables: dict[int, Array], *inputs: Array) -> Any:
            constants = [tables.get(k, x) for k, x in enumerate(traced.consts)]
            outputs = jax.core.eval_jaxpr(jaxpr, constants, *inputs)
            return jax.tree.unflatten(jax.tree.structure(shapes), outputs)

        flat.__name__ = self._function.__name__
        options = dict(_accepted_options())
        if self._elementwise:
            options.pop("xla_cpu_use_fusion_emitters", None)
        compiled = jax.jit(flat).lower(tables, *leaves).compile(options)
        program = functools.partial(compiled, tables)
        return _one_at_a_time(program) if blocks(jaxpr) else program


def blocks(jaxpr: core.Jaxpr) -> bool:
    """Whether the program waits on XLA's own threads, so that several at once can deadlock."""
    return any(_BLOCKING.search(equation.primitive.name) for equation in equations(jaxpr))


def _one_at_a_time(program: Callable[..., Any]) -> Callable[..., Any]:
    def run(*inputs: Array) -> Any:
        jax.block_until_ready(inputs)
        with _alone:
            return jax.block_until_ready(program(*inputs))

    return run


#: The most results of one reduction. Compilation slows down well before XLA aborts, at over 1,000.
MOST_FUSED = 128


def fused_sums(terms: Sequence[Array]) -> list[jax.Array]:
    """Sum float arrays of one shape along their last axis, `MOST_FUSED` of them in each loop.

    A loop shares their subexpressions and stores nothing, unlike separate reductions.
    """

    def add(first: list[jax.Array], second: list[jax.Array]) -> list[jax.Array]:
        return [a + b for a, b in zip(first, second, strict=True)]

    sums: list[jax.Array] = []
    for start in range(0, len(terms), MOST_FUSED):
        group = list(terms[start : start + MOST_FUSED])
        sums += jax.lax.reduce(group, [0.0] * len(group), add, (group[0].ndim - 1,))
    return sums
