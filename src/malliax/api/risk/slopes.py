"""The derivatives of quantiles and shortfalls.

`methods.quantiles` has the formulas. One run finds the quantile q, and a second, independent one
takes the derivatives a standard error to each side of it. Their mean is the estimate, and half
their difference is the error that q passes on. The second run also differentiates in a shift of F,
which gives F's density for a quantile, and P(F > q) for a shortfall on an atom that moves.
"""

import operator
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from malliax._core.types import Array, Bools, Floats
from malliax.api.estimates import to_estimate
from malliax.api.estimators.auto import Auto
from malliax.api.estimators.base import Estimator, finds_density, plan_for
from malliax.api.kinks import with_kinks_flagged
from malliax.api.risk.values import locate
from malliax.api.running import FinishedRun, run_plan
from malliax.api.stages import until_target
from malliax.engine.facts.structure import rows_affecting
from malliax.engine.plan.plan import Method
from malliax.engine.request.problem import Problem
from malliax.engine.run.loop import Budget
from malliax.engine.run.sampler import PLAIN
from malliax.engine.run.seeds import child_seed
from malliax.importance.quantiles import with_tail_sampler
from malliax.methods.quantiles.atoms import beside, survey_atoms
from malliax.methods.quantiles.bracketing import (
    TUNING,
    Quantiles,
    tail_probabilities,
    with_payoff,
    with_shift,
)
from malliax.paths.binding import SHIFT
from malliax.paths.payoffs import Exceeds, Excess, Shortfall
from malliax.results.concern import Concern, applying
from malliax.results.delta import NOISIEST_DENOMINATOR, SampleMean, delta_method
from malliax.results.estimate import Sensitivities

# An atom's speed has no noise, so its error bar is this share of it.
_ROUNDING = 1e-12
_SPLIT_ATOM = Concern(
    "The quantile lies on an atom of F that the parameter splits, or moves in a way that autodiff "
    "cannot see, so the derivatives to the two sides may differ.",
    ("move the parameter off that point", "take a difference of two values from expectation"),
)
_ON_ATOM = Method("", "exact: the speed of the atom on which the quantile lies")
_THIN_DENSITY = Concern(
    "F's density at the quantile is too uncertain for the error bar to hold.", ("use more paths",)
)


def slope_problem(problem: Problem, estimator: Estimator, levels: Floats) -> Problem:
    """Return the problem of the mean whose derivatives give those of the risk measure: P(F > u) or
    E[(F − u)⁺]. The last axis of `levels` follows the measure's levels p.
    """
    problem = problem if isinstance(estimator, Auto) else replace(problem, sampler=PLAIN)
    if isinstance(problem.measure, Shortfall):
        return with_payoff(problem, Excess(beside(levels)[..., 1]), 0.0)
    return with_payoff(problem, Exceeds(levels), tail_probabilities(problem) > 0.5)


def shortfall_slope(excess: Array, tail: Array | float, speeds: Array, above: Floats) -> Array:
    """Return the derivative of a shortfall.

    Args:
        excess: The derivative of E[(F − u)⁺] at the quantile u.
        tail: P(F > u), which counts only if the quantile lies on an atom that moves.
        speeds: The derivative of that atom's place, or 0.
        above: 1 − p.
    """
    return speeds + (excess - speeds * tail) / above


