"""A sampler for rare sources of events that no estimator can add to a path by itself.

A parameter may move the rate of events, or the chance of a value, that a run hardly meets. An event
of a Poisson process can be added at will. That of a jump process changes all that follows, and a
rare value of a latent variable changes the whole path. Such sources are the outliers of a defensive
mixture, under which the likelihood-ratio estimator meets them often. Nothing is fitted.
"""

from dataclasses import replace

import numpy as np

from malliax.engine.facts.sources import rarest_source, unmet_sources
from malliax.engine.plan.survey import Survey
from malliax.engine.request.problem import Problem
from malliax.importance.mixture import Mixture
from malliax.importance.observations import paid
from malliax.methods.likelihood.checks import missed_by_added_event
from malliax.methods.likelihood.every_value import tries_every_row

#: The shares of the model's own law, which bounds every weight by 2, and of the outliers.
_SHARES = 0.5, 0.4


def with_rare_sources(problem: Problem) -> Problem:
    """Return the problem with a defensive mixture, if that meets a source which plain paths miss.

    A problem that has a weighted sampler already is returned as it is.
    """
    if problem.sampler.is_weighted or not np.isfinite(rarest := rarest_source(problem)):
        return problem
    needed = np.ones(problem.dimension, bool)
    if problem.setup.process.has_independent_events:
        missed = missed_by_added_event(problem, tries_every_row(problem))
        needed &= missed.entries if missed else False
    if not (needed.any() and (needed := needed & unmet_sources(problem)).any()):
        return problem
    values = Survey(problem).values
    baseline = np.nan_to_num(np.median(paid(problem.setup, values), axis=1), posinf=0, neginf=0)
    weighted = replace(
        problem.with_setup(payoff_baseline=baseline),
        sampler=Mixture(problem.stored).sampler(*_SHARES, rarest),
    )
    return weighted if np.any(needed & ~unmet_sources(weighted)) else problem
