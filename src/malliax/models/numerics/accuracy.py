"""The accuracy of exact results, and the warning when a computation misses it.

Every routine of this package reports its error estimate to `check_accuracy`, directly or through
`refine`. So an exact result is either as accurate as its docstring says, or comes with a warning.
"""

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
    """Call `compute` at growing sizes until two results in a row agree, and return the last.

    Agreement shows the accuracy only if the first size already resolves every feature, which the
    caller must ensure.

    Args:
        what: The name of the result, for the warning.
        tolerance: The largest absolute difference that passes without a warning.
        cause: Why the results might not agree, or a function of their last differences to say so.
        margin: Refinement goes on until the difference is this many times below `tolerance`.
        costly: The size from which `margin` is given up.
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
