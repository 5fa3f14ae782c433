"""Float64 arithmetic that leaves JAX's global setting alone."""

import functools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from malliax._settings import standard_settings

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def in_float64(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Run `function` with 64-bit types on, under `standard_settings`, in this thread alone."""

    @functools.wraps(function)
    def wrapped(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        with jax.enable_x64(True), standard_settings():
            return function(*args, **kwargs)

    return wrapped


def is_globally_float64() -> bool:
    """Whether 64-bit types are on for every thread, such as those on which XLA runs callbacks."""
    # The setting that a new thread sees is the global one.
    with ThreadPoolExecutor(1) as pool:
        return bool(pool.submit(jnp.result_type, float).result() == np.float64)


def to_float64(tree: Any) -> Any:
    """Every leaf as a float64 JAX array."""
    return jax.tree.map(lambda leaf: jnp.asarray(leaf).astype(jnp.float64), tree)


def widen(tree: Any) -> Any:
    """Floating-point leaves as float64 JAX arrays; integers and booleans keep their kind."""
    return jax.tree.map(lambda leaf: to_float64(leaf) if is_floating(leaf) else leaf, tree)


def is_floating(array: Any) -> bool:
    return bool(jnp.issubdtype(jnp.result_type(array), jnp.floating))


def to_host(tree: Any) -> Any:
    """Concrete leaves as NumPy values, which stay float64 in the caller's later arithmetic."""
    return jax.tree.map(
        lambda leaf: leaf if isinstance(leaf, jax.core.Tracer) else np.asarray(leaf)[()], tree
    )
