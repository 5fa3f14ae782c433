"""The plan for second derivatives: unbiased where F is smooth, and differences elsewhere."""

from dataclasses import replace
from functools import partial

import numpy as np

from malliax.estimators.auto import TUNING, Auto
from malliax.estimators.reuse import failures_nearby, plan_for_reuse
from malliax.methods.differences.step_selection import Subject, extrapolated
from malliax.methods.second_order.kinked import SlopeDifferences
from malliax.methods.second_order.smooth import (
    PathwiseTwice,
    WeightTwice,
    is_smooth,
    vanishing_pairs,
)
from malliax.planning.assembly import assemble, needs
from malliax.planning.blending import blend, choose, has_sound
from malliax.planning.candidate import Share
from malliax.planning.pilot import Pilot, Trial
from malliax.planning.plan import Failures, Plan
from malliax.request.problem import Problem
from malliax.validity.neighbours import with_neighbours


def for_second_order(problem: Problem) -> Problem:
    """With the components of θ as a first axis of the payoff."""
    size = problem.dimension
    return replace(
        problem, setup=problem.setup.repeated(size), payoff_shape=(size, *problem.payoff_shape)
    )


def plan_second(problem: Problem) -> Plan:
    """A plan for `for_second_order(problem)`."""
    problem = with_neighbours(problem, problem.names)
    plan = _unbiased(problem) or _differences(problem, 1.0)
    has_differences = any(isinstance(term.candidate, SlopeDifferences) for term in plan.terms)

    def retry(_: Failures) -> Plan:
        other = _differences(problem, TUNING.step_shrink if has_differences else 1.0)
        return replace(other, estimator="Auto()")

    # There is no estimator to choose, so no warning may advise the default.
    return replace(plan, retry=retry, estimator="Auto()")


def _unbiased(problem: Problem) -> Plan | None:
    # Sums over events cannot be differentiated again at the speed that they are meant for.
    problem = problem.with_setup(separable=False, reverse=False)
    pilot, used = Pilot(for_second_order(problem)), needs(problem, Share.WHOLE)
    if not is_smooth(pilot.survey):
        return None
    trials: list[Trial] = []
    wanted = np.flatnonzero(used).tolist()
    for kind in (PathwiseTwice, WeightTwice):
        for group in kind.propose(pilot.survey):
            trials += pilot.run_group(group, used)
            if all(has_sound(trials, p, Share.WHOLE) for p in wanted):
                choices = [choose(trials, p, [Share.WHOLE] * int(x)) for p, x in enumerate(used)]
                terms, floor = blend([x.trials if x else [] for x in choices])
                zeros = vanishing_pairs(problem).repeat(problem.outputs, axis=1)
                plan = replace(assemble(pilot.survey, terms, floor=floor), zeros=zeros)
                if not failures_nearby(plan):
                    return plan
                trials.clear()
    return None


def _differences(problem: Problem, shrinking: float) -> Plan:
    first = plan_for_reuse(Auto(), problem, refit=False)
    problem = replace(problem, setup=first.setup, sampler=first.problem.sampler)
    pilot = Pilot(problem)
    samples = np.sum([pilot.sample(term)[0].estimate for term in first.terms], axis=0)
    subject = Subject.of(partial(SlopeDifferences.around, first), samples.reshape(-1, pilot.paths))
    pilot = Pilot(for_second_order(problem))
    names = problem.component_names[needs(problem, Share.WHOLE)].tolist()
    terms, floor, concerns = extrapolated(pilot, dict.fromkeys(names, shrinking), subject)
    # A first derivative that is in doubt takes part in every row.
    inherited = {name: concern for concern in first.concerns.values() for name in names}
    return assemble(pilot.survey, terms, concerns | inherited, floor)
