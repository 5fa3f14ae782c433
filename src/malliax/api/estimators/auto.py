"""The default estimator: try many methods on a pilot, drop the invalid ones, and blend the rest.

`Auto.plan` chooses the sampler, and `_plan` the methods. If the main run refutes a method, the
plan's fallback, an `_Attempt`, plans again without it.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple, cast

import numpy as np

from malliax._core.types import Floats
from malliax.api.estimators.base import Estimator, Planner, check_estimator
from malliax.api.estimators.candidates import candidates_for
from malliax.engine.facts.jumps.parameter_jumps import hidden_dependence
from malliax.engine.facts.structure import affecting
from malliax.engine.plan.pilot import Pilot, Trial
from malliax.engine.plan.plan import Columns, Failures, Plan, assemble
from malliax.engine.plan.quasi_random import with_quasi_random
from malliax.engine.plan.selection import blend, select_estimators
from malliax.engine.request.problem import Problem
from malliax.importance.rare_sources import with_rare_sources
from malliax.importance.rarity import with_sampler
from malliax.methods.continuity import ContinuityWatch, continuity_terms
from malliax.methods.differences.candidate import Differences
from malliax.methods.differences.step_selection import select_differences, step_limits
from malliax.methods.likelihood.checks import missed_by_differences
from malliax.methods.likelihood.martingale_control import with_streamed_control
from malliax.results.moments import Moments


class RetryTuning(NamedTuple):
    #: Failures of one parameter after which its result stays flagged. Each costs a whole run.
    most_failures: int = 4
    #: Those of them that may be of differences, whose variance grows as the step shrinks.
    most_difference_failures: int = 2


TUNING = RetryTuning()


@dataclass(frozen=True)
class Auto(Planner):
    """The default estimator, which chooses and blends methods on a pilot run.

    It tries the pathwise derivative, the likelihood ratio method, projection (conditional Monte
    Carlo), an added point and Malliavin weights, the cheap ones first. It drops those that fail a
    check, and blends the rest with control variates for the least variance × cost. The estimate
    uses fresh paths, and `Estimate.method` says what was chosen.

    Where no method is valid it takes extrapolated finite differences, and `Estimate.unbiased` is
    false. Where plain paths would miss a rare event, all of this runs under importance sampling.

    Example:
        >>> total = mx.models.CompoundPoisson(rate=2.0, horizon=1.0, jumps=dist.Exponential(1.0))
        >>> work = total.model, {"rate": 2.0}, mx.exceeds(2.0)
        >>> slope = mx.sensitivity(*work, estimator=mx.Auto(), paths=1e4, seed=0)["rate"]
        >>> print(f"{slope.value:.2f}", slope.unbiased)
        0.21 True
    """

    chooses_sampler = True

    def plan(self, problem: Problem) -> Plan:
        pilot = Pilot(problem)
        pilot = pilot.for_problem(with_rare_sources(self._sampled(problem, pilot.survey.values)))
        problem = with_streamed_control(with_quasi_random(pilot.survey))
        return _plan(pilot.for_problem(problem), {})

    def _sampled(self, problem: Problem, values: Floats) -> Problem:
        """Return the problem with the sampler that it needs, given F on plain paths."""
        return with_sampler(problem, values)


def _plan(pilot: Pilot, failures: Failures, limits: Floats | float = math.inf) -> Plan:
    """Plan unbiased methods for the parameters that have any, and differences for the rest.

    Args:
        failures: For each parameter, the names of the candidates that earlier runs have refuted.
        limits: The widest step of a difference in each component of θ.
    """
    problem = pilot.problem

    # 1. Find what can be estimated without bias, and blend the best candidates for it.
    choices = _choose_unbiased(pilot, failures)

    # 2. Marks that cannot be moved without crossing a jump of F can still be left to the score.
    scorable = set(affecting(problem, "laws")) - set(affecting(problem, "support"))
    if held := tuple(name for name in problem.names if name in scorable and name not in choices):
        pilot = Pilot(problem.with_setup(held=held))
        choices = _choose_unbiased(pilot, failures)
    rest = [name for name in problem.names if name not in choices]
    if rest and (plain := problem.independent_by_default()) is not problem:
        # Differences are 0 on most paths, and gain too little to repay quasi-random ones.
        return _plan(Pilot(plain), failures, limits)
    each = [choices[name].pop(0) if name in choices else [] for name in problem.component_names]
    terms, floor = blend(each)
    terms += continuity_terms(pilot.survey, choices)

    # 3. Take differences for the rest, within the limits that failed runs have set on the steps.
    differences, their_floor, concerns = select_differences(pilot.problem, rest, limits)
    chosen = (cast(Differences, term.candidate) for term in differences)
    steps = sum((x.steps @ x.directions for x in chosen), np.zeros(problem.dimension))
    concerns = missed_by_differences(pilot.problem, steps) | concerns

    # 4. The run has more paths than the pilot. If it refutes a candidate, plan again without it.
    plan = assemble(pilot.survey, terms + differences, concerns, floor + their_floor, "Auto: ")
    return replace(plan, fallback=_Attempt(problem, failures, limits))


class _Attempt(NamedTuple):
    """The request behind a plan, with the failures and the limits on steps known by then."""

    problem: Problem
    failures: Failures
    limits: Floats | float

    def plan(self, failed: Plan, blamed: Failures, summary: Columns[Moments] | None) -> Plan | None:
        """Return a plan without the `blamed` candidates, or None after too many failures."""
        more = {x: self.failures.get(x, ()) + blamed.get(x, ()) for x in self.problem.names}
        exhausted = any(
            len(x) > TUNING.most_failures
            or x.count(Differences.name) > TUNING.most_difference_failures
            for x in more.values()
        )
        if exhausted:
            return None
        narrower = step_limits(failed, summary, blamed, self.limits)
        return replace(_plan(Pilot(self.problem), more, narrower), estimator="Auto()")


def _choose_unbiased(pilot: Pilot, failures: Failures) -> dict[str, list[list[Trial]]]:
    """Return the trials to blend, as one list for each component of each parameter.

    A parameter is left out unless all its components have a valid unbiased method.
    """
    problem = pilot.problem
    # A jump that a run has met may have come from the carried marks, so holding them is tried once.
    jumping = [
        name
        for name, failed in failures.items()
        if failed.count(ContinuityWatch.name) > (name in problem.setup.held)
    ]
    visible = ~problem.rows([*hidden_dependence(problem), *jumping])
    chosen = select_estimators(pilot, candidates_for(problem), visible, failures)
    found = {
        name: [x for x, owner in zip(chosen, problem.component_names, strict=True) if owner == name]
        for name in problem.names
    }
    return {name: [x.trials for x in rows if x] for name, rows in found.items() if all(rows)}


def or_auto(estimator: Estimator | None) -> Estimator:
    """Return an entry point's `estimator` argument, checked, or `Auto()` for None."""
    return Auto() if estimator is None else check_estimator("estimator", estimator)
