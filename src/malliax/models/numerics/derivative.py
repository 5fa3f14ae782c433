"""The derivative of an exact result, up to and at the edge of its parameter's range.

Second-order differences at three steps, each half the last, give two Richardson extrapolations,
whose gap estimates the error. SciPy's `differentiate` needs to be told on which side it may step,
whereas here that shows only when a system refuses a value.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from malliax._core.types import Floats
from malliax._core.warnings import AccuracyWarning, warn, withheld_warnings
from malliax.models.numerics.accuracy import check_accuracy


class DerivativeTuning(NamedTuple):
    """The steps of the differences, and the error at which they stop shrinking."""

    #: The relative error that is warned of. Results good to 1e-6 leave about this.
    tolerance: float = 1e-3
    #: The steps go on shrinking until the error is this many times smaller, as it is an estimate.
    margin: float = 4.0
    #: The widest step, as a share of the parameter. Its extrapolation errs as the fourth power.
    widest: float = 0.02
    #: After this many halvings a step nears the rounding of the parameter itself.
    most_halvings: int = 36
    #: Below this error the differences are converging, so steps halve, and a rise in it is noise.
    converging: float = 0.03


TUNING = DerivativeTuning()
# Rules whose error falls as the step squared: central, forward and backward.
_RULES = ({-1: -0.5, 1: 0.5}, {0: -1.5, 1: 2.0, 2: -0.5}, {0: 1.5, -1: -2.0, -2: 0.5})
_ROUGH = "the result has a kink or a jump at this value, or changes by less than its own error"


def derivative(function: Callable[[float], ArrayLike], x: float, scale: float) -> Floats:
    """Return the derivative of `function` at x, to 0.1% of its largest entry.

    The steps start at a share of `scale`, and shrink until the function is nearly linear within
    them. Where the function raises a `ValueError` or is not finite, one-sided differences are used.

    Raises:
        ValueError: The function is not finite at x, or is refused on both sides of x.
    """
    centre = np.asarray(function(x), float)
    caught: dict[float, list[Warning]] = {}
    if not np.isfinite(centre).all():
        raise ValueError(f"result must be finite to have a derivative; got {centre}.")

    @functools.cache
    def change(offset: float) -> Floats | None:
        """Return f(x + offset) − f(x), or None where the function is refused or not finite."""
        # A warning from a point that is not used in the end would be a false alarm.
        with withheld_warnings() as caught[offset], np.errstate(all="ignore"):
            try:
                found = np.asarray(function(x + offset), float) - centre if offset else 0 * centre
            except ValueError:
                return None
        return found if np.isfinite(found).all() else None

    def attempt(step: float) -> tuple[float, Floats, list[float]] | None:
        """Return the relative error, the derivative and the offsets of the first usable rule."""
        for rule in _RULES:
            offsets = [k * step / 2**halvings for halvings in range(3) for k in rule]
            if any(change(offset) is None for offset in offsets):
                continue
            changes = np.reshape([change(y) for y in offsets], (3, len(rule), *centre.shape))
            slopes = [
                np.tensordot([*rule.values()], y, 1) * 2**k / step for k, y in enumerate(changes)
            ]
            wide, narrow = ((4 * slopes[k + 1] - slopes[k]) / 3 for k in (0, 1))
            # A derivative of 0 is judged against the size of the function itself.
            size = max(np.abs(narrow).max(), 1e-4 * np.abs(centre).max() / step, 1e-300)
            # Differences also agree when all of them have left a narrow peak behind.
            shrinks = (
                np.abs(changes[2]).max() <= 0.4 * np.abs(changes[0]).max() + 1e-3 * size * step
            )
            return np.abs(narrow - wide).max() / size if shrinks else 1.0, narrow, offsets
        return None

    best, halvings = None, 0
    while halvings < TUNING.most_halvings and not (
        best and best[0] < TUNING.tolerance / TUNING.margin
    ):
        found = attempt(TUNING.widest * scale / 2**halvings)
        # Once the differences have nearly agreed, a far larger error is their noise.
        if found and best and best[0] < TUNING.converging and found[0] > 8 * best[0]:
            break
        best = found if found and (not best or found[0] < best[0]) else best
        halvings += 1 if found and found[0] < TUNING.converging else 2
    if best is None:
        raise ValueError(
            "result is refused on both sides of the parameter, so it has no derivative."
        )
    used = [x for offset in best[2] for x in caught[offset] if isinstance(x, AccuracyWarning)]
    for message in dict.fromkeys(map(str, used)):
        warn(message, AccuracyWarning)
    check_accuracy("The derivative, relatively,", best[0], TUNING.tolerance, _ROUGH)
    return best[1]
