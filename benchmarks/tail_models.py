"""Five models whose tails are known to several digits, however small they are."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import numpyro.distributions as dist
from scipy import integrate, interpolate, optimize, stats

import malliax as mx
from benchmarks.race_models import ENTRANTS, total


class TailModel(NamedTuple):
    """A model with the parameter "theta", and P(F > u) as a function of (theta, u)."""

    model: mx.Model
    theta: float
    tail: Callable[[float, float], float]

    def level(self, chance: float, theta: float | None = None) -> float:
        def gap(u: float) -> float:
            return np.log(max(self.tail(theta or self.theta, u), 1e-300) / chance)

        high = 1.0
        while gap(high) > 0:
            high *= 1.5
        return optimize.brentq(gap, high / 1.5, high)

    def slope(self, exact: Callable[[float], float]) -> float:
        """The step is wide, since an FFT rounds a tail of 1e-9 in its sixth digit."""
        near, far = (
            (exact(self.theta + step) - exact(self.theta - step)) / (2 * step)
            for step in (0.005, 0.01)
        )
        return (4 * near - far) / 3

    def shortfall(self, p: float, theta: float) -> float:
        start = self.level(1 - p, theta)
        u = np.geomspace(start, self.level(1e-11), 401)
        tails = np.array([self.tail(theta, x) for x in u])
        return start + integrate.simpson(u * tails, x=np.log(u)) / (1 - p)


def _ruin(premium: float, reserve: float) -> float:
    """By the time 30, for unit exponential claims at the rate 1. The backlog has this law too."""
    load, horizon = 1 / premium, 30 * premium
    root, angles = np.sqrt(load), np.pi * (np.arange(2048) + 0.5) / 2048
    cosines, phase = np.cos(angles), reserve * root * np.sin(angles)
    sizes = np.exp((2 * root * cosines - 1 - load) * horizon + reserve * (root * cosines - 1))
    later = sizes * (np.cos(phase) - np.cos(phase + 2 * angles)) / (1 + load - 2 * root * cosines)
    return float(load * (np.exp((load - 1) * reserve) - later.mean()))


def _compound(law: Callable[[float], Any], count: float, step: float) -> Callable[..., float]:
    """By the FFT of the terms rounded to a lattice."""
    places = np.arange(1 << 22)

    @functools.cache
    def table(theta: float) -> Any:
        edges, damping = step * (places + 0.5), np.exp(-10 * places / len(places))
        masses = -np.diff(law(theta).sf(edges), prepend=1.0)
        sums = np.fft.irfft(np.exp(count * (np.fft.rfft(masses * damping) - 1))) / damping
        kept = np.unique(np.geomspace(1, len(places) // 2, 4000).astype(int))
        tails = np.cumsum(sums[::-1][len(places) // 2 - 1 :])[::-1]
        # Beyond the half that is kept, the sum is one large term plus an ordinary rest.
        beyond = count * law(theta).sf(edges[len(places) // 2] - count * law(theta).mean())
        return interpolate.CubicSpline(edges[kept - 1], tails[kept] + beyond, extrapolate=False)

    return lambda theta, u: float(np.nan_to_num(table(theta)(u)))


TAIL_MODELS = {
    "Shot noise": TailModel(*ENTRANTS["Shot noise"][:2], lambda a, u: stats.gamma.sf(u, 1 / a)),
    "Ruin": TailModel(*ENTRANTS["Ruin"][:2], _ruin),
    "Backlog": TailModel(*ENTRANTS["Backlog"][:2], _ruin),
    "Lognormal sum": TailModel(
        *ENTRANTS["Lognormal losses"][:2], _compound(stats.lognorm, 20, 0.002)
    ),
    "Pareto sum": TailModel(
        mx.Model(lambda params: mx.Poisson(10.0, 1.0, dist.Pareto(1.0, params["theta"])), total),
        3.0,
        _compound(stats.pareto, 10, 0.01),
    ),
}
