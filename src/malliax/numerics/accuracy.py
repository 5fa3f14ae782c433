"""Refining a computation until it settles, and saying so if it does not."""

from collections.abc import Callable, Iterable

import numpy as np

from malliax._types import Array, Floats
from malliax._warnings import AccuracyWarning, warn


def check_accuracy(what: str, error: float, tolerance: float) -> None:
    if not error <= tolerance:
        warn(
            f"{what} has an error of about {error:.1g}, above its stated {tolerance:.1g}. A jump, "
            "a kink or a very heavy tail is the usual cause; check the value by simulation.",
            AccuracyWarning,
        )


def refine(
    what: str,
    compute: Callable[[int], Array],
    sizes: Iterable[int],
    tolerance: float,
    margin: float = 1.0,
) -> Array:
    """`compute` at growing sizes, until two in a row agree to `tolerance` / `margin`."""
    previous, error = None, np.inf
    for size in sizes:
        current = compute(size)
        if previous is not None:
            error = np.abs(current - previous).max()
        if error <= tolerance / margin:
            break
        previous = current
    check_accuracy(what, error, tolerance)
    return current


def derivative(function: Callable[[float], Array], x: float) -> Floats:
    """Central differences with Richardson's extrapolation, to 0.1% of the largest entry."""
    steps = 0.02 * (abs(x) or 1.0) / np.array([1, 2, 4])
    ends = [(np.asarray(function(x + h), float), np.asarray(function(x - h), float)) for h in steps]
    wide, middle, narrow = (
        (up - down) / (2 * h) for (up, down), h in zip(ends, steps, strict=True)
    )
    coarse, fine = (4 * middle - wide) / 3, (4 * narrow - middle) / 3
    # A derivative of 0 is judged against the size of the function itself.
    scale = max(np.abs(fine).max(), 1e-4 * np.abs(ends[0]).max() / steps[0])
    check_accuracy("The derivative", np.abs(fine - coarse).max(), 1e-3 * scale)
    return fine + (fine - coarse) / 15
