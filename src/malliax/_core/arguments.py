"""Checks of a user's arguments, with errors that name the argument and the remedy.

Each check takes the argument's `name` and its value, and returns the value in the form that the
library uses. A traced number passes, since its value cannot be read.

`read_numbers` is the one reader of numbers from lists, arrays, columns and frames of any library.
NumPy would drop a mask, and read a duration or a date as a count of some hidden unit, so each of
those is refused by name. A frame is known by its `columns`, and no library of frames is imported.
"""

import datetime
import inspect
import numbers
from collections.abc import Callable, Iterable
from typing import Any, cast

import jax
import numpy as np
from numpy.typing import NDArray

from malliax._core.precision import as_first_written, is_narrow, widen
from malliax._core.types import Array, Floats

_DURATIONS = (
    "durations, which have no unit of their own. Choose one, as in "
    "x / np.timedelta64(1, 's') for seconds"
)
_DATES = (
    "dates or times, which have no origin or unit of their own. Choose both, as in "
    "(x - start) / np.timedelta64(1, 'D') for days"
)
_TEXT = "text or categories, such as {!r}. Convert them to numbers, or map each to one"


def read_numbers(name: str, data: Any) -> NDArray[Any]:
    """Return `data` as booleans, int64 or float64, with NaN for an entry that is missing.

    A frame gives a matrix with the frame's rows and columns. `name` is the argument that errors
    blame.
    """
    if labels := _column_labels(data):
        if len(set(labels)) < len(labels):
            raise ValueError(f"{name} has two columns of one name: rename or drop one.")
        return np.stack([read_numbers(f"{name}[{x!r}]", data[x]) for x in labels], axis=-1)
    if _holds(data, _is_masked):
        raise ValueError(
            f"{name} has masked entries. Drop them with .compressed(), or replace them with "
            ".filled(value)."
        )
    try:
        # NumPy would give a float32 among Python's floats all its binary digits.
        array = np.asarray(widen(data) if _holds(data, is_narrow) else data)
    except ValueError:
        array = np.asarray(data, object)  # Its rows have unequal lengths.
    if (array := np.asarray(widen(array))).dtype.kind in "bif":
        return as_first_written(array)
    if data is not None:
        entries = [_entry(name, x) for x in array.flat]
        if None not in entries:
            return as_first_written(np.array(entries, float).reshape(array.shape))
    raise TypeError(f"{name} must be a real number or an array of them; got {data!r}.")


def holds_numbers(data: Any) -> bool:
    """Return whether `data` is a number, a frame, or an array or a column with a number in it."""
    if isinstance(data, numbers.Number) or _column_labels(data) or is_missing(data):
        return data is not None
    kind = getattr(getattr(data, "dtype", None), "kind", "O")
    if kind != "O" or not hasattr(data, "__array__") or isinstance(data, type):
        return kind in "biufc"
    return any(isinstance(x, numbers.Number) for x in np.asarray(data).astype(object).flat)


def is_missing(entry: Any) -> bool:
    """Return whether the entry is None, or the missing value of pandas or of a masked array."""
    return entry is None or entry is np.ma.masked or type(entry).__name__ == "NAType"


def what_it_holds(entry: Any) -> str | None:
    """Describe text, a date or a duration for an error message, with a remedy. Else return None."""
    if isinstance(entry, datetime.timedelta | np.timedelta64):
        return _DURATIONS
    if isinstance(entry, datetime.date | datetime.time | np.datetime64):
        return _DATES
    return _TEXT.format(str(entry)) if isinstance(entry, str | bytes) else None


def _entry(name: str, entry: Any) -> float | None:
    if found := what_it_holds(entry):
        raise TypeError(f"{name} must be a real number or an array of them, but holds {found}.")
    if is_missing(entry):
        return np.nan
    is_real = isinstance(entry, numbers.Real | np.bool_) or (
        isinstance(entry, numbers.Number) and not isinstance(entry, numbers.Complex)
    )
    return float(widen(entry)) if is_real else None


def _column_labels(data: Any) -> list[Any]:
    if isinstance(data, np.ndarray):
        return list(data.dtype.names or ())
    # A Series would answer to the name of one of its entries, so its class is asked.
    kind = type(data)
    if hasattr(kind, "column_names"):
        return list(data.column_names)
    return list(data.columns) if hasattr(kind, "columns") and hasattr(kind, "shape") else []


def _holds(data: Any, test: Callable[[Any], bool]) -> bool:
    """Return whether `data`, or any item in a nest of lists and tuples, passes the test."""
    if isinstance(data, list | tuple):
        return any(_holds(x, test) for x in data if type(x) not in (int, float))
    return test(data)


def _is_masked(data: Any) -> bool:
    return isinstance(data, np.ma.MaskedArray) and bool(np.ma.is_masked(data))


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def data_array(name: str, value: Any, *, allow_infinite: bool = False) -> Array:
    """Return `value` as booleans, integers or floats, with none missing. A tracer passes."""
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
    """Return a concrete `value` as float64, without passing through JAX's default precision."""
    return np.array(data_array(name, value, allow_infinite=allow_infinite), np.float64)


def number(name: str, value: Any) -> Array:
    """Return one finite number. A traced value passes: it was checked while it was concrete."""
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
    """Return an integer of at least `least`. A whole float such as 1e6 is accepted."""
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
    """Return `value` if it can be called with these positional `arguments` and these `keywords`.

    The arguments are given by their names, which the error message shows before the `remedy`.
    """
    try:
        inspect.signature(value).bind(*arguments, **dict.fromkeys(keywords))
    except ValueError:
        pass  # Some built-in functions have no signature to check.
    except TypeError:
        wanted = f"{name} must be a function of ({', '.join(arguments)}){remedy}"
        raise TypeError(f"{wanted}; got {value!r}.") from None
    return value
