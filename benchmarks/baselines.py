"""Table 1's job as a user would write it by hand: the closed-form weight in NumPy and Numba.

With s = T − t, e = exp(−αs) and w = t s, each event adds e to F, −s e to ∂αF, −α w e to D_wF,
α w (w′ + α w) e to D_wD_wF, and w (α s − 1) e to D_w∂αF. Each function returns the means and the
standard errors of W · 1(F > u).
"""

import numba
import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]

_NUMPY_BATCH = 500
_NUMBA_BLOCKS = 64


def _estimate(sums: Floats, paths: int) -> tuple[Floats, Floats]:
    mean = sums[0] / paths
    return mean, np.sqrt((sums[1] / paths - mean**2) / paths)


def with_numpy(
    rate: float, horizon: float, decay: float, levels: Floats, paths: int, seed: int
) -> tuple[Floats, Floats]:
    """Flat arrays with no padding, in batches that stay in the cache. Paths must not be empty."""
    generator, sums = np.random.Generator(np.random.SFC64(seed)), np.zeros((2, len(levels)))
    for start in range(0, paths, _NUMPY_BATCH):
        counts = generator.poisson(rate * horizon, min(_NUMPY_BATCH, paths - start))
        first = np.cumsum(counts) - counts
        age = horizon * generator.random(counts.sum())
        pulse, w, w_slope = np.exp(-decay * age), (horizon - age) * age, 2 * age - horizon
        moved = w * pulse
        value, aged, pushed, bent, crossed, divergence = (
            np.add.reduceat(x, first)
            for x in (
                pulse,
                age * pulse,
                moved,
                moved * (w_slope + decay * w),
                moved * age,
                w_slope,
            )
        )
        d_param, d_w, d_ww, d_w_param = (
            -aged,
            -decay * pushed,
            decay * bent,
            decay * crossed - pushed,
        )
        weight = (d_param * (divergence + d_ww / d_w) - d_w_param) / d_w
        sums += np.stack([weight, weight * weight]) @ (value[:, None] > levels)
    return _estimate(sums, paths)


@numba.njit(parallel=True, fastmath=True)
def _numba_sums(
    rate: float, horizon: float, decay: float, levels: Floats, paths: int, seed: int
) -> Floats:
    sums = np.zeros((_NUMBA_BLOCKS, 2, len(levels)))
    for block in numba.prange(_NUMBA_BLOCKS):
        # Numba keeps one legacy generator for each thread; it has no other inside prange.
        np.random.seed(seed * _NUMBA_BLOCKS + block)  # noqa: NPY002
        for _ in range(block, paths, _NUMBA_BLOCKS):
            value = d_param = d_w = d_ww = d_w_param = divergence = 0.0
            for _ in range(np.random.poisson(rate * horizon)):  # noqa: NPY002
                age = horizon * np.random.random()  # noqa: NPY002
                pulse, w, w_slope = np.exp(-decay * age), (horizon - age) * age, 2 * age - horizon
                value += pulse
                d_param -= age * pulse
                d_w -= decay * w * pulse
                d_ww += decay * w * (w_slope + decay * w) * pulse
                d_w_param += w * (decay * age - 1) * pulse
                divergence += w_slope
            weight = (d_param * (divergence + d_ww / d_w) - d_w_param) / d_w
            for k in range(len(levels)):
                if value > levels[k]:
                    sums[block, 0, k] += weight
                    sums[block, 1, k] += weight * weight
    return sums.sum(axis=0)


def with_numba(
    rate: float, horizon: float, decay: float, levels: Floats, paths: int, seed: int
) -> tuple[Floats, Floats]:
    """One fused loop on every core."""
    return _estimate(_numba_sums(rate, horizon, decay, levels, paths, seed), paths)
