"""The score-function estimator, for parameters of the law."""

from dataclasses import dataclass

from malliax.estimators.base import Estimator
from malliax.estimators.families import Family, Score
from malliax.estimators.problem import Problem
from malliax.estimators.rule import Plan
from malliax.estimators.tuning import describe, plain_blend
from malliax.estimators.validity import check_score_exists, hidden_dependence


@dataclass(frozen=True)
class LikelihoodRatio(Estimator):
    """The sample h(F) ∂θ log(likelihood), for any F and h, however rough.

    It refuses a parameter that F uses, or that moves the support of the marks.
    """

    def _plan(self, problem: Problem) -> Plan:
        return plan_for_law(problem, Score(), "likelihood ratio", "LikelihoodRatio")


def plan_for_law(problem: Problem, family: Family, method: str, estimator: str) -> Plan:
    """Leave every path where it is, and let `family` account for the change of its law."""
    problem = problem.holding(problem.names)
    for effect, reason in (
        ("support", "moves the support of a law"),
        ("value", "changes F itself, directly or through the horizon"),
    ):
        if names := problem.affecting(effect):
            raise ValueError(
                f"{estimator}() only handles parameters of the law, and {names[0]!r} {reason}. "
                "Leave it out of wrt, or use Auto()."
            )
    check_score_exists(problem)
    ordered = not problem.separable
    kernel = plain_blend(problem, (family,), ordered)[0]
    methods = {name: describe(problem, name, "", method) for name in problem.names}
    return Plan(kernel, ordered, methods, hidden_dependence(problem))
