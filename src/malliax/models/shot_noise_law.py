"""The exact law of a shot noise with exponential attenuation."""

from dataclasses import dataclass

import numpy as np
from scipy import special, stats

from malliax._types import Floats
from malliax.numerics.lattice import compose, lattice_cdf, lattice_density
from malliax.numerics.scalar_law import ScalarLaw

# Pulses that have faded by e⁻¹⁰⁰ are taken to be gone.
_FORGOTTEN = 100.0


@dataclass(frozen=True)
class ShotNoiseLaw:
    """The law of `remainder` plus the pulses of a time `fading` / α, where `load` is λ / α.

    With Ḡ the pulses' tail, its Lévy density is load · (Ḡ(y) − Ḡ(y e^fading)) / y. At equilibrium
    this is the generalised Dickman law for constant pulses, and a Gamma law for exponential ones.
    """

    load: float
    pulses: ScalarLaw
    fading: float
    remainder: float

    @property
    def _gamma(self) -> stats.rv_continuous | None:
        gamma = self.pulses.gamma
        if gamma is None or gamma[0] != 1 or self.fading * min(self.load, 1) < 40:
            return None
        return stats.gamma(self.load, self.remainder, 1 / gamma[1])

    def transform(self, s: Floats) -> Floats:
        def exponent(x: Floats) -> Floats:
            product = np.outer(x, s)
            return _ein(product) - _ein(product * np.exp(-self.fading))

        total = self.pulses.expect(exponent).reshape(s.shape)
        return np.exp(-self.load * total - s * self.remainder)[()]

    def cdf(self, u: Floats) -> Floats:
        if (gamma := self._gamma) is not None:
            return gamma.cdf(u)
        return lattice_cdf(
            "The saturation's distribution function",
            self._probabilities,
            np.asarray(u - self.remainder),
            atom=np.exp(-self.load * self.fading * self.pulses.tail(0.0)),
        )

    def _probabilities(self, step: float, first: int, last: int) -> Floats:
        # Each point carries its cell's share of the mean, so the countless small jumps count.
        edges = step * np.append(0.0, np.arange(1.5, last + 1))
        means = np.diff(self.pulses.limited_mean(edges))
        if self.fading < _FORGOTTEN:
            means -= np.diff(self.pulses.scaled(np.exp(-self.fading)).limited_mean(edges))
        masses = self.load * np.append(0.0, means / (step * np.arange(1, last + 1)))
        top, stretch = edges[-1], np.exp(min(self.fading, _FORGOTTEN))
        beyond = self.pulses.expect(
            lambda x: np.log(np.clip(x / top, 1, stretch)), [top, top * stretch]
        )
        total = masses.sum() + self.load * beyond
        return compose(lambda z: np.exp(z - total), masses)

    def density(self, x: Floats) -> Floats:
        """The lattice's probabilities solve the discrete form of the level-crossing equation."""
        if (gamma := self._gamma) is not None:
            return gamma.pdf(x)
        return lattice_density("The saturation's density", self._probabilities, x - self.remainder)


def _ein(z: Floats) -> Floats:
    """∫ (1 − e⁻ᵗ) / t from 0 to z."""
    large, small = np.maximum(z, 1e-3), np.minimum(z, 1e-3)
    series = small * (1 - small / 4 * (1 - small * 2 / 9 * (1 - small * 3 / 16)))
    return np.where(z > 1e-3, special.exp1(large) + np.log(large) + np.euler_gamma, series)
