"""The one reader of a user's numbers, from lists, arrays, columns and frames of any library.

NumPy would drop a mask, and read a duration or a date as a count of some hidden unit. Here each of
those is refused by name. A frame is known by its `columns`, so no library of frames is imported.
"""

import datetime
import numbers
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from malliax._precision import as_first_written, is_narrow, widen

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

    A frame gives a matrix with a row for each of its own. `name` is the argument that errors blame.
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
    """Whether it is a number, or an array, a column or a frame with a number in it."""
    if isinstance(data, numbers.Number) or _column_labels(data) or is_missing(data):
        return data is not None
    kind = getattr(getattr(data, "dtype", None), "kind", "O")
    if kind != "O" or not hasattr(data, "__array__") or isinstance(data, type):
        return kind in "biufc"
    return any(isinstance(x, numbers.Number) for x in np.asarray(data).astype(object).flat)


def is_missing(entry: Any) -> bool:
    """Whether it is None, or what pandas or a masked array has in place of a number."""
    return entry is None or entry is np.ma.masked or type(entry).__name__ == "NAType"


def what_it_holds(entry: Any) -> str | None:
    """Return, with a remedy, what an entry is if it is text, a date or a duration."""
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
    """Whether an array passes the test, or one in any nest of lists does."""
    if isinstance(data, list | tuple):
        return any(_holds(x, test) for x in data if type(x) not in (int, float))
    return test(data)


def _is_masked(data: Any) -> bool:
    return isinstance(data, np.ma.MaskedArray) and bool(np.ma.is_masked(data))
