"""When a compound Poisson process with a drift first passes a level, upward or downward.

With few jumps the ballot theorem is applied on a lattice. With many, the result is smooth in time,
and its Laplace transform is inverted at a cost that hardly depends on their number.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from malliax._types import Array, Floats
from malliax.numerics.accuracy import check_accuracy, refine
from malliax.numerics.ballot import busy_periods_on_lattice, passage_on_lattice
from malliax.numerics.compound import Jumps, geometric_sum
from malliax.numerics.euler import euler_rule, rows_summed, upper_half
from malliax.numerics.lattice import LatticeLaw
from malliax.numerics.scalar_law import ScalarLaw

_TOLERANCE = 1e-6
_FEW_JUMPS = 40
# The jumps times the points of a lattice that take some seconds.
_MOST_WORK = 6e7
_SIZES = tuple(1 << power for power in range(10, 19))
_TERMS = tuple(1 << power for power in range(4, 13))
_DAMPING = 17.5
_SHARP = "the law of the jumps has a sharp feature at the scale of the level or of the horizon"
_RIPPLES = "the jumps lie on or near a lattice, and are too many to add up one by one"


class _Exponent:
    """κ(s) = s − rate · E[1 − exp(−s jump)], for a drift of 1, at arguments like `hints`."""

    def __init__(self, jumps: ScalarLaw, rate: float, hints: Array) -> None:
        nodes, weights = jumps.rule(hints)
        felt = weights * np.maximum(nodes / jumps.typical, 1.0) > 1e-19
        self._nodes, self._rates = nodes[felt], rate * weights[felt]

    def parts(self, s: Array) -> tuple[Array, Array]:
        """s − κ(s), and κ′(s)."""
        sums = np.stack([self._rates, self._rates * self._nodes], axis=1)
        blocks = np.array_split(s, len(s) * len(sums) // 500_000 + 1)
        found = np.concatenate([np.expm1(-np.outer(x, self._nodes)) @ sums for x in blocks])
        return -found[:, 0], 1 - sums[:, 1].sum() - found[:, 1]

    def root(self, q: Array) -> Array:
        """Φ(q), the only s with a positive real part and κ(s) = q."""
        # A few roots give the others a start that is nearly right.
        if len(q) > 64:
            few = np.unique(np.geomspace(1, len(q), 48).round().astype(int) - 1)
            s = np.interp(np.arange(len(q)), few, self.root(q[few]))
        else:
            s = q + self._rates.sum()
        going = np.arange(len(q))
        for _ in range(200):
            lost, slope = self.parts(s[going])
            newton = s[going] - (s[going] - lost - q[going]) / slope
            after = np.where(newton.real > 0, newton, q[going] + lost)
            s[going], going = after, going[np.abs(after - s[going]) > 1e-8 * np.abs(after)]
            if not len(going):
                return s
        return s * np.nan


def _ripple(jumps: ScalarLaw, count: float) -> float:
    moving = Jumps.of(jumps, count)
    return jumps.span(64 * jumps.typical) or (moving.ripple if moving else 0.0)


def _terms(sharpness: Array) -> list[int]:
    return [x for x in _TERMS if x >= min(2 * sharpness, _TERMS[-2])]


def _hints(jumps: ScalarLaw, rate: float, q: Array, time: float) -> Array:
    slack = abs(1 - rate * jumps.limited_mean(time)) + (rate * time) ** -0.5
    return np.append(q, q / min(slack, 1.0))


def _spread(jumps: ScalarLaw, rate: float, time: float) -> float:
    """Of the sum of the ordinary jumps."""
    return float(np.sqrt(rate * time * jumps.limited_mean(8 * jumps.typical, 2)))


def _passage_by_transform(jumps: ScalarLaw, rate: float, level: float, horizon: float) -> Floats:
    """For a drift of 1: the probability, and its derivative in the horizon times the horizon."""

    def with_terms(terms: int) -> Floats:
        q, q_weights = upper_half(*euler_rule(horizon, terms, _DAMPING))
        roots = _Exponent(jumps, rate, _hints(jumps, rate, q, horizon)).root(q)
        # The transforms of the chance to stay below 0, and below the level.
        stays = at_zero = 1 / roots
        if level:
            s, s_weights = euler_rule(level, terms, _DAMPING)
            lost = _Exponent(jumps, rate, s).parts(s)[0]

            def smooth_part(rows: slice) -> Array:
                both = (roots[rows, None] - s) / (q[rows, None] - s + lost) / s
                return at_zero[rows, None] * (both - lost / s**2)

            # A jump at time 0 gives a kink at each atom, which is added back in closed form.
            stays = at_zero * rate * jumps.limited_mean(level) + rows_summed(
                smooth_part, len(q), s_weights
            )
        passes = 1 / q - stays
        return np.array([q_weights @ passes, 1e-3 * horizon * (q * q_weights) @ passes]).real

    # Against the drift, the passage time is as sharp as the level is many spreads.
    climb = (rate * jumps.limited_mean(level) - 1) * horizon
    terms = _terms((level < 4 * climb) * (level + horizon) / _spread(jumps, rate, horizon))
    found = refine("The passage probability", with_terms, terms, _TOLERANCE, _SHARP, 10.0)
    return found * [1.0, 1e3]


def passage_probability(
    jumps: ScalarLaw, rate: float, drift: float, level: float, horizon: float
) -> float:
    """P(S_t − drift · t > level for some t ≤ horizon), where S adds up `jumps`."""
    if level == np.inf:
        return 0.0
    if horizon == np.inf:
        return float(waiting_tail(jumps.scaled(1 / drift), rate, np.array(level / drift)))
    top, count = level + drift * horizon, rate * horizon * float(jumps.tail(0.0))
    on_lattice = partial(passage_on_lattice, jumps, rate, drift, level, horizon)
    span = jumps.span(2 * top)
    if span and (rate * horizon + 30) * top / span < _MOST_WORK / 8:
        return float(np.clip(on_lattice(span), 0.0, 1.0))
    if count > _FEW_JUMPS:
        found, slope = _passage_by_transform(jumps.scaled(1 / drift), rate, level / drift, horizon)
        error = abs(slope) * _ripple(jumps, rate * horizon) / (8 * drift * horizon)
        work = rate * horizon * (top / span if span else 64 * top / jumps.typical)
        if error < _TOLERANCE or work > 5 * _MOST_WORK:
            check_accuracy("The passage probability", error, _TOLERANCE, _RIPPLES)
            return float(np.clip(found, 0.0, 1.0))
        if span:
            return float(np.clip(on_lattice(span), 0.0, 1.0))
    # The level may be far more than the drift ever adds, which a lattice must still resolve.
    sizes = [x for x in _SIZES if x * drift * horizon > 16 * top or x >= _SIZES[-2]]
    found = refine(
        "The passage probability", lambda n: on_lattice(top / n), sizes, _TOLERANCE, _SHARP, 10.0
    )
    return float(np.clip(found, 0.0, 1.0))


def waiting_tail(work: ScalarLaw, rate: float, x: Floats) -> Floats:
    """P(the work ever exceeds time + x), by Pollaczek and Khinchine's sum of ladder heights."""
    idle = 1 - rate * work.mean
    if not idle > 1e-12:
        return np.where(x == np.inf, 0.0, 1.0)[()]

    def ladder(cap: Floats) -> Floats:
        return rate * (cap * work.mean_excess(cap) + work.limited_mean(cap, 2) / 2)

    ending = ScalarLaw(np.zeros(1), np.array([idle]))
    law = geometric_sum("The waiting time's distribution function", ladder, idle, ending)
    return 1 - replace(law, atom=idle).cdf(x)


