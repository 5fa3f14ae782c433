"""The run that finds quantiles, and shortfalls with them."""

import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import NamedTuple, TypeVar

import numpy as np

from malliax._types import Array, Floats
from malliax.diagnostics.concern import Concern
from malliax.entry.running import to_estimate
from malliax.methods.quantiles.bracketing import (
    Reading,
    bracket,
    read_quantile,
    tail_probabilities,
    with_payoff,
    with_tail_sampler,
)
from malliax.paths.batch import Batch, BatchStatistics, payoffs_of
from malliax.paths.setup import Setup
from malliax.payoffs import Exceeds, Excess, Shortfall
from malliax.planning.judgement import review_mean
from malliax.planning.plan import Method
from malliax.request.problem import Problem
from malliax.results.estimate import Estimate, Sensitivities
from malliax.results.moments import Moments
from malliax.sampling.job import Job
from malliax.sampling.loop import Budget, run
from malliax.sampling.seeds import Stream

Result = TypeVar("Result", Estimate, Sensitivities)

_FIRST_LOOK = 8192
_UNBRACKETED = Concern(
    "Too few paths lie beyond the quantile to place it.",
    ("use more paths", "choose a less extreme level p"),
)
_NEAR_ATOM = Concern(
    "F has an atom at or beside the quantile, and the run cannot tell on which side of it p lies.",
    ("use more paths", "move p a little"),
)


class Located(NamedTuple):
    quantiles: Reading
    estimate: Estimate
    #: What also spoils a derivative.
    concerns: list[Concern]


def as_moments(value: Floats, variance: Floats, paths: int, nonfinite: Array) -> Moments:
    nothing = np.zeros(value.shape)
    return Moments(paths, value, variance * (paths - 1), nothing, nothing, nonfinite + nothing)


def applying(concerns: Iterable[Concern]) -> list[Concern]:
    return [concern for concern in concerns if np.any(concern.entries)]


def _tails(excess: Setup | None, setup: Setup, batch: Batch) -> tuple[tuple[Array, ...], Array]:
    beyond = None if excess is None else payoffs_of(excess, batch)
    return (payoffs_of(setup, batch), beyond, batch.weights), batch.out_of_bounds


def locate(problem: Problem, budget: Budget) -> Located:
    above, levels = tail_probabilities(problem), bracket(replace(problem, paths=budget.paths))
    grid = with_payoff(problem, Exceeds(levels), (above > 0.5)[:, None, None])
    is_shortfall = isinstance(problem.measure, Shortfall)
    excess = with_payoff(problem, Excess(levels), 0.0) if is_shortfall else None
    job = Job(
        BatchStatistics.of(grid.setup, _tails, excess and excess.setup), grid.source(Stream.MAIN)
    )
    tails, excesses, ratio = run(job, replace(budget, target_stderr=None))
    rows = np.arange(levels.size).reshape(len(above), -1)
    each = [read_quantile(x, tails[row], t) for x, row, t in zip(levels, rows, above, strict=True)]
    found = Reading(*map(np.array, zip(*each, strict=True)))
    nearest = (rows[:, 0] + found.nearest)[None]
    value, variance = found.value[None], budget.paths * found.stderr[None] ** 2
    reviewed = review_mean(grid, tails[nearest], ratio, nearest)
    finite = tails[nearest].nonfinite == 0
    shared = applying(
        [
            _UNBRACKETED.about(~found.bracketed & finite),
            *(x.about(x.entries & ~(found.on_atom & finite)) for x in reviewed),
        ]
    )
    concerns = shared = [*shared, *applying([_NEAR_ATOM.about(found.near_atom & finite)])]
    if excess is not None:
        # The shortfall is least at the quantile, so the quantile's own error hardly enters.
        at = excesses[nearest]
        rest = (value - levels.ravel()[nearest]) * (tails.mean[nearest] + above) / 2
        value, variance = value + (at.mean - rest) / above, at.variance / above**2
        own = review_mean(excess, at, ratio, nearest)
        own = [x.about(x.entries & ~((at.m2 == 0) & found.on_atom)) for x in own]
        concerns = applying([_UNBRACKETED.about(~found.bracketed & finite), *own])
    moments = as_moments(
        np.where(finite, value, np.nan), variance, budget.paths, tails.nonfinite[0]
    )
    method = Method("", "shortfall" if is_shortfall else "quantile").for_problem(problem)
    return Located(found, to_estimate(problem, budget, moments, (), method, concerns), shared)


def until_target(attempt: Callable[[Budget], Result], budget: Budget) -> Result:
    """The bracket depends on the paths, so a larger run starts afresh."""
    if budget.target_stderr is None:
        return attempt(budget)
    paths = min(_FIRST_LOOK, budget.paths)
    while True:
        result: Result = attempt(replace(budget, paths=paths))
        if paths == budget.paths or result.reliable:
            return result
        worst = np.nanmax([0.0, *(record["stderr"] for record in result.to_records())])
        growth = np.clip(1.2 * (worst / budget.target_stderr) ** 2, 2.0, 64.0)
        paths = min(math.ceil(growth * paths), budget.paths)


def risk_value(problem: Problem, budget: Budget) -> Estimate:
    problem = with_tail_sampler(problem)
    return until_target(lambda x: locate(problem, x).estimate, budget)
