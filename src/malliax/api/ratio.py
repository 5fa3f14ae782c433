"""A ratio of two means, R = A / B, and its derivatives.

Both sides are one payoff (a, b), so they share their paths, their estimators and any importance
sampling. The first side is replaced by a − R₀ b, for a pilot's guess R₀, which lowers the ratio by
R₀ and leaves its derivatives alone. The sampler and the methods are thereby chosen for the ratio's
own noise, and the run is judged on that noise: a − R₀ b may be rare where neither a nor b is.

With A′ and B′ the derivatives of the two means, ∂R = (A′ − R B′) / B. The delta method gives R and
∂R their error bars, from the means of the samples' products. It needs B to be known well.
"""

import operator
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar, cast

import jax
import numpy as np
from numpy.typing import NDArray

from malliax._core.arrays import array_module
from malliax._core.types import Array, Bools, Floats, PyTree
from malliax.api.estimates import to_estimate
from malliax.api.estimators.base import Estimator, plan_for
from malliax.api.kinks import with_kinks_flagged
from malliax.api.running import FinishedRun, run_plan
from malliax.engine.facts.constants import constant_outputs
from malliax.engine.plan.judgement import review_mean
from malliax.engine.plan.plan import Method, Plan
from malliax.engine.plan.quasi_random import with_quasi_random
from malliax.engine.plan.survey import Survey
from malliax.engine.request.problem import Problem
from malliax.engine.run.batch import Batch, BatchStatistics, payoffs_of
from malliax.engine.run.job import Job
from malliax.engine.run.loop import Budget, run
from malliax.engine.run.seeds import Stream
from malliax.importance.observations import paid
from malliax.importance.rarity import with_sampler
from malliax.paths.setup import Setup
from malliax.results.concern import Concern, applying
from malliax.results.delta import (
    NOISIEST_DENOMINATOR,
    SampleMean,
    covariances_of,
    delta_method,
    products_of_pairs,
)
from malliax.results.estimate import Estimate, Sensitivities
from malliax.results.moments import Moments

Table = TypeVar("Table", jax.Array, NDArray[Any])


class RatioTuning(NamedTuple):
    #: A linearised sample that varies by less than this share of the sides is rounding error.
    rounding: float = 1e-13


TUNING = RatioTuning()
_NOISY = Concern(
    "The denominator's mean is too uncertain for the error bar to hold.", ("use more paths",)
)
_IN_PROPORTION = Concern(
    "The numerator was the same multiple of the denominator on every path, so the error bar says "
    "nothing of rare paths on which it is not.",
    ("use more paths", "let F measure how near a path comes to breaking that proportion"),
)


def _halves(x: Table, axis: int = -1) -> list[Table]:
    """Return the numerator's outputs and the denominator's."""
    return array_module(x).split(array_module(x).asarray(x), 2, axis)


