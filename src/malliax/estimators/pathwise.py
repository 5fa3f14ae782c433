"""Plain autodiff through the payoff."""

from dataclasses import dataclass

from malliax.estimators.base import Planner
from malliax.estimators.fixed import plan_with
from malliax.methods.likelihood.score import Score
from malliax.methods.pathwise import PathwiseSlope
from malliax.planning.plan import Plan
from malliax.planning.survey import Survey
from malliax.request.problem import Problem


@dataclass(frozen=True)
class Pathwise(Planner):
    """The sample h′(F) ∂θF, which is unbiased if h(F) is continuous in θ. A step is flagged.

    A parameter of the law adds its score, and marks are reparametrised where their law allows.
    """

    finds_density = False

    def plan(self, problem: Problem) -> Plan:
        return plan_with(Survey(problem), [PathwiseSlope(), Score()])
