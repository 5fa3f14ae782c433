"""The options of XLA that make a program quick to compile and to run on a CPU."""

from typing import Any

import jax
import jaxlib.version

_CPU_OPTIONS = {
    "xla_cpu_prefer_vector_width": 512,
    # These passes store a sum's terms in memory before they add them. The last one splits a
    # batch between threads, which whole batches side by side keep busy already.
    "xla_disable_hlo_passes": (
        "tree_reduction_rewriter,dot-library-rewriter,library-rewriter,cpu-parallel-task-assigner"
    ),
}
#: By default XLA splits a program into 32 modules to compile them side by side, at a fixed cost for
#: each. A small program compiles sooner in fewer.
_OPERATIONS_A_MODULE = 600


def has_older_emitters() -> bool:
    """Return whether XLA still has the emitters that vectorise a reduction with many results.

    They also compile three times as fast as the newer emitters, which are better at operations on
    bits.
    """
    return jax.default_backend() == "cpu" and jaxlib.version.__version_info__ < (0, 11)


def compiler_options(operations: int, elementwise: bool) -> dict[str, Any]:
    """Return XLA's options for a program of so many operations, and no sums if `elementwise`."""
    if jax.default_backend() != "cpu":
        return {}
    modules = {"xla_cpu_parallel_codegen_split_count": 1 + operations // _OPERATIONS_A_MODULE}
    is_older = has_older_emitters() and not elementwise
    return _CPU_OPTIONS | modules | ({"xla_cpu_use_fusion_emitters": False} if is_older else {})


def compiled(lowered: jax.stages.Lowered, options: dict[str, Any]) -> jax.stages.Compiled:
    """Compile with these options, or without any in a release of XLA that has dropped one."""
    try:
        return lowered.compile(options)
    except jax.errors.JaxRuntimeError:
        return lowered.compile()
