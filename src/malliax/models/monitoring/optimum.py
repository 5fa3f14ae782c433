"""The best fixed monitoring period (the paper's section 6.2)."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import optimize

from malliax._types import Floats

#: Periods are searched from the system's time scale over this factor, to that scale times it.
REACH = 1e10


@dataclass(frozen=True)
class OptimalPeriod:
    """The `period` with the least `cost` a unit of time.

    It is 0 if monitoring should be continuous, and infinite if it does not pay at all. `cost` is
    then a limit, which no period attains.
    """

    period: float
    cost: float

    def __str__(self) -> str:
        if self.period == 0:
            return f"Monitor continuously: the cost falls to {self.cost:.6g} as the period shrinks."
        if self.period == np.inf:
            return f"Do not monitor: the cost falls to {self.cost:.6g} as the period grows."
        return f"Monitor every {self.period:.6g}, at a cost of {self.cost:.6g} a unit of time."


def _limit(first: float, second: float, third: float) -> float:
    """Aitken's extrapolation, which is exact for a cost that settles as a power of the period."""
    earlier, later = first - second, second - third
    return third - later**2 / (earlier - later) if 0 < later < 0.99 * earlier else third


def minimise(cost: Callable[[Floats], Floats], scale: float) -> OptimalPeriod:
    """A global search on a grid, since the cost need not be convex, and then a local one."""
    logs = np.linspace(-np.log(REACH), np.log(REACH), 801)
    costs = cost(scale * np.exp(logs))
    best = int(np.argmin(costs))
    noise = 1e-9 * costs[best] + 1e-12 * costs[len(costs) // 2]
    for period, end in ((np.inf, costs[[-81, -41, -1]]), (0.0, costs[[80, 40, 0]])):
        if end[-1] <= costs[best] + noise:
            limit = _limit(*end)
            return OptimalPeriod(period, float(limit) if limit > noise else 0.0)
    found = optimize.minimize_scalar(
        lambda log: cost(scale * np.exp([log]))[0],
        bounds=logs[[best - 1, best + 1]],
        options={"xatol": 1e-10},
    )
    return OptimalPeriod(float(scale * np.exp(found.x)), float(found.fun))