class _Slopes(NamedTuple):
    """The derivatives in one parameter, with the shape (components, 2 sides, levels)."""

    mean: SampleMean
    method: Method
    concerns: list[Concern]

    @classmethod
    def of(cls, finished: FinishedRun, name: str, levels: int) -> "_Slopes":
        estimate = finished.result[name]
        value, variance, bias, flagged = (
            np.moveaxis(np.reshape(x, (2, levels, -1)), -1, 0)
            for x in (estimate.value, estimate.variance, estimate._bias, estimate.flagged)
        )
        concerns = [
            Concern(warning, (), np.asarray(flagged.any(axis=1))) for warning in estimate.warnings
        ]
        rows = finished.plan.problem.rows([name])
        own = finished.plan.values(finished.summary).replicates
        replicates = own and own.arranged(lambda x: x[rows].reshape(*value.shape, *x.shape[2:]))
        nonfinite = int(np.max(estimate.nonfinite))
        mean = SampleMean(value, variance, estimate.paths, bias, nonfinite, replicates)
        return cls(mean, finished.plan.methods[name], concerns)

    def _joined(
        self, function: Callable[..., Array], shift: "_Slopes", covariance: Floats
    ) -> "_Slopes":
        """Return a function of these derivatives and of the derivative in a shift of F."""
        mean = delta_method(function, [self.mean, shift.mean], {(0, 1): covariance})
        method = self.method._replace(unbiased=self.method.unbiased and shift.method.unbiased)
        return _Slopes(mean, method, [*self.concerns, *shift.concerns])

    def of_quantile(self, density: "_Slopes", covariance: Floats) -> "_Slopes":
        """Return a quantile's derivatives, given that these are the derivatives of P(F > q)."""
        found = self._joined(operator.truediv, density, covariance)
        error = np.sqrt(density.mean.variance / density.mean.paths)
        is_thin = ~np.all(error < NOISIEST_DENOMINATOR * density.mean.value, axis=1)
        return found._replace(concerns=[*found.concerns, _THIN_DENSITY.about(is_thin)])

    def of_shortfall(self, above: Floats) -> "_Slopes":
        """Return a shortfall's derivatives, given that these are those of the mean excess."""
        return self._replace(mean=delta_method(lambda excess: excess / above, [self.mean]))

    def of_shortfall_on_atom(
        self, speeds: Floats, tail: "_Slopes", covariance: Floats, above: Floats
    ) -> "_Slopes":
        """Return what `of_shortfall` does, for a quantile on an atom that moves at `speeds`."""
        if not speeds.any():
            return self.of_shortfall(above)
        found = self._joined(partial(shortfall_slope, speeds=speeds, above=above), tail, covariance)
        # A parameter that moves only the atom, as a guaranteed minimum does, gives samples of 0.
        is_idle = np.all((self.mean.value == 0) & (self.mean.variance == 0) & (speeds != 0), axis=1)
        own = [x.about(x.entries & ~is_idle) for x in self.concerns]
        return found._replace(concerns=[*own, *tail.concerns])


class _Run(NamedTuple):
    """The run that takes the derivatives to both sides of the quantile."""

    slopes: dict[str, _Slopes]
    finished: FinishedRun
    #: F's density at the `sides`, for a quantile.
    density: Floats | None = None

    def per_path(self, above: Floats, speeds: Floats, wanted: Bools, samples: Floats) -> Floats:
        """Turn the run's samples into the measure's derivatives, or 0 where not `wanted`."""
        samples = samples.reshape(len(samples), *speeds.shape[1:], -1)
        own, speeds = samples[: len(speeds)], speeds[..., None]
        if self.density is not None:
            found = own / self.density[..., None]
        else:
            has_tail = len(samples) > len(own) and samples[-1].any()
            moved = np.where(speeds == 0, 0.0, speeds * samples[-1] if has_tail else np.nan)
            found = speeds + (own - moved) / above[:, None]
        return np.where(wanted[:, None], found.mean(axis=1), 0.0)


def _at_both_sides(
    problem: Problem, estimator: Estimator, sides: Floats, speeds: Floats, budget: Budget
) -> _Run:
    """Estimate the measure's derivatives as if its quantile lay at each of the two `sides`."""

    def run(method: Estimator, index: int, shifted: tuple[str, ...] | None) -> FinishedRun:
        asked = slope_problem(replace(problem, seed=child_seed(problem.seed, index)), method, sides)
        asked = asked if shifted is None else with_shift(asked, shifted)
        return run_plan(plan_for(method, asked), budget)

    above, is_shortfall = tail_probabilities(problem), isinstance(problem.measure, Shortfall)
    needs_shift = not is_shortfall or speeds.any()
    together = needs_shift and finds_density(estimator)
    finished = run(estimator, 1, problem.names if together else None)
    found = {name: _Slopes.of(finished, name, len(above)) for name in problem.names}
    if not needs_shift:
        return _Run({name: x.of_shortfall(above) for name, x in found.items()}, finished)
    means, products = finished.summary.values.mean, finished.summary.products
    if products is None:
        covariances = np.zeros(speeds.shape)
    else:
        covariances = (products.mean - means * means[-1])[:-1].reshape(speeds.shape)
    shift = _Slopes.of(finished if together else run(Auto(), 2, ()), SHIFT, len(above))
    for name, own in found.items():
        rows = problem.rows([name])
        if is_shortfall:
            found[name] = own.of_shortfall_on_atom(speeds[rows], shift, covariances[rows], above)
        else:
            found[name] = own.of_quantile(shift, covariances[rows])
    return _Run(found, finished, None if is_shortfall else shift.mean.value[0])


