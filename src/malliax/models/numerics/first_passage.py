"""First passage of a compound Poisson process with a drift, upward or downward.

Upward passage of a level is the ruin of an insurer, or a long wait in a queue. Downward passage to
0 ends a queue's busy period. The jumps must not be negative.

With few jumps, the ballot theorem is applied on a lattice, at a cost of the number of jumps times
the size of the lattice. With many, the result is smooth in time, and its Laplace transform is
inverted by `euler`, at a cost that hardly depends on their number. Jumps on or near a lattice leave
a ripple that the inversion cannot see, so its size is estimated and counted as error.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import fft, stats

from malliax._core.types import Complexes, Floats
from malliax.models.numerics.accuracy import STATED_ACCURACY, check_accuracy, refine
from malliax.models.numerics.compound import LevyMeasure, geometric_sum
from malliax.models.numerics.euler import euler_rule, rows_summed, upper_half
from malliax.models.numerics.lattice import LatticeLaw
from malliax.models.numerics.scalar_law import ScalarLaw


class PassageTuning(NamedTuple):
    """The choice between the lattice and the transform, and the sizes that each tries."""

    #: With more jumps than this, the atom of no jump is below rounding and the result is smooth.
    few_jumps: float = 40.0
    #: The jumps times the points of a lattice that take some seconds.
    most_work: float = 6e7
    #: The lengths of the lattices that are tried in turn, up to about that work.
    sizes: tuple[int, ...] = tuple((1 << np.arange(10, 19)).tolist())
    #: The terms of Euler's series that are tried in turn. The cost grows as their square.
    terms: tuple[int, ...] = tuple((1 << np.arange(4, 13)).tolist())
    #: This damping leaves an aliasing error of 3e-8, and multiplies rounding errors by 6,000.
    damping: float = 17.5
    #: Two successive results must agree this many times more closely than the stated accuracy.
    margin: float = 10.0


TUNING = PassageTuning()
_PASSAGE = "The passage probability"
_BUSY = "The busy period's distribution function"
_SHARP = "the law of the jumps has a sharp feature at the scale of the level or of the horizon"
_RIPPLES = "the jumps lie on or near a lattice, and are too many to add up one by one"


def _refined(what: str, compute: Callable[[int], Floats | float], sizes: list[int]) -> Floats:
    return refine(what, compute, sizes, STATED_ACCURACY, _SHARP, TUNING.margin)


def _convolutions(masses: Floats, mean: float) -> Iterator[tuple[int, Floats]]:
    """Yield n and the n-fold convolution of `masses`, cut to the same length, from n = 0 on.

    The sequence ends once a Poisson count of this `mean` cannot reach n − 1, or no mass is left.
    """
    size = fft.next_fast_len(2 * len(masses), True)
    transform = fft.rfft(masses, size)
    power = np.eye(1, len(masses))[0]
    for n in range(int(stats.poisson.isf(1e-15, mean)) + 3):
        yield n, power
        power = fft.irfft(fft.rfft(power, size) * transform, size)[: len(masses)]
        if power.sum() < 1e-15:
            return


def _passage_on_lattice(
    jumps: ScalarLaw, rate: float, drift: float, level: float, horizon: float, step: float
) -> float:
    """Return `passage_probability` by Seal's formula (1974), on multiples of `step`.

    A path passes the line level + drift · t if it ends above the line, or if it meets the line a
    last time and stays below from then on.
    """
    top = level + drift * horizon
    last = int(top / step + 1e-9)
    values = step * np.arange(last + 2)
    # A path that ends below the line, after a passage, last met it at one of these values.
    meetings = np.flatnonzero(values[: last + 1] > level + 1e-9 * step)
    times = np.minimum((values[meetings] - level) / drift, horizon)
    room = np.maximum(drift * (horizon - times), 1e-9 * step)
    ends_below = 0.0
    meets = np.zeros(len(times))
    stays = np.zeros(len(times))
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


def _busy_periods_on_lattice(
    service: ScalarLaw, rate: float, step: float, _: int, length: int
) -> Floats:
    """Return the probabilities that a busy period lasts 0, `step`, 2 · `step`, and so on.

    By Takács's formula, n services that sum to u form a busy period with the probability P(N_u = n
    − 1) / n, where N_u counts the arrivals in the time u.
    """
    means = rate * step * np.arange(length)
    total = np.zeros(length)
    for n, masses in _convolutions(service.on_lattice(step, length - 1), means[-1]):
        total += masses * stats.poisson.pmf(n - 1, means) / n if n else 0.0
    return total


class _LaplaceExponent:
    """The Laplace exponent κ(s) = s − rate · E[1 − exp(−s jump)] of time minus the jumps.

    The mean is taken by a quadrature rule that is fitted to values of s like the `arguments`.
    """

    def __init__(self, jumps: ScalarLaw, rate: float, arguments: Complexes) -> None:
        nodes, weights = jumps.rule(arguments)
        kept = weights * np.maximum(nodes / jumps.typical, 1.0) > 1e-19
        self._nodes = nodes[kept]
        self._rates = rate * weights[kept]

    def parts(self, s: Complexes) -> tuple[Complexes, Complexes]:
        """Return s − κ(s) and κ′(s)."""
        sums = np.stack([self._rates, self._rates * self._nodes], axis=1)
        found = rows_summed(lambda rows: np.expm1(-np.outer(s[rows], self._nodes)), len(s), sums)
        return -found[:, 0], 1 - sums[:, 1].sum() - found[:, 1]

    def root(self, q: Complexes) -> Complexes:
        """Return Φ(q), the only s with a positive real part and κ(s) = q.

        A Newton step can leave the half plane, where κ is undefined, so SciPy's cannot be used. It
        is then replaced by the fixed-point step s ← q + s − κ(s), which always stays inside.
        """
        # A few roots give the others a start that is nearly right.
        s = q + self._rates.sum()
        if len(q) > 64:
            few = np.unique(np.geomspace(1, len(q), 48).round().astype(int) - 1)
            s[:] = np.interp(np.arange(len(q)), few, self.root(q[few]))
        pending = np.arange(len(q))
        for _ in range(200):
            jump_part, slope = self.parts(s[pending])
            newton = s[pending] - (s[pending] - jump_part - q[pending]) / slope
            after = np.where(newton.real > 0, newton, q[pending] + jump_part)
            s[pending], pending = after, pending[np.abs(after - s[pending]) > 1e-8 * np.abs(after)]
            if not len(pending):
                return s
        return s * np.nan


def _ripple(jumps: ScalarLaw, count: float) -> float:
    """Return the span of the lattice that the jumps lie on, or else `LevyMeasure.ripple`."""
    moving = LevyMeasure.of(jumps, count)
    return jumps.span(64 * jumps.typical) or (moving.ripple if moving else 0.0)


def _term_counts(sharpness: float | Floats) -> list[int]:
    """Return the lengths of Euler's series that resolve 1 / `sharpness` of the range."""
    return [x for x in TUNING.terms if x >= min(2 * sharpness, TUNING.terms[-2])]


