"""Distribution functions, by inverting a generating function on a fine lattice."""

from collections.abc import Callable, Iterator
from fractions import Fraction
from math import lcm
from typing import TypeAlias

import numpy as np
from scipy import fft, stats

from malliax._types import Array, Floats
from malliax.numerics.accuracy import refine

#: Maps (step, first, last) to the probabilities of first · step, …, last · step.
Probabilities: TypeAlias = Callable[[float, int, int], Floats]

_SIZES = tuple(1 << power for power in range(12, 20))
_LONGEST_EXACT = 1 << 21
# Levels this far apart get lattices of their own.
_BAND = 32
# Damping by e⁻⁷ over the range used, a quarter of the transform's, leaves e⁻²⁸ to wrap around.
_DAMPING = 7.0


def common_span(values: Floats) -> float | None:
    """The largest step of which all values are multiples, if it is not far below the least."""
    sizes = np.unique(np.abs(values[values != 0]))
    if not len(sizes):
        return 1.0
    ratios = (Fraction(ratio).limit_denominator(1000) for ratio in sizes[:8] / sizes[0])
    span = sizes[0] / min(lcm(*(ratio.denominator for ratio in ratios)), 1000)
    multiples = sizes / span
    on_it = multiples[-1] < 1e7 and np.abs(multiples - multiples.round()).max() < 1e-8
    return float(span) if on_it else None


def compose(outer: Callable[[Array], Array], masses: Floats, first: int = 0) -> Floats:
    """The coefficients of outer(Σ masses[k] z^(first + k)), at the same powers as `masses`."""
    size, powers = fft.next_fast_len(4 * len(masses), True), first + np.arange(len(masses))
    damping, series = np.exp(-_DAMPING * powers / len(masses)), np.zeros(size)
    series[powers] = masses * damping
    return fft.irfft(outer(fft.rfft(series)), size)[powers] / damping


def poisson_convolutions(masses: Floats, mean: float) -> Iterator[tuple[int, Floats]]:
    """(n, the n-fold convolution cut to the same length), while Poisson(mean) can reach n − 1."""
    size = fft.next_fast_len(2 * len(masses), True)
    transform, power = fft.rfft(masses, size), np.eye(1, len(masses))[0]
    for n in range(int(stats.poisson.isf(1e-15, mean)) + 3):
        yield n, power
        power = fft.irfft(fft.rfft(power, size) * transform, size)[: len(masses)]
        if power.sum() < 1e-15:
            return


def lattice_cdf(
    what: str,
    probabilities: Probabilities,
    levels: Floats,
    *,
    atom: Array,
    tolerance: float = 1e-6,
    span: float | None = None,
    lowest: float = 0.0,
) -> Floats:
    """P(X ≤ u) at the `levels`, for X ≥ `lowest` with P(X = 0) = `atom`.

    If X lives on the multiples of `span`, the result is exact up to rounding.
    """
    cdf = np.where(levels == np.inf, 1.0, np.where(levels == 0, atom, 0.0))
    pending = np.isfinite(levels) & (levels > lowest)
    while pending.any():
        top = max(levels[pending].max(), 0.0)
        band = pending & (
            levels - lowest >= min(top - lowest, levels[pending].max() - lowest) / _BAND
        )
        pending = pending & ~band
        if span is not None and (top - lowest) / span < _LONGEST_EXACT:
            first = int(np.floor(lowest / span))
            cumulative = np.cumsum(probabilities(span, first, int(top / span) + 8))
            cdf[band] = cumulative[np.floor(levels[band] / span + 1e-9).astype(int) - first]
        else:
            cdf[band] = _interpolated(what, probabilities, levels[band], lowest, atom, tolerance)
    return np.clip(cdf, 0.0, 1.0)[()]


def _interpolated(
    what: str, probabilities: Probabilities, u: Floats, lowest: float, atom: float, tolerance: float
) -> Floats:
    top = max(u.max(), 0.0)

    def at_size(size: int) -> Floats:
        step = (top - lowest) / size
        first, last = int(np.floor(lowest / step)), int(top / step) + 16
        masses = probabilities(step, first, last)
        masses[-first] -= atom
        knots, cumulative = step * (np.arange(first, last + 1) + 0.5), np.cumsum(masses)
        # Rounding smears an atom evenly about its place, where every size agrees on half of it.
        # The rise across u, times the size, settles only if there is none.
        at, left, right = (np.interp(u + k * step, knots, cumulative) for k in (0, -4, 4))
        return np.stack([at + atom * (u >= 0), (right - left) * size / _SIZES[-1]])

    # The margin, 100 at the default tolerance, leaves room to take derivatives of the result.
    return refine(what, at_size, _SIZES, tolerance, margin=max(1e-4 / tolerance, 1.0))[0]


def lattice_density(what: str, probabilities: Probabilities, x: Floats) -> Floats:
    """The density of X ≥ 0 at `x`, such that x · density is right to 1e-5. It is 0 at x ≤ 0."""
    density, pending = np.zeros(np.shape(x)), np.asarray(x > 0)
    while pending.any():
        band = pending & (x >= np.max(x * pending) / _BAND)
        points, pending = np.asarray(x)[band], pending & ~band

        def at_size(size: int, points: Floats = points) -> Floats:
            step = points.max() / size
            masses = probabilities(step, 0, size + 1)
            return points * np.interp(points / step, np.arange(size + 2), masses) / step

        density[band] = refine(what, at_size, _SIZES, 1e-5) / points
    return np.maximum(density, 0.0)[()]
