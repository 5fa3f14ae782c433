"""The derivatives of quantiles and shortfalls.

With S(u) = P(F > u) and f its density, the quantile q has the derivative ∂θS(q) / f(q). The
shortfall q + E[(F − q)⁺] / (1 − p) has that of its second term at a fixed q. One run finds q, and a
second, independent one takes the derivatives a standard error to each side of it. Their mean is the
estimate, and half their difference is the error that q passes on.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from malliax._types import Array, Floats
from malliax.binding import SHIFT
from malliax.diagnostics.concern import Concern
from malliax.entry.risk.values import applying, as_moments, locate, until_target
from malliax.entry.running import FinishedRun, run_plan, to_estimate
from malliax.estimators.auto import Auto
from malliax.estimators.base import Estimator, finds_density, plan_for
from malliax.methods.quantiles.bracketing import (
    tail_probabilities,
    with_payoff,
    with_shift,
    with_tail_sampler,
)
from malliax.payoffs import Exceeds, Excess, Quantile, Shortfall
from malliax.planning.plan import Method
from malliax.request.problem import Problem
from malliax.results.estimate import Sensitivities
from malliax.sampling.loop import Budget
from malliax.sampling.sampler import PLAIN
from malliax.sampling.seeds import child_seed
from malliax.validity.structure import affecting

# Beyond this relative error of the density, a ratio's error is far from normal.
_NOISIEST_DENSITY = 0.1
_MOVING_ATOM = Concern(
    "The quantile lies on an atom of F that the parameter may move, so no density gives its slope.",
    ("choose a level p off the atom", "take a difference of two values from expectation"),
)
_ON_ATOM = Method("", "exactly 0: the quantile lies on an atom")
_THIN_DENSITY = Concern(
    "F's density at the quantile is too uncertain for the error bar to hold.", ("use more paths",)
)


def slope_problem(problem: Problem, estimator: Estimator, levels: Array) -> Problem:
    """The mean whose derivatives give the measure's. The last axis of `levels` follows its p."""
    problem = problem if isinstance(estimator, Auto) else replace(problem, sampler=PLAIN)
    if isinstance(problem.measure, Shortfall):
        return with_payoff(problem, Excess(levels), 0.0)
    slopes = with_payoff(problem, Exceeds(levels), tail_probabilities(problem) > 0.5)
    return with_shift(slopes, problem.names) if finds_density(estimator) else slopes


class _Slopes(NamedTuple):
    """For one parameter. Arrays have the shape (components, 2 sides, levels)."""

    value: Floats
    variance: Floats
    bias: Floats
    nonfinite: int
    method: Method
    concerns: list[Concern]

    @classmethod
    def of(cls, outcome: FinishedRun, name: str, levels: int) -> "_Slopes":
        estimate, method = outcome.result[name], outcome.plan.methods[name]
        value, variance, bias, flagged = (
            np.moveaxis(np.reshape(x, (2, levels, -1)), -1, 0)
            for x in (estimate.value, estimate.variance, estimate._bias, estimate.flagged)
        )
        concerns = [Concern(warning, (), flagged.any(axis=1)) for warning in estimate.warnings]
        return cls(value, variance, bias, estimate.nonfinite.max(), method, concerns)

    def times(self, factor: Floats) -> "_Slopes":
        return self._replace(
            value=self.value * factor, variance=self.variance * factor**2, bias=self.bias * factor
        )

    @np.errstate(all="ignore")
    def over(self, density: "_Slopes", covariance: Array, paths: int) -> "_Slopes":
        """With the delta method's variance."""
        ratio = self.value / density.value
        variance = self.variance - 2 * ratio * covariance + ratio**2 * density.variance
        sharp = np.sqrt(density.variance / paths) < _NOISIEST_DENSITY * density.value
        return self._replace(
            variance=np.maximum(variance, 0.0),
            bias=self.bias + np.abs(ratio) * density.bias,
            method=self.method._replace(unbiased=self.method.unbiased and density.method.unbiased),
            concerns=[*self.concerns, *density.concerns, _THIN_DENSITY.about(~sharp.all(axis=1))],
        ).times(1 / density.value)


def _at_both_sides(
    problem: Problem, estimator: Estimator, sides: Floats, budget: Budget
) -> dict[str, _Slopes]:
    def outcome_of(asked: Problem, method: Estimator, index: int) -> FinishedRun:
        slopes = slope_problem(replace(asked, seed=child_seed(asked.seed, index)), method, sides)
        return run_plan(plan_for(method, slopes), budget)

    outcome, above = outcome_of(problem, estimator, 1), tail_probabilities(problem)
    found = {name: _Slopes.of(outcome, name, len(above)) for name in problem.names}
    if isinstance(problem.measure, Shortfall):
        return {name: x.times(1 / above) for name, x in found.items()}
    values, products = outcome.summary.values, outcome.summary.products
    if products is None:
        covariances = np.zeros(values.mean.shape)
        outcome = outcome_of(replace(problem, setup=replace(problem.setup, wrt=())), Auto(), 2)
    else:
        covariances = (products.mean - values.mean * values.mean[-1])[:-1]
    density, covariances = (
        _Slopes.of(outcome, SHIFT, len(above)),
        covariances.reshape(-1, *sides.shape),
    )
    return {
        name: x.over(density, covariances[problem.component_names == name], budget.paths)
        for name, x in found.items()
    }


@np.errstate(all="ignore")
def _derivatives(problem: Problem, estimator: Estimator, budget: Budget) -> Sensitivities:
    problem, plain = replace(problem, paths=budget.paths), replace(budget, target_stderr=None)
    found, baseline, doubts = locate(problem, plain)
    sides = np.nan_to_num(found.value + np.outer([-1.0, 1.0], found.stderr))
    # A quantile on an atom stays there or jumps. It needs no run, and would spoil the others'.
    skipped = (found.on_atom | found.near_atom) & isinstance(problem.measure, Quantile)
    sides = np.where(skipped, sides[:, [skipped.argmin()]], sides)
    slopes = {} if skipped.all() else _at_both_sides(problem, estimator, sides, plain)
    estimates = {}
    for name in problem.names:
        shape = problem.setup.params[name].shape
        nothing = np.zeros((math.prod(shape), *sides.shape))
        own = slopes.get(name) or _Slopes(nothing, nothing, nothing, 0, _ON_ATOM, [])
        value, variance, bias = (np.where(skipped, 0.0, x) for x in own[:3])
        variance = variance.mean(axis=1) + budget.paths * np.ptp(value, axis=1) ** 2 / 4
        moments = as_moments(value.mean(axis=1), variance, budget.paths, own.nonfinite)
        moving = _MOVING_ATOM.about(found.on_atom & (name in affecting(problem, "value")))
        concerns = applying(
            [moving, *doubts, *(x.about(x.entries & ~skipped) for x in own.concerns)]
        )
        estimates[name] = to_estimate(
            problem, budget, moments, shape, own.method, concerns, bias=bias.mean(axis=1)
        )
    return Sensitivities(estimates, baseline)


def risk_sensitivity(problem: Problem, estimator: Estimator, budget: Budget) -> Sensitivities:
    problem = with_tail_sampler(problem)
    return until_target(lambda x: _derivatives(problem, estimator, x), budget)