def _likely_roots(jumps: ScalarLaw, rate: float, q: Complexes, time: float) -> Complexes:
    """Return arguments that bracket Φ(q) in size, for which a quadrature rule is then fitted."""
    slack = abs(1 - rate * jumps.limited_mean(time)) + (rate * time) ** -0.5
    return np.append(q, q / min(slack, 1.0))


def _spread(jumps: ScalarLaw, rate: float, time: float) -> float:
    """Return the standard deviation of the sum of the jumps, with the outliers capped."""
    return float(np.sqrt(rate * time * jumps.limited_mean(8 * jumps.typical, 2)))


def _passage_by_transform(jumps: ScalarLaw, rate: float, level: float, horizon: float) -> Floats:
    """Return `passage_probability` for a drift of 1, and its derivative in log(horizon).

    The double Laplace transform in the horizon and the level is inverted. The derivative is scaled
    down during the refinement, since it needs only three digits.
    """

    def with_terms(terms: int) -> Floats:
        q, q_weights = upper_half(*euler_rule(horizon, terms, TUNING.damping))
        roots = _LaplaceExponent(jumps, rate, _likely_roots(jumps, rate, q, horizon)).root(q)
        # The transforms of the probability to stay below 0, and below the level.
        stays = at_zero = 1 / roots
        if level:
            s, s_weights = euler_rule(level, terms, TUNING.damping)
            jump_part = _LaplaceExponent(jumps, rate, s).parts(s)[0]

            def smooth_part(rows: slice) -> Complexes:
                both = (roots[rows, None] - s) / (q[rows, None] - s + jump_part) / s
                return at_zero[rows, None] * (both - jump_part / s**2)

            # A jump at time 0 gives a kink at each atom, which is added back in closed form.
            stays = at_zero * rate * jumps.limited_mean(level) + rows_summed(
                smooth_part, len(q), s_weights
            )
        passes = 1 / q - stays
        return np.array([q_weights @ passes, 1e-3 * horizon * (q * q_weights) @ passes]).real

    # Against the drift, the passage time is as sharp as the level is many spreads.
    climb = (rate * jumps.limited_mean(level) - 1) * horizon
    terms = _term_counts((level < 4 * climb) * (level + horizon) / _spread(jumps, rate, horizon))
    found = _refined(_PASSAGE, with_terms, terms)
    return found * [1.0, 1e3]


