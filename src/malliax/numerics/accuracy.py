"""Refining a computation until it settles, and saying so if it does not."""

import functools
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
    widest = 0.02 * (abs(x) or 1.0)
    value = functools.cache(lambda point: np.asarray(function(point), float))

    def difference(halvings: int) -> Floats:
        step = widest / 2**halvings
        return (value(x + step) - value(x - step)) / (2 * step)

    def extrapolated(halvings: int) -> Floats:
        return (4 * difference(halvings) - difference(halvings - 1)) / 3

    # A derivative of 0 is judged against the size of the function itself.
    scale = max(np.abs(difference(1)).max(), 1e-4 * np.abs(value(x + widest)).max() / widest)
    return refine("The derivative", extrapolated, range(1, 7), 1e-3 * scale, margin=4.0)
