"""Passage times of a compound Poisson process with a drift, by the ballot theorem on a lattice.

The cost grows with the number of jumps times the size of the lattice.
"""

from collections.abc import Iterator

import numpy as np
from scipy import fft, stats

from malliax._types import Floats
from malliax.numerics.scalar_law import ScalarLaw


def _convolutions(masses: Floats, mean: float) -> Iterator[tuple[int, Floats]]:
    """(n, the n-fold convolution cut to the same length), while Poisson(mean) can reach n − 1."""
    size = fft.next_fast_len(2 * len(masses), True)
    transform, power = fft.rfft(masses, size), np.eye(1, len(masses))[0]
    for n in range(int(stats.poisson.isf(1e-15, mean)) + 3):
        yield n, power
        power = fft.irfft(fft.rfft(power, size) * transform, size)[: len(masses)]
        if power.sum() < 1e-15:
            return


def passage_on_lattice(
    jumps: ScalarLaw, rate: float, drift: float, level: float, horizon: float, step: float
) -> float:
    """Seal's formula (1974), with the jumps rounded to multiples of `step`."""
    top = level + drift * horizon
    last = int(top / step + 1e-9)
    values = step * np.arange(last + 2)
    # A path that ends below the line, after a passage, last met it at one of these values.
    meetings = np.flatnonzero(values[: last + 1] > level + 1e-9 * step)
    times = np.minimum((values[meetings] - level) / drift, horizon)
    room = np.maximum(drift * (horizon - times), 1e-9 * step)
    ends_below, meets, stays = 0.0, np.zeros(len(times)), np.zeros(len(times))
    for n, masses in _convolutions(jumps.on_lattice(step, last), rate * horizon):
        ends_below += stats.poisson.pmf(n, rate * horizon) * masses.sum()
        meets += stats.poisson.pmf(n, rate * times) * masses[meetings]
        # The ballot theorem: from the line, a path stays below it with probability E[(1 − S/r)⁺].
        mean_gaps = step * np.append(0.0, np.cumsum(np.cumsum(masses)))
        stays += (
            stats.poisson.pmf(n, rate * (horizon - times))
            * np.interp(room, values, mean_gaps)
            / room
        )
    return float(1 - ends_below + meets @ stays)


def busy_periods_on_lattice(
    service: ScalarLaw, rate: float, step: float, _: int, length: int
) -> Floats:
    """By Takács, n services that sum to u are a busy period with probability P(N_u = n − 1) / n."""
    means, total = rate * step * np.arange(length), np.zeros(length)
    for n, masses in _convolutions(service.on_lattice(step, length - 1), means[-1]):
        total += masses * stats.poisson.pmf(n - 1, means) / n if n else 0.0
    return total