@np.errstate(all="ignore")
def linearised(problem: Problem) -> Problem:
    """Return the problem with a guess of its ratio, from plain paths."""
    above, below = _halves(paid(problem.setup, Survey(problem).values), 0)
    ratios = np.sort(above / below, axis=1)
    counted = np.sum(~np.isnan(ratios), axis=1, keepdims=True)
    median = np.take_along_axis(ratios, counted // 2 % ratios.shape[1], axis=1)
    # If most paths have one ratio, the linearised sample must be exactly 0 on them, to be seen as
    # the rare payoff that it is.
    is_usual = 2 * np.sum(ratios == median, axis=1, keepdims=True) > counted
    guess = np.where(is_usual, median, (above.sum(axis=1) / below.sum(axis=1))[:, None])
    guess = np.where(np.isfinite(guess), guess, 0.0).reshape(problem.result_shape)
    return problem.with_setup(ratio_guess=guess)


def _guess(setup: Setup) -> Array | float:
    return 0.0 if setup.ratio_guess is None else setup.ratio_guess.ravel()


def _ratio_slope(above: Table, below: Table, rise: Table, fall: Table) -> Table:
    """Return the derivative of A / B, from A, B and their derivatives."""
    return (rise - above / below * fall) / below


def quotient(means: Table, slopes: Table, setup: Setup | None = None) -> tuple[Table, Table]:
    """Return R and ∂R from the means of both sides, (2 H,), and their derivatives, (P, 2 H).

    R includes any guess that the `setup` has taken from the first side.
    """
    above, below = _halves(means)
    guess = _guess(setup) if setup else 0.0
    return above / below + guess, _ratio_slope(above, below, *_halves(slopes))


def _products(*samples: PyTree) -> list[Array]:
    """Return the product of each pair among the numerators and denominators of these samples."""
    return products_of_pairs([side for x in samples for side in _halves(x, -2)])


@np.errstate(all="ignore")
def _value(
    problem: Problem, payoff: Moments, product: Moments, weights: Moments | None
) -> tuple[Estimate, list[Concern]]:
    """Return the estimate of R, and the doubts about it, which spoil its derivatives too."""
    first, second = np.split(np.arange(problem.outputs)[None], 2, axis=1)
    above, below = payoff[first], payoff[second]
    sides = [SampleMean.of(above), SampleMean.of(below)]
    mean = delta_method(operator.truediv, sides, covariances_of(sides, [product]))
    ratio, variance = mean.value, mean.variance
    value = ratio + _guess(problem.setup)
    rounding = TUNING.rounding * np.abs(value)
    # A poor guess, as for a rare condition, leaves the denominator with more of the variance.
    noisier = np.where((ratio**2 * below.m2 > above.m2) | (below.nonfinite > 0), second, first)
    in_proportion = (variance <= rounding**2) & (below.m2 > 0)
    in_proportion &= ~constant_outputs(problem, in_proportion).value[first]
    symptoms = review_mean(replace(problem, concerns=()), payoff[noisier], weights, noisier)
    concerns = [
        _IN_PROPORTION.about(in_proportion),
        *(x.about(x.entries & ~in_proportion) for x in symptoms),
        *(x.about(_either(np.resize(x.entries, problem.outputs))) for x in problem.concerns),
        _NOISY.about(below.stderr >= NOISIEST_DENOMINATOR * np.abs(below.mean)),
    ]
    method = Method("", "ratio of Monte Carlo means").for_problem(problem)
    concerns = applying(concerns)
    spread = payoff[noisier].bulk_spread * np.abs(np.where(noisier == first, 1, ratio) / below.mean)
    mean = mean._replace(value=value, bias=rounding, bulk_spread=spread)
    estimate = to_estimate(_shaped(problem), mean, (), method, concerns)
    return replace(estimate, _denominator=below.mean.reshape(problem.result_shape)), concerns


def _either(flags: Bools) -> Bools:
    """Return, for each ratio, whether its numerator or its denominator is flagged."""
    return np.logical_or.reduce(_halves(flags))


def _shaped(problem: Problem) -> Problem:
    """Return the problem with the shape of the ratio in place of that of its two sides."""
    return replace(problem, payoff_shape=problem.result_shape)


def _sides(setup: Setup, batch: Batch) -> tuple[PyTree, Array | None]:
    payoffs = payoffs_of(setup, batch)
    return (payoffs, *_products(payoffs), batch.weights), batch.out_of_bounds


def ratio_value(problem: Problem, budget: Budget) -> Estimate:
    """Estimate R within one stage's budget."""
    problem = with_quasi_random(Survey(with_sampler(linearised(problem))))
    job = Job(BatchStatistics.of(problem.setup, _sides), problem.source(Stream.MAIN))

    def growth(summary: PyTree) -> float:
        assert budget.precision is not None
        return budget.precision.growth(_value(problem, *summary)[0])

    return _value(problem, *run(job, budget, growth))[0]


def _with_products(
    plain: BatchStatistics, setup: Setup, batch: Batch
) -> tuple[PyTree, Array | None]:
    columns, out_of_bounds = plain.read(setup, batch)
    return columns._replace(products=_products(columns.payoff, columns.values)), out_of_bounds


def _job_with_products(plan: Plan) -> Job:
    """Return a job that also keeps the products of both sides' payoffs and derivatives."""
    with_products = BatchStatistics.of(plan.setup, _with_products, plan.statistics)
    return Job(replace(with_products, fuses=plan.statistics.fuses), plan.source)


def run_ratio(plan: Plan, budget: Budget) -> FinishedRun:
    """Run a plan for the derivatives of both sides. The result is that of their ratio."""
    finished = run_plan(plan, budget, _slopes, _job_with_products)
    return finished._replace(result=_slopes(finished))


@np.errstate(all="ignore")
def _slopes(finished: FinishedRun) -> Sensitivities:
    """Return ∂R, from a run for the derivatives of both sides."""
    plan, sides, summary = finished
    problem, payoff, products = plan.problem, summary.payoff, cast(list[Moments], summary.products)
    baseline, doubts = _value(problem, payoff, products[0], summary.weights)
    halves, below = _halves(np.arange(problem.outputs)), _halves(payoff.mean)[1]
    estimates = {}
    for name, both in sides.items():
        rows, shape = problem.rows([name]), problem.setup.params[name].shape
        own = plan.values(summary)[rows]
        bias, flagged = (np.reshape(x, (problem.outputs, -1)).T for x in (both._bias, both.flagged))
        bias = bias + TUNING.rounding * np.abs(own.mean)
        means = [
            *(SampleMean.of(payoff[x]) for x in halves),
            *(SampleMean.of(own[:, x], bias[:, x]) for x in halves),
        ]
        covariances = covariances_of(means, [products[0], *(x[rows] for x in products[1:])])
        slope = delta_method(_ratio_slope, means, covariances)
        # On its own, a side that never varies or never moves is flagged as too rarely seen. Here it
        # is usual: a horizon is fixed, and the speed of a server does not change who arrives.
        is_still = (payoff.m2 == 0) | ((own.mean == 0) & (summary.values.m2[rows] == 0))
        flagged = _either(flagged & ~(is_still & ~np.roll(is_still, len(below), axis=-1)))
        concerns = applying([*(Concern(x, (), flagged) for x in both.warnings), *doubts])
        estimate = to_estimate(_shaped(problem), slope, shape, plan.methods[name], concerns)
        denominator, whole, growth = (
            np.broadcast_to(x, slope.value.shape).T.reshape(np.shape(estimate.value))
            for x in (below, np.ravel(baseline.value), means[-1].value / below)
        )
        estimates[name] = replace(
            estimate, _denominator=denominator, _ratio_and_growth=(whole, growth)
        )
    return Sensitivities(estimates, baseline)


def _with_kinks_flagged(finished: FinishedRun) -> Sensitivities:
    """Return the derivatives of the ratio, flagged wherever its one-sided slopes differ."""

    def per_path(samples: Floats) -> Floats:
        return quotient(finished.summary.payoff.mean, samples.swapaxes(1, 2))[1].swapaxes(1, 2)

    return with_kinks_flagged(finished, per_path)


def ratio_sensitivity(problem: Problem, estimator: Estimator, budget: Budget) -> Sensitivities:
    """Estimate ∂R within one stage's budget."""
    return _with_kinks_flagged(run_ratio(plan_for(estimator, linearised(problem)), budget))
