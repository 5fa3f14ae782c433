"""Compiling a function, with all its loops, into one native kernel.

On a CPU, XLA does that by itself only for a loop with a very small body. It runs any other through
an interpreter, which costs more for each operation than a tile's arithmetic does.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import jaxlib.version

from malliax._tracing.faster import faster
from malliax._tracing.jaxprs import Operation, Program, marked_as_kernel, trace
from malliax._types import Array, PyTree

# The mark is an undocumented attribute of XLA, which aborts the process on a kernel that it cannot
# emit. These are the first and the last release of jaxlib on which tests/test_tiles.py has passed.
_TESTED_RELEASES = (0, 8, 0), (0, 12, 1)


def has_kernels() -> bool:
    """Whether this backend, in this release of jaxlib, is known to compile such kernels."""
    first, last = _TESTED_RELEASES
    return jax.default_backend() == "cpu" and first <= jaxlib.version.__version_info__ <= last


def in_one_kernel(function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    """Call it, if `has_kernels`. Each of its operations must fit a kernel, and it returns no key.

    The call is only named here. `with_kernels` finds it once all derivatives have been taken.
    """

    def one_kernel(*arguments: PyTree) -> PyTree:
        return function(*arguments)

    return jax.jit(one_kernel)(*arguments)


def with_kernels(program: Program, elementwise: bool) -> Program:
    """The program with each call from `in_one_kernel` marked for XLA, and made `faster`."""

    def replacement(operation: Operation) -> Callable[..., PyTree] | None:
        if operation.function_name != "one_kernel":
            return None
        # A tile's arrays are small, but there are many tiles.
        body = faster(operation.bodies[0].program, elementwise, fewest_entries=0)
        return partial(_as_kernel, body)

    return program.substituted(replacement)


def _as_kernel(body: Program, *inputs: Array) -> list[jax.Array]:
    """XLA aborts the process if a kernel has an input that it does not read.

    Its own simplifications can leave an input so. Therefore the kernel also counts the inputs whose
    first entry is 0, and the results depend on a test of that count which never holds. A barrier
    keeps XLA from copying an input that is a constant into the kernel.
    """
    program = trace(lambda: body(*inputs))
    given = [jnp.asarray(x) for x in program.constants.values()]

    def kernel(arrays: dict[int, jax.Array]) -> tuple[list[jax.Array], jax.Array]:
        every = [arrays[k] if x.size else jnp.zeros_like(x) for k, x in enumerate(given)]
        zeros = sum((_numbers(x).ravel()[0] == 0 for x in arrays.values()), jnp.int32(0))
        return program(constants=every), zeros

    arrays = jax.lax.optimization_barrier({k: x for k, x in enumerate(given) if x.size})
    outputs, zeros = marked_as_kernel(jax.jit(kernel)(arrays))
    return [jnp.where(zeros < 0, jnp.zeros_like(x), x) for x in outputs]


def _numbers(x: jax.Array) -> jax.Array:
    return jax.random.key_data(x) if jax.dtypes.issubdtype(x.dtype, jax.dtypes.prng_key) else x
