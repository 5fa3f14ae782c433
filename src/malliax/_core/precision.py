"""Float64 arithmetic that leaves JAX's global setting alone.

Each entry point runs `in_float64`, whatever the caller's precision. A user's 32-bit numbers are
widened to their shortest decimals, so that data and thresholds that were equal in float32 stay
equal.
"""

import functools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from malliax._core.settings import standard_settings

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_POWERS_OF_TEN = np.array([float(10**k) for k in range(56)])


def in_float64(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Run `function` with 64-bit types on, under `standard_settings`, in this thread alone."""

    @functools.wraps(function)
    def wrapped(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        with jax.enable_x64(True), standard_settings():
            return function(*args, **kwargs)

    return wrapped


def is_globally_float64() -> bool:
    """Return whether 64-bit types are on for every thread, including those of XLA's callbacks."""
    # The setting that a new thread sees is the global one.
    with ThreadPoolExecutor(1) as pool:
        return bool(pool.submit(jnp.result_type, float).result() == np.float64)


def to_float64(tree: Any) -> Any:
    """Return the tree with every leaf as a float64 JAX array."""
    return jax.tree.map(lambda leaf: jnp.asarray(leaf).astype(jnp.float64), tree)


def is_narrow(array: Any) -> bool:
    """Return whether an array holds unsigned integers, or floats or integers of under 64 bits."""
    dtype = getattr(array, "dtype", None)
    if not isinstance(dtype, np.dtype) or not isinstance(array, jax.Array | np.ndarray | np.number):
        return False
    is_real = jnp.issubdtype(dtype, jnp.floating) or jnp.issubdtype(dtype, jnp.integer)
    return dtype.kind == "u" or (is_real and dtype.itemsize < 8)


def widen(tree: Any) -> Any:
    """Return the tree with its narrow leaves as float64 or int64, in NumPy unless they are traced.

    A narrow integer would wrap round in the user's arithmetic. Booleans stay as they are.
    """

    def wide(leaf: Any) -> Any:
        if isinstance(leaf, jax.core.Tracer):
            return leaf.astype(float if is_floating(leaf) else int)
        array = np.asarray(leaf)
        if is_floating(array):
            return shortest_decimal(array)[()]
        return array.astype(np.int64 if int(array.max(initial=0)) < 2**63 else np.float64)[()]

    return jax.tree.map(lambda leaf: wide(leaf) if is_narrow(leaf) else leaf, tree)


@np.errstate(all="ignore")
def shortest_decimal(narrow: Any) -> Any:
    """Return narrow floats as the float64 values of the shortest decimals that round to them.

    The float32 nearest to 0.1 then equals 0.1, as it does in JAX's own 32-bit arithmetic. A short
    binary fraction, such as 1023/1024, is kept. Beyond 1e-17 and 1e27 the last bit may be off.
    """
    xp: Any = jnp if isinstance(narrow, jax.core.Tracer) else np
    exact = narrow.astype(np.float64)
    sure_digits = jnp.finfo(narrow.dtype).precision
    exponent = xp.floor(xp.log10(xp.abs(exact)))
    places = xp.where(xp.isfinite(exponent), sure_digits - 1 - exponent, 0).astype(np.int32)
    is_binary = exact.view(np.int64) % 2**41 == 0
    found = exact
    # A decimal with no more than the sure digits is found by rounding to those.
    for extra in (3, 2, 1, 0):
        power = xp.take(_POWERS_OF_TEN, xp.abs(places + extra), mode="clip")
        decimal = xp.where(
            places + extra > 0, xp.round(exact * power) / power, xp.round(exact / power) * power
        )
        fits = decimal.astype(narrow.dtype) == narrow
        found = xp.where(fits & ~is_binary if extra else fits, decimal, found)
    return found


@np.errstate(all="ignore")
def as_first_written(wide: Any) -> Any:
    """Return a NumPy array in which each float64 that was once a float32 is its shortest decimal.

    `float(column.max())` must stay tied with its float32 column. Such a number is recognised by
    having 17 to 24 significant bits, as only one in 10⁹ of other floats has. Whole numbers are
    kept, and so are shorter fractions, which may be exact readings of an analogue-to-digital
    converter.
    """
    if wide.dtype != np.float64:
        return wide
    narrow = wide.astype(np.float32)
    was_narrow = (narrow == wide) & (wide.view(np.int64) % 2**37 != 0) & (wide % 1 != 0)
    return np.where(was_narrow, shortest_decimal(narrow), wide) if was_narrow.any() else wide


def is_floating(array: Any) -> bool:
    return bool(jnp.issubdtype(jnp.result_type(array), jnp.floating))


def to_host(tree: Any) -> Any:
    """Return concrete leaves as NumPy values, which stay float64 in the caller's arithmetic."""
    return jax.tree.map(
        lambda leaf: leaf if isinstance(leaf, jax.core.Tracer) else np.asarray(leaf)[()], tree
    )
