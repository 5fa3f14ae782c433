"""Two-dimensional Laplace inversion by Euler summation (Choudhury, Lucantoni and Whitt 1994)."""

from collections.abc import Callable

import numpy as np
from scipy import stats

from malliax._types import Array
from malliax.numerics.accuracy import refine

# The trapezoid rule errs by 2 exp(−A); rounding errors grow by exp(A).
_A = 15.0
_AVERAGED = 12
_TERMS = (8, 16, 32, 64, 128, 256)


def invert_2d(
    what: str, transform: Callable[[Array, Array], Array], x: float, y: float, tolerance: float
) -> float:
    """f(x, y), given `transform(s1, s2)`: f's Laplace transform on the grid of two vectors."""

    def with_terms(terms: int) -> float:
        last = terms + _AVERAGED
        k = np.arange(-last, last + 1)
        weights = (-1.0) ** k * stats.binom.sf(np.abs(k) - terms - 1, _AVERAGED, 0.5)
        points = _A / 2 + 1j * np.pi * k
        # The rows with k < 0 are the conjugates of those with k > 0.
        rows = np.where(k == 0, 1.0, 2.0)[last:] * weights[last:]
        total = rows @ transform(points[last:] / x, points / y) @ weights
        return np.exp(_A) * total.real / (4 * x * y)

    return float(refine(what, with_terms, _TERMS, tolerance, margin=4.0))
