"""Estimating a quantile of F from tail probabilities at a few levels, without storing the paths.

A pilot brackets each quantile by a few of its own values. The run then keeps only the moments of
the tails at those levels, so its memory does not grow. The quantile is read off by interpolation,
and its error bar is that of the tail probability mapped back to F: Woodruff's (1952) interval. The
error bar also holds the error of the interpolation, which a large run keeps small by first
narrowing the bracket.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from malliax._core.arrays import array_module
from malliax._core.types import Array, Bools, Floats, Ints, Numeric
from malliax.engine.facts.admission import admit
from malliax.engine.plan.survey import Survey
from malliax.engine.request.problem import Problem
from malliax.engine.request.request import Request
from malliax.methods.quantiles.atoms import beside, count_ties
from malliax.paths.binding import SHIFT, shifted_model
from malliax.paths.payoffs import AtLevels
from malliax.results.moments import Moments


def sample_quantile(values: Array, weights: Array, tail: Numeric, is_upper: Numeric) -> Array:
    """Return the value with the probability `tail` above it if `is_upper`, else at or below it.

    The weights are likelihood ratios, with mean 1. Each tail is summed from its own end, where they
    are small, so that the noise of their total does not enter. On a tie the result is the lower of
    the two values. `tail` and `is_upper` may be arrays, and all arguments may be traced.
    """
    xp = array_module(values, weights)
    size = len(values)
    order = xp.argsort(values)
    from_top = size - 1 - xp.searchsorted(xp.cumsum(weights[order[::-1]]), tail * size, "right")
    from_bottom = xp.searchsorted(xp.cumsum(weights[order]), tail * size)
    return values[order[xp.clip(xp.where(is_upper, from_top, from_bottom), 0, size - 1)]]


class BracketTuning(NamedTuple):
    #: The pilot's paths. They place a 3% tail to a fifteenth of its size.
    paths: int = 8192
    #: Levels to each side of the pilot's quantile, one standard error of both samples apart.
    levels_a_side: int = 7
    #: The run's standard errors to each side of a quantile over which F's density is measured. An
    #: atom's edge is too near if it lies within them.
    window: float = 4.0
    #: A large run first narrows the bracket with one path in this many.
    narrowing: int = 16


TUNING = BracketTuning()


def tail_probabilities(problem: Problem) -> Floats:
    """Return 1 − p for each of the risk measure's probabilities p."""
    assert problem.measure is not None
    return 1 - np.ravel(problem.measure.p)


def bracket(problem: Problem) -> Floats:
    """Return ascending levels about each quantile, from a pilot, as (quantiles, levels, 1 or 2).

    If F has atoms there, each level is a pair just below and just above it.
    """
    survey = Survey(problem, TUNING.paths)
    steps = np.arange(-TUNING.levels_a_side, TUNING.levels_a_side + 1)
    known = ~np.isnan(survey.values[0])
    if not known.any():
        return np.zeros((len(tail_probabilities(problem)), len(steps), 1))
    values = survey.values[0, known]
    weights = survey.weights[known]
    rows = []
    for above in tail_probabilities(problem):
        side, tail = (1.0, above) if above <= 0.5 else (-1.0, 1 - above)
        middle = sample_quantile(values, weights, tail, side > 0)
        beyond = weights * (side * values >= side * middle)
        error = np.sqrt(np.mean(beyond**2) * (1 / len(values) + 1 / problem.paths))
        shares = tail * np.exp(min(error / tail, 0.7) * steps)
        rows.append(np.sort(sample_quantile(values, weights, shares, side > 0)))
    levels = np.clip(rows, -1e300, 1e300)
    has_atoms = any(np.any(count_ties(values, row) > 1) for row in levels)
    return np.asarray(beside(levels)) if has_atoms else levels[..., None]


class Quantiles(NamedTuple):
    """A run's estimates of L quantiles, each with its error and its place in the bracket."""

    value: Floats
    stderr: Floats
    #: The two places at which to take a derivative, whose difference is the error that it inherits.
    sides: Floats  # (2, L)
    #: The index of the level that is nearest.
    nearest: Ints
    #: Whether the quantile lies well inside an atom of F, and whether it is too near one to tell.
    on_atom: Bools
    near_atom: Bools
    #: Whether the levels reach far enough to both sides for the estimate to stand.
    bracketed: Bools


def narrowing_paths(paths: int) -> int:
    """Return the paths with which a run of this size narrows its bracket, or 0 for none."""
    return paths // TUNING.narrowing if paths >= 4 * TUNING.narrowing * TUNING.paths else 0


def narrowed(levels: Floats, tails: Moments, above: Floats) -> Floats:
    """Return a finer `bracket`, with levels one standard error of the quantile apart.

    `tails` are the moments of P(F > level) at the old `levels`, and `above` holds 1 − p. A quantile
    that has an atom in its bracket, or lies outside it, keeps the old levels.
    """
    found = read_quantiles(levels, tails, above)
    masses = np.ptp(tails.mean.reshape(levels.shape), axis=2)
    is_plain = found.bracketed & (found.stderr > 0) & ~masses.any(axis=1)
    steps = np.arange(-TUNING.levels_a_side, TUNING.levels_a_side + 1)
    centres = found.value[:, None] + found.stderr[:, None] * steps
    finer = beside(centres) if levels.shape[2] > 1 else centres[..., None]
    return np.where(is_plain[:, None, None], finer, levels)


