"""The logarithm of the joint Laplace transform of paired counters, on a complex grid.

By Campbell's theorem it is λ ∫ (E[exp(−s₁ ξ¹ e^(−α₁ t) − s₂ ξ² e^(−α₂ t))] − 1) dt over all ages t.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np
from scipy import special

from malliax._types import Complexes, Floats, Law
from malliax.models import _inputs
from malliax.models.shot_noise_law import ShotNoiseLaw
from malliax.numerics import pair_transform
from malliax.numerics.piecewise import Piecewise, gauss_rule
from malliax.numerics.scalar_law import ScalarLaw

# The ages times the columns of the grid that are evaluated at once, which keeps them in cache.
_NUMBERS_AT_ONCE = 1 << 12


@dataclass(frozen=True)
class PulsePair:
    """The two pulses `mixing @ draw`, for a draw from `law`."""

    law: Law
    mixing: Floats

    def __post_init__(self) -> None:
        if _inputs.independent_parts(self.law) is None and not self._is_unmixed:
            raise ValueError("mixing needs pulses with independent components, such as Joint(...).")

    @property
    def _is_unmixed(self) -> bool:
        return np.array_equal(self.mixing, np.eye(2))

    @property
    def is_exponential(self) -> bool:
        shapes = {x.gamma and x.gamma[0] for x in _inputs.independent_parts(self.law) or ()}
        return self._is_unmixed and shapes == {1}

    @cached_property
    def _joint_moment(self) -> Callable[[int, int], float]:
        return pair_transform.joint_moments(self.law)

    @cached_property
    def means(self) -> Floats:
        if parts := _inputs.independent_parts(self.law):
            found = self.mixing @ [_inputs.finite_moment("pulses", part) for part in parts]
        else:
            found = np.array([self._joint_moment(1, 0), self._joint_moment(0, 1)])
        return np.array([_inputs.rounded(mean) for mean in found])

    def second_moments(self) -> Floats:
        if parts := _inputs.independent_parts(self.law):
            variances = [_inputs.finite_moment("pulses", p, 2) - p.mean**2 for p in parts]
            return self.mixing * variances @ self.mixing.T + np.outer(self.means, self.means)
        return np.array([[self._joint_moment(2 - j - k, j + k) for k in (0, 1)] for j in (0, 1)])

    def lowest(self, loads: Floats) -> Floats:
        """Values that the two counters are almost never below, at these values of λ / α."""
        if not (parts := _inputs.independent_parts(self.law)):
            x, y, weights = pair_transform.density_rule(self.law)
            parts = [ScalarLaw(x, weights.sum(axis=1)), ScalarLaw(y, weights.sum(axis=0))]
        floors = [[ShotNoiseLaw(x, y, np.inf, 0.0).lattice.lowest for y in parts] for x in loads]
        return (self.mixing * floors).sum(axis=1)

    def transform(self, s1: Complexes, s2: Complexes) -> pair_transform.GridTransform:
        if parts := _inputs.independent_parts(self.law):
            return pair_transform.of_linear_image(parts, self.mixing, s1, s2)
        return pair_transform.of_density(pair_transform.density_rule(self.law, s1, s2))


@dataclass(frozen=True)
class PairedLaw:
    """Equation (9), for the `pulses` times `scale`."""

    rate: float
    decay: Floats
    pulses: PulsePair
    scale: Floats

    def log_transform(self, s1: Complexes, s2: Complexes) -> Complexes:
        s1, s2 = s1 * self.scale[0], s2 * self.scale[1]
        of_pulses = self.pulses.transform(s1, s2)

        def missing(ages: Floats, t1: Complexes, t2: Complexes) -> Complexes:
            faded = np.exp(-np.outer(self.decay, ages))[..., None]
            return -of_pulses(faded[0] * t1, faded[1] * t2)

        # The grid's corners oscillate fastest, so panels that suit them suit it all.
        size = max(
            np.abs(s1).max() * self.pulses.means[0], np.abs(s2).max() * self.pulses.means[1], 1
        )
        oldest = (30 + np.log(size)) / self.decay.min()
        panels = 6 + int(np.log(self.decay.max() / self.decay.min()))
        edges = np.append(0.0, np.geomspace(1 / self.decay.max(), oldest, panels))
        corners = s1[[0, -1]], s2[[0, len(s2) // 2, -1]]
        fitted = Piecewise.fit(lambda ages: missing(ages, *corners), edges, 100 / self.decay.min())
        ages, weights = map(np.ravel, gauss_rule(fitted.edges))
        blocks = np.array_split(np.arange(len(ages)), len(ages) * len(s2) // _NUMBERS_AT_ONCE + 1)
        terms = (np.tensordot(weights[x], missing(ages[x], s1, s2), 1) for x in blocks)
        return -self.rate * reduce(np.add, terms)


@dataclass(frozen=True)
class BivariateGamma:
    """Equations (10) and (13): `load` is λ / α, and `rates` are μ₁ and μ₂."""

    load: float
    rates: Floats

    def log_transform(self, s1: Complexes, s2: Complexes) -> Complexes:
        # With a = s₁/μ₁ and b = s₂/μ₂ the exponent is (a log(1 + a) − b log(1 + b)) / (a − b). As
        # a multiple of log(1 + z) / z it has no cancellation where a = b.
        a, b = s1[:, None] / self.rates[0], s2 / self.rates[1]
        z = (a - b) / (1 + b)
        near = np.abs(z) < 1e-3
        series = 1 - z * (1 / 2 - z * (1 / 3 - z * (1 / 4 - z / 5)))
        ratio = np.where(near, series, (special.log1p(a) - special.log1p(b)) / np.where(near, 1, z))
        return -self.load * (special.log1p(a) + b / (1 + b) * ratio)

    def levy_density(self, v1: Floats, v2: Floats) -> Floats:
        inside = (v1 > 0) & (v2 > 0) & (v1 + v2 < np.inf)
        size = np.where(inside, v1 * self.rates[0] + v2 * self.rates[1], 1.0)
        return (inside * self.load * self.rates.prod() * (1 + size) / size**2 * np.exp(-size))[()]
