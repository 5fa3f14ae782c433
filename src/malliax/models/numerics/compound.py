"""The law of a compound Poisson sum, for any number of jumps and in any unit.

The jumps are rounded to a lattice, where the sum has the generating function exp ∫ (z^y − 1) ν(dy)
for the Lévy measure ν, and `lattice` inverts that by FFT. Many jumps make a sum that is narrow
beside its size. The lattice then covers only a window about the sum, and the second and third
cumulants that the rounding adds are subtracted. Compound geometric sums use the same lattice.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft, special, stats

from malliax._core.types import Complexes, Floats
from malliax.models.numerics.accuracy import STATED_ACCURACY, check_accuracy
from malliax.models.numerics.lattice import Circle, LatticeLaw, lattice_tails
from malliax.models.numerics.scalar_law import ScalarLaw


class CompoundTuning(NamedTuple):
    """The window of a sum's lattice, and the limits on listing its values instead."""

    #: The sum leaves its window with a probability below exp(−this) ≈ 1e-13, which is rounding.
    log_outside: float = 30.0
    #: Sums are listed one by one for a law with at most this many values. More are too slow.
    most_values: int = 16
    #: The most sums that such a list may hold, which take 160 MB an array.
    most_sums: int = 20_000_000


TUNING = CompoundTuning()
_WHAT = "The distribution function"
_TOO_LONG = "the jumps have too long a tail to follow as far as this level"


@dataclass(frozen=True)
class LevyMeasure:
    """The Lévy measure ν of a sum of positive jumps: the mean number of jumps of each size.

    Attributes:
        limited: Maps (c, power) to ∫ min(y, c)^power ν(dy).
        typical: The size of a typical jump, which sets the scale of every search.
    """

    limited: Callable[[ArrayLike, int], Floats]
    typical: float

    @classmethod
    def of(cls, law: ScalarLaw, count: float) -> "LevyMeasure | None":
        """Return the measure of the positive ones among `count` draws, or None if it is 0."""
        part = law.positive_part
        if not part.mass > 0:
            return None
        return cls(lambda cap, power: count * part.limited_mean(cap, power), part.typical)

    def tails(self, step: float, length: int) -> Floats:
        """Return the measure beyond each of `length` lattice points, once the jumps are rounded."""
        return lattice_tails(lambda x: self.limited(x, 1), step, length)

    @cached_property
    def _caps(self) -> Floats:
        return self.typical * 2.0 ** np.arange(-20, 100)

    @cached_property
    def lower_bound(self) -> tuple[float, float]:
        """A value that the sum exceeds but for a negligible probability, and the range it needs.

        The bound comes from capping the jumps, whose sum then has a sub-Gaussian lower tail. The
        range is the cap plus that tail's length, which a lattice must cover. Both are 0 if no bound
        is positive.
        """
        spreads = np.sqrt(2 * TUNING.log_outside * self.limited(self._caps, 2))
        floors = self.limited(self._caps, 1) - spreads
        best = int(np.argmax(floors >= floors.max() - 1e-3 * spreads))
        return (floors[best], self._caps[best] + spreads[best]) if floors[best] > 0 else (0.0, 0.0)

    @cached_property
    def upper_bound(self) -> tuple[float, float]:
        """Chernoff's upper bound on the sum, and a size that almost no jump reaches."""
        beyond = np.diff(self.limited(self._caps, 1)) / np.diff(self._caps)
        reach = self._caps[1:][np.argmax(np.append(beyond[:-1] < 1e-9, True))]
        tails = self.tails(reach / 4096, 4096)
        s = np.geomspace(1e-9, 0.1, 200)
        logs = np.expm1(s) * (np.exp(np.outer(s, np.arange(4096))) @ np.maximum(tails, 0.0))
        return float(np.min((logs + TUNING.log_outside) / s) * reach / 4096), reach

    @cached_property
    @np.errstate(divide="ignore", invalid="ignore")
    def ripple(self) -> float:
        """The period of any periodic part of the sum's density, times its relative amplitude.

        Jumps near the multiples of one size leave such a part, however many they are. It shows as a
        peak of the characteristic function away from 0.
        """
        step = self.typical / 512
        k = np.arange(1 << 15)
        tails = self.tails(step, len(k))
        angles = 2 * np.pi * fft.rfftfreq(1 << 19)[: 1 << 15]
        added = tails @ (2 * k + 1) - self.limited(step * len(k), 2) / step**2
        logs = (np.expm1(-1j * angles) * fft.rfft(tails, 1 << 19)[: len(angles)]).real
        logs += added * (1 - np.cos(angles))
        peaks = 1 + np.flatnonzero((logs[1:-1] > logs[:-2]) & (logs[1:-1] >= logs[2:]))
        before, at, after = (logs[peaks + x] for x in (-1, 0, 1))
        heights = np.minimum(at - (after - before) ** 2 / (8 * (before - 2 * at + after)), 0.0)
        return float(np.max(np.exp(heights) * 2 * np.pi * step / angles[peaks], initial=0.0))

    def exponent(self, circle: Circle, step: float, sign: int, corrected: bool) -> Complexes:
        """Return the log of the generating function of `sign` times the sum, on the `circle`.

        If `corrected`, the second and third cumulants that rounding adds are subtracted.
        """
        tails = self.tails(step, circle.length)
        k = np.arange(circle.length, dtype=float)
        found = circle.exponent(tails, sign)
        if corrected and step < 1e90 * self.typical:
            cap = step * circle.length
            curve = 4 * np.sinh(circle.log_z / 2) ** 2
            second = tails @ (2 * k + 1) - self.limited(cap, 2) / step**2
            third = tails @ (3 * k * (k + 1) + 1) - self.limited(cap, 3) / step**3
            # Large jumps bring more rounding error into these two than there is to correct.
            third *= abs(third) > 1e-11 * (tails @ k**2)
            found -= curve * (second / 2 + sign * third / 6 * np.sinh(circle.log_z))
        return found


