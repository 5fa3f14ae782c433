"""The probabilities of a count, from its generating function."""

from collections.abc import Callable

import numpy as np
from scipy import fft, optimize

from malliax._types import Array, Floats

# A probability this far below the peak of a tilted law has lost too many digits.
_LOST = 1e-6


def count_probabilities(log_pgf: Callable[[Array], Array], most: float, numbers: Floats) -> Floats:
    """For a mixture of Poisson laws with means up to `most`. `log_pgf` takes log z.

    A circle through the saddle point of a number gives those near it to relative accuracy.
    """
    found = np.where(numbers == 0, np.exp(log_pgf(-np.inf)), np.nan)
    while (pending := np.isnan(found)).any():
        aim = numbers[pending].min()

        def bound(log_radius: float, aim: float = aim) -> float:
            return log_pgf(log_radius) - aim * log_radius

        ends = np.log(aim / most) - 1, max(np.log((6 * aim + 3e3) / most), 1.0)
        log_radius = optimize.minimize_scalar(bound, bounds=ends, options={"xatol": 1e-7}).x
        if bound(log_radius) < -750:
            found[numbers == aim] = 0.0
            continue
        mean = max(most * np.exp(log_radius), aim)
        size = fft.next_fast_len(int(mean + 12 * np.sqrt(mean) + 40), True)
        points = log_radius - 2j * np.pi * fft.rfftfreq(size)
        tilted = fft.irfft(np.exp(log_pgf(points) - log_pgf(log_radius)), size)
        own = tilted[np.minimum(numbers, size - 1).astype(int)]
        # In a valley between two peaks no circle is better, so its numbers are taken together.
        is_valley = tilted[int(aim)] < _LOST * tilted.max()
        seen = np.flatnonzero(tilted > _LOST * tilted.max())
        near = (
            (numbers >= seen[0]) & (numbers <= seen[-1])
            if is_valley
            else own > _LOST * tilted.max()
        )
        taken = pending & (numbers < size) & (near | (numbers == aim))
        scales = np.exp(log_pgf(log_radius) - numbers[taken] * log_radius)
        found[taken] = np.maximum(own[taken], 0.0) * scales
    return found
