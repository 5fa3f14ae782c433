"""Deciding from plain paths whether a problem needs a tilt."""

from dataclasses import replace

import numpy as np

from malliax._types import Floats
from malliax.diagnostics.identity import THRESHOLDS
from malliax.methods.importance.cross_entropy import search
from malliax.methods.importance.fitting import ROUND
from malliax.methods.importance.targets import UNCOMMON, paid, payoff_goals
from malliax.planning.survey import Survey
from malliax.request.problem import Problem


def with_sampler(problem: Problem, values: Floats | None = None) -> Problem:
    """With a tilt if some payoff hardly changes over these plain `values` of F, and else itself."""
    values = Survey(problem, ROUND).values if values is None else values
    paths = values.shape[1]
    if problem.sampler.is_weighted or paths < 100:
        return problem
    payoffs = paid(problem.setup, values)
    # A value that nearly all paths share is the middle one of any few of them.
    usual = np.sort(payoffs[:, :9], axis=1)[:, 4]
    hits = np.sum(payoffs != usual[:, None], axis=1)
    uncommon = hits < UNCOMMON * paths
    rare = uncommon & (
        (hits < THRESHOLDS.fewest_hits) | (hits * problem.paths < THRESHOLDS.fewest_hits * paths)
    )
    if not rare.any() or not np.isfinite(payoffs).all():
        return problem
    goals = payoff_goals(problem.setup, values, usual, np.flatnonzero(uncommon))
    tilt = search(problem, goals, not uncommon.all()) if goals else None
    if tilt is None:
        return problem
    usual = np.where(uncommon, usual, payoffs.mean(axis=1))
    return replace(problem, sampler=tilt, setup=replace(problem.setup, payoff_baseline=usual))
