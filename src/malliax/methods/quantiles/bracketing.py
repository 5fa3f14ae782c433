"""Where to look for a quantile, and how to read it off the tail probabilities there.

A pilot brackets each quantile by a few of its own values. The run then keeps only the moments of
the tails at those levels, so its memory does not grow.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from malliax._types import Array, Floats
from malliax.binding import SHIFT, shifted_model
from malliax.methods.importance.cross_entropy import search
from malliax.methods.importance.fitting import ROUND
from malliax.methods.importance.targets import Goals, centre_and_spread
from malliax.payoffs import AtLevels, Shortfall
from malliax.planning.survey import Survey
from malliax.request.problem import Problem
from malliax.results.moments import Moments
from malliax.validity.admission import admit

# Thinner tails than these get a tilt. A shortfall rests on the far end of its own.
_THIN, _THIN_FOR_SHORTFALL = 0.03, 0.11
# In standard errors of the pilot and of the run together.
_BRACKET = np.linspace(-7.0, 7.0, 15)
_WINDOW = 4.0


def tail_probabilities(problem: Problem) -> Floats:
    """P(F > q) for each level."""
    assert problem.measure is not None
    return 1 - problem.measure.p.ravel()


def _passed(values: Floats, weights: Floats, side: float, shares: Array) -> Floats:
    """The values at which the weight, summed from the upper (1) or lower (−1) end, has passed."""
    order = np.argsort(-side * values)
    places = np.searchsorted(np.cumsum(weights[order]) / len(values), shares, "right")
    return values[order[np.minimum(places, len(values) - 1)]]


def with_tail_sampler(problem: Problem) -> Problem:
    """For the levels that lie far in a tail, if there are any."""
    above, is_shortfall = tail_probabilities(problem), isinstance(problem.measure, Shortfall)
    thin = above < _THIN_FOR_SHORTFALL if is_shortfall else np.minimum(above, 1 - above) < _THIN
    if not thin.any():
        return problem
    signs, tails = np.sign(0.5 - above[thin]), np.minimum(above, 1 - above)[thin]
    (sides, ray), values = np.unique(signs, return_inverse=True), Survey(problem, ROUND).values
    origin, spread = centre_and_spread(values)

    @np.errstate(all="ignore")
    def worth(values: Floats, weights: Floats) -> Floats:
        rows = []
        for side, tail in zip(signs, tails, strict=True):
            beyond = side * (values[0] - _passed(values[0], weights, side, 1.3 * tail))
            excess = np.nan_to_num(np.maximum(beyond, 0.0), posinf=0.0)
            rows.append(
                (beyond >= 0) + is_shortfall * excess * tail / (np.mean(excess * weights) or 1)
            )
        return np.array(rows)

    goals = Goals(origin, sides[:, None] / spread, ray, np.full(len(ray), np.inf), worth)
    return replace(problem, sampler=search(problem, goals, not thin.all()) or problem.sampler)


def bracket(problem: Problem) -> Floats:
    """Ascending levels about each quantile, with shape (quantiles, levels, 1 or 2).

    If F has atoms there, each level is a pair just below and just above it.
    """
    survey = Survey(problem, 2 * ROUND)
    known = ~np.isnan(survey.values[0])
    if not known.any():
        return np.zeros((len(tail_probabilities(problem)), len(_BRACKET), 1))
    values, weights, rows = survey.values[0, known], survey.weights[known], []
    for above in tail_probabilities(problem):
        side, tail = (1.0, above) if above <= 0.5 else (-1.0, 1 - above)
        beyond = weights * (side * values >= side * _passed(values, weights, side, tail))
        error = np.sqrt(np.mean(beyond**2) * (1 / len(values) + 1 / problem.paths))
        shares = tail * np.exp(min(error / tail, 0.7) * _BRACKET)
        rows.append(np.sort(_passed(values, weights, side, shares)))
    levels, ascending = np.clip(rows, -1e300, 1e300)[..., None], np.sort(values)
    # Sums that should be equal may differ by rounding, and XLA takes the tiniest numbers for 0.
    pairs = levels + np.maximum(1e-12 * np.abs(levels), 1e-290) * np.array([-1.0, 1.0])
    return pairs if np.any(np.diff(np.searchsorted(ascending, pairs)) > 1) else levels


class Reading(NamedTuple):
    """A quantile as a run shows it, or several in arrays."""

    value: Array
    stderr: Array
    #: The index of the level that is nearest.
    nearest: Array
    #: Whether it lies well inside an atom of F, and whether it is too near one to tell.
    on_atom: Array
    near_atom: Array
    bracketed: Array


@np.errstate(all="ignore")
def read_quantile(levels: Floats, tails: Moments, above: float) -> Reading:
    """From one row of a `bracket`, and the moments of P(F > level) for its entries in turn."""
    order = np.argsort(levels.ravel(), kind="stable")
    x, rising = levels.ravel()[order], -np.maximum.accumulate(tails.mean[order][::-1])[::-1]
    value = float(np.interp(-above, rising, x))
    nearest = int(order[np.argmin(np.abs(rising + above))])
    # Beside an atom at an end of F's range, the tail has no noise of its own.
    place = np.searchsorted(rising, -above)
    error = tails.stderr[order][np.clip([place - 1, place], 0, len(x) - 1)].max()
    window = np.clip(-above + error * np.array([-_WINDOW, _WINDOW]), rising[0], rising[-1])
    low, high = np.interp(window, rising, x)
    stderr = float(np.nan_to_num(error * (high - low) / np.ptp(window)))
    before, after = tails.mean.reshape(levels.shape)[:, [0, -1]].T
    margin = _WINDOW * tails.stderr.reshape(levels.shape)
    inside = (after + margin[:, -1] < above) & (above < before - margin[:, 0])
    if inside.any():
        atom = float(f"{levels[inside.argmax()].mean():.15g}")
        return Reading(atom, 0.0, nearest, True, False, True)
    centres = levels.mean(axis=1)
    first, last = np.searchsorted(centres, low) - 1, np.searchsorted(centres, high, "right")
    near_atom = bool(np.any((before - after)[max(first, 0) : last + 1] > error))
    bracketed = bool(rising[0] < -above - 2 * error and -above + 2 * error < rising[-1])
    return Reading(value, stderr, nearest, False, near_atom, bracketed or near_atom)


def with_payoff(problem: Problem, payoff: AtLevels, usual: Array) -> Problem:
    """A mean in place of the measure. `usual` broadcasts against the payoff's levels."""
    usual = (
        np.broadcast_to(usual, payoff.levels.shape).ravel() * 1.0
        if problem.sampler.is_weighted
        else None
    )
    setup = replace(problem.setup, payoff=payoff, payoff_baseline=usual)
    return replace(problem, setup=setup, payoff_shape=payoff.levels.shape, measure=None)


def with_shift(problem: Problem, names: tuple[str, ...]) -> Problem:
    """The derivatives in `names`, and last in `SHIFT`."""
    setup = problem.setup
    shifted = admit(
        *(shifted_model(setup.model), {**setup.params, SHIFT: 0.0}, setup.payoff),
        wrt=(*names, SHIFT),
        paths=problem.paths,
        seed=problem.seed,
    )
    setup = replace(shifted.setup, payoff_baseline=setup.payoff_baseline)
    return replace(problem, setup=setup)
