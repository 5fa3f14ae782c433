"""The plan for second derivatives: unbiased where F is smooth, and differences elsewhere.

The user chooses no estimator for these. The candidates of `methods.second_order` are tried in turn,
and the first that are sound for every parameter are kept. Otherwise `Auto`'s plan for the first
derivatives is differenced.
"""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from malliax._core.types import Floats
from malliax.api.estimators.auto import Auto
from malliax.api.estimators.reuse import failures_nearby, plan_for_reuse
from malliax.engine.facts.neighbours import with_neighbours
from malliax.engine.facts.structure import affecting
from malliax.engine.plan.candidate import Candidate, Share
from malliax.engine.plan.pilot import Pilot, Trial
from malliax.engine.plan.plan import Columns, Failures, Plan, assemble, needs
from malliax.engine.plan.selection import blend, choose, has_sound
from malliax.engine.plan.survey import Survey
from malliax.engine.request.problem import Problem
from malliax.methods.differences.step_selection import select_differences, step_limits
from malliax.methods.second_order.added_points import TwoAddedPoints
from malliax.methods.second_order.kinked import SlopeDifferences
from malliax.methods.second_order.smooth import (
    PathwiseTwice,
    WeightTwice,
    is_smooth,
    vanishing_pairs,
)
from malliax.results.moments import Moments


def for_second_order(problem: Problem) -> Problem:
    """Return the problem with the payoff repeated along a new first axis of length P."""
    size = problem.dimension
    return replace(
        problem, setup=problem.setup.repeated(size), payoff_shape=(size, *problem.payoff_shape)
    )


def plan_second(problem: Problem) -> Plan:
    """Return a plan for the Hessian, whose own problem is `for_second_order(problem)`."""
    problem = with_neighbours(problem, problem.names)
    plan = _unbiased(problem) or _differences(problem)
    # There is no estimator to choose, so no warning may advise the default.
    return replace(plan, fallback=_ByDifferences(problem), estimator="Auto()")


class _ByDifferences(NamedTuple):
    """The fallback of a plan for second derivatives: one further attempt, by differences."""

    problem: Problem

    def plan(self, failed: Plan, blamed: Failures, summary: Columns[Moments] | None) -> Plan:
        other = _differences(self.problem, step_limits(failed, summary, blamed))
        return replace(other, estimator="Auto()")


def first_order_plan(plan: Plan) -> Plan:
    """Return the plan of the first derivatives that `plan` differences; empty if there is none."""
    problem = replace(
        plan.problem,
        setup=plan.setup.single(),
        payoff_shape=plan.problem.payoff_shape[1:],
        points=None,
        neighbours=(),
        reused_at_other_params=False,
    )
    inner = (x.candidate.terms for x in plan.terms if isinstance(x.candidate, SlopeDifferences))
    return Plan(problem, next(inner, ()), {})


def too_rare_to_difference(plan: Plan) -> tuple[str, ...]:
    """Return the rates that do better in a run of their own, if the others need differences.

    Under importance sampling a step may only double or triple a rate. If the rate is tiny, the
    first derivative then changes by far less than its noise.
    """
    problem = first_order_plan(plan).problem
    if not problem.sampler.is_weighted or all(x.candidate.unbiased for x in plan.terms):
        return ()
    others = affecting(problem, "value", "laws", "payoff")
    rates = tuple(x for x in affecting(problem, "arrivals") if x not in others)
    return rates if rates != problem.names and problem.facts.expected_events < 1 else ()


def _unbiased(problem: Problem) -> Plan | None:
    """Return an unbiased plan that holds at the problem's neighbours too, or None."""
    # Sums over events cannot be differentiated again at the speed that they are meant for.
    problem = problem.with_setup(separable=False, reverse=False)
    pilot = Pilot(for_second_order(problem))
    used = needs(problem, Share.WHOLE)
    kinds: list[type[Candidate]] = [PathwiseTwice, WeightTwice] * is_smooth(pilot.survey)
    # The score taken twice has the less variance once paths with two events are common.
    kinds.insert(int(problem.facts.expected_events >= 1), TwoAddedPoints)
    trials: list[Trial] = []
    wanted = np.flatnonzero(used).tolist()
    for kind in kinds:
        for group in kind.propose(pilot.survey):
            trials += pilot.run_group(group, used)
            if all(has_sound(trials, p, Share.WHOLE) for p in wanted):
                choices = [choose(trials, p, [Share.WHOLE] * int(x)) for p, x in enumerate(used)]
                terms, floor = blend([x.trials if x else [] for x in choices])
                zeros = np.repeat(vanishing_pairs(problem), problem.outputs, axis=1)
                plan = replace(assemble(pilot.survey, terms, floor=floor), zeros=zeros)
                if not failures_nearby(plan):
                    return plan
                trials.clear()
    return None


def _differences(problem: Problem, limits: Floats | float = math.inf) -> Plan:
    """Return a plan that differences `Auto`'s first derivatives, at steps within `limits`."""
    problem = problem.independent_by_default()
    first = plan_for_reuse(Auto(), replace(problem, quasi_random=False, points=None), refit=False)
    # Only the first derivatives are reused at other values.
    problem = replace(
        problem, setup=first.setup, sampler=first.problem.sampler, reused_at_other_params=False
    )
    names = problem.component_names[needs(problem, Share.WHOLE)].tolist()
    problem = for_second_order(problem)
    factory = partial(SlopeDifferences.of, terms=first.terms)
    terms, floor, concerns = select_differences(problem, names, limits, factory)
    # A first derivative that is in doubt takes part in every row.
    inherited = {name: concern for concern in first.concerns.values() for name in names}
    return assemble(Survey(problem), terms, concerns | inherited, floor)
