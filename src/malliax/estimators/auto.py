"""The default estimator: try many on a pilot, drop the invalid ones, and blend the rest."""

from dataclasses import dataclass, replace

import numpy as np

from malliax.estimators.base import Estimator, Planner, check_estimator
from malliax.planning.assembly import assemble, needs, plain_term
from malliax.planning.candidate import Share
from malliax.planning.candidates import CANDIDATES
from malliax.planning.pilot import Pilot
from malliax.planning.plan import Plan
from malliax.planning.selection import blend, choose
from malliax.planning.steps import differences
from malliax.planning.survey import Survey
from malliax.request.problem import Problem
from malliax.validity.concern import Concern
from malliax.validity.jumps import check_score_exists, hidden_dependence
from malliax.validity.structure import affecting

_NOTHING_VALID = Concern(
    "No unbiased estimator is valid: the payoff has a step, and every direction tried leaves F "
    "still on some paths, crosses a jump, or fails the identity check.",
    ("move the parameter into the process or the marks' law", "write a Direction"),
)


@dataclass(frozen=True)
class Auto(Planner):
    """Chooses for you, on pilot paths that the estimate does not reuse, so it stays unbiased.

    It tries pathwise derivatives, the score, an added point, and Malliavin weights in several
    directions at the model's own time scale. It drops those that fail a check, and blends the
    rest with control variates for the least variance × cost. `Estimate.method` says which. If none
    is valid, it gives a finite difference and flags it.
    """

    def plan(self, problem: Problem) -> Plan:
        check_score_exists(problem)
        plan = _unbiased(problem)
        # Marks that cannot be moved without crossing a jump of F can still be left to the score.
        scorable = set(affecting(problem, "laws")) - set(affecting(problem, "support"))
        if held := tuple(name for name in plan.concerns if name in scorable):
            problem = problem.holding(held)
            plan = _unbiased(problem)
        if not plan.concerns:
            return plan
        survey, fallback = Survey(problem), differences(problem, tuple(plan.concerns))
        terms = *plan.terms, plain_term(survey, fallback, fallback.rows(len(problem.owners)))
        note = " This value is a finite difference, and so has a bias."
        concerns = {name: replace(x, cause=x.cause + note) for name, x in plan.concerns.items()}
        return assemble(survey, terms, concerns, plan.floor, "Auto: ")


def _unbiased(problem: Problem) -> Plan:
    """The best unbiased plan. Its concerns name the parameters that it cannot serve."""
    # 1. Set aside the parameters whose effect autodiff cannot see.
    concerns = hidden_dependence(problem)
    visible = ~np.isin(problem.owners, list(concerns))
    wanted = {share: visible & needs(problem, share) for share in (Share.VALUE, Share.LAW)}

    # 2. Try, on the pilot, every candidate that the model allows.
    pilot, trials = Pilot(problem), []
    for kind in CANDIDATES:
        for group in kind.propose(pilot.survey) if wanted[kind.share].any() else ():
            trials += pilot.run_group(group, wanted[kind.share])

    # 3. Choose for each component of θ. An array falls back as a whole if any of its entries must.
    choices = []
    for p, name in enumerate(problem.owners.tolist()):
        choices.append(choose(trials, p, [share for share in wanted if wanted[share][p]]))
        if choices[p] is None:
            concerns[name] = _NOTHING_VALID
    served = zip(problem.owners, choices, strict=True)

    # 4. Blend the chosen, with control variates.
    terms, floor = blend([[] if name in concerns else chosen or [] for name, chosen in served])
    return assemble(pilot.survey, terms, concerns, floor, "Auto: ")


def or_auto(estimator: Estimator | None) -> Estimator:
    """An entry point's `estimator` argument, checked, or the default."""
    return Auto() if estimator is None else check_estimator("estimator", estimator)
