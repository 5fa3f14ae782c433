"""The run that estimates the value of a target, with no derivative."""

from malliax._core.types import Array, PyTree
from malliax.api.estimates import mean_estimate
from malliax.api.ratio import ratio_value
from malliax.api.risk.values import risk_value
from malliax.api.statistics.estimation import statistic_result
from malliax.engine.facts.constants import constant_outputs
from malliax.engine.plan.judgement import growth_for_hits
from malliax.engine.plan.quasi_random import with_quasi_random
from malliax.engine.plan.survey import Survey
from malliax.engine.request.problem import Problem
from malliax.engine.run.batch import Batch, BatchStatistics, payoffs_of
from malliax.engine.run.job import Job
from malliax.engine.run.loop import Budget, run
from malliax.engine.run.seeds import Stream
from malliax.importance.rarity import with_sampler
from malliax.paths.setup import Setup
from malliax.results.estimate import Estimate


def _payoffs(setup: Setup, batch: Batch) -> tuple[PyTree, Array | None]:
    return (payoffs_of(setup, batch), batch.weights), batch.out_of_bounds


def value_of(problem: Problem, budget: Budget) -> Estimate:
    """Estimate the problem's target within one stage's budget."""
    if problem.composite:
        return statistic_result(value_of, problem, budget)
    if problem.is_ratio:
        return ratio_value(problem, budget)
    if problem.measure:
        return risk_value(problem, budget)
    problem = with_quasi_random(Survey(with_sampler(problem)))
    job = Job(BatchStatistics.of(problem.setup, _payoffs), problem.source(Stream.MAIN))

    def growth(summary: PyTree) -> float:
        assert budget.precision is not None
        payoff = summary[0]
        certain = constant_outputs(problem, payoff.m2 == 0).value
        return max(
            budget.precision.growth(mean_estimate(problem, *summary)),
            growth_for_hits(payoff, payoff, True, certain),
        )

    return mean_estimate(problem, *run(job, budget, growth))