def passage_probability(
    jumps: ScalarLaw, rate: float, drift: float, level: float, horizon: float
) -> float:
    """Return P(S_t − drift · t > level for some t ≤ horizon), for a compound Poisson process S.

    S has jumps of the law `jumps` at this `rate`. The level and the horizon may be infinite.
    """
    if level == np.inf:
        return 0.0
    if horizon == np.inf:
        return float(waiting_tail(jumps.scaled(1 / drift), rate, np.array(level / drift)))
    top = level + drift * horizon
    count = rate * horizon * float(jumps.tail(0.0))
    on_lattice = partial(_passage_on_lattice, jumps, rate, drift, level, horizon)
    span = jumps.span(2 * top)
    if span and (rate * horizon + 30) * top / span < TUNING.most_work / 8:
        return float(np.clip(on_lattice(span), 0.0, 1.0))
    if count > TUNING.few_jumps:
        found, slope = _passage_by_transform(jumps.scaled(1 / drift), rate, level / drift, horizon)
        error = abs(slope) * _ripple(jumps, rate * horizon) / (8 * drift * horizon)
        work = rate * horizon * (top / span if span else 64 * top / jumps.typical)
        if error < STATED_ACCURACY or work > 5 * TUNING.most_work:
            check_accuracy(_PASSAGE, error, STATED_ACCURACY, _RIPPLES)
            return float(np.clip(found, 0.0, 1.0))
        if span:
            return float(np.clip(on_lattice(span), 0.0, 1.0))
    # The level may be far more than the drift ever adds, which a lattice must still resolve.
    sizes = [x for x in TUNING.sizes if x * drift * horizon > 16 * top or x >= TUNING.sizes[-2]]
    found = _refined(_PASSAGE, lambda n: on_lattice(top / n), sizes)
    return float(np.clip(found, 0.0, 1.0))


def waiting_tail(work: ScalarLaw, rate: float, x: Floats) -> Floats:
    """Return P(S_t − t > x for some t), the tail of an M/G/1 queue's stationary waiting time.

    By Pollaczek and Khinchine's formula, the maximum is a geometric sum of ladder heights, which
    have the density P(work > y) / E[work]. For an unstable queue the result is 1 at every finite x.
    """
    idle = 1 - rate * work.mean
    if not idle > 1e-12:
        return np.where(x == np.inf, 0.0, 1.0)[()]

    def ladder(cap: Floats) -> Floats:
        return rate * (cap * work.mean_excess(cap) + work.limited_mean(cap, 2) / 2)

    ending = ScalarLaw(np.zeros(1), np.array([idle]))
    law = geometric_sum("The waiting time's distribution function", ladder, idle, ending)
    return 1 - replace(law, atom=idle).cdf(x)


def _busy_by_transform(service: ScalarLaw, rate: float, t: float) -> Floats:
    """Return P(B ≤ t) for the busy period B, and its derivative in log t.

    The Laplace transform of B at q is that of a service time at the root Φ(q).
    """

    def with_terms(terms: int) -> Floats:
        q, weights = upper_half(*euler_rule(t, terms, TUNING.damping))
        roots = _LaplaceExponent(service, rate, _likely_roots(service, rate, q, t)).root(q)
        longer = (roots - q) / (rate * q)
        return np.array([1 - weights @ longer, 1e-3 * t * weights @ (1 - q * longer)]).real

    # One huge service ends its busy period at a sharp time.
    has_huge = service.tail(t / 100) > STATED_ACCURACY and not service.has_density
    terms = _term_counts(has_huge * t / _spread(service, rate, t))
    return _refined(_BUSY, with_terms, terms) * [1.0, 1e3]


def busy_period_cdf(service: ScalarLaw, rate: float, t: Floats) -> Floats:
    """Return P(B ≤ t) for an M/G/1 queue's busy period B, which may be infinite if unstable."""
    moving = float(service.tail(0.0))
    found = np.zeros(t.shape)
    pending = np.ones(t.shape, bool)
    for index in map(tuple, np.argwhere((rate * moving * t > TUNING.few_jumps) & np.isfinite(t))):
        time = float(t[index])
        span = service.span(2 * float(t[index]))
        work = rate * time * time / (span or service.typical / 64)
        if span and work < TUNING.most_work / 8:
            continue
        found[index], slope = _busy_by_transform(service, rate, time)
        error = abs(slope) * _ripple(service, rate * time) / (2 * time)
        if error < STATED_ACCURACY or work > 5 * TUNING.most_work:
            check_accuracy(_BUSY, error, STATED_ACCURACY, _RIPPLES)
            pending[index] = False
    total = 1.0
    if np.any(t == np.inf) and rate * service.mean > 1:
        total -= _LaplaceExponent(service, rate, np.ones(1) * rate).root(np.zeros(1))[0] / rate
    probabilities = partial(_busy_periods_on_lattice, service, rate)
    law = LatticeLaw(_BUSY, probabilities, 1 - moving, service.span, total=total)
    found[pending] = law.cdf(t[pending])
    return np.clip(found, 0.0, 1.0)[()]
