"""From a plan to estimates, shared by the entry points."""

from collections.abc import Mapping, Sequence

import numpy as np

from malliax._types import Array
from malliax._warnings import ReliabilityWarning, warn
from malliax.payoffs import Exceeds
from malliax.planning.plan import Method, Plan
from malliax.request.problem import Problem
from malliax.results.estimate import Estimate, Sensitivities
from malliax.results.moments import Moments
from malliax.sampling.job import Job
from malliax.sampling.loop import Budget, run
from malliax.validity.concern import Concern
from malliax.validity.identity import FEWEST_HITS
from malliax.validity.structure import affecting

_MISSED = Concern(
    "target_stderr={target:g} was not reached within the cap of {cap:,} paths.",
    ("raise paths to about {paths:.2g}",),
)


def shortfall(values: Moments, payoff: Moments, budget: Budget) -> float:
    """The factor by which the paths must grow to meet the budget's target."""
    if budget.target_stderr is None or not np.all(np.isfinite(values.variance)):
        return 1.0
    growth = float(values.stderr.max() / budget.target_stderr) ** 2
    # A small error bar from a handful of hits is no reason to stop.
    return max(growth, 2.0) if np.any(payoff.effective_count < 3 * FEWEST_HITS) else growth


def run_plan(problem: Problem, plan: Plan, budget: Budget) -> Sensitivities:
    job = Job(plan, plan.source(problem))
    summary = run(job, budget, lambda x: shortfall(plan.values(x), x.payoff, budget))
    used = affecting(problem, "value", "arrivals", "laws")
    estimates = {}
    for name in problem.names:
        rows, shape = problem.owners == name, problem.setup.params[name].shape
        concerns = list(plan.review(summary, rows, name, name in used))
        values, method = plan.values(summary)[rows], plan.methods[name]
        estimates[name] = to_estimate(
            problem, budget, values, shape, method, concerns, plan.estimator
        )
    return Sensitivities(estimates)


def to_estimate(
    problem: Problem,
    budget: Budget,
    moments: Moments,
    parameter_shape: tuple[int, ...],
    method: Method,
    concerns: Sequence[Concern],
    estimator: str = "Auto()",
) -> Estimate:
    """Lay out moments of shape (P, H) as the payoff's shape followed by the parameter's."""

    def arrange(table: Array) -> Array:
        return np.array(table.T).reshape(problem.payoff_shape + parameter_shape)[()]

    target = budget.target_stderr
    if target is not None and (missed := moments.stderr > target).any():
        needed = moments.variance[missed].max() / target**2
        concerns = [*concerns, _MISSED.about(missed, target=target, cap=budget.paths, paths=needed)]
    flagged = np.zeros(moments.mean.shape, bool)
    for concern in concerns:
        flagged |= concern.entries
    payoff = problem.setup.payoff
    return Estimate(
        value=arrange(moments.mean),
        variance=arrange(moments.variance),
        paths=moments.count,
        method=method.detail,
        seed=problem.seed,
        warnings=tuple(concern.message(estimator) for concern in concerns),
        flagged=arrange(flagged),
        nonfinite=arrange(moments.nonfinite.astype(int)),
        _levels=np.asarray(payoff.levels) if isinstance(payoff, Exceeds) else None,
        _headline=method.headline,
    )


def announce(estimates: Mapping[str, Estimate]) -> None:
    """Raise a Python warning for each of the estimates' own."""
    for subject, estimate in estimates.items():
        for message in estimate.warnings:
            warn(f"{subject} is not reliable. {message}", ReliabilityWarning)
