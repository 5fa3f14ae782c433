"""The trust region, and the width of the secants within it.

Steps are measured in units of each parameter's own size. A parameter keeps its sign unless its
bounds have both signs, or it has shrunk almost to 0, since a model with a negative speed may run
and yet mean nothing.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from malliax._core.types import Bools, Floats


class RegionTuning(NamedTuple):
    #: The first and the largest radius.
    radius: tuple[float, float] = (0.25, 4.0)
    #: The first and the largest half-width of a secant.
    width: tuple[float, float] = (0.05, 0.2)
    #: One step leaves a parameter that keeps its sign at least this share of its size.
    shrinkage: float = 0.25
    #: Below the first share of its typical size, a parameter may cross 0. Its size is then at least
    #: the second share.
    near_zero: tuple[float, float] = (1e-3, 0.1)


TUNING = RegionTuning()


@dataclass
class Region:
    """Where the next step may go, and how wide the secants are.

    Attributes:
        bounds: The limits of θ, with shape (2, P).
        typical: The largest size that each component has had, or a stand-in for a start at 0.
        floor: The least size of each component. It is 0 for one that keeps its sign.
        finest: The least half-width of a secant.
    """

    bounds: Floats
    typical: Floats
    floor: Floats
    finest: float
    radius: float = TUNING.radius[0]
    width: float = TUNING.width[0]
    #: Secants that have had to narrow do not widen again.
    widest: float = TUNING.width[1]

    @classmethod
    def around(cls, theta: Floats, bounds: Floats, finest: float) -> "Region":
        """Return the first region."""
        span = np.ptp(bounds, axis=0)
        stand_in = np.where(np.isfinite(span), span / 2, np.abs(theta).max() or 1.0)
        typical = np.where(theta == 0, stand_in, np.abs(theta))
        is_signed = np.where(theta > 0, -bounds[0], bounds[1])
        is_signed = (theta == 0) | ((is_signed > 0) & np.isfinite(is_signed))
        floor = np.where(theta == 0, 1.0, TUNING.near_zero[1]) * typical * is_signed
        return cls(bounds, typical, floor, min(finest, TUNING.width[0]))

    def scale(self, theta: Floats) -> Floats:
        """Return the size of each component at `theta`."""
        self.typical = np.maximum(self.typical, np.abs(theta))
        self.free(np.abs(theta) < TUNING.near_zero[0] * self.typical)
        return np.minimum(np.maximum(np.abs(theta), self.floor), np.ptp(self.bounds, axis=0))

    def free(self, chosen: Bools) -> bool:
        """Let the `chosen` components cross 0 if their bounds do, and say whether that is new."""
        chosen = chosen & (self.floor == 0) & (self.bounds[0] <= 0) & (self.bounds[1] >= 0)
        self.floor = np.where(chosen, TUNING.near_zero[1] * self.typical, self.floor)
        return bool(chosen.any())

    def settle(self, theta: Floats, is_clear: Bools) -> None:
        """Measure by their own sizes the components that are known to lie clear of 0."""
        self.floor = np.where(is_clear, np.minimum(self.floor, np.abs(theta)), self.floor)

    def box(self, theta: Floats) -> Floats:
        """Return the lowest and the highest value of each component after one step."""
        box = theta + self.radius * np.outer([-1, 1], self.scale(theta))
        is_too_small = (self.floor == 0) & (box / np.where(theta, theta, 1) < TUNING.shrinkage)
        return np.clip(np.where(is_too_small, TUNING.shrinkage * theta, box), *self.bounds)

    def secant_steps(self, theta: Floats) -> Floats:
        """Return the half-width of a secant in each component."""
        return np.minimum(self.width * self.scale(theta), np.ptp(self.bounds, axis=0) / 2)

    def within_secants(self, theta: Floats, change: Floats) -> Floats:
        """Return `theta` + `change`, but no further off than a secant is long, and in bounds."""
        reach = 2 * self.secant_steps(theta)
        return np.clip(theta + np.clip(change, -reach, reach), *self.bounds)

    def resize(self, radius: float) -> None:
        """Set the radius as nearly as may be, and keep the secants from reaching far beyond it."""
        self.radius = float(np.clip(radius, 2 * self.finest, TUNING.radius[1]))
        self.width = float(np.clip(2 * self.radius, self.finest, self.width))

    def coarsen(self, limit: float) -> bool:
        """Triple the least half-width, unless that would pass `limit`, and say whether it did."""
        if is_allowed := 3 * self.finest <= limit:
            self.finest = self.width = self.widest = 3 * self.finest
            self.radius = 2 * self.width
        return is_allowed

    def rescale_secants(self, factor: float) -> bool:
        """Multiply the width of the secants as nearly as may be, and return whether it changed."""
        old = self.width
        self.width = float(np.clip(factor * old, self.finest, self.widest))
        self.widest = min(self.widest, self.width) if factor < 1 else self.widest
        self.radius = max(self.radius, 2 * self.width)
        return self.width != old
