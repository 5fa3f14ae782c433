"""E[g(X)] for a function g ≥ 0 that grows, such as a power or an exponential.

A quadrature that is fitted to a law ends where the law's mass does. But g can move the integral's
weight far beyond that, or make it infinite. So these routines go back to the law's log density, and
work with log g, so that nothing overflows on the way.

They follow an unbounded tail as far as floats resolve the integrand, and continue it from there as
a power: ∫ₐ^∞ f = a f(a) / (β − 1) if f(x) ∝ x^−β with β > 1, and ∞ if β ≤ 1. The power is read
twice, and an `AccuracyWarning` says if the difference between the readings matters.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from malliax._core.types import Floats
from malliax.models.numerics.accuracy import QUADRATURE_ACCURACY, check_accuracy
from malliax.models.numerics.piecewise import Piecewise, geometric_edges

#: The logarithm of a function that is not negative, at a vector of points.
LogFunction: TypeAlias = Callable[[Floats], Floats]


class TailTuning(NamedTuple):
    """How far a tail is followed, and when its continuation as a power is trusted."""

    #: How far a density is followed, in units of its spread. The square of this is still a float.
    reach: float = 1e120
    #: The most terms of a series on each side of its centre, which take about a second.
    most_terms: int = 1 << 22
    #: A power this near to 1 is 1, up to the rounding of the logarithms from which it is read.
    least_decline: float = 1e-11
    #: A power that moves by more than this between its readings may yet cross 1 further out.
    drift: float = 1e-3
    #: Where log g and the log density cancel, the integrand ends once rounding leaves this error.
    rounding: float = 1e-6
    #: A peak is resolved once its neighbours are within this of it, in the logarithm.
    peak_drop: float = 8.0
    #: A term this far below the largest, in the logarithm, is lost in rounding however many follow.
    negligible: float = 60.0


TUNING = TailTuning()
HEAVY_TAIL = "the law's tail is too heavy to integrate, and the true value may be infinite"


@np.errstate(all="ignore")
def power_remainder(distances: Floats, logs: Floats) -> tuple[Floats, Floats]:
    """Return the integral past the last of three points, and an estimate of its error.

    Args:
        distances: A geometric progression, which rises towards infinity or falls towards 0.
        logs: The integrand's logarithm at them, with any further axes.
    """
    heights = (logs.T + np.log(distances)).T
    inner, outer = -np.diff(heights, axis=0) / abs(np.log(distances[1] / distances[0]))
    first, rest = (
        np.where(x > TUNING.least_decline, np.exp(heights[2]) / x, np.inf) for x in (inner, outer)
    )
    # A tail that is flattening may diverge after all, and one that is steepening may converge.
    may_cross = np.where(rest < np.inf, inner - outer, outer - inner) > TUNING.drift
    error = np.where(may_cross, np.inf, np.where(rest < np.inf, np.abs(rest - first), 0.0))
    vanishes = ~(heights[2] > -np.inf)
    return np.where(vanishes, 0.0, rest), np.where(vanishes, 0.0, error)


def _far_end(distances: Floats, log_law: Floats, log_g: Floats) -> tuple[float, float, float]:
    """Return the last distance at which the integrand is resolved, and its `power_remainder`."""
    logs = log_law + log_g
    rounding = np.finfo(float).eps * np.abs(log_law)
    unresolved = ~(logs < np.inf) | (rounding > TUNING.rounding * np.maximum(np.abs(logs), 1.0))
    # A density that ends after it has become this small has underflowed.
    unresolved[1:] |= (log_law[1:] == -np.inf) & (log_law[:-1] < -300)
    count = max(int(np.argmax(np.append(unresolved, True))), 3)
    rest, error = power_remainder(distances[count - 3 : count], logs[count - 3 : count])
    return distances[count - 1], float(rest), float(error)


def check_tail(error: float) -> None:
    """Warn if the relative error of a mean over a law's tail is too large."""
    check_accuracy("A mean over a law's tail, relatively,", error, QUADRATURE_ACCURACY, HEAVY_TAIL)


def _checked(total: float, error: float) -> float:
    """Return `total`, after a warning if its absolute `error` is too large beside it."""
    check_tail(error / total if 0 < total < np.inf else error)
    return total


@np.errstate(all="ignore")
def tail_integral(
    log_density: LogFunction, log_g: LogFunction, edges: Floats, spread: float
) -> float:
    """Return ∫ g(x) density(x) dx over the range of the `edges`.

    Args:
        edges: They ascend from 0 or more, and resolve the density itself. If the last is infinite,
            the tail begins at the one before it.
        spread: The scale on which the density varies there.
    """

    def log_term(x: Floats) -> Floats:
        logs = log_density(x) + log_g(x)
        return np.where(logs < np.inf, logs, -np.inf)

    rest = error = 0.0
    if edges[-1] == np.inf:
        distances = geometric_edges(spread, 1 / 16, TUNING.reach)
        points = edges[-2] + distances
        end, rest, error = _far_end(distances, log_density(points), log_g(points))
        edges = np.append(edges[:-1], points[distances <= end])
    # g can raise a narrow peak far out in the tail, of which the edges see only the flanks.
    for _ in range(20):
        logs = log_term(edges)
        lower, higher = np.sort([logs[:-2], logs[2:]], axis=0)
        peaks = np.flatnonzero((logs[1:-1] >= higher) & (logs[1:-1] - lower > TUNING.peak_drop))
        shift = np.max(logs + np.log(edges))
        if not len(peaks):
            break
        edges = np.union1d(edges, np.linspace(edges[peaks], edges[peaks + 2], 17))
    # Beyond e^±800 the result overflows or underflows, whatever the quadrature finds.
    if rest == np.inf or not abs(shift) < 800:
        return _checked(rest + np.exp(shift), error)
    scaled = Piecewise.fit(lambda x: np.exp(log_term(x) - shift), edges).integral
    return _checked(float(np.exp(shift + np.log(scaled)) + rest), error)


@np.errstate(all="ignore")
def tail_sum(log_mass: LogFunction, log_g: LogFunction, first: float, last: float) -> float:
    """Return Σ g(n) mass(n) over the whole numbers from `first` to `last`, in either direction.

    `first` should be near the law's centre, and `last` may be infinite.
    """
    direction = np.sign(last - first)
    room = abs(last - first)
    distances = np.minimum(2.0 ** np.arange(TUNING.most_terms.bit_length()), room)
    log_law, logs = (f(first + direction * distances) for f in (log_mass, log_g))
    end = room
    rest = 0.0
    error = 0.0
    if room > TUNING.most_terms:
        end, rest, error = _far_end(distances, log_law, logs)
    if rest == np.inf:
        return _checked(rest, error)
    # The sum stops after the last of the points at which its terms are large or still rising.
    logs = np.where(distances <= end, log_law + logs, -np.inf)
    matters = (logs > np.nanmax(logs) - TUNING.negligible) | (np.diff(logs, prepend=-np.inf) > 0)
    stop = min(end, 2 * distances[matters].max(initial=0.0))
    points = first + direction * np.arange(stop + 1)
    return _checked(float(np.nansum(np.exp(log_mass(points) + log_g(points))) + rest), error)
