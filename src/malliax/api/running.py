"""From a plan to estimates, shared by the entry points.

Reaching a precision in stages, each of which is planned and checked for its own size.

The first stage is brief: it takes the first valid method, and compiles little. If its paths show
that the target needs more than it was planned for, the next stage is planned for those. The cap
changes nothing unless it would end a stage, and no run is flagged before better methods are tried.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from malliax._core.types import Bools, Floats
from malliax._core.warnings import ReliabilityWarning, warn
from malliax.engine.plan.judgement import certain_entries, judge, needs_hits, review_mean
from malliax.engine.plan.plan import Columns, Failures, Method, Plan
from malliax.engine.request.problem import Problem
from malliax.engine.request.request import Request
from malliax.engine.run.job import Job
from malliax.engine.run.loop import Budget, run
from malliax.paths.binding import named_numbers
from malliax.paths.payoffs import Exceeds
from malliax.results.concern import Concern
from malliax.results.estimate import Estimate, Sensitivities
from malliax.results.hessian import Hessian
from malliax.results.moments import Moments
from malliax.results.precision import Precision, Result
from malliax.results.review import THRESHOLDS


def growth_for_hits(
    values: Moments, payoff: Moments, needs_hits: Bools | bool, certain: Bools
) -> float:
    """Return 2 while an error bar rests on a handful of hits, which is no ground to stop, or 0.

    The entries that are `certain` are the same on every path, and so need no hits.
    """
    hits = np.where(
        needs_hits,
        payoff.effective_count,
        np.maximum(payoff.effective_count, values.effective_count / 3),
    )
    rests_on_few = (values.m4 > 0) & (values.effective_count < THRESHOLDS.enough_hits)
    is_early = np.any(((hits < THRESHOLDS.enough_hits) | rests_on_few) & ~certain)
    return 2.0 * (is_early and np.all(np.isfinite(values.variance)))


class FinishedRun(NamedTuple):
    plan: Plan
    result: Sensitivities
    summary: Columns[Moments]

    @property
    def flags(self) -> int:
        """How many entries are flagged."""
        return sum(estimate.flagged.sum() for estimate in self.result.values())


def warm_up(job: Job, budget: Budget) -> None:
    """Compile all that a run would, at each of its usual widths."""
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
    """Run the plan, and then any that it offers in place of candidates that fail in the run.

    The budget's precision is that of the result which `asked` makes of a run.
    """
    first = None
    while True:
        summary = run(job_of(plan), budget, partial(_growth, plan, budget, asked))
        finished, failures = finished_run(plan, summary)
        first = first or finished
        if (other := plan.retry(failures, summary)) is None:
            return finished if finished.flags < first.flags else first
        plan = other


def _growth(
    plan: Plan, budget: Budget, asked: Callable[[FinishedRun], Any], summary: Columns[Moments]
) -> float:
    assert budget.precision is not None
    finished, failures = finished_run(plan, summary)
    # No number of paths mends a method that has failed on one of them.
    if failures and plan.fallback and any(x is not None and x.mean.any() for x in summary.faults):
        return 0.0
    growth = budget.precision.growth(asked(finished))
    if plan.problem.is_ratio:
        return growth
    by_hits, certain = needs_hits(plan, slice(None)), certain_entries(plan, summary)
    return max(growth, growth_for_hits(plan.values(summary), summary.payoff, by_hits, certain))


def finished_run(plan: Plan, summary: Columns[Moments]) -> tuple[FinishedRun, Failures]:
    measured = 0 * summary.values.m2 if summary.bias is None else summary.bias.mean[:, 0]
    problem, bias = plan.problem, np.abs(np.nan_to_num(measured))
    estimates, blamed = {}, {}
    for name in problem.names:
        rows, shape = problem.rows([name]), problem.setup.params[name].shape
        concerns, blamed[name] = judge(plan, summary, name)
        values, method = plan.values(summary)[rows], plan.methods[name]
        estimates[name] = to_estimate(
            problem, values, shape, method, concerns, plan.estimator, bias[rows]
        )
    baseline = mean_estimate(problem, summary.payoff, summary.weights)
    finished = FinishedRun(plan, Sensitivities(estimates, baseline), summary)
    return finished, {name: x for name, x in blamed.items() if x}


def mean_estimate(problem: Problem, payoff: Moments, weights: Moments | None) -> Estimate:
    """The estimate of E[h(F)], from the moments of the weighted payoff and of the weights."""
    concerns = review_mean(problem, payoff[None], weights)
    name = problem.sampler.name
    if problem.points:
        name = f"{name}, on quasi-random paths" if weights else "quasi-Monte Carlo"
    return to_estimate(problem, payoff[None], (), Method("", name), concerns)


def to_estimate(
    problem: Problem,
    moments: Moments,
    parameter_shape: tuple[int, ...],
    method: Method,
    concerns: Sequence[Concern],
    estimator: str = "Auto()",
    bias: Floats | float = 0.0,
) -> Estimate:
    """Lay out moments of shape (P, H) as the payoff's shape followed by the parameter's."""

    def arrange(table: NDArray[Any]) -> NDArray[Any]:
        return np.array(table.T).reshape(problem.payoff_shape + parameter_shape)[()]

    flagged = np.zeros(moments.mean.shape, bool)
    for concern in concerns:
        flagged |= concern.entries
    payoff, measure = problem.setup.payoff, problem.measure
    levels = np.asarray(payoff.levels) if isinstance(payoff, Exceeds) else None
    return Estimate(
        value=arrange(moments.mean),
        variance=arrange(moments.variance),
        paths=moments.count,
        method=method.detail,
        seed=problem.seed,
        warnings=tuple(dict.fromkeys(concern.message(estimator) for concern in concerns)),
        flagged=arrange(flagged),
        nonfinite=arrange(moments.nonfinite.astype(int)),
        _levels=np.asarray(measure.p) if measure else levels,
        _symbol="p" if measure else "u",
        unbiased=method.unbiased,
        params=named_numbers(problem.setup.model, problem.setup.params),
        args=method.args or {},
        _bias=arrange(np.broadcast_to(bias, moments.mean.shape)),
        _design_effect=arrange(moments.design_effect),
        _headline=method.headline,
        _spread=arrange(moments.bulk_spread),
    )


def announce(estimates: Mapping[str, Estimate]) -> None:
    """Raise a Python warning for each of the estimates' own."""
    for subject, estimate in estimates.items():
        for message in estimate.warnings:
            warn(f"{subject} is not reliable. {message}", ReliabilityWarning)


