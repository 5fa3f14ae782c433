"""The derivative of an exact result, up to and at the edge of its parameter's range."""

import functools
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from malliax._types import Array, Floats
from malliax._warnings import AccuracyWarning, warn
from malliax.numerics.accuracy import check_accuracy

_TOLERANCE, _MARGIN = 1e-3, 4.0
_WIDEST, _MOST_HALVINGS = 0.02, 36
# Rules whose error falls as the step squared: central, forward and backward.
_RULES = ({-1: -0.5, 1: 0.5}, {0: -1.5, 1: 2.0, 2: -0.5}, {0: 1.5, -1: -2.0, -2: 0.5})
_ROUGH = "the result has a kink or a jump at this value, or changes by less than its own error"


def derivative(function: Callable[[float], Array], x: float, scale: float) -> Floats:
    """Extrapolated differences, to 0.1% of the largest entry.

    The steps start at a share of `scale`, and shrink until the function is nearly straight within
    them. Where it refuses a point, they go to the other side.
    """
    centre = np.asarray(function(x), float)
    doubts: dict[float, Any] = {}
    if not np.isfinite(centre).all():
        raise ValueError(f"result must be finite to have a derivative; got {centre}.")

    @functools.cache
    def change(offset: float) -> Floats | None:
        # A warning from a point that is not used in the end would be a false alarm.
        with warnings.catch_warnings(record=True) as doubts[offset]:
            warnings.simplefilter("always", AccuracyWarning)
            try:
                found = np.asarray(function(x + offset), float) - centre if offset else 0 * centre
            except ValueError:
                return None
        return found if np.isfinite(found).all() else None

    def attempt(step: float) -> tuple[float, Floats, list[float]] | None:
        """The relative error, the derivative, and the offsets behind them."""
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
    while halvings < _MOST_HALVINGS and not (best and best[0] < _TOLERANCE / _MARGIN):
        found = attempt(_WIDEST * scale / 2**halvings)
        # Once the differences have nearly agreed, a far larger error is their noise.
        if found and best and best[0] < 0.03 and found[0] > 8 * best[0]:
            break
        best = found if found and (not best or found[0] < best[0]) else best
        halvings += 1 if found and found[0] < 0.03 else 2
    if best is None:
        raise ValueError(
            "result is refused on both sides of the parameter, so it has no derivative."
        )
    for message in {
        str(doubt.message)
        for offset in best[2]
        for doubt in doubts[offset]
        if doubt.category is AccuracyWarning
    }:
        warn(message, AccuracyWarning)
    check_accuracy("The derivative, relatively,", best[0], _TOLERANCE, _ROUGH)
    return best[1]
