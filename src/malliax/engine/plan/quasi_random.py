"""Deciding whether a run takes quasi-random paths, and which of a path's numbers they supply."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from malliax.engine.facts.audit import suppliable_uniforms
from malliax.engine.facts.structure import structure
from malliax.engine.plan.survey import Survey
from malliax.engine.request.problem import Problem
from malliax.engine.run.quasi_random import TUNING as SAMPLER
from malliax.engine.run.quasi_random import PointLayout, QuasiRandom
from malliax.paths.coordinates import TIMES


class LayoutTuning(NamedTuple):
    #: A shorter run does not repay the half second that the sampler takes to compile.
    fewest_paths: int = 1 << 16
    #: The most uniform numbers of one mark, and of the latent variable, that take coordinates.
    #: More would leave too few for the events.
    most_numbers: tuple[int, int] = (6, 32)
    #: Each output keeps a sum for every replicate, which is slow beyond this many.
    most_outputs: int = 2048
    #: The error bar is not cut by more than the root of this, since tolerances and searches are
    #: chosen for the error of independent paths.
    least_effect: float = 1e-4
    #: Nor is it cut so far that a part which the paths miss is more than this share of it.
    tolerated_bias: float = 0.4


TUNING = LayoutTuning()


def with_quasi_random(survey: Survey, by_default: bool = True) -> Problem:
    """Return the survey's problem with quasi-random paths, if asked for or likely to pay."""
    problem, process = survey.problem, survey.problem.setup.process
    pays = (
        by_default
        and problem.paths >= TUNING.fewest_paths
        and not problem.is_brief
        and problem.outputs * max(problem.dimension, 1) <= TUNING.most_outputs
        # Each event of any other process depends on all before it, so only a short path gains.
        and (process.has_independent_events or problem.facts.candidates <= SAMPLER.most_leading)
        # A proposal draws the marks by its own tables, which undoes their even spread.
        and not survey.is_weighted
        # A jump process turns on all its choices of a kind, of which the points supply none.
        and process.can_move(TIMES)
    )
    if not (pays if problem.quasi_random is None else problem.quasi_random):
        return replace(problem, points=None)
    effects = structure(problem).coordinates
    sizes = tuple(
        (group, size)
        for group, size in suppliable_uniforms(problem.setup).items()
        if (group not in effects or any(effects[group]) or not group.per_event)
        and size <= TUNING.most_numbers[not group.per_event]
    )
    has_times = bool(effects[TIMES].value) or process.constant_rate is None
    from_end = has_times and process.has_independent_events and survey.influence.centre > 0.5
    least_effect = np.clip((problem.unseen / TUNING.tolerated_bias) ** 2, TUNING.least_effect, 1.0)
    return replace(
        problem, points=QuasiRandom(PointLayout(sizes, has_times, from_end), float(least_effect))
    )
