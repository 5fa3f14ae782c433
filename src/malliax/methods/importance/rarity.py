"""Deciding from plain paths whether a problem needs a tilt."""

from dataclasses import replace

import numpy as np

from malliax._types import Floats
from malliax.methods.importance.cross_entropy import search
from malliax.methods.importance.targets import UNCOMMON, paid, payoff_goals
from malliax.request.problem import Problem
from malliax.validity.identity import FEWEST_HITS


def tilted_if_rare(problem: Problem, values: Floats) -> Problem:
    """With a tilt if some payoff hardly changes over these plain `values` of F, and else itself."""
    paths = values.shape[1]
    if problem.tilt or paths < 100:
        return problem
    payoffs = paid(problem.setup, values)
    # A value that nearly all paths share is the middle one of any few of them.
    usual = np.sort(payoffs[:, :9], axis=1)[:, 4]
    hits = np.sum(payoffs != usual[:, None], axis=1)
    uncommon = hits < UNCOMMON * paths
    rare = uncommon & ((hits < FEWEST_HITS) | (hits * problem.paths < FEWEST_HITS * paths))
    if not rare.any() or not np.isfinite(payoffs).all():
        return problem
    goals = payoff_goals(problem.setup, values, usual, np.flatnonzero(uncommon))
    tilt = search(problem, goals, not uncommon.all()) if goals else None
    if tilt is None:
        return problem
    usual = np.where(uncommon, usual, payoffs.mean(axis=1))
    return replace(problem, tilt=tilt, setup=replace(problem.setup, payoff_baseline=usual))
