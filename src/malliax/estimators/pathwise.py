"""Plain autodiff through the payoff."""

from dataclasses import dataclass

from malliax.estimators.base import Estimator
from malliax.estimators.families import PathwiseSlope
from malliax.estimators.problem import Problem
from malliax.estimators.rule import Plan
from malliax.estimators.tuning import describe, law_families, plain_blend
from malliax.estimators.validity import STEP_PAYOFF, hidden_dependence, payoff_has_step


@dataclass(frozen=True)
class Pathwise(Estimator):
    """The sample h′(F) ∂θF, which is unbiased if h(F) is continuous in θ. A step is flagged.

    A parameter of the law adds its score, and marks are reparametrised where their law allows.
    """

    def _plan(self, problem: Problem) -> Plan:
        ordered = not problem.separable
        kernel, values = plain_blend(problem, (PathwiseSlope(), *law_families(problem)), ordered)
        concerns = hidden_dependence(problem)
        if payoff_has_step(problem, values):
            for name in problem.affecting("value"):
                concerns.setdefault(name, []).append(STEP_PAYOFF)
        methods = {name: describe(problem, name, "pathwise derivative") for name in problem.names}
        return Plan(kernel, ordered, methods, concerns)
