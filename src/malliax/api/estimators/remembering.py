"""An `Auto` that plans once, and runs the same plans at the parameters of later calls.

Planning takes longer than a short run, and secants on common random numbers need one plan at both
ends. A plan that is moved has not been checked at its new parameters, so it may steer a search but
must not give a result.
"""

from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax

from malliax._core.types import Floats
from malliax.api.estimators.auto import Auto
from malliax.engine.facts.jumps.steps import Steps
from malliax.engine.plan.judgement import judge
from malliax.engine.plan.plan import Columns, Failures, Fallback, Plan, Term
from malliax.engine.request.problem import Problem
from malliax.engine.request.streaming import STREAMED_WIDTH
from malliax.importance.rarity import with_sampler
from malliax.paths.payoffs import Exceeds
from malliax.results.moments import Moments
from malliax.results.precision import MORE_PATHS

# On fewer paths, a sound method is often heavy-tailed by chance. A search lengthens such a run
# before it trusts it, which is far quicker than planning differences.
_SHORT_RUN = 1 << 15


def with_levels(terms: tuple[Term, ...], levels: Any) -> tuple[Term, ...]:
    """Return the terms of a plan for `exceeds`, with their steps at other `levels`."""

    def is_steps(node: object) -> bool:
        return isinstance(node, Steps)

    return jax.tree.map(
        lambda x: x._replace(levels=levels.ravel()) if is_steps(x) else x, terms, is_leaf=is_steps
    )


class _Patient(NamedTuple):
    """A plan's `fallback`, withheld from a short run whose doubts a longer one may clear."""

    fallback: Fallback

    def plan(self, failed: Plan, blamed: Failures, summary: Columns[Moments] | None) -> Plan | None:
        if summary is not None and summary.payoff.count < _SHORT_RUN:
            concerns = (x for name in blamed for x in judge(failed, summary, name).concerns)
            if all(MORE_PATHS in x.remedies for x in concerns):
                return None
        return self.fallback.plan(failed, blamed, summary)


@dataclass(frozen=True)
class Remembering(Auto):
    """`Auto`, which keeps its `plans`. If it `reuses`, it plans only a kind of problem that is new.

    Its problems must be `reused_at_other_params`.
    """

    plans: dict[Hashable, Plan] = field(default_factory=dict)
    reuses: bool = False
    #: Whether to fit a sampler for a derivative that few paths show, though the payoff is common.
    #: A search seldom needs one precisely, and more paths are often sooner.
    samples_for_derivatives: bool = False

    def _sampled(self, problem: Problem, values: Floats) -> Problem:
        return with_sampler(problem, values, self.samples_for_derivatives)

    def on_paths(self, problem: Problem) -> Problem:
        is_known = self.reuses and _kind(problem) in self.plans
        return problem if is_known else super().on_paths(problem)

    def plan(self, problem: Problem) -> Plan:
        if not (self.reuses and (old := self.plans.get(_kind(problem)))):
            plan = self.plans[_kind(problem)] = super().plan(problem)
            return replace(plan, fallback=plan.fallback and _Patient(plan.fallback))
        setup = replace(old.setup, params=problem.setup.params, payoff=problem.setup.payoff)
        moved = replace(
            old.problem,
            setup=setup,
            facts=problem.facts,
            seed=problem.seed,
            is_rough=True,
            sampler=problem.sampler if problem.sampler.is_weighted else old.problem.sampler,
        )
        is_aimed = isinstance(setup.payoff, Exceeds)
        terms = with_levels(old.terms, setup.payoff.levels) if is_aimed else old.terms  # type: ignore[union-attr]
        return replace(old, problem=moved, terms=terms, fallback=None)


def _kind(problem: Problem) -> Hashable:
    """Return what must be the same in two problems for one plan to serve both."""
    setup = problem.setup
    # The key of a model differs with the width of its paths, and so is taken at a fixed one.
    model = setup.frozen_model.at(STREAMED_WIDTH)
    return model, jax.tree.structure(setup.payoff), problem.payoff_shape, setup.wrt
