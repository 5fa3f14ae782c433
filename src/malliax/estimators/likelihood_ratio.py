"""The score-function estimator, for parameters of the law."""

from dataclasses import dataclass

from malliax.estimators.base import Planner
from malliax.estimators.fixed import plan_for_law
from malliax.methods.likelihood.score import Score
from malliax.planning.plan import Plan
from malliax.request.problem import Problem


@dataclass(frozen=True)
class LikelihoodRatio(Planner):
    """The sample h(F) ∂θ log(likelihood), for any F and h, however rough.

    It refuses a parameter that F uses, or that moves the support of the marks.
    """

    finds_density = False

    def plan(self, problem: Problem) -> Plan:
        return plan_for_law(problem, Score(), "LikelihoodRatio")
