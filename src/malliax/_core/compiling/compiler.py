"""Compiling the library's programs: `Compiled` stands wherever `jax.jit` would.

A function is traced once for each shape of its arguments. On a CPU its slow operations are then
replaced and its kernels marked, as `_core.cpu` describes. On other backends it is compiled as it
is.

A program may close over an array that the caller made on a mesh with explicit axes. Such an array
has the mesh in its type, and so has all that is computed from it. JAX lowers that program only on
the same mesh, where every device computes the whole result.
"""

import contextlib
import functools
import threading
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax.sharding import AxisType, Mesh

from malliax._core.compiling.cache import CACHE
from malliax._core.compiling.rounding import with_decimal_ties
from malliax._core.cpu.operations import faster
from malliax._core.cpu.options import compiled, compiler_options
from malliax._core.cpu.tiles import with_kernels
from malliax._core.precision import as_first_written
from malliax._core.tracing.jaxprs import Program, trace
from malliax._core.types import Array, PyTree


def mesh_of(program: Program) -> Mesh | None:
    """Return the mesh with explicit axes on which one of the program's constants lies, if any."""
    if jax.device_count() == 1:
        return None
    inner = [body for operation in program.walk() for body in operation.programs]
    for array in (*program.numbers(), *(x for body in inner for x in body.constants.values())):
        mesh = getattr(getattr(array, "sharding", None), "mesh", None)
        if isinstance(mesh, Mesh) and AxisType.Explicit in mesh.axis_types:
            return mesh
    return None


def on_mesh(mesh: Mesh | None) -> contextlib.AbstractContextManager[None]:
    """Return `jax.set_mesh(mesh)`, or a context that does nothing if there is no mesh."""
    return contextlib.nullcontext() if mesh is None else jax.set_mesh(mesh)


class CompilerTuning(NamedTuple):
    #: A table with more entries, such as a sample of claims, becomes an input of the program. XLA
    #: would copy a constant into each program, and try to fold it.
    largest_constant: int = 4096
    #: The memory that a compiled program holds, for the cache's budget: a fixed part, and a part
    #: for each operation. `python -m benchmarks memory` checks the outcome.
    bytes_per_program: int = 500_000
    bytes_per_operation: int = 4_000


TUNING = CompilerTuning()

_compiling = threading.RLock()
_alone = threading.Lock()


class Compiled:
    """`jax.jit` with the library's compiler options and cache, safe to call from many threads.

    Under another transformation the function is traced in place. `elementwise` suits a program
    with no sums over events, such as a sampler.
    """

    def __init__(self, function: Callable[..., PyTree], elementwise: bool = False) -> None:
        self._function = function
        self._elementwise = elementwise

    def __call__(self, *args: PyTree) -> PyTree:
        leaves, tree = jax.tree.flatten(args)
        if any(isinstance(leaf, jax.core.Tracer) for leaf in leaves):
            return self._function(*args)
        leaves = [x if hasattr(x, "dtype") else np.asarray(x) for x in leaves]
        key = (self, tree, *((x.shape, x.dtype) for x in leaves))
        if (run := CACHE.get(key)) is None:
            # Threads that start together would each compile the program.
            with _compiling:
                run = CACHE.get(key) or CACHE.put(key, *self._compile(tree, leaves))
        return run(*leaves)

    def _compile(self, tree: PyTree, leaves: list[Array]) -> tuple[Callable[..., PyTree], int]:
        """Return the compiled function of the leaves, and about how many bytes it holds."""
        # No input is weakly typed, so that one program is right for both kinds.
        blanks = [jax.ShapeDtypeStruct(x.shape, jax.typeof(x).dtype) for x in leaves]
        program = with_decimal_ties(trace(lambda *x: self._function(*tree.unflatten(x)), *blanks))
        mesh = mesh_of(program)
        if jax.default_backend() == "cpu" and mesh is None:
            program = with_kernels(faster(program, self._elementwise), self._elementwise)
        constants = list(program.constants.values())
        if mesh is None:
            # A caller's array may be tied to another device than the one that runs the program.
            constants = [as_first_written(x) for x in jax.device_get(constants)]
        tables = {
            k: jax.device_put(x)
            for k, x in enumerate(constants)
            if x.size > TUNING.largest_constant
        }

        def flat(tables: dict[int, Array], *inputs: Array) -> PyTree:
            return program(*inputs, constants=[tables.get(k, x) for k, x in enumerate(constants)])

        flat.__name__ = self._function.__name__
        with on_mesh(mesh):
            lowered = jax.jit(flat).lower(tables, *blanks)
        blocking = [operation.blocks for operation in program.walk()]
        options = compiler_options(len(blocking), self._elementwise)
        run: Callable[..., PyTree] = functools.partial(compiled(lowered, options), tables)
        if mesh is not None:
            run = _through_host(run)
        size = TUNING.bytes_per_program + TUNING.bytes_per_operation * len(blocking)
        size += sum(x.nbytes for x in tables.values())
        return _one_at_a_time(run) if any(blocking) else run, size


def _through_host(program: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """Pass the inputs and outputs of a program on a mesh through the host, for programs off it."""
    return lambda *inputs: jax.device_get(program(*jax.device_get(inputs)))


def _one_at_a_time(program: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """Serialise the calls of all programs with operations that could deadlock if run at once."""

    def run(*inputs: Array) -> PyTree:
        jax.block_until_ready(inputs)
        with _alone:
            return jax.block_until_ready(program(*inputs))

    return run
