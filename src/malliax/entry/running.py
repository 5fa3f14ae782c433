"""From a plan to estimates, shared by the entry points."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from malliax._types import Array
from malliax._warnings import ReliabilityWarning, warn
from malliax.estimators.problem import Problem
from malliax.estimators.rule import Plan
from malliax.payoffs import Exceeds
from malliax.results.diagnostics import Concern, review
from malliax.results.estimate import Estimate, Sensitivities
from malliax.results.moments import Moments
from malliax.sampling.loop import Budget, run
from malliax.sampling.seeds import Stream


def run_plan(problem: Problem, plan: Plan, budget: Budget) -> Sensitivities:
    summary = run(problem.job(plan.kernel, plan.ordered, Stream.MAIN), budget)
    # Controls can cancel all that a run sees. One more path, of a kind unseen, would still count.
    summary["values"] = replace(
        summary["values"], m2=np.maximum(summary["values"].m2, plan.plain_variance)
    )
    used = problem.affecting("value", "arrivals", "laws")
    estimates = {}
    for name in problem.names:
        rows = problem.owners == name
        columns = {key: x if key == "payoff" else x[rows] for key, x in summary.items()}
        concerns = [Concern(message) for message in plan.concerns.get(name, ())]
        # Once the method is known to be wrong, its other symptoms only hide the cause.
        concerns += review(columns, only_finiteness=bool(concerns) or name not in used)
        shape = problem.setup.params[name].shape
        estimates[name] = to_estimate(
            problem, budget, columns["values"], shape, plan.methods[name], concerns
        )
    return Sensitivities(estimates)


def to_estimate(
    problem: Problem,
    budget: Budget,
    moments: Moments,
    parameter_shape: tuple[int, ...],
    method: str,
    concerns: Sequence[Concern],
) -> Estimate:
    """Lay out moments of shape (P, H) as the payoff's shape followed by the parameter's."""

    def arrange(table: Array) -> Array:
        return np.array(table.T).reshape(problem.payoff_shape + parameter_shape)[()]

    target = budget.target_stderr
    if target is not None and (missed := moments.stderr > target).any():
        message = (
            f"target_stderr={target:g} was not reached within the cap of {budget.paths:,} paths. "
            f"Raise paths to about {moments.variance[missed].max() / target**2:.2g}."
        )
        concerns = [*concerns, Concern(message, missed)]
    flagged = np.zeros(moments.mean.shape, bool)
    for concern in concerns:
        flagged |= concern.entries
    payoff = problem.setup.payoff
    return Estimate(
        value=arrange(moments.mean),
        variance=arrange(moments.variance),
        paths=moments.count,
        method=method,
        seed=problem.seed,
        warnings=tuple(concern.message for concern in concerns),
        flagged=arrange(flagged),
        nonfinite=arrange(moments.nonfinite.astype(int)),
        _levels=np.asarray(payoff.levels) if isinstance(payoff, Exceeds) else None,
    )


def announce(estimates: Mapping[str, Estimate]) -> None:
    """Raise a Python warning for each of the estimates' own."""
    for subject, estimate in estimates.items():
        for message in estimate.warnings:
            warn(f"{subject} is not reliable. {message}", ReliabilityWarning)
