"""Passage times of a compound Poisson process with a drift, by the ballot theorem."""

import numpy as np
from scipy import special

from malliax._types import Array, Floats
from malliax.numerics.accuracy import refine
from malliax.numerics.lattice import lattice_cdf, poisson_convolutions
from malliax.numerics.scalar_law import ScalarLaw

_SIZES = tuple(1 << power for power in range(10, 19))


def _poisson(n: int, mean: Array) -> Floats:
    return np.exp(special.xlogy(n, mean) - mean - special.gammaln(n + 1))


def passage_probability(
    jumps: ScalarLaw, rate: float, drift: float, level: float, horizon: float
) -> float:
    """P(S_t − drift · t > level for some t ≤ horizon), where S adds up `jumps` (Seal 1974)."""
    top = level + drift * horizon

    def on_lattice(step: float) -> float:
        last = int(top / step + 1e-9)
        values = step * np.arange(last + 2)
        # A path that ends below the line, after a passage, last met it at one of these values.
        meetings = np.flatnonzero(values[: last + 1] > level + 1e-9 * step)
        times = np.minimum((values[meetings] - level) / drift, horizon)
        room = np.maximum(drift * (horizon - times), 1e-9 * step)
        ends_below, meets, stays = 0.0, np.zeros(len(times)), np.zeros(len(times))
        for n, masses in poisson_convolutions(jumps.on_lattice(step, last), rate * horizon):
            ends_below += _poisson(n, rate * horizon) * masses.sum()
            meets += _poisson(n, rate * times) * masses[meetings]
            shortfall = step * np.append(0.0, np.cumsum(np.cumsum(masses)))
            stays += (
                _poisson(n, rate * (horizon - times)) * np.interp(room, values, shortfall) / room
            )
        return float(1 - ends_below + meets @ stays)

    if jumps.span is not None and top / jumps.span < _SIZES[-1]:
        found = on_lattice(jumps.span)
    else:
        found = refine(
            "The passage probability", lambda n: on_lattice(top / n), _SIZES, 1e-6, margin=10.0
        )
    return float(np.clip(found, 0.0, 1.0))


def busy_period_cdf(service: ScalarLaw, rate: float, t: Floats) -> Floats:
    """By Takács, n services that sum to u are a busy period with chance P(N_u = n − 1) / n."""

    def probabilities(step: float, first: int, last: int) -> Floats:
        means, total = rate * step * np.arange(last + 1), np.zeros(last + 1)
        for n, masses in poisson_convolutions(service.on_lattice(step, last), means[-1]):
            total += masses * _poisson(n - 1, means) / n if n else 0.0
        return total

    what, atom = "The busy period's distribution function", 1 - float(service.tail(0.0))
    return lattice_cdf(what, probabilities, t, atom=atom, span=service.span)
