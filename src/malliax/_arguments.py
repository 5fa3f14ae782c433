"""Checks of arguments, with errors that name the argument and the remedy."""

import inspect
import numbers
from collections.abc import Iterable
from typing import Any, cast

import jax
import numpy as np

from malliax._data import read_numbers
from malliax._types import Array, Floats


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def data_array(name: str, value: Any, *, allow_infinite: bool = False) -> Array:
    """`value` as booleans, integers or floats, none of them missing. A traced value passes."""
    if is_traced(value):
        return jax.numpy.asarray(value)
    array = read_numbers(name, value)
    if bad := np.count_nonzero(np.isnan(array) if allow_infinite else ~np.isfinite(array)):
        wanted, found = ("a number", "NaN") if allow_infinite else ("finite", "NaN, infinite")
        raise ValueError(
            f"{name} holds {bad:,} {found} or missing entries, and each must be {wanted}: drop or "
            "fill them first."
            if array.ndim
            else f"{name} must be {wanted}; got {value}."
        )
    return array


def real_array(name: str, value: Any, *, allow_infinite: bool = False) -> Floats:
    """A concrete `value` as float64, without passing through JAX's default precision."""
    return np.array(data_array(name, value, allow_infinite=allow_infinite), np.float64)


def number(name: str, value: Any) -> Array:
    """One finite number. A traced value passes: it was checked while it was concrete."""
    checked = value if is_traced(value) else real_array(name, value)
    if np.ndim(checked) != 0:
        raise ValueError(f"{name} must be one number; got an array of shape {np.shape(checked)}.")
    # Callers treat a Python float as the array that it stands for.
    return cast(Array, checked if is_traced(value) else float(checked))


def positive(name: str, value: Any) -> Array:
    checked = number(name, value)
    if not is_traced(checked) and checked <= 0:
        raise ValueError(f"{name} must be positive; got {value}.")
    return checked


def non_negative(name: str, value: Any) -> Array:
    checked = number(name, value)
    if not is_traced(checked) and checked < 0:
        raise ValueError(f"{name} must be zero or positive; got {value}.")
    return checked


def whole_number(name: str, value: Any, *, least: int) -> int:
    """An integer of at least `least`. A float such as 1e6 counts."""
    is_whole = isinstance(value, numbers.Real) and float(value).is_integer()
    if isinstance(value, bool) or not is_whole:
        raise TypeError(f"{name} must be a whole number of at least {least}; got {value!r}.")
    if value < least:
        raise ValueError(f"{name} must be at least {least}; got {value}.")
    return int(value)


def one_of(name: str, value: Any, choices: Any) -> Any:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}.")
    return value


def function(
    name: str, value: Any, *arguments: str, remedy: str = "", keywords: Iterable[str] = ()
) -> Any:
    """Something that can be called with these positional arguments, and these `keywords`."""
    try:
        inspect.signature(value).bind(*arguments, **dict.fromkeys(keywords))
    except ValueError:
        pass  # Some built-in functions have no signature to check.
    except TypeError:
        wanted = f"{name} must be a function of ({', '.join(arguments)}){remedy}"
        raise TypeError(f"{wanted}; got {value!r}.") from None
    return value
