"""The add-one-point estimator, for parameters of a Poisson law."""

from dataclasses import dataclass

from malliax.estimators.base import Planner
from malliax.estimators.fixed import plan_for_law
from malliax.methods.likelihood.added_point import AddedPoint
from malliax.planning.plan import Plan
from malliax.request.problem import Problem


@dataclass(frozen=True)
class AddOnePoint(Planner):
    """∂λE[h] = ∫ E[h(path + an event at t) − h(path)] dt, with one uniform t for each path.

    It serves any parameter of the intensity or of the marks' density, for any F and h. It refuses
    a parameter that F uses, or that moves the support of the marks.
    """

    finds_density = False

    def plan(self, problem: Problem) -> Plan:
        if not problem.setup.process.has_independent_events:
            raise ValueError(
                "AddOnePoint() needs a Poisson process, and this one has a rate that is random or "
                "depends on the past. Use LikelihoodRatio() or Auto()."
            )
        return plan_for_law(problem, AddedPoint(), "AddOnePoint")
