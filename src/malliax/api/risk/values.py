"""The run that estimates a quantile or a shortfall, without storing the paths.

It estimates P(F > u) on a grid of levels u that brackets the quantile, and reads the quantile off
that curve. A shortfall adds the mean excess over the nearest level of the grid.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from malliax._core.types import Array, Bools, Floats, PyTree
from malliax.api.estimates import to_estimate
from malliax.api.stages import until_target
from malliax.engine.plan.judgement import review_mean
from malliax.engine.plan.plan import Method
from malliax.engine.plan.quasi_random import with_quasi_random
from malliax.engine.plan.survey import Survey
from malliax.engine.request.problem import Problem
from malliax.engine.run.batch import Batch, BatchStatistics, payoffs_of
from malliax.engine.run.job import Job
from malliax.engine.run.loop import Budget, run
from malliax.engine.run.seeds import Stream
from malliax.importance.quantiles import with_tail_sampler
from malliax.methods.quantiles.bracketing import (
    Quantiles,
    bracket,
    narrowed,
    narrowing_paths,
    read_quantiles,
    tail_probabilities,
    with_payoff,
)
from malliax.paths.payoffs import Exceeds, Excess, Shortfall
from malliax.paths.setup import Setup
from malliax.results.concern import Concern, applying
from malliax.results.delta import SampleMean, delta_method
from malliax.results.estimate import Estimate

_UNBRACKETED = Concern(
    "Too few paths lie beyond the quantile to place it.",
    ("use more paths", "choose a less extreme level p"),
)
_NEAR_ATOM = Concern(
    "F has an atom at or beside the quantile, and the run cannot tell on which side of it p lies.",
    ("use more paths", "move p a little"),
)


class Located(NamedTuple):
    """The quantiles that a run has found, and the estimate of the risk measure."""

    quantiles: Quantiles
    #: The estimate of the quantile or the shortfall.
    estimate: Estimate
    #: Which entries are an atom's value, and so move only with the atom.
    is_atom: Bools
    #: The concerns that spoil a derivative as well.
    concerns: list[Concern]


def _tails(excess: Setup | None, setup: Setup, batch: Batch) -> tuple[PyTree, Array | None]:
    """Return each path's tail indicators, its excesses if `excess` is given, and its weight."""
    beyond = None if excess is None else payoffs_of(excess, batch)
    return (payoffs_of(setup, batch), beyond, batch.weights), batch.out_of_bounds


def locate(problem: Problem, budget: Budget) -> Located:
    """Estimate the problem's risk measure from a run of exactly the budget's paths."""
    problem = with_quasi_random(Survey(replace(problem, paths=budget.paths)))
    above, levels = tail_probabilities(problem), bracket(problem)
    is_shortfall = isinstance(problem.measure, Shortfall)

    def at_levels(levels: Floats, part: int, paths: int) -> tuple[Problem, Problem | None, PyTree]:
        grid = with_payoff(problem, Exceeds(levels), (above > 0.5)[:, None, None])
        excess = with_payoff(problem, Excess(levels), 0.0) if is_shortfall else None
        statistics = BatchStatistics.of(grid.setup, _tails, excess and excess.setup)
        job = Job(statistics, replace(grid.source(Stream.MAIN), part=part))
        return grid, excess, run(job, replace(budget, paths=paths))

    if few := narrowing_paths(budget.paths):
        _, _, (tails, _, _) = at_levels(levels, 1, few)
        levels = narrowed(levels, tails, above)
    grid, excess, (tails, excesses, ratio) = at_levels(levels, 0, budget.paths)
    found = read_quantiles(levels, tails, above)
    nearest, is_atom = found.nearest[None], found.on_atom
    noise, replicates = found.stderr[None] ** 2, tails[nearest].replicates
    mean = SampleMean(
        found.value[None],
        budget.paths * noise / tails[nearest].design_effect,
        budget.paths,
        replicates=replicates and replicates.scaled_to(noise),
    )
    reviewed = review_mean(grid, tails[nearest], ratio, nearest)
    finite = tails[nearest].nonfinite == 0
    shared = applying(
        [
            _UNBRACKETED.about(~found.bracketed & finite),
            *(x.about(x.entries & ~(found.on_atom & finite)) for x in reviewed),
        ]
    )
    if excess is None:
        concerns = shared = [*shared, *applying([_NEAR_ATOM.about(found.near_atom & finite)])]
    else:
        # The shortfall is least at the quantile, so the quantile's own error hardly enters.
        at = excesses[nearest]
        quantile = mean.value
        rest = (quantile - levels.ravel()[nearest]) * (tails.mean[nearest] + above) / 2
        mean = delta_method(lambda x: quantile + (x - rest) / above, [SampleMean.of(at)])
        own = review_mean(excess, at, ratio, nearest)
        is_atom = found.on_atom & (at.m2[0] == 0)
        own = [x.about(x.entries & ~is_atom) for x in own]
        concerns = applying([_UNBRACKETED.about(~found.bracketed & finite), *own])
    mean = mean._replace(
        value=np.where(finite, mean.value, np.nan),
        nonfinite=tails.nonfinite[0],
        # The samples are as heavy-tailed as those of the tail's indicator.
        bulk_spread=np.sqrt(mean.variance * tails[nearest].effective_count / budget.paths),
    )
    method = Method("", "shortfall" if is_shortfall else "quantile").for_problem(problem)
    return Located(found, to_estimate(problem, mean, (), method, concerns), is_atom, shared)


def risk_value(problem: Problem, budget: Budget) -> Estimate:
    """Estimate a quantile or a shortfall within one stage's budget."""
    problem = with_tail_sampler(problem)
    return until_target(lambda x: locate(problem, x).estimate, budget)
