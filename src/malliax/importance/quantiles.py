"""Importance sampling for a quantile or a shortfall that lies far in a tail.

The threshold is not known beforehand. So each iteration of the search takes the paths beyond its
own weighted sample quantile for the goal, with F itself for the score. They are worth their
indicator for a quantile, and their excess over the threshold too for a shortfall.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from malliax._core.types import Floats
from malliax.engine.plan.survey import Survey
from malliax.engine.request.problem import Problem
from malliax.importance.cross_entropy import Goal
from malliax.importance.observations import Observations
from malliax.importance.rarity import with_goals, with_sampler
from malliax.methods.quantiles.bracketing import sample_quantile, tail_probabilities, with_payoff
from malliax.paths.payoffs import Excess, Shortfall


class QuantileSamplerTuning(NamedTuple):
    #: Thinner tails than these get importance sampling. A shortfall rests on its tail's far end.
    thin_tail: float = 0.03
    thin_shortfall_tail: float = 0.11
    #: The goal is this much wider than the tail, so that paths fall on both sides of the quantile.
    widening: float = 1.3


TUNING = QuantileSamplerTuning()


def with_tail_sampler(problem: Problem) -> Problem:
    """Return the problem with a sampler for those levels of its measure that lie far in a tail.

    A shortfall with no such level is tested for a rare part, as the mean of (F − q)⁺ would be.
    A problem that has a weighted sampler already keeps it.
    """
    if problem.sampler.is_weighted:
        return problem
    above = tail_probabilities(problem)
    is_shortfall = isinstance(problem.measure, Shortfall)
    thin = np.minimum(above, 1 - above) < TUNING.thin_tail
    thin = above < TUNING.thin_shortfall_tail if is_shortfall else thin
    if thin.any():
        sides = (1.0, above[thin & (above < 0.5)]), (-1.0, 1 - above[thin & (above > 0.5)])
        goals = [_goal(side, tails, is_shortfall) for side, tails in sides if len(tails)]
        return with_goals(problem, goals, has_bulk=not thin.all(), unbounded=is_shortfall)
    if not is_shortfall:
        return problem
    level = np.quantile(np.nan_to_num(Survey(problem).values), 1 - above.min(keepdims=True))
    found = with_sampler(with_payoff(problem, Excess(level), 0.0))
    return replace(problem, sampler=found.sampler, concerns=found.concerns)


def _goal(side: float, tails: Floats, is_shortfall: bool) -> Goal:
    """The goal for the tails with the chances `tails`, at F's upper (1) or lower (−1) `side`."""

    @np.errstate(all="ignore")
    def worth(seen: Observations) -> Floats:
        values = seen.values[0]
        weights = seen.weights
        levels = sample_quantile(values, weights, TUNING.widening * tails, side > 0)
        beyond = side * (values - np.asarray(levels)[:, None])
        excess = np.nan_to_num(np.maximum(beyond, 0.0), posinf=0.0)
        # An atom can give the first part far more than the tail's chance, and swamp the second.
        parts = np.array([beyond >= 0, excess][: 1 + is_shortfall])
        return np.nan_to_num(parts / (parts @ weights)[..., None]).sum(axis=0)

    return Goal(worth, lambda seen: side * seen.values[0], np.full(len(tails), np.inf))
