"""E[h(F)], and ratios of two such means."""

from concurrent.futures import Executor

from malliax._precision import in_float64
from malliax._types import Array, Payoff, PyTree, UserParams
from malliax.entry.ratio import ratio_value
from malliax.entry.risk.values import risk_value
from malliax.entry.running import announce, growth_needed, mean_estimate
from malliax.methods.importance.rarity import with_sampler
from malliax.model import Model
from malliax.paths.batch import Batch, BatchStatistics, payoffs_of
from malliax.paths.setup import Setup
from malliax.payoffs import Ratio, Target
from malliax.planning.quasi_random import with_quasi_random
from malliax.planning.survey import Survey
from malliax.request.problem import Problem
from malliax.results.estimate import Estimate
from malliax.sampling.job import Job
from malliax.sampling.loop import Budget, run
from malliax.sampling.seeds import Stream
from malliax.validity.admission import admit


def _payoffs(setup: Setup, batch: Batch) -> tuple[PyTree, Array | None]:
    return (payoffs_of(setup, batch), batch.weights), batch.out_of_bounds


def _mean(problem: Problem, budget: Budget) -> Estimate:
    problem = with_quasi_random(Survey(problem))
    job = Job(BatchStatistics.of(problem.setup, _payoffs), problem.source(Stream.MAIN))
    payoff, weights = run(job, budget, lambda x: growth_needed(x[0], x[0], budget))
    return mean_estimate(problem, budget, payoff, weights)


@in_float64
def expectation(
    model: Model,
    params: UserParams,
    payoff: Target,
    *,
    paths: int,
    seed: int | Array,
    target_stderr: float | None = None,
    progress: bool | None = None,
    executor: Executor | None = None,
    quasi_random: bool | None = None,
) -> Estimate:
    """Estimate E[payoff(F)], by importance sampling if a pilot sees it change too rarely.

    The arguments are those of `sensitivity`. A `Quantile`, a `Shortfall` or a `Ratio` gives that
    instead.
    """
    budget = Budget(paths, target_stderr, progress, executor)
    problem = admit(
        model,
        params,
        payoff,
        wrt=False,
        paths=budget.paths,
        seed=seed,
        target_stderr=target_stderr,
        quasi_random=quasi_random,
    )
    if problem.is_ratio:
        estimate = ratio_value(problem, budget)
    elif problem.measure:
        estimate = risk_value(problem, budget)
    else:
        estimate = _mean(with_sampler(problem), budget)
    announce({"The ratio" if problem.is_ratio else "The expectation": estimate})
    return estimate


def expectation_ratio(
    model: Model,
    params: UserParams,
    numerator: Payoff,
    denominator: Payoff,
    *,
    paths: int,
    seed: int | Array,
    progress: bool | None = None,
    executor: Executor | None = None,
) -> Estimate:
    """Estimate E[numerator(F)] / E[denominator(F)]: `expectation` of their `Ratio`."""
    ratio = Ratio(numerator, denominator)
    return expectation(
        model, params, ratio, paths=paths, seed=seed, progress=progress, executor=executor
    )
