"""Laplace inversion by Euler summation (Abate and Whitt 1995).

The trapezoidal rule on the Bromwich line gives an alternating series, whose last partial sums are
averaged with binomial weights. The function must be smooth near the point at which it is wanted. A
transform in two variables is inverted by the product of two rules, which `rows_summed` applies in
bounded memory.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import stats

from malliax._core.types import Complexes

#: The partial sums that are averaged, each of which about halves the error of truncation.
_AVERAGED = 12
#: The entries of a table that are held at once: 16 MB of complex numbers.
_NUMBERS_AT_ONCE = 1 << 20


def euler_rule(x: float, terms: int, damping: float) -> tuple[Complexes, Complexes]:
    """Return points s and weights such that f(x) is the weighted sum of f's transform at s.

    The series has `terms` terms on each side before the averaging. The rule errs by about
    exp(−`damping`) f(3x), and multiplies rounding errors by exp(`damping` / 2).
    """
    k = np.arange(-terms - _AVERAGED, terms + _AVERAGED + 1)
    weights = (-1.0) ** k * stats.binom.sf(np.abs(k) - terms - 1, _AVERAGED, 0.5)
    return (damping / 2 + 1j * np.pi * k) / x, weights * np.exp(damping / 2) / (2 * x)


def upper_half(points: Complexes, weights: Complexes) -> tuple[Complexes, Complexes]:
    """Halve an `euler_rule` for a real function, whose transform has conjugate symmetry.

    The function's value is then the real part of the weighted sum.
    """
    middle = len(points) // 2
    return points[middle:], np.append(1.0, np.full(middle, 2.0)) * weights[middle:]


def rows_summed(table: Callable[[slice], Complexes], rows: int, weights: Complexes) -> NDArray[Any]:
    """Return a matrix times `weights`, where `table` computes a slice of its rows at a time."""
    size = _NUMBERS_AT_ONCE // len(weights) + 1
    return np.concatenate([table(slice(k, k + size)) @ weights for k in range(0, rows, size)])
