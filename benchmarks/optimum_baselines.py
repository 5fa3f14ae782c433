"""The decisions in Numba and SciPy, on common random numbers. Each takes its paths and a seed.

Random numbers that no parameter changes are drawn once. Differences in all parameters are taken in
one pass, with steps that were tuned to each problem. None of these gives an error bar.
"""

import math
from typing import Any

import numba
import numpy as np
from scipy import optimize

from benchmarks.optimum_data import (
    GENE_MEANS,
    GENE_TIMES,
    GENE_VARIANCES,
    HOURLY_ARRIVALS,
    STORE_COSTS,
)
from benchmarks.race_baselines import uniform

_compiled = numba.njit(fastmath=True)


@_compiled
def _demands(paths: int, state: Any, rate: float, stores: int) -> Any:
    totals = np.zeros((paths, stores))
    for path in range(paths):
        for store in range(stores):
            state, left = uniform(state)
            while left > math.exp(-rate):
                state, size = uniform(state)
                state, u = uniform(state)
                totals[path, store] -= math.log(size)
                left *= u
    return totals


def newsvendor(paths: int, seed: int) -> Any:
    demands = _demands(paths, np.uint64(seed), 10.0, 1)
    return optimize.minimize_scalar(
        lambda x: np.maximum(x - demands, 9 * (demands - x)).mean(), (8.0, 9.0), tol=1e-3
    ).x


@_compiled
def _ruin(premium: float, paths: int, seed: Any) -> float:
    ruined = 0
    for path in range(paths):
        state, time, total = seed + np.uint64(path) * np.uint64(0xD1342543DE82EF95), 0.0, 0.0
        while True:
            state, u = uniform(state)
            state, v = uniform(state)
            time, total = time - math.log(u), total - math.log(v)
            if time > 30 or total - premium * time > 8:
                break
        ruined += time <= 30
    return ruined / paths


def premium(paths: int, seed: int) -> Any:
    return optimize.brentq(lambda x: _ruin(x, paths, np.uint64(seed)) - 0.01, 1, 5, xtol=2e-3)


@_compiled
def _retained(limit: float, claims: Any, ends: Any) -> Any:
    totals, start = np.zeros(len(ends)), 0
    for path, end in enumerate(ends):
        for k in range(start, end):
            totals[path] += min(claims[k], limit)
        start = end
    return totals


def retention(paths: int, seed: int) -> Any:
    generator = np.random.default_rng(seed)
    ends = np.cumsum(generator.poisson(20.0, paths))
    claims = generator.lognormal(size=ends[-1])
    return optimize.brentq(
        lambda x: np.quantile(_retained(x, claims, ends), 0.995) - 55, 0.5, 50, xtol=5e-3
    )


@_compiled
def _shortage(stock: Any, demands: Any, width: float) -> tuple[float, Any]:
    """Return the chance of a shortage and its gradient, with a ramp in place of the step."""
    chance, gradient = 0.0, np.zeros(len(stock))
    for row in demands:
        worst, gap = 0, -np.inf
        for store in range(len(stock)):
            if row[store] - stock[store] > gap:
                worst, gap = store, row[store] - stock[store]
        chance += min(max(0.5 + gap / width, 0.0), 1.0)
        gradient[worst] -= (abs(gap) < width / 2) / width
    return chance / len(demands), gradient / len(demands)


def twenty_stores(paths: int, seed: int) -> Any:
    demands = _demands(paths, np.uint64(seed), 4.0, 20)

    def room(x: Any) -> Any:
        return np.log(0.05 / max(_shortage(x, demands, 1.0)[0], 1e-9))

    def slope(x: Any) -> Any:
        chance, gradient = _shortage(x, demands, 1.0)
        return -gradient / max(chance, 1e-9)

    return optimize.minimize(
        lambda x: (x @ STORE_COSTS, STORE_COSTS),
        np.full(20, 10.0),
        jac=True,
        method="SLSQP",
        bounds=[(5, 25)] * 20,
        constraints={"type": "ineq", "fun": room, "jac": slope},
        options={"ftol": 1e-3},
    ).x