def _atom_speeds(problem: Problem, found: Quantiles) -> tuple[Floats, Floats]:
    """Return the speeds and the kinks of any atoms at the two sides, as (P, 2, levels)."""
    matters: Bools = np.outer(rows_affecting(problem, "value"), found.on_atom | found.near_atom)
    shape = problem.dimension, *found.sides.shape
    if not matters.any():
        return np.zeros(shape), np.zeros(shape)
    atoms = survey_atoms(problem, found.sides.ravel(), TUNING.paths)
    is_shortfall = isinstance(problem.measure, Shortfall)
    kinks = atoms.kinks(np.tile(tail_probabilities(problem), 2) if is_shortfall else None)
    speeds, kinks = (np.where(matters[:, None], x.reshape(shape), 0) for x in (atoms.speeds, kinks))
    return speeds, kinks


def _between_sides(sides: SampleMean, on_atom: Bools, speeds: Floats) -> SampleMean:
    """Return the mean of the derivatives to both sides of the quantile, or else its atom's speed.

    Half the difference between the sides is the error that the quantile passes on.
    """

    def average(table: Floats | float) -> Floats:
        return np.where(on_atom, np.zeros(speeds.shape), table).mean(axis=1)

    value = np.where(on_atom, speeds, sides.value)
    inherited = np.ptp(value, axis=1) ** 2 / 4
    if replicates := sides.replicates:
        sums = np.where(on_atom[:, None], 0.0, replicates.sums).mean(axis=1)
        replicates = replicates._replace(sums=sums, least=average(replicates.variance) + inherited)
    return sides._replace(
        value=value.mean(axis=1),
        variance=average(sides.variance) + sides.paths * inherited,
        bias=average(sides.bias) + on_atom * _ROUNDING * np.abs(value[:, 0]),
        replicates=replicates,
    )


@np.errstate(all="ignore")
def _derivatives(problem: Problem, estimator: Estimator, budget: Budget) -> Sensitivities:
    """Estimate the measure and its derivatives, from two runs of exactly the budget's paths."""
    problem = replace(problem, paths=budget.paths)
    found, baseline, is_atom, doubts = locate(problem, budget)
    speeds, kinks = _atom_speeds(problem, found)
    # A quantile at an atom has no density. It needs no run, and would spoil the others'.
    skipped = is_atom if isinstance(problem.measure, Shortfall) else is_atom | found.near_atom
    sides, second = np.where(skipped, found.sides[:, [skipped.argmin()]], found.sides), None
    if not skipped.all():
        second = _at_both_sides(problem, estimator, sides, speeds * ~skipped, budget)
    estimates = {}
    for name in problem.names:
        rows, shape = problem.rows([name]), problem.setup.params[name].shape
        nothing = np.zeros(speeds[rows].shape)
        still = _Slopes(SampleMean(nothing, nothing, budget.paths), _ON_ATOM, [])
        own = second.slopes[name] if second else still
        mean = _between_sides(own.mean, skipped, speeds[rows])
        split = _SPLIT_ATOM.about(
            ~(kinks[rows].max(axis=1) <= mean.moments.stderr) & np.isfinite(mean.variance)
        )
        concerns = [split, *doubts, *(x.about(x.entries & ~skipped) for x in own.concerns)]
        estimates[name] = to_estimate(problem, mean, shape, own.method, applying(concerns))
    result = Sensitivities(estimates, baseline)
    if second is None:
        return result
    per_path = partial(second.per_path, tail_probabilities(problem), speeds, ~skipped)
    return with_kinks_flagged(second.finished, per_path, result)


def risk_sensitivity(problem: Problem, estimator: Estimator, budget: Budget) -> Sensitivities:
    """Estimate the derivatives of a quantile or a shortfall within one stage's budget."""
    problem = with_tail_sampler(problem)
    if not isinstance(estimator, Auto):
        problem = replace(problem, quasi_random=bool(problem.quasi_random))
    return until_target(lambda x: _derivatives(problem, estimator, x), budget)
