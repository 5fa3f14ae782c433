"""The estimator `LikelihoodRatio`, whose formula is in `methods.likelihood.score`."""

from dataclasses import dataclass

from malliax.api.estimators.base import Planner
from malliax.api.estimators.fixed import plan_for_law
from malliax.engine.plan.plan import Plan
from malliax.engine.request.problem import Problem
from malliax.methods.likelihood.score import Score


@dataclass(frozen=True)
class LikelihoodRatio(Planner):
    """The likelihood ratio (score function) estimator, whose sample is h(F) ∂θ log(likelihood).

    It serves a parameter of the path's law, for any F and payoff h, however rough. A run raises a
    `ValueError` for a parameter that F uses, or that moves the support of the marks.

    Example:
        >>> total = mx.models.CompoundPoisson(rate=2.0, horizon=1.0, jumps=dist.Exponential(1.0))
        >>> work = total.model, {"rate": 2.0}, mx.exceeds(2.0)
        >>> result = mx.sensitivity(*work, estimator=mx.LikelihoodRatio(), paths=5e4, seed=0)
        >>> print(f"{result['rate'].value:.2f}")
        0.21
    """

    finds_density = False

    def plan(self, problem: Problem) -> Plan:
        return plan_for_law(problem, Score(), "LikelihoodRatio")