@_compiled
def _present(rates: Any, paths: int, state: Any) -> Any:
    """Return the mean sum of the numbers present, for each column of service `rates`.

    All columns share one uniformised chain, whose rate is fixed so that the result is smooth.
    """
    totals, present = np.zeros(rates.shape[1]), np.zeros(rates.shape[1], np.int32)
    for _ in range(paths):
        present[:] = 0
        for hour in range(12):
            arrivals = HOURLY_ARRIVALS[hour]
            state, left = uniform(state)
            while left > math.exp(-arrivals - 10):
                state, u = uniform(state)
                state, v = uniform(state)
                left, pick = left * u, v * (arrivals + 10) - arrivals
                for k in range(len(present)):
                    is_served = (pick < rates[hour, k]) & (present[k] > 0)
                    present[k] += 1 if pick < 0 else -is_served
            totals += present
    return totals / paths


def twelve_shifts(paths: int, seed: int) -> Any:
    def cost(x: Any) -> tuple[float, Any]:
        steps = np.diag(0.1 * x)
        rates = x[:, None] + np.hstack([steps, -steps, np.zeros((12, 1))])
        means = _present(rates, paths, np.uint64(seed))
        return 0.1 * x @ x + means[-1], 0.2 * x + (means[:12] - means[12:24]) / (0.2 * x)

    options = {"gtol": 0.005, "maxls": 3}
    return optimize.minimize(
        cost, np.full(12, 6.0), jac=True, bounds=[(0.1, 9)] * 12, options=options
    ).x


@_compiled
def _moments(rates: Any, paths: int, seed: Any) -> Any:
    """Return two moments of P, by the next reaction method with a stream for each kind."""
    sums, states, gaps = np.zeros((2, len(GENE_TIMES))), np.zeros(4, np.uint64), np.zeros(4)
    for path in range(paths):
        for kind in range(4):
            start = seed + np.uint64(4 * path + kind) * np.uint64(0xD1342543DE82EF95)
            states[kind], u = uniform(start)
            gaps[kind] = -math.log(u)
        time, messengers, proteins, seen = 0.0, 0, 0, 0
        while seen < len(GENE_TIMES):
            each = rates[0], rates[1] * messengers, rates[2] * messengers, 0.5 * proteins
            first, wait = 0, gaps[0] / each[0]
            for kind in range(1, 4):
                if gaps[kind] < wait * each[kind]:
                    first, wait = kind, gaps[kind] / each[kind]
            time += wait
            while seen < len(GENE_TIMES) and GENE_TIMES[seen] < time:
                sums[0, seen] += proteins
                sums[1, seen] += proteins**2
                seen += 1
            for kind in range(4):
                gaps[kind] -= wait * each[kind]
            states[first], u = uniform(states[first])
            gaps[first] = -math.log(u)
            messengers += (first == 0) - (first == 2)
            proteins += (first == 1) - (first == 3)
    return sums / paths


def gene_rates(paths: int, seed: int) -> Any:
    def errors(x: Any) -> Any:
        mean, square = _moments(x, paths, np.uint64(seed))
        return np.append(mean / GENE_MEANS, (square - mean**2) / GENE_VARIANCES) - 1

    start = [1.0, 6.0, 0.5]
    return optimize.least_squares(errors, start, bounds=(0.1, 20), diff_step=0.1, xtol=3e-3).x


#: Each baseline, with the paths of the runs whose spread says how many it needs.
BASELINES = {
    "Newsvendor": (newsvendor, 3000),
    "Premium": (premium, 20_000),
    "Retention": (retention, 20_000),
    "Twenty stores": (twenty_stores, 50_000),
    "Twelve shifts": (twelve_shifts, 5000),
    "Gene rates": (gene_rates, 5000),
}
