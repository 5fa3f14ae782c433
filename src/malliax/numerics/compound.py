"""The law of a sum of Poisson jumps, for any number of them and in any unit.

Many jumps make a sum that is narrow beside its size, so the lattice covers only a window about it,
and the variance and skewness that rounding each jump adds are taken off again.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft, special

from malliax._types import Array, Floats
from malliax.numerics.lattice import Circle, LatticeLaw, lattice_tails
from malliax.numerics.scalar_law import ScalarLaw

# The sum leaves its window with a chance below exp(−this).
_UNLIKELY = 30.0
_MOST_VALUES, _MOST_SUMS = 16, 2_000_000
_WHAT = "The distribution function"


@dataclass(frozen=True)
class Jumps:
    """A measure ν of positive jumps. `limited(c, power)` is ∫ min(y, c)^power ν(dy)."""

    limited: Callable[[Array, int], Floats]
    typical: float

    @classmethod
    def of(cls, law: ScalarLaw, count: float) -> "Jumps | None":
        """The positive ones among `count` draws of the law, if there are any."""
        part = law.positive_part
        if not part.mass > 0:
            return None
        return cls(lambda cap, power: count * part.limited_mean(cap, power), part.typical)

    def tails(self, step: float, length: int) -> Floats:
        return lattice_tails(lambda x: self.limited(x, 1), step, length)

    @cached_property
    def _caps(self) -> Floats:
        return self.typical * 2.0 ** np.arange(-20, 100)

    @cached_property
    def floor(self) -> tuple[float, float]:
        """A value that the sum is above, and the range in which that needs no larger jump.

        Capped jumps have a lower tail that is thinner than a normal one.
        """
        spreads = np.sqrt(2 * _UNLIKELY * self.limited(self._caps, 2))
        floors = self.limited(self._caps, 1) - spreads
        best = int(np.argmax(floors >= floors.max() - 1e-3 * spreads))
        return (floors[best], self._caps[best] + spreads[best]) if floors[best] > 0 else (0.0, 0.0)

    @cached_property
    def ceiling(self) -> tuple[float, float]:
        """Chernoff's bound on the sum, and a size that as good as no jump reaches."""
        beyond = np.diff(self.limited(self._caps, 1)) / np.diff(self._caps)
        reach = self._caps[1:][np.argmax(np.append(beyond[:-1] < 1e-9, True))]
        tails, s = self.tails(reach / 4096, 4096), np.geomspace(1e-9, 0.1, 200)
        logs = np.expm1(s) * (np.exp(np.outer(s, np.arange(4096))) @ np.maximum(tails, 0.0))
        return float(np.min((logs + _UNLIKELY) / s) * reach / 4096), reach

    @cached_property
    def ripple(self) -> float:
        """The length of any ripple in the law of the sum, times how much of it is left.

        Jumps near the multiples of one size leave such a ripple, however many they are.
        """
        step, k = self.typical / 512, np.arange(1 << 15)
        tails, angles = self.tails(step, len(k)), 2 * np.pi * fft.rfftfreq(1 << 19)[: 1 << 15]
        added = tails @ (2 * k + 1) - self.limited(step * len(k), 2) / step**2
        logs = (np.expm1(-1j * angles) * fft.rfft(tails, 1 << 19)[: len(angles)]).real
        logs += added * (1 - np.cos(angles))
        peaks = 1 + np.flatnonzero((logs[1:-1] > logs[:-2]) & (logs[1:-1] >= logs[2:]))
        before, at, after = (logs[peaks + x] for x in (-1, 0, 1))
        heights = np.minimum(at - (after - before) ** 2 / (8 * (before - 2 * at + after)), 0.0)
        return float(np.max(np.exp(heights) * 2 * np.pi * step / angles[peaks], initial=0.0))

    def exponent(self, circle: Circle, step: float, sign: int, corrected: bool) -> Array:
        tails, k = self.tails(step, circle.length), np.arange(circle.length, dtype=float)
        found = circle.exponent(tails, sign)
        if corrected and step < 1e90 * self.typical:
            cap, curve = step * circle.length, 4 * np.sinh(circle.log_z / 2) ** 2
            second = tails @ (2 * k + 1) - self.limited(cap, 2) / step**2
            third = tails @ (3 * k * (k + 1) + 1) - self.limited(cap, 3) / step**3
            # Large jumps bring more rounding error into these two than there is to correct.
            third *= abs(third) > 1e-11 * (tails @ k**2)
            found -= curve * (second / 2 + sign * third / 6 * np.sinh(circle.log_z))
        return found