# A stage is planned for this many times the paths that it is expected to need, so that it is
# usually the last.
_HEADROOM = 2.0
# Without a cap from the user, a doubt gets this many paths. Most that outlast them are there to
# stay, as that about a derivative which is 0 on every path is.
_PATIENCE = 200_000


def in_stages(
    attempt: Callable[[Problem, Budget], Result], problem: Problem, request: Request, order: int
) -> Result:
    """Return what `attempt` gives, a derivative of this order, to the precision asked for."""
    budget = Budget(problem.paths, request.progress, request.executor)
    if not request.has_target:
        return attempt(problem, budget)
    cap = request.cap(problem.facts.candidates)
    precision = Precision(
        request.target_stderr,
        request.rtol,
        problem.setup.theta,
        problem.result_shape,
        request.paths or _PATIENCE,
    )
    precision.check_shapes(order)
    while True:
        is_last = problem.paths >= cap and not problem.is_brief
        budget = replace(budget, paths=min(problem.paths, cap), precision=precision)
        result = attempt(problem, replace(budget, is_last=is_last))
        if is_last or (growth := precision.growth(result)) <= 1:
            return precision.with_misses_flagged(result, cap)
        last = result if isinstance(result, Estimate) else next(iter(result.values()))
        needed = growth * last.paths
        if problem.paths >= cap:
            problem = problem.staged(problem.paths, may_be_brief=False)
        else:
            wanted = max(_HEADROOM * min(needed, cap), 2 * problem.paths)
            problem = problem.staged(1 << math.ceil(math.log2(wanted)), needed <= cap)
