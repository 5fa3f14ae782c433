"""The jump processes in Numba, with central differences of ±10% under the split coupling.

Each parameter has its own run of coupled pairs. The generator is inlined, the state lives in
registers, and the choice of a kind has no branches.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import numba
import numpy as np

from benchmarks.jump_models import NETWORKS
from benchmarks.race_baselines import uniform

_BLOCKS, _STEP = 64, 0.1
_inlined = numba.njit(fastmath=True, inline="always")


@_inlined
def _gene(k: Any, x: int, y: int) -> Any:
    return k[0], k[1] * x, k[2] * x, k[3] * y


@_inlined
def _toggle(k: Any, x: int, y: int) -> Any:
    return k[0] / (1 + y ** k[2]), 1.0 * x, k[1] / (1 + x ** k[3]), 1.0 * y


@_inlined
def _epidemic(k: Any, x: int, y: int) -> Any:
    return k[0] * x * y / 100, k[1] * y


@_inlined
def _tandem(k: Any, x: int, y: int) -> Any:
    return k[0], k[1] * (x > 0), k[2] * (y > 0)


@functools.cache
def differences(name: str, parallel: bool = True) -> Callable[[int, int], Any]:
    """Return the baseline of one network, as a function of the paths and a seed."""
    network, rates, payoff = NETWORKS[name], _MODELS[name][0], _inlined(_MODELS[name][1])
    changes, horizon = np.array(network.changes), network.horizon
    kinds, (x0, y0) = len(changes), network.initial

    @numba.njit(fastmath=True)
    def pair(state: Any, up: Any, down: Any) -> tuple[Any, float]:
        time, x, y, u, v = 0.0, x0, y0, x0, y0
        while True:
            a, b, total = rates(up, x, y), rates(down, u, v), 0.0
            for k in range(kinds):
                total += max(a[k], b[k])
            state, gap = uniform(state)
            if total == 0.0 or (time := time - math.log(gap) / total) > horizon:
                return state, 1.0 * payoff(x, y) - payoff(u, v)
            state, level = uniform(state)
            # Without branches, which a random kind would mispredict.
            level, start = level * total, 0.0
            for k in range(kinds):
                inside = level - start
                first, second = (inside >= 0) & (inside < a[k]), (inside >= 0) & (inside < b[k])
                x, y = x + first * changes[k, 0], y + first * changes[k, 1]
                u, v = u + second * changes[k, 0], v + second * changes[k, 1]
                start += max(a[k], b[k])

    @numba.njit(parallel=parallel)
    def moments(up: Any, down: Any, paths: int, seeds: Any) -> Any:
        sums = np.zeros((_BLOCKS, 2))
        for block in numba.prange(_BLOCKS):
            state = seeds[block]
            for _ in range(paths // _BLOCKS):
                state, change = pair(state, up, down)
                sums[block, 0] += change
                sums[block, 1] += change * change
        return sums.sum(axis=0)

    def gradient(paths: int, seed: int) -> Any:
        """The estimates, above their standard errors."""
        theta, used, found = np.array(network.theta), paths // _BLOCKS * _BLOCKS, []
        for number, step in enumerate(np.diag(_STEP * theta)):
            seeds = np.random.SeedSequence([seed, number]).generate_state(_BLOCKS, np.uint64)
            mean, square = moments(tuple(theta + step), tuple(theta - step), paths, seeds) / used
            found.append(np.array([mean, math.sqrt((square - mean**2) / used)]) / (2 * step.sum()))
        return np.transpose(found)

    return gradient


_MODELS = {
    "gene": (_gene, lambda x, y: y),
    "toggle": (_toggle, lambda x, y: x),
    "epidemic": (_epidemic, lambda x, y: x < 35),
    "tandem": (_tandem, lambda x, y: x + y > 8),
}
