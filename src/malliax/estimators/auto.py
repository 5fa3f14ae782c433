"""The default estimator: try many on a pilot, drop the invalid ones, and blend the rest."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from malliax.estimators.base import Estimator, Planner, check_estimator
from malliax.estimators.candidates import CANDIDATES
from malliax.methods.differences.candidate import Differences
from malliax.methods.differences.step_selection import extrapolated
from malliax.methods.importance.rarity import tilted_if_rare
from malliax.planning.assembly import assemble
from malliax.planning.blending import blend
from malliax.planning.pilot import Pilot, Trial
from malliax.planning.plan import Plan
from malliax.planning.selection import select_estimators
from malliax.request.problem import Problem
from malliax.validity.jumps import hidden_dependence
from malliax.validity.structure import affecting

# A parameter's candidates that failed in a run, by name.
_Setbacks: TypeAlias = Mapping[str, tuple[str, ...]]
_MOST_SETBACKS = 4
_SHRINK = 0.4


@dataclass(frozen=True)
class Auto(Planner):
    """Chooses for you, on pilot paths that the estimate does not reuse.

    It tries pathwise derivatives, the score, projection, an added point and Malliavin weights, the
    cheap ones first. It drops those that fail a check, and blends the rest with control variates
    for the least variance × cost. `Estimate.method` says which. Where none is valid it takes
    extrapolated finite differences, and `Estimate.unbiased` is false. Where the pilot sees too few
    hits, all of this runs under importance sampling.
    """

    def plan(self, problem: Problem) -> Plan:
        pilot = Pilot(problem)
        tilted = tilted_if_rare(problem, pilot.survey.values)
        return _plan(pilot if tilted is problem else Pilot(tilted), {})


def _plan(pilot: Pilot, setbacks: _Setbacks) -> Plan:
    problem = pilot.survey.problem

    # 1. Find what can be estimated without bias, and blend the best candidates for it.
    choices = _choose_unbiased(pilot, setbacks)

    # 2. Marks that cannot be moved without crossing a jump of F can still be left to the score.
    scorable = set(affecting(problem, "laws")) - set(affecting(problem, "support"))
    if held := tuple(name for name in problem.names if name in scorable and name not in choices):
        pilot = Pilot(problem.holding(held))
        choices = _choose_unbiased(pilot, setbacks)
    each = [choices[name].pop(0) if name in choices else [] for name in problem.component_names]
    terms, floor = blend(each)

    # 3. Take differences for the rest, with smaller steps where wider ones have failed.
    rest = [name for name in problem.names if name not in choices]
    shrinking = {name: _SHRINK ** setbacks.get(name, ()).count(Differences.name) for name in rest}
    differences, their_floor, concerns = extrapolated(pilot, shrinking) if rest else ([], 0.0, {})

    # 4. The run has more paths than the pilot. If it refutes a candidate, plan again without it.
    def retry(blamed: _Setbacks) -> Plan | None:
        more = {name: setbacks.get(name, ()) + blamed.get(name, ()) for name in problem.names}
        tired = any(x.count(Differences.name) > 2 or len(x) > _MOST_SETBACKS for x in more.values())
        return None if tired else replace(_plan(Pilot(problem), more), estimator="Auto()")

    plan = assemble(pilot.survey, terms + differences, concerns, floor + their_floor, "Auto: ")
    return replace(plan, retry=retry)


def _choose_unbiased(pilot: Pilot, setbacks: _Setbacks) -> dict[str, list[list[Trial]]]:
    """The trials for each component of each parameter that has a valid method for all."""
    problem = pilot.survey.problem
    visible = ~np.isin(problem.component_names, list(hidden_dependence(problem)))
    chosen = select_estimators(pilot, CANDIDATES, visible, setbacks)
    found = {
        name: [x for x, owner in zip(chosen, problem.component_names, strict=True) if owner == name]
        for name in problem.names
    }
    return {name: [x.trials for x in rows if x] for name, rows in found.items() if all(rows)}


def or_auto(estimator: Estimator | None) -> Estimator:
    """An entry point's `estimator` argument, checked, or the default."""
    return Auto() if estimator is None else check_estimator("estimator", estimator)
