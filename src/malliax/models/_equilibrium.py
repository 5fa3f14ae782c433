"""Equilibrium for a shot noise, reached by starting so early that older pulses have faded.

Ages are measured as decay · age, which is the argument of a pulse's shape. A model's *memory* is
the age at which its path starts.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from malliax._core.precision import in_float64
from malliax._core.requirements import require
from malliax._core.types import Array, Floats, Numeric
from malliax.models._system import check_length
from malliax.models.numerics.scalar_law import ScalarLaw


class EquilibriumTuning(NamedTuple):
    #: The age at which an exponential pulse is below rounding error.
    memory: float = 40.0
    #: The share of its area that any other pulse may have left, at the slowest decay.
    area_left: float = 1e-6
    #: A model serves decays down to this share of the system's, which leaves an optimiser room.
    slowest: float = 1 / 3
    #: A longer memory would make paths of too many events.
    longest_memory: float = 1e4
    #: The ages at which a shape is read, which go on far enough to see a slow tail.
    ages: Floats = np.geomspace(1e-3, 1e15, 8192)


TUNING = EquilibriumTuning()


@in_float64
def _heights(shape: Callable[[Array], Array]) -> Floats:
    """Return the shape's values at `TUNING.ages`.

    A formula may give NaN by overflow where the pulse has long faded, and that counts as 0.
    """
    heights = np.asarray(jax.vmap(shape)(TUNING.ages), float)
    return np.where(np.isnan(heights) & (TUNING.ages > 100 * TUNING.longest_memory), 0.0, heights)


def memory_of(shape: Callable[[Array], Array] | None) -> float:
    """Return the age beyond which a model leaves pulses out. A shape of None is exponential."""
    if shape is None:
        return TUNING.memory
    areas = np.abs(_heights(shape)) * TUNING.ages * (TUNING.ages < 100 * TUNING.longest_memory)
    left = np.cumsum(areas[::-1])[::-1] / areas.sum()
    memory = TUNING.ages[np.argmax(left < TUNING.area_left)] / TUNING.slowest
    if not left[-1] < TUNING.area_left or memory > TUNING.longest_memory:
        raise ValueError(
            "shape fades too slowly, or is not finite, for equilibrium: give a horizon."
        )
    return float(memory)


@np.errstate(all="ignore")
def old_pulses(shape: Callable[[Array], Array], pulses: ScalarLaw, levels: Floats) -> Floats:
    """Return ∫ E[min(1, |pulse| / level)] over the ages beyond the memory, for each level.

    Times λ / α, it is about the relative change that those pulses make to F near that level. If the
    shape changes sign, F has no finer detail near 0, so a level counts as at least a typical pulse.
    """
    heights = _heights(shape)
    is_old = TUNING.ages > memory_of(shape)
    least = pulses.typical * np.abs(heights).max() * (heights.min() < 0 < heights.max())
    is_old &= heights != 0
    caps = np.divide.outer(np.maximum(np.abs(levels), least), np.abs(heights[is_old]))
    caps = np.clip(caps, 1e-300, 1e300)
    return (pulses.limited_mean(caps) / caps) @ np.gradient(TUNING.ages)[is_old]


def check_equilibrium(ratio: Numeric, rate: float, length: float) -> None:
    """Refuse a model that cannot reach equilibrium, or whose paths have too many events.

    `ratio` is the decay in `params` over the system's own, for which the path's `length` was
    chosen.
    """
    require(
        ratio,
        lambda: ratio >= TUNING.slowest,
        "params['decay'] is below a third of the system's, so its model is too short to reach "
        "equilibrium. Build the system with the smaller decay.",
    )
    check_length(rate, length, "So many pulses overlap at equilibrium: lower rate or raise decay")