def sum_of_jumps(
    up: Jumps | None,
    down: Jumps | None,
    atom: float,
    span: Callable[[float], float | None] = lambda _: None,
) -> LatticeLaw:
    """The jumps `up` less those `down`, which are both none with the chance `atom`."""
    sides = [(jumps, sign) for jumps, sign in ((up, 1), (down, -1)) if jumps]
    lowest, shortest = up.floor if up else (0.0, 0.0)
    if down:
        most, reach = down.ceiling
        lowest, shortest = lowest - most, shortest + reach + most - down.floor[0]
    crowded = [jumps for jumps, _ in sides if jumps.floor[0] > 0]

    def probabilities(step: float, first: int, length: int) -> Floats:
        circle = Circle(length)
        exponents = (x.exponent(circle, step, sign, bool(crowded)) for x, sign in sides)
        return circle.coefficients(np.exp(sum(exponents) - first * circle.log_z))

    # Rounding this many jumps to any coarser step would smooth their ripple away.
    steps = [
        x.typical / 4 / (x.floor[0] / x.typical + 1) ** 0.25
        for x in crowded
        if x.ripple > 1e-7 * np.sqrt(x.limited(x.floor[1], 2))
    ]
    coarsest = float(min(steps, default=np.inf))
    return LatticeLaw(_WHAT, probabilities, atom, span, lowest, shortest, coarsest)


def _listed(law: ScalarLaw, count: float) -> ScalarLaw | None:
    """Each value has its own Poisson count, so a few values have sums that can be listed."""
    if law.has_density or len(law.atoms) > _MOST_VALUES:
        return None
    sums, chances = np.zeros(1), np.ones(1)
    for value, mean in zip(law.atoms, count * law.masses, strict=True):
        reach = 8 * np.sqrt(mean) + 16
        if len(sums) * 2 * reach > 10 * _MOST_SUMS:
            return None
        counts = np.arange(max(np.floor(mean - reach), 0), mean + reach)
        logs = special.xlogy(counts, mean) - mean - special.gammaln(counts + 1)
        chances = np.outer(chances, special.softmax(logs)).ravel()
        sums = np.add.outer(sums, value * counts).ravel()[chances > 1e-15]
        chances = chances[chances > 1e-15]
    return ScalarLaw.from_atoms(sums, chances)


def compound_cdf(law: ScalarLaw, count: float, u: Floats, tolerance: float = 1e-6) -> Floats:
    """P(the sum of a Poisson number of draws, `count` on average, is at most u)."""
    if (listed := _listed(law, count)) is not None:
        # A sum that equals a level must not pass it by rounding.
        slack = 1e-13 * (
            np.abs(np.nan_to_num(u, posinf=0.0, neginf=0.0)) + law.typical * np.any(law.atoms < 0)
        )
        return np.clip(1 - listed.tail(u + slack) / listed.mass, 0.0, 1.0)[()]
    up, down = Jumps.of(law, count), Jumps.of(law.scaled(-1.0), count)
    moving = law.mass - law.masses[law.atoms == 0].sum()
    return sum_of_jumps(up, down, np.exp(-count * moving), law.span).cdf(u, tolerance)


@np.errstate(all="ignore")
def compound_transform(law: ScalarLaw, count: float, s: Floats) -> Floats:
    """E[exp(−s · the sum)] for s ≥ 0, which negative draws can make infinite."""
    flat = np.minimum(s.ravel(), 1e200 / law.typical)

    def exponent(rate: float) -> float:
        breaks = 4.0 ** np.arange(-2, 4) / (rate or 1.0)
        return law.expect(lambda x: np.expm1(np.minimum(-x * rate, 600.0)), breaks)

    return np.exp(count * np.array([*map(exponent, flat)])).reshape(s.shape)[()]


def geometric_sum(
    what: str,
    repeated: Callable[[Floats], Floats],
    ending: float,
    last: ScalarLaw,
    span: Callable[[float], float | None] = lambda _: None,
) -> LatticeLaw:
    """Steps that go on until one, with the chance `ending`, is the last.

    `repeated` is the limited mean of the part of the steps' law that goes on, and `last` is the
    part that ends, or some of it.
    """

    def probabilities(step: float, _: int, length: int) -> Floats:
        circle = Circle(length)
        ends = last.mass + circle.exponent(lattice_tails(last.limited_mean, step, length))
        return circle.coefficients(
            ends / (ending - circle.exponent(lattice_tails(repeated, step, length)))
        )

    return LatticeLaw(what, probabilities, 0.0, span, total=last.mass / ending)