def _busy_by_transform(service: ScalarLaw, rate: float, t: float) -> Floats:
    """P(B ≤ t), and its derivative times t. The transform of B is that of a service at Φ(q)."""

    def with_terms(terms: int) -> Floats:
        q, weights = upper_half(*euler_rule(t, terms, _DAMPING))
        roots = _Exponent(service, rate, _hints(service, rate, q, t)).root(q)
        longer = (roots - q) / (rate * q)
        return np.array([1 - weights @ longer, 1e-3 * t * weights @ (1 - q * longer)]).real

    # One huge service ends its busy period at a sharp time.
    has_huge = service.tail(t / 100) > _TOLERANCE and not service.has_density
    terms = _terms(has_huge * t / _spread(service, rate, t))
    return refine(
        "The busy period's distribution function", with_terms, terms, _TOLERANCE, _SHARP, 10.0
    ) * [1.0, 1e3]


def busy_period_cdf(service: ScalarLaw, rate: float, t: Floats) -> Floats:
    """P(B ≤ t), which stays below 1 for an unstable queue."""
    what, moving = "The busy period's distribution function", float(service.tail(0.0))
    found, pending = np.zeros(t.shape), np.ones(t.shape, bool)
    for index in map(tuple, np.argwhere((rate * moving * t > _FEW_JUMPS) & np.isfinite(t))):
        time, span = float(t[index]), service.span(2 * float(t[index]))
        work = rate * time * time / (span or service.typical / 64)
        if span and work < _MOST_WORK / 8:
            continue
        found[index], slope = _busy_by_transform(service, rate, time)
        error = abs(slope) * _ripple(service, rate * time) / (2 * time)
        if error < _TOLERANCE or work > 5 * _MOST_WORK:
            check_accuracy(what, error, _TOLERANCE, _RIPPLES)
            pending[index] = False
    total = 1.0
    if np.any(t == np.inf) and rate * service.mean > 1:
        total -= _Exponent(service, rate, np.ones(1) * rate).root(np.zeros(1))[0] / rate
    probabilities = partial(busy_periods_on_lattice, service, rate)
    law = LatticeLaw(what, probabilities, 1 - moving, service.span, total=total)
    found[pending] = law.cdf(t[pending])
    return np.clip(found, 0.0, 1.0)[()]
