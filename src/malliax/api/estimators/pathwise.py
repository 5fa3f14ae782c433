"""The estimator `Pathwise`: `methods.pathwise` for F's share, and the score for the law's."""

from dataclasses import dataclass

from malliax.api.estimators.base import Planner
from malliax.api.estimators.fixed import plan_with
from malliax.engine.plan.plan import Plan
from malliax.engine.plan.survey import Survey
from malliax.engine.request.problem import Problem
from malliax.methods.likelihood.score import Score
from malliax.methods.pathwise import PathwiseSlope


@dataclass(frozen=True)
class Pathwise(Planner):
    """The pathwise estimator (infinitesimal perturbation analysis), whose sample is h′(F) ∂θF.

    It is unbiased if the payoff h(F) is continuous in θ on each path, and a step flags the result.
    A parameter of the law adds its score, and marks are reparametrised where their law allows.

    Example:
        >>> total = mx.models.CompoundPoisson(rate=2.0, horizon=1.0, jumps=dist.Exponential(1.0))
        >>> work = total.model, {"scale": 1.0}, lambda x: x
        >>> result = mx.sensitivity(*work, estimator=mx.Pathwise(), paths=1e4, seed=0)
        >>> print(f"{result['scale'].value:.1f}")
        2.0
    """

    finds_density = False

    def plan(self, problem: Problem) -> Plan:
        return plan_with(Survey(problem), [PathwiseSlope(), Score()])
