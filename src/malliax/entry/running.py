"""From a plan to estimates, shared by the entry points."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from malliax._types import Array
from malliax._warnings import ReliabilityWarning, warn
from malliax.methods.importance.proposal import Tilt
from malliax.paths.setup import Setup
from malliax.payoffs import Exceeds
from malliax.planning.judgement import judge, needs_hits
from malliax.planning.plan import Columns, Method, Plan
from malliax.request.problem import Problem
from malliax.results.estimate import Estimate, Sensitivities
from malliax.results.moments import Moments
from malliax.sampling.job import Job
from malliax.sampling.loop import Budget, run
from malliax.validity.concern import Concern
from malliax.validity.identity import FEWEST_HITS
from malliax.validity.review import review_finiteness, review_tails, review_tilt

_MISSED = Concern(
    "target_stderr={target:g} was not reached within the cap of {cap:,} paths.",
    ("raise paths to about {paths:.2g}",),
)


def growth_needed(
    values: Moments, payoff: Moments, budget: Budget, bias: Array = 0.0, needs_hits: Array = True
) -> float:
    """The factor by which the paths must grow to meet the budget's target."""
    if budget.target_stderr is None or not np.all(np.isfinite(values.variance)):
        return 1.0
    room = np.maximum(budget.target_stderr**2 - bias**2, budget.target_stderr**2 / 4)
    growth = float(np.max(values.stderr**2 / room))
    # A small error bar from a handful of hits is no reason to stop.
    hits = np.where(
        needs_hits,
        payoff.effective_count,
        np.maximum(payoff.effective_count, values.effective_count / 3),
    )
    return max(growth, 2.0) if np.any(hits < 3 * FEWEST_HITS) else growth


class FinishedRun(NamedTuple):
    plan: Plan
    result: Sensitivities
    summary: Columns

    @property
    def flags(self) -> int:
        return sum(estimate.flagged.sum() for estimate in self.result.values())


def run_plan(problem: Problem, plan: Plan, budget: Budget) -> Sensitivities:
    return settle(problem, plan, budget).result


def warm_up(problem: Problem, plan: Plan, budget: Budget) -> None:
    """Compile all that a run would, at each of its usual widths."""
    job = Job(plan.sampler, plan.source(problem).grouped(budget.paths))
    paths = job.source.block_size if job.source.narrower else 2
    run(job, Budget(paths, None, False, budget.executor), lambda _: 1.0)


def settle(problem: Problem, plan: Plan, budget: Budget) -> FinishedRun:
    """Run the plan, and then any that it offers in place of candidates that fail in the run."""
    first = None
    while True:
        outcome, blamed = _run_once(problem, plan, budget)
        first = first or outcome
        other = plan.retry(blamed) if blamed and plan.retry else None
        if other is None:
            return outcome if outcome.flags < first.flags else first
        plan = other


def _run_once(
    problem: Problem, plan: Plan, budget: Budget
) -> tuple[FinishedRun, dict[str, tuple[str, ...]]]:
    def bias(summary: Columns) -> Array:
        measured = 0 * summary.values.m2 if summary.bias is None else summary.bias.mean[:, 0]
        return np.abs(np.nan_to_num(measured))

    def growth(summary: Columns) -> float:
        return growth_needed(
            plan.values(summary),
            summary.payoff,
            budget,
            bias(summary),
            needs_hits(plan, slice(None)),
        )

    summary = run(Job(plan.sampler, plan.source(problem)), budget, growth)
    estimates, blamed = {}, {}
    for name in problem.names:
        rows, shape = problem.component_names == name, problem.setup.params[name].shape
        concerns, blamed[name] = judge(plan, summary, rows, name)
        values, method = plan.values(summary)[rows], plan.methods[name]
        estimates[name] = to_estimate(
            problem, budget, values, shape, method, concerns, plan.estimator, bias(summary)[rows]
        )
    payoff = summary.payoff[None]
    baseline = to_estimate(
        problem,
        replace(budget, target_stderr=None),
        payoff,
        (),
        mean_method(plan.tilt),
        review_mean(plan.setup, payoff, summary.ratio),
    )
    outcome = FinishedRun(plan, Sensitivities(estimates, baseline), summary)
    return outcome, {name: x for name, x in blamed.items() if x}


def mean_method(tilt: Tilt | None) -> Method:
    return Method("", "importance sampling" if tilt else "plain Monte Carlo")


def review_mean(
    setup: Setup, payoff: Moments, ratio: Moments | None, outputs: Array = slice(None)
) -> list[Concern]:
    """For the moments of these `outputs` of the payoff."""
    if ratio is not None:
        usual = setup.payoff_baseline[outputs]
        centred = replace(payoff, mean=payoff.mean - usual)
        return [*review_finiteness(payoff), *review_tilt(centred, payoff, usual, ratio)]
    threshold = isinstance(setup.payoff, Exceeds)
    return [*review_finiteness(payoff), *review_tails(payoff, payoff, threshold)]


def to_estimate(
    problem: Problem,
    budget: Budget,
    moments: Moments,
    parameter_shape: tuple[int, ...],
    method: Method,
    concerns: Sequence[Concern],
    estimator: str = "Auto()",
    bias: Array = 0.0,
) -> Estimate:
    """Lay out moments of shape (P, H) as the payoff's shape followed by the parameter's."""

    def arrange(table: Array) -> Array:
        return np.array(table.T).reshape(problem.payoff_shape + parameter_shape)[()]

    target = budget.target_stderr
    if target is not None and (missed := np.hypot(moments.stderr, bias) > target).any():
        needed = moments.variance[missed].max() / target**2
        concerns = [*concerns, _MISSED.about(missed, target=target, cap=budget.paths, paths=needed)]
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
        _levels=measure.p if measure else levels,
        _symbol="p" if measure else "u",
        unbiased=method.unbiased,
        _bias=arrange(np.broadcast_to(bias, moments.mean.shape)),
        _headline=method.headline,
    )


def announce(estimates: Mapping[str, Estimate]) -> None:
    """Raise a Python warning for each of the estimates' own."""
    for subject, estimate in estimates.items():
        for message in estimate.warnings:
            warn(f"{subject} is not reliable. {message}", ReliabilityWarning)
