"""From a plan to estimates, shared by the entry points."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from malliax._types import Bools, Floats
from malliax._warnings import ReliabilityWarning, warn
from malliax.diagnostics.concern import Concern
from malliax.diagnostics.identity import THRESHOLDS
from malliax.payoffs import Exceeds
from malliax.planning.judgement import certain_entries, judge, needs_hits, review_mean
from malliax.planning.plan import Columns, Failures, Method, Plan
from malliax.request.problem import Problem
from malliax.results.estimate import Estimate, Sensitivities
from malliax.results.moments import Moments
from malliax.sampling.loop import Budget, run

_MISSED = Concern(
    "target_stderr={target:g} was not reached within the cap of {cap:,} paths.",
    ("raise paths to about {paths:.2g}",),
)


def growth_needed(
    values: Moments,
    payoff: Moments,
    budget: Budget,
    bias: Floats | float = 0.0,
    needs_hits: Bools | bool = True,
    certain: Bools | bool = False,
) -> float:
    """The factor by which the paths must grow to meet the budget's target.

    The entries that are `certain` are the same on every path, and so need no hits.
    """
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
    rests_on_few = (values.m4 > 0) & (values.effective_count < THRESHOLDS.enough_hits)
    is_early = np.any(((hits < THRESHOLDS.enough_hits) | rests_on_few) & np.logical_not(certain))
    return max(growth, 2.0) if is_early else growth


class FinishedRun(NamedTuple):
    plan: Plan
    result: Sensitivities
    summary: Columns[Moments]

    @property
    def flags(self) -> int:
        """How many entries are flagged."""
        return sum(estimate.flagged.sum() for estimate in self.result.values())


def warm_up(plan: Plan, budget: Budget) -> None:
    """Compile all that a run would, at each of its usual widths."""
    source = plan.source.grouped(budget.paths)
    paths = source.block_size if source.narrower else 2
    run(replace(plan.job, source=source), Budget(paths, None, False, budget.executor))


def run_plan(plan: Plan, budget: Budget) -> FinishedRun:
    """Run the plan, and then any that it offers in place of candidates that fail in the run."""
    first = None
    while True:
        finished, failures = _run_once(plan, budget)
        first = first or finished
        other = plan.retry(failures, finished.summary) if failures and plan.retry else None
        if other is None:
            return finished if finished.flags < first.flags else first
        plan = other


def _run_once(plan: Plan, budget: Budget) -> tuple[FinishedRun, Failures]:
    def bias(summary: Columns[Moments]) -> Floats:
        measured = 0 * summary.values.m2 if summary.bias is None else summary.bias.mean[:, 0]
        return np.abs(np.nan_to_num(measured))

    def growth(summary: Columns[Moments]) -> float:
        by_hits = needs_hits(plan, slice(None))
        values, certain = plan.values(summary), certain_entries(plan, summary)
        return growth_needed(values, summary.payoff, budget, bias(summary), by_hits, certain)

    problem, summary = plan.problem, run(plan.job, budget, growth)
    estimates, blamed = {}, {}
    for name in problem.names:
        rows, shape = problem.rows([name]), problem.setup.params[name].shape
        concerns, blamed[name] = judge(plan, summary, name)
        values, method = plan.values(summary)[rows], plan.methods[name]
        estimates[name] = to_estimate(
            problem, budget, values, shape, method, concerns, plan.estimator, bias(summary)[rows]
        )
    untargeted = replace(budget, target_stderr=None)
    baseline = mean_estimate(problem, untargeted, summary.payoff, summary.weights)
    finished = FinishedRun(plan, Sensitivities(estimates, baseline), summary)
    return finished, {name: x for name, x in blamed.items() if x}


def mean_estimate(
    problem: Problem, budget: Budget, payoff: Moments, weights: Moments | None
) -> Estimate:
    """The estimate of E[h(F)], from the moments of the weighted payoff and of the weights."""
    concerns = review_mean(problem, payoff[None], weights)
    name = problem.sampler.name
    if problem.points:
        name = f"{name}, on quasi-random paths" if weights else "quasi-Monte Carlo"
    return to_estimate(problem, budget, payoff[None], (), Method("", name), concerns)


def to_estimate(
    problem: Problem,
    budget: Budget,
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

    target = budget.target_stderr
    if target is not None and (missed := np.hypot(moments.stderr, bias) > target).any():
        needed = moments.count * (moments.stderr[missed].max() / target) ** 2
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
        _levels=np.asarray(measure.p) if measure else levels,
        _symbol="p" if measure else "u",
        unbiased=method.unbiased,
        _bias=arrange(np.broadcast_to(bias, moments.mean.shape)),
        _design_effect=arrange(moments.design_effect),
        _headline=method.headline,
    )


def announce(estimates: Mapping[str, Estimate]) -> None:
    """Raise a Python warning for each of the estimates' own."""
    for subject, estimate in estimates.items():
        for message in estimate.warnings:
            warn(f"{subject} is not reliable. {message}", ReliabilityWarning)
