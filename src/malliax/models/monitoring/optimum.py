"""The best fixed monitoring period (the paper's section 6.2)."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import optimize

from malliax._types import Floats
from malliax._warnings import AccuracyWarning, warn

#: Periods are searched this far below the system's shortest time, and above its longest.
REACH = 1e25
# The grid's periods are then 10% apart, which separates the minima of a cost with kinks.
_POINTS_A_DECADE = 24
_AT_BOUNDARY = (
    "The search for the best period ended at its boundary, {period:.3g}, where the cost is still "
    "falling, so it gives no verdict. Check the prices and their units."
)


@dataclass(frozen=True)
class OptimalPeriod:
    """The `period` with the least `cost` a unit of time.

    It is 0 if monitoring should be continuous, and infinite if it does not pay at all. `cost` is
    then a limit, which no period attains. It is NaN if the search ended at its boundary, and `cost`
    is the least that it found.

    Example:
        >>> system = mx.models.MonitoredParticles(1.0, dist.Exponential(1.0), period=1.0)
        >>> print(system.optimal_period(scan=5.0, particle=1.0).period)  # Scans do not pay.
        inf
    """

    period: float
    cost: float

    def __str__(self) -> str:
        if np.isnan(self.period):
            return f"No verdict: the search ended at its boundary, at a cost of {self.cost:.6g}."
        if self.period == 0:
            return f"Monitor continuously: the cost falls to {self.cost:.6g} as the period shrinks."
        if self.period == np.inf:
            return f"Do not monitor: the cost falls to {self.cost:.6g} as the period grows."
        return f"Monitor every {self.period:.6g}, at a cost of {self.cost:.6g} a unit of time."


def minimise(
    cost: Callable[[Floats], Floats], shortest: float, longest: float, limits: tuple[float, float]
) -> OptimalPeriod:
    """A global search on a grid, since the cost need not be convex, and then a local one.

    `limits` are the costs as the period falls to 0 and as it grows without end. A verdict for
    either needs that limit, and not just the end of the grid, to be the least cost.
    """
    periods = np.geomspace(shortest, longest, int(_POINTS_A_DECADE * np.log10(longest / shortest)))
    costs = cost(periods)
    best = int(np.argmin(costs))
    for period, end, limit in ((np.inf, -1, limits[1]), (0.0, 0, limits[0])):
        if limit <= costs[best] * (1 + 1e-11):
            if limit == 0 or costs[end] <= limit * (1 + 1e-6):
                return OptimalPeriod(period, float(limit))
            best = end % len(costs)
    if best in (0, len(costs) - 1):
        warn(_AT_BOUNDARY.format(period=periods[best]), AccuracyWarning)
        return OptimalPeriod(np.nan, float(costs.min()))
    found = optimize.minimize_scalar(
        lambda log: cost(periods[best] * np.exp([log]))[0],
        bounds=np.log(periods[[best - 1, best + 1]] / periods[best]),
        options={"xatol": 1e-10},
    )
    return OptimalPeriod(float(periods[best] * np.exp(found.x)), float(found.fun))
