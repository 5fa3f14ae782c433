"""The settings of JAX under which the library works, whatever the caller's are.

The library broadcasts, promotes types, reuses keys, moves arrays and makes NaNs on purpose, and it
is too slow without compilation. So each entry point sets aside the caller's checks of those things.
Every setting here is local to a thread.
"""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

#: JAX's own defaults. Those of the generator keep a seed's paths the same for every caller.
_STANDARD: dict[Callable[[Any], Any], object] = {
    jax.disable_jit: False,
    jax.numpy_rank_promotion: "allow",
    jax.numpy_dtype_promotion: "standard",
    jax.debug_nans: False,
    jax.debug_infs: False,
    jax.debug_key_reuse: False,
    jax.check_tracer_leaks: False,
    jax.transfer_guard: "allow",
    jax.default_matmul_precision: None,
    jax.default_prng_impl: "threefry2x32",
    jax.threefry_partitionable: True,
}
_NO_MESH = jax.sharding.Mesh(np.empty((), object), ())
_debugging = contextvars.ContextVar("debugging", default=False)


def is_debugging() -> bool:
    """Return whether the library's caller has set `jax_disable_jit`."""
    return _debugging.get() or bool(getattr(jax.config, "jax_disable_jit"))  # noqa: B009


@contextlib.contextmanager
def standard_settings() -> Iterator[None]:
    """Enter JAX's default settings with no mesh, keeping the precision and the default device."""
    with contextlib.ExitStack() as stack:
        stack.callback(_debugging.reset, _debugging.set(is_debugging()))
        for setting, value in _STANDARD.items():
            stack.enter_context(setting(value))
        if not jax.sharding.get_abstract_mesh().empty:
            # JAX refuses under a caller's transformation, whose program does belong on the mesh.
            with contextlib.suppress(ValueError):
                stack.enter_context(jax.set_mesh(_NO_MESH))
        yield


def for_other_threads(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Make `function` keep the present thread's default device and `is_debugging` on any thread."""
    device = getattr(jax.config, "jax_default_device")  # noqa: B009
    debugging = is_debugging()

    @functools.wraps(function)
    def wrapped(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        with jax.default_device(device), jax.disable_jit(debugging), standard_settings():
            return function(*args, **kwargs)

    return wrapped


def outside_trace(function: Callable[[], Result]) -> Result:
    """Call `function` on a new thread, where the caller's transformations do not reach."""
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(for_other_threads(function)).result()
