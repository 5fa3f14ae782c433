"""Turning the means of a run into the `Estimate` that a user sees, and raising its warnings."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from malliax._core.warnings import ReliabilityWarning, warn
from malliax.engine.plan.judgement import review_mean
from malliax.engine.plan.plan import Method
from malliax.engine.request.problem import Problem
from malliax.paths.binding import named_numbers
from malliax.paths.payoffs import Exceeds, RiskMeasure
from malliax.results.concern import Concern
from malliax.results.delta import SampleMean
from malliax.results.estimate import Estimate
from malliax.results.moments import Moments


def mean_estimate(problem: Problem, payoff: Moments, weights: Moments | None) -> Estimate:
    """Return the judged E[h(F)], from the weighted payoff's and weights' moments."""
    concerns = review_mean(problem, payoff[None], weights)
    name = problem.sampler.name
    if problem.points:
        name = f"{name}, on quasi-random paths" if weights else "quasi-Monte Carlo"
    return to_estimate(problem, SampleMean.of(payoff[None]), (), Method("", name), concerns)


def to_estimate(
    problem: Problem,
    mean: SampleMean,
    parameter_shape: tuple[int, ...],
    method: Method,
    concerns: Sequence[Concern],
    estimator: str = "Auto()",
) -> Estimate:
    """Return a mean of shape (P, H) as an `Estimate`, with the payoff's axes first.

    `estimator` is the call that made the estimate, which the warnings must not give as a remedy.
    """

    def arrange(table: NDArray[Any]) -> NDArray[Any]:
        return np.array(table.T).reshape(problem.payoff_shape + parameter_shape)[()]

    moments = mean.moments
    flagged = np.zeros(moments.mean.shape, bool)
    for concern in concerns:
        flagged |= concern.entries
    noise = None
    if problem.replicated and mean.replicates:
        noise = mean.replicates.noise.mT.reshape(-1, *problem.payoff_shape, *parameter_shape)
    return Estimate(
        value=arrange(moments.mean),
        variance=arrange(moments.variance),
        paths=moments.count,
        method=method.detail,
        seed=problem.seed,
        warnings=tuple(dict.fromkeys(concern.message(estimator) for concern in concerns)),
        flagged=arrange(flagged),
        nonfinite=arrange(moments.nonfinite.astype(int)),
        **levels_of(problem.measure or problem.setup.payoff),
        unbiased=method.unbiased,
        params=named_numbers(problem.setup.model, problem.setup.params),
        args=method.args or {},
        _bias=arrange(np.broadcast_to(mean.bias, moments.mean.shape)),
        _design_effect=arrange(moments.design_effect),
        _is_weighted=problem.sampler.is_weighted,
        _headline=method.headline,
        _spread=arrange(np.broadcast_to(mean.bulk_spread, moments.mean.shape)),
        _fields=problem.fields,
        _noise=noise,
    )


def levels_of(target: object) -> dict[str, Any]:
    """Return the fields of an `Estimate` that label its rows by a target's levels."""
    if isinstance(target, RiskMeasure):
        return {"_levels": np.asarray(target.p), "_symbol": "p"}
    return {"_levels": np.asarray(target.levels)} if isinstance(target, Exceeds) else {}


def announce(estimates: Mapping[str, Estimate]) -> None:
    """Raise a `ReliabilityWarning` for each warning of each estimate, whose key names it."""
    for subject, estimate in estimates.items():
        for message in estimate.warnings:
            warn(f"{subject} is not reliable. {message}", ReliabilityWarning)
