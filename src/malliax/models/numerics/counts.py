"""The probabilities of a count, from its generating function G, to relative accuracy.

P(N = n) is Cauchy's integral of G(z) / z^(n + 1) about 0, taken by FFT. The circle passes through
the integrand's saddle point, which tilts the law so that n is typical and keeps its digits.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import fft, optimize

from malliax._core.types import Floats

#: A probability this far below the peak of a tilted law has lost too many digits.
_LEAST_SHARE = 1e-6


def count_probabilities(log_pgf: Callable[[Any], Any], most: float, numbers: Floats) -> Floats:
    """Return P(N = n) at `numbers`, for a mixture of Poisson laws with means up to `most`.

    `log_pgf` maps log z, a real number or a complex array, to log G(z).
    """
    found = np.where(numbers == 0, np.exp(log_pgf(-np.inf)), np.nan)
    while (pending := np.isnan(found)).any():
        target = numbers[pending].min()

        def bound(log_radius: float, target: float = target) -> float:
            return log_pgf(log_radius) - target * log_radius

        ends = np.log(target / most) - 1, max(np.log((6 * target + 3e3) / most), 1.0)
        log_radius = optimize.minimize_scalar(bound, bounds=ends, options={"xatol": 1e-7}).x
        if bound(log_radius) < -750:
            found[numbers == target] = 0.0
            continue
        mean = max(most * np.exp(log_radius), target)
        size = fft.next_fast_len(int(mean + 12 * np.sqrt(mean) + 40), True)
        points = log_radius - 2j * np.pi * fft.rfftfreq(size)
        tilted = fft.irfft(np.exp(log_pgf(points) - log_pgf(log_radius)), size)
        at_numbers = tilted[np.minimum(numbers, size - 1).astype(int)]
        # In a valley between two peaks no circle is better, so its numbers are taken together.
        is_valley = tilted[int(target)] < _LEAST_SHARE * tilted.max()
        seen = np.flatnonzero(tilted > _LEAST_SHARE * tilted.max())
        near = (
            (numbers >= seen[0]) & (numbers <= seen[-1])
            if is_valley
            else at_numbers > _LEAST_SHARE * tilted.max()
        )
        taken = pending & (numbers < size) & (near | (numbers == target))
        scales = np.exp(log_pgf(log_radius) - numbers[taken] * log_radius)
        found[taken] = np.maximum(at_numbers[taken], 0.0) * scales
    return found
