"""The exact law of a shot noise with exponential attenuation, for `ShotNoise`.

The shot noise is infinitely divisible, so its law follows from its Lévy density: in closed form for
exponential pulses at equilibrium, and otherwise on a lattice.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import special, stats

from malliax._core.types import Floats
from malliax.models._inputs import with_limit
from malliax.models.numerics.accuracy import check_accuracy
from malliax.models.numerics.compound import (
    LevyMeasure,
    compound_cdf,
    compound_transform,
    sum_of_jumps,
)
from malliax.models.numerics.lattice import LatticeLaw
from malliax.models.numerics.scalar_law import ScalarLaw

#: Pulses that fade by less than this are given their mean fading, as the formulas would cancel.
_STEADY = 1e-6


@dataclass(frozen=True)
class ShotNoiseLaw:
    """The law of F = `remainder` + Σ ξ_i exp(−α · age_i), over the pulses of a time `fading` / α.

    With Ḡ the pulses' tail, its Lévy density is load · (Ḡ(y) − Ḡ(y e^fading)) / y. At equilibrium
    this is the generalised Dickman law for constant pulses, and a Gamma law for exponential ones.

    Attributes:
        load: λ / α, the rate of the pulses over the rate of attenuation.
        pulses: The law of ξ.
        fading: α times the horizon, which is infinite at equilibrium.
        remainder: What is left of the initial level.
    """

    load: float
    pulses: ScalarLaw
    fading: float
    remainder: float

    @property
    def _gamma(self) -> stats.rv_continuous | None:
        """The law in closed form, if the pulses are exponential and the start is forgotten."""
        gamma = self.pulses.gamma
        if gamma is None or gamma[0] != 1 or self.fading * min(self.load, 1) < 40:
            return None
        return stats.gamma(self.load, self.remainder, 1 / gamma[1])

    @property
    def _count(self) -> float:
        """The mean number of pulses."""
        return self.load * self.fading

    @property
    def _steady_pulses(self) -> ScalarLaw:
        """The law of a pulse times its mean attenuation, which serves if `fading` is tiny."""
        return self.pulses.scaled(-np.expm1(-self.fading) / self.fading)

    @property
    def _atom(self) -> float:
        """The probability of no pulse."""
        return float(np.exp(-self._count * self.pulses.tail(0.0)))

    def transform(self, s: Floats) -> Floats:
        """E[exp(−sF)], by Campbell's theorem."""
        faded = np.exp(-self.fading)

        def at(s: float) -> float:
            if self.fading < _STEADY:
                found = compound_transform(self._steady_pulses, self._count, np.array(s))
            else:
                total = self.pulses.expect(lambda x: _ein(s * x) - _ein(s * x * faded))
                found = np.exp(-self.load * total)
            return float(found * np.exp(-s * self.remainder))

        return with_limit(np.vectorize(at), s, self._atom * (self.remainder == 0))

    def _limited(self, cap: ArrayLike, power: int) -> Floats:
        """Return the integral of min(y, cap)^power against the Lévy density."""
        pulses = self.pulses
        cap = np.clip(cap, 1e-300, self.pulses.breaks[-1])
        below = pulses.limited_mean(cap, power)
        beyond = pulses.log_excess(cap)
        if self.fading < 600:
            with np.errstate(over="ignore"):
                before = cap * np.exp(self.fading)
            below = below - np.exp(-power * self.fading) * pulses.limited_mean(before, power)
            beyond = beyond - pulses.log_excess(before)
        return self.load * (below / power + cap**power * beyond)

    @property
    def lattice(self) -> LatticeLaw:
        """The law of F less the `remainder`."""
        steady = LevyMeasure.of(self._steady_pulses, self._count) if self.fading < _STEADY else None
        return sum_of_jumps(
            steady or LevyMeasure(self._limited, self.pulses.typical), None, self._atom
        )

    def cdf(self, u: Floats) -> Floats:
        if (gamma := self._gamma) is not None:
            return gamma.cdf(u)
        u = np.asarray(u - self.remainder)
        if self.fading >= _STEADY:
            return self.lattice.cdf(u)
        found = compound_cdf(self._steady_pulses, self._count, u)
        if len(self.pulses.atoms):
            # Each sum of atoms is spread over a narrow band, which may hold a level.
            width = self.fading * min(0.49, 2 / np.sqrt(self._count))
            low, high = (
                compound_cdf(self._steady_pulses, self._count, u * (1 + x)) for x in (-width, width)
            )
            cause = "a level lies among the sums of pulses that have hardly faded"
            check_accuracy("The distribution function", np.max(np.abs(high - low)) / 2, 1e-6, cause)
        return found

    def density(self, x: Floats) -> Floats:
        """The density of F's continuous part.

        The lattice's probabilities solve the discrete form of the level-crossing equation.
        """
        if (gamma := self._gamma) is not None:
            return with_limit(gamma.pdf, x, 0.0)
        return self.lattice.density(x - self.remainder)


def _ein(z: Floats) -> Floats:
    """The entire exponential integral Ein(z) = ∫ (1 − e⁻ᵗ) / t dt from 0 to z."""
    large, small = np.maximum(z, 1e-3), np.minimum(z, 1e-3)
    series = small * (1 - small / 4 * (1 - small * 2 / 9 * (1 - small * 3 / 16)))
    return np.where(z > 1e-3, special.exp1(large) + np.log(large) + np.euler_gamma, series)
