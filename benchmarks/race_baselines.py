"""The race's models in Numba, with extrapolated differences on common paths.

Each path is drawn once, from exponential gaps, and gives the payoff at 0.8θ, 0.9θ, 1.1θ and 1.2θ.
The generator is SplitMix64, inlined, which is faster than Numba's own.
"""

import math
from collections.abc import Callable
from typing import Any

import numba
import numpy as np

_BLOCKS = 64
_FACTORS = (0.8, 0.9, 1.1, 1.2)
_compiled = numba.njit(fastmath=True)
_WORD = np.uint64


@_compiled
def uniform(state: Any) -> tuple[Any, float]:
    state += _WORD(0x9E3779B97F4A7C15)
    z = (state ^ (state >> _WORD(30))) * _WORD(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> _WORD(27))) * _WORD(0x94D049BB133111EB)
    return state, (np.int64((z ^ (z >> _WORD(31))) >> _WORD(11)) + 0.5) * 2.0**-53


@_compiled
def _exponential(state: Any) -> tuple[Any, float]:
    state, u = uniform(state)
    return state, -math.log(u)


@_compiled
def _normal(state: Any, spare: float) -> tuple[Any, float, float]:
    """The polar method, which gives two at a time. A `spare` of 0 is none."""
    if spare != 0.0:
        return state, spare, 0.0
    x = y = radius = 1.0
    while radius >= 1:
        state, u = uniform(state)
        state, v = uniform(state)
        x, y = 2 * u - 1, 2 * v - 1
        radius = x * x + y * y
    factor = math.sqrt(-2 * math.log(radius) / radius)
    return state, x * factor, y * factor


@_compiled
def _shot_noise(state: Any, thetas: Any, level: float, out: Any) -> Any:
    # Backwards from the horizon, until a pulse has faded below rounding error.
    out[:] = 0.0
    state, age = _exponential(state)
    while age < min(100.0, 36 / thetas[0]) and out[3] <= level:
        state, mark = _exponential(state)
        for k in range(4):
            out[k] += mark * math.exp(-thetas[k] * age)
        state, gap = _exponential(state)
        age += gap
    return state


@_compiled
def _jump_diffusion(state: Any, thetas: Any, level: float, out: Any) -> Any:
    state, z, spare = _normal(state, 0.0)
    state, time = _exponential(state)
    jumps = 0.0
    while time < 2.0:
        state, size, spare = _normal(state, spare)
        jumps += 0.15 * size - 0.1
        state, gap = _exponential(state)
        time += gap
    for k in range(4):
        out[k] = thetas[k] * (z - thetas[k] / 2) + jumps
    return state


@_compiled
def _ruin(state: Any, thetas: Any, level: float, out: Any) -> Any:
    out[:], claims = 0.0, 0.0
    state, time = _exponential(state)
    while time < 30.0 and out[3] <= level:
        state, claim = _exponential(state)
        claims += claim
        for k in range(4):
            out[k] = max(out[k], claims - thetas[k] * time)
        state, gap = _exponential(state)
        time += gap
    return state


def _backlog(horizon: float, has_sizes: bool) -> Any:
    @_compiled
    def path(state: Any, thetas: Any, level: float, out: Any) -> Any:
        out[:], left, size = 0.0, horizon, 1.0
        while True:
            state, gap = _exponential(state)
            for k in range(4):
                out[k] = max(out[k] - thetas[k] * min(gap, left), 0.0)
            left -= gap
            if left <= 0:
                return state
            if has_sizes:
                state, size = _exponential(state)
            for k in range(4):
                out[k] += size

    return path


@_compiled
def _dead_time(state: Any, thetas: Any, level: float, out: Any) -> Any:
    out[:] = 0.0
    state, time = _exponential(state)
    while time < 20.0 and out[3] <= level:
        # The upper half of `out` holds the times at which the counters are ready again.
        for k in range(4):
            seen = time >= out[4 + k]
            out[4 + k] = time + thetas[k] if seen else out[4 + k]
            out[k] += seen
        state, gap = _exponential(state)
        time += gap
    return state


@_compiled
def _lognormal_losses(state: Any, thetas: Any, level: float, out: Any) -> Any:
    out[:], spare = 0.0, 0.0
    state, time = _exponential(state)
    while time < 20.0 and min(out[0], out[1], out[2], out[3]) <= level:
        state, z, spare = _normal(state, spare)
        for k in range(4):
            out[k] += math.exp(thetas[k] * z)
        state, gap = _exponential(state)
        time += gap
    return state


def differences(path: Any, parallel: bool) -> Callable[[float, Any, int], tuple[Any, Any]]:
    """Derivatives and their standard errors on a fresh seed, from θ, ascending levels and paths."""

    @numba.njit(parallel=parallel, fastmath=True)
    def sums(thetas: Any, levels: Any, paths: int, states: Any) -> Any:
        found = np.zeros((_BLOCKS, 2, len(levels)))
        for block in numba.prange(_BLOCKS):
            state, out, own = states[block], np.empty(8), np.zeros((2, len(levels)))
            for _ in range(block, paths, _BLOCKS):
                state = path(state, thetas, levels[-1], out)
                for k, level in enumerate(levels):
                    near = 1.0 * (out[2] > level) - (out[1] > level)
                    far = 1.0 * (out[3] > level) - (out[0] > level)
                    own[0, k] += 8 * near - far
                    own[1, k] += (8 * near - far) ** 2
            for k in range(len(levels)):
                found[block, 0, k], found[block, 1, k] = own[0, k], own[1, k]
        return found

    def estimate(theta: float, levels: Any, paths: int) -> tuple[Any, Any]:
        states = np.random.SeedSequence().generate_state(_BLOCKS, _WORD)
        thetas = theta * np.array(_FACTORS)
        mean, square = sums(thetas, np.atleast_1d(levels), paths, states).sum(axis=0) / paths
        scale = 6 * (thetas[2] - thetas[1])
        return mean / scale, np.sqrt((square - mean**2) / paths) / abs(scale)

    return estimate


#: Each puts F at four values of θ into `out`, for one path.
PATHS = {
    "Shot noise": _shot_noise,
    "Jump diffusion": _jump_diffusion,
    "Ruin": _ruin,
    "Backlog": _backlog(30.0, True),
    "Dead time": _dead_time,
    "Lognormal losses": _lognormal_losses,
    "Ruin curve": _ruin,
    "Equal jobs": _backlog(30.0, False),
    "Long backlog": _backlog(500.0, True),
}
