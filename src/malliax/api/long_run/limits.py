"""The limit of independent estimates at horizons that double, and a bound on its bias.

Let m(T) be a result at the horizon T. A state read at T, or a maximum over [0, T], nears its limit
exponentially, or as a power of T if a tail is heavy. An average over [0, T] is off by c / T
besides, which Richardson's extrapolation 2 m(T) − m(T / 2) removes.

Either way, the distance to the limit is taken to shrink by a constant ratio ρ with each doubling.
That is exact for a power, and errs on the safe side for an exponential. The bias that is left is
that of the ρ which fits the estimates best.

Arrays have a row for each horizon, in ascending order, and a column for each entry of the result.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from malliax._core.types import Bools, Floats


class LimitTuning(NamedTuple):
    #: The chance that noise alone makes two horizons differ. That only costs one more horizon.
    false_alarm: float = 0.01
    #: The ratios ρ that are tried. A result that needs the last one is not seen to converge.
    ratios: Floats = np.linspace(0.0, 0.9, 46)
    #: A fit is rejected if noise would leave so large a χ² less often than this.
    misfit: float = 0.1
    #: A fit starts at most so many horizons before the last one that differs. Earlier ones say
    #: little of the approach to the limit, and would make an exponential one look slow.
    earlier: int = 2
    #: The variance of an average halves as the horizon doubles, and that of a state stays. An
    #: average is recognised once two doublings have cut its variance to these shares.
    averaging: tuple[float, float] = (0.85, 0.65)
    #: The relative error of a result that has no noise.
    rounding: float = 1e-9


TUNING = LimitTuning()


class Remainder(NamedTuple):
    """How far each entry at the last horizon may lie from its limit."""

    #: It is infinite for an entry that is not seen to converge.
    bias: Floats
    #: The ratio ρ behind that bias.
    ratio: Floats


@np.errstate(all="ignore")
def is_average(values: Floats, variances: Floats) -> Bools:
    """Return which entries behave as averages over time: their paths vary less and less."""
    if len(values) < 3:
        return np.zeros(values.shape[1], bool)
    both = np.array([variances[-3:], variances[-3:] / values[-3:] ** 2])
    return np.all(both[:, 1:] < np.array(TUNING.averaging)[:, None] * both[:, :-1], axis=(0, 1))


def extrapolated(values: Floats, errors: Floats) -> tuple[Floats, Floats]:
    """Return 2 m(T) − m(T / 2) and its standard error, for each horizon but the first."""
    return 2 * values[1:] - values[:-1], np.hypot(2 * errors[1:], errors[:-1])


@np.errstate(all="ignore")
def remainder(values: Floats, errors: Floats, witnesses: int) -> Remainder:
    """Return the bias of the last row, which so many rows before it must vouch for.

    The bias is at least any significant gap between the last row and one of those `witnesses`. That
    keeps a result which oscillates, or has just turned round, from passing for settled.
    """
    entries = values.shape[1]
    if len(values) <= witnesses:
        return Remainder(np.full(entries, np.inf), np.ones(entries))
    errors = np.hypot(errors, TUNING.rounding * np.abs(values).max(axis=0)) + np.finfo(float).tiny
    gaps = np.abs(values - values[-1])
    limit = -special.ndtri(TUNING.false_alarm / (2 * entries))
    differs = ~(gaps <= limit * np.hypot(errors, errors[-1]))
    found = np.zeros((2, entries))
    for k in np.flatnonzero(differs.any(axis=0)):
        # The fit takes as many horizons as obey it, and at least the last one that differs.
        latest = min(np.flatnonzero(differs[:-1, k]).max(initial=0), max(len(values) - 3, 0))
        firsts = range(max(latest - TUNING.earlier, 0), latest + 1)
        fits = [_fitted(values[first:, k], errors[first:, k]) for first in firsts]
        found[:, k] = next((x for x in fits if x.holds), fits[-1])[:2]
    recent = np.where(differs, gaps, 0.0)[-1 - witnesses :].max(axis=0)
    return Remainder(
        np.nan_to_num(np.maximum(found[0], recent), nan=np.inf, posinf=np.inf), found[1]
    )


class _Fit(NamedTuple):
    bias: float = np.inf
    ratio: float = 1.0
    #: Whether the estimates lie within their errors of the fitted curve.
    holds: bool = False


def _fitted(values: Floats, errors: Floats) -> _Fit:
    """Fit m + c ρᵏ to one entry by weighted least squares."""
    if len(values) < 3 or not np.all(np.isfinite(values + errors)):
        return _Fit()
    weights = (errors.min() / errors) ** 2
    powers = TUNING.ratios[:, None] ** np.arange(len(values))
    x = powers - np.average(powers, axis=1, weights=weights)[:, None]
    y = values - np.average(values, weights=weights)
    sizes = x @ (weights * y) / (x**2 @ weights)
    misfits = np.sum(((y - sizes[:, None] * x) / errors) ** 2, axis=1)
    best = misfits.argmin()
    holds = misfits[best] < special.chdtri(max(len(values) - 3, 1), TUNING.misfit)
    if best == len(TUNING.ratios) - 1:
        return _Fit(holds=holds)
    return _Fit(abs(sizes[best]) * powers[best, -1], TUNING.ratios[best], holds)