def read_quantiles(levels: Floats, tails: Moments, above: Floats) -> Quantiles:
    """Interpolate the quantiles whose upper tails are `above`, within a `bracket`.

    `tails` are the moments of P(F > level), for the flattened `levels`.
    """
    rows = np.arange(levels.size).reshape(len(above), -1)
    each = [_read(x, tails[row], t) for x, row, t in zip(levels, rows, above, strict=True)]
    found = Quantiles(*(np.stack(x, axis=-1) for x in zip(*each, strict=True)))
    return found._replace(nearest=found.nearest + rows[:, 0])


@np.errstate(all="ignore")
def _read(levels: Floats, tails: Moments, above: float) -> tuple[Numeric, ...]:
    """Return the fields of `Quantiles` for one quantile."""
    before, after = tails.mean.reshape(levels.shape)[:, [0, -1]].T
    margin = TUNING.window * tails.stderr.reshape(levels.shape)
    centres = levels.mean(axis=1)
    inside = (after + margin[:, -1] < above) & (above < before - margin[:, 0])
    if inside.any():
        atom = float(f"{centres[inside.argmax()]:.15g}")
        return atom, 0.0, np.full(2, atom), 2 * inside.argmax() + 1, True, False, True
    order = np.argsort(levels.ravel(), kind="stable")
    x = levels.ravel()[order]
    rising = -np.maximum.accumulate(tails.mean[order][::-1])[::-1]
    value = np.interp(-above, rising, x)
    nearest = order[np.argmin(np.abs(rising + above))]
    # Beside an atom at an end of F's range, the tail has no noise of its own.
    place = np.searchsorted(rising, -above)
    error = tails.stderr[order][np.clip([place - 1, place], 0, len(x) - 1)].max()
    window = np.clip(-above + TUNING.window * np.array([-error, error]), rising[0], rising[-1])
    low, high = np.interp(window, rising, x)
    stderr = np.nan_to_num(error * (high - low) / np.ptp(window))
    stderr = np.hypot(stderr, _interpolation_error(x, rising, -above))
    # The last level that is not above the window, and the first that is not below it.
    first = max(int(np.searchsorted(levels[:, 0], low, "right")) - 1, 0)
    last = min(int(np.searchsorted(levels[:, -1], high)), len(levels) - 1)
    near_atom = np.any((before - after)[min(first, last) : max(first, last) + 1] > error)
    sides = centres[[first, last]] if near_atom else value + np.array([-stderr, stderr])
    bracketed = rising[0] < -above - 2 * error and -above + 2 * error < rising[-1]
    return value, stderr, np.nan_to_num(sides), nearest, False, near_atom, bracketed or near_atom


def _interpolation_error(levels: Floats, rising: Floats, target: float) -> float:
    """Return half a bound on the error of interpolating the level at which `rising` is `target`.

    A curve that bends one way lies between its chord and each neighbouring chord's extension. That
    holds at a jump of the density too, where a polynomial would not.
    """
    rising, kept = np.unique(rising, return_index=True)
    cell = int(np.searchsorted(rising, target)) - 1
    if not 0 < cell < len(rising) - 2:
        return 0.0
    slopes = (np.diff(levels[kept]) / np.diff(rising))[cell - 1 : cell + 2]
    distances = np.abs(rising[cell : cell + 2] - target)
    bends = np.minimum(np.abs(np.diff(slopes)), 2 * slopes[1])
    return float(np.min(distances * bends)) / 2


def with_payoff(problem: Problem, payoff: AtLevels, baseline: Numeric) -> Problem:
    """Return the problem for the mean of `payoff`, in place of the risk measure.

    `baseline` is used on weighted paths only, and broadcasts against the payoff's levels.
    """
    flat = np.broadcast_to(baseline, payoff.levels.shape).ravel() * 1.0
    weighted = problem.sampler.is_weighted
    setup = replace(problem.setup, payoff=payoff, payoff_baseline=flat if weighted else None)
    return replace(problem, setup=setup, payoff_shape=payoff.levels.shape, measure=None)


def with_shift(problem: Problem, names: tuple[str, ...]) -> Problem:
    """Return the problem for the derivatives in `names`, and lastly in a shift of F.

    The derivative of P(F > u) in that `SHIFT` gives F's density at u.
    """
    setup = problem.setup
    assert setup.payoff is not None
    shifted = admit(
        Request(
            shifted_model(setup.model),
            {**setup.params, SHIFT: 0.0},
            setup.payoff,
            wrt=(*names, SHIFT),
            paths=problem.paths,
            seed=problem.seed,
        )
    )
    setup = replace(shifted.setup, payoff_baseline=setup.payoff_baseline)
    return replace(problem, setup=setup if problem.setup.streaming else setup.stored())
