"""Running a plan on fresh paths, judging the run, and planning again if a method fails in it."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np

from malliax.api.estimates import mean_estimate, to_estimate
from malliax.engine.plan.judgement import certain_entries, growth_for_hits, judge, needs_hits
from malliax.engine.plan.plan import Columns, Failures, Plan
from malliax.engine.run.job import Job
from malliax.engine.run.loop import Budget, run
from malliax.results.delta import SampleMean
from malliax.results.estimate import Sensitivities
from malliax.results.hessian import Hessian
from malliax.results.moments import Moments


class FinishedRun(NamedTuple):
    """A plan, the judged estimates of its run, and the moments from which those were made."""

    plan: Plan
    result: Sensitivities
    summary: Columns[Moments]

    @property
    def flags(self) -> int:
        """The number of flagged entries."""
        return sum(estimate.flagged.sum() for estimate in self.result.values())


def warm_up(job: Job, budget: Budget) -> None:
    """Compile every program that a run of the job needs, so that a timing can leave that out."""
    source = job.source.grouped(budget.paths)
    paths = source.block_size if source.narrower else 2
    run(replace(job, source=source), Budget(paths, False, budget.executor))


def _own_result(finished: FinishedRun) -> Sensitivities:
    return finished.result


def run_plan(
    plan: Plan,
    budget: Budget,
    asked: Callable[[FinishedRun], Sensitivities | Hessian] = _own_result,
    job_of: Callable[[Plan], Job] = attrgetter("job"),
) -> FinishedRun:
    """Run a plan through the batch loop, with any retries, and return the judged run.

    Args:
        plan: The plan to run first.
        budget: The paths and the precision at which the run stops.
        asked: Makes of a run the result to which the precision applies, such as a ratio.
        job_of: Gives the job that runs a plan, if it must keep more than the plan's columns.
    """

    def summarise(plan: Plan) -> Columns[Moments]:
        return run(job_of(plan), budget, partial(_growth, plan, budget, asked))

    return with_retries(plan, summarise)


def with_retries(plan: Plan, summarise: Callable[[Plan], Columns[Moments]]) -> FinishedRun:
    """Run a plan by `summarise`, judge it, and plan again for as long as a candidate is blamed.

    The last run is returned if it has fewer flagged entries than the first. Otherwise the first is.
    """
    first = None
    while True:
        finished, failures = _judged(plan, summarise(plan))
        first = first or finished
        if (other := plan.retry(failures, finished.summary)) is None:
            return finished if finished.flags < first.flags else first
        plan = other


def _growth(
    plan: Plan, budget: Budget, asked: Callable[[FinishedRun], Any], summary: Columns[Moments]
) -> float:
    """Return the factor by which a run's paths must still grow. At most 1 stops the run."""
    assert budget.precision is not None
    finished, failures = _judged(plan, summary)
    # No number of paths mends a method that has failed on one of them.
    if failures and plan.fallback and any(x is not None and x.mean.any() for x in summary.faults):
        return 0.0
    growth = budget.precision.growth(asked(finished))
    if plan.problem.is_ratio:
        return growth
    by_hits, certain = needs_hits(plan, slice(None)), certain_entries(plan, summary)
    return max(growth, growth_for_hits(plan.values(summary), summary.payoff, by_hits, certain))


def _judged(plan: Plan, summary: Columns[Moments]) -> tuple[FinishedRun, Failures]:
    """Return a run's judged estimates, and for each parameter the candidates to blame."""
    measured = 0 * summary.values.m2 if summary.bias is None else summary.bias.mean[:, 0]
    problem, bias = plan.problem, np.abs(np.nan_to_num(measured))
    estimates, blamed = {}, {}
    for name in problem.names:
        rows, shape = problem.rows([name]), problem.setup.params[name].shape
        concerns, blamed[name] = judge(plan, summary, name)
        mean = SampleMean.of(plan.values(summary)[rows], bias[rows])
        method = plan.methods[name]
        estimates[name] = to_estimate(problem, mean, shape, method, concerns, plan.estimator)
    baseline = mean_estimate(problem, summary.payoff, summary.weights)
    finished = FinishedRun(plan, Sensitivities(estimates, baseline), summary)
    return finished, {name: x for name, x in blamed.items() if x}
