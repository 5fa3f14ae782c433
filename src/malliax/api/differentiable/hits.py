"""The check that a call of `differentiable` has not moved so far into a tail that it misses it.

A *hit* of the value is a path whose payoff differs from its baseline, and a hit of a derivative is
a path whose sample of it is not 0. With weights w, the effective number of hits is Kish's (Σw)² /
Σw² over those paths. A result that had many at the tuning point and now has few is a rare event for
which the plan's sampler was not made, whichever sampler that is. Unlike the kurtosis, this count
does not fall for a tail that is merely heavy.

In array shapes, P counts the components of θ and H the outputs of the payoff.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from malliax._core.arrays import array_module
from malliax._core.tracing.dependence import read, union
from malliax._core.types import Array, Floats, Params, PyTree
from malliax.engine.facts.structure import observables
from malliax.engine.plan.plan import Plan
from malliax.engine.run.batch import Batch, BatchStatistics, payoffs_at
from malliax.engine.run.job import Job
from malliax.engine.run.loop import Budget, run
from malliax.engine.run.seeds import Stream
from malliax.importance.cross_entropy import TUNING as SEARCH
from malliax.paths.coordinates import coordinates_of, placed
from malliax.paths.setup import Setup
from malliax.results.moments import Moments
from malliax.results.review import THRESHOLDS


class HitTuning(NamedTuple):
    #: The most paths on which the hits are counted at the tuning point, which bounds its time.
    most_paths: int = 16384
    #: The hits must also have fallen by this factor, which chance alone does not bring about.
    fall: float = 8.0


TUNING = HitTuning()


def with_hits(plan: Plan) -> BatchStatistics:
    """The plan's statistics, extended to a triple.

    It holds the plan's columns, the weight of each hit with shape (1 + P, H) on each path, and the
    payoffs without their weights.
    """
    return BatchStatistics.of(plan.setup, _columns_and_hits, plan.statistics)


def _columns_and_hits(
    statistics: BatchStatistics, setup: Setup, batch: Batch
) -> tuple[PyTree, Array | None]:
    columns, out_of_bounds = statistics.read(setup, batch)
    xp = array_module(batch)
    baseline = 0.0 if setup.payoff_baseline is None else setup.payoff_baseline[:, None]
    hits = xp.concatenate([(columns.payoff != baseline)[None], columns.values != 0])
    return (columns, batch.weighted(1.0 * hits), payoffs_at(setup, batch.values)), out_of_bounds


@np.errstate(all="ignore")
def effective_hits(weights: Moments) -> Array:
    """The effective number of hits, from the moments of weights that are 0 on the other paths."""
    count = weights.count
    square = weights.mean**2
    hits = count * square / (weights.m2 / count + square)
    return array_module(square).where(square > 0, hits, 0.0)


@dataclass(frozen=True)
class HitWatch:
    """How many hits a call needs, for its value and then for each component of θ.

    Attributes:
        needed: Shape (1 + P, H). It is 0 for a result that had too few at the tuning point, where
            the full diagnostics have judged it already.
        runs: How many runs of the call's size may be made to find the hits.
        tuned: The parameters at the tuning point.
        has_gate: Whether the parameters pass a switch or a kink that is the same on every path.
    """

    needed: Floats
    runs: int
    tuned: Params
    has_gate: bool

    @classmethod
    def of(cls, plan: Plan) -> Self:
        """Count the hits at the tuning point, on paths that are independent of any call's."""
        problem = plan.problem
        fewest = THRESHOLDS.fewest_hits
        # A small batch of a stochastic optimiser may miss a common event. So a short call looks at
        # as many paths before it fails as planning does before it calls an event rare.
        runs = math.ceil(SEARCH.paths / problem.paths)
        paths = problem.affordable(min(runs * problem.paths, TUNING.most_paths))
        job = Job(with_hits(plan), replace(plan.source, stream=Stream.CHECKS))
        seen = effective_hits(run(job, Budget(paths, progress=False))[1])
        expected = seen * runs * problem.paths / paths
        needed = np.where(expected >= fewest, np.minimum(expected / TUNING.fall, fewest), 0.0)
        return cls(needed, runs, problem.setup.params, _has_gate(problem.setup))

    def is_lost(self, hits: Array, params: Params) -> jax.Array:
        """Which results have too few `hits` at these parameters.

        No hit at all can also be the truth. Any result may vanish with a parameter that has become
        0, and a derivative vanishes behind a gate, as that of min(a, b) in the larger one does.
        """
        zeroed = [jnp.any((params[name] == 0) & (x != 0)) for name, x in self.tuned.items()]
        is_derivative = np.arange(len(self.needed))[:, None] > 0
        may_vanish = jnp.array(zeroed).any() | (is_derivative & self.has_gate)
        return jnp.logical_and(hits < self.needed, ~(may_vanish & (hits == 0)))


def _has_gate(setup: Setup) -> bool:
    """Whether the parameters reach a switch or a kink that no random coordinate reaches."""

    def outputs(fixed: PyTree, random: PyTree) -> list[PyTree]:
        moved = setup.at(fixed["params"])
        seen = observables(moved, placed(random["rest"], random["coordinates"]))
        return [seen, moved.pay(seen.value)]

    events = jax.eval_shape(setup.example_events)
    random = {"rest": events, "coordinates": coordinates_of(events, setup.groups)}
    found = read(outputs, {"params": setup.params}, random)
    return bool(union(found["params"]).sites - union(found["coordinates"]).sites)
