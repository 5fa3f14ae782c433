"""Refining a computation until it settles, and saying so if it does not."""

from collections.abc import Callable, Iterable

import numpy as np

from malliax._core.types import Floats
from malliax._core.warnings import AccuracyWarning, warn

#: The accuracy that the ready-made systems state for most of their exact results.
STATED_ACCURACY = 1e-6
#: The error of a quadrature or a series that is warned of. One result rests on several of them.
QUADRATURE_ACCURACY = STATED_ACCURACY / 10


def check_accuracy(what: str, error: float | Floats, tolerance: float, cause: str) -> None:
    """Warn that `what` has missed its `tolerance`, unless the `error` is known to be within it."""
    if not error <= tolerance:
        warn(
            f"{what} has an error of about {error:.1g}, above its stated {tolerance:.1g}: {cause}. "
            "Check the value by simulation.",
            AccuracyWarning,
        )


def refine(
    what: str,
    compute: Callable[[int], Floats | float],
    sizes: Iterable[int],
    tolerance: float,
    cause: str | Callable[[Floats], str],
    margin: float = 1.0,
    costly: float = np.inf,
) -> Floats:
    """`compute` at growing sizes, until two in a row agree to `tolerance` / `margin`.

    From the size `costly` on the margin is given up.

    Agreement shows the accuracy only if the first size already sees every feature, which the
    caller must ensure. `cause` says why they might not agree, perhaps from their last differences.
    """
    previous = None
    changes = np.array(np.inf)
    for size in sizes:
        current = np.asarray(compute(size))
        if previous is not None:
            changes = np.abs(current - previous)
        if changes.max() <= tolerance / (margin if size < costly else 1.0):
            break
        previous = current
    if not changes.max() <= tolerance:
        check_accuracy(what, changes.max(), tolerance, cause(changes) if callable(cause) else cause)
    return current