def sum_of_jumps(
    up: LevyMeasure | None,
    down: LevyMeasure | None,
    atom: float,
    span: Callable[[float], float | None] = lambda _: None,
) -> LatticeLaw:
    """Return the law of the sum of the jumps `up` minus the sum of the jumps `down`.

    `atom` is the probability of no jump at all, and `span` is as in `LatticeLaw`.
    """
    sides = [(jumps, sign) for jumps, sign in ((up, 1), (down, -1)) if jumps]
    lowest, shortest = up.lower_bound if up else (0.0, 0.0)
    if down:
        most, reach = down.upper_bound
        lowest = lowest - most
        shortest = shortest + reach + most - down.lower_bound[0]
    numerous = [jumps for jumps, _ in sides if jumps.lower_bound[0] > 0]

    def probabilities(step: float, first: int, length: int) -> Floats:
        circle = Circle(length)
        exponents = (x.exponent(circle, step, sign, bool(numerous)) for x, sign in sides)
        return circle.coefficients(np.exp(sum(exponents) - first * circle.log_z))

    # Rounding this many jumps to any coarser step would smooth their ripple away.
    steps = [
        x.typical / 4 / (x.lower_bound[0] / x.typical + 1) ** 0.25
        for x in numerous
        if x.ripple > 1e-7 * np.sqrt(x.limited(x.lower_bound[1], 2))
    ]
    coarsest = float(min(steps, default=np.inf))
    return LatticeLaw(_WHAT, probabilities, atom, span, lowest, shortest, coarsest)


def _listed(law: ScalarLaw, count: float) -> ScalarLaw | None:
    """Return the law of the sum by listing its values, or None if they are too many.

    Each value of a discrete jump occurs an independent Poisson number of times.
    """
    if law.has_density or len(law.atoms) > TUNING.most_values:
        return None
    sums, masses = np.zeros(1), np.ones(1)
    for value, mean in zip(law.atoms, count * law.masses, strict=True):
        reach = 8 * np.sqrt(mean) + 16
        if len(sums) * 2 * reach > TUNING.most_sums:
            return None
        counts = np.arange(max(np.floor(mean - reach), 0), mean + reach)
        masses = np.outer(masses, special.softmax(stats.poisson.logpmf(counts, mean))).ravel()
        sums = np.add.outer(sums, value * counts).ravel()[masses > 1e-15]
        masses = masses[masses > 1e-15]
    return ScalarLaw.from_atoms(sums, masses)


def compound_cdf(
    law: ScalarLaw, count: float, u: Floats, tolerance: float = STATED_ACCURACY
) -> Floats:
    """Return P(S ≤ u) for the sum S of a Poisson number of draws, `count` on average."""
    if (listed := _listed(law, count)) is not None:
        # A sum that equals a level must not pass it by rounding.
        slack = 1e-13 * (
            np.abs(np.nan_to_num(u, posinf=0.0, neginf=0.0)) + law.typical * np.any(law.atoms < 0)
        )
        return np.clip(1 - listed.tail(u + slack) / listed.mass, 0.0, 1.0)[()]
    for side, levels in ((law, u), (law.scaled(-1.0), -u)):
        # Truncated jumps show only at levels beyond them. Markov's inequality bounds their count.
        if np.any((levels >= side.breaks[-1]) & (levels < np.inf)) and side.breaks[-1] > 0:
            check_accuracy(
                _WHAT, count * side.mean_left_out / side.breaks[-1], tolerance, _TOO_LONG
            )
    up = LevyMeasure.of(law, count)
    down = LevyMeasure.of(law.scaled(-1.0), count)
    moving = law.mass - law.masses[law.atoms == 0].sum()
    return sum_of_jumps(up, down, np.exp(-count * moving), law.span).cdf(u, tolerance)


@np.errstate(all="ignore")
def compound_transform(law: ScalarLaw, count: float, s: Floats) -> Floats:
    """Return E[exp(−s S)] = exp(−`count` · E[1 − exp(−s X)]) for a compound Poisson sum S.

    The argument s must not be negative. Negative draws X can make the result infinite.
    """
    finite = np.minimum(s, 1e200 / law.typical)
    return np.exp(-count * np.vectorize(law.laplace_exponent, [float])(finite))[()]


def geometric_sum(
    what: str,
    repeated: Callable[[Floats], Floats],
    ending: float,
    last: ScalarLaw,
    span: Callable[[float], float | None] = lambda _: None,
) -> LatticeLaw:
    """Return the law of a sum of steps, each of which is the last with the probability `ending`.

    The sum has the generating function L(z) / (1 − R(z)), where L and R are those of a step on the
    events that it is, and is not, the last.

    Args:
        what: The name of the result, for warnings.
        repeated: Maps c to E[min(step, c); the steps go on].
        last: The law of a step on the event that it is the last, or on a part of that event.
        span: As in `LatticeLaw`.
    """

    def probabilities(step: float, _: int, length: int) -> Floats:
        circle = Circle(length)
        ends = last.mass + circle.exponent(lattice_tails(last.limited_mean, step, length))
        return circle.coefficients(
            ends / (ending - circle.exponent(lattice_tails(repeated, step, length)))
        )

    return LatticeLaw(what, probabilities, 0.0, span, total=last.mass / ending)
