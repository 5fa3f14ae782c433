"""The estimator `AddOnePoint`, whose formula is in `methods.likelihood.one_point`."""

from dataclasses import dataclass

from malliax.api.estimators.base import Planner
from malliax.api.estimators.fixed import plan_for_law
from malliax.engine.plan.plan import Plan
from malliax.engine.request.problem import Problem
from malliax.methods.likelihood.one_point import AddedPoint


@dataclass(frozen=True)
class AddOnePoint(Planner):
    """The estimator that adds one event to each path, for a parameter of a Poisson process.

    It uses ∂λE[h] = ∫ E[h(path + an event at t) − h(path)] dt, with one random t for each path.
    That serves any parameter of the intensity or of the marks' density, for any F and payoff h.
    A run raises a `ValueError` for another process, or for a parameter that F uses or that moves
    the support of the marks.

    Example:
        >>> total = mx.models.CompoundPoisson(rate=2.0, horizon=1.0, jumps=dist.Exponential(1.0))
        >>> work = total.model, {"rate": 2.0}, mx.exceeds(2.0)
        >>> result = mx.sensitivity(*work, estimator=mx.AddOnePoint(), paths=5e4, seed=0)
        >>> print(f"{result['rate'].value:.2f}")
        0.21
    """

    finds_density = False

    def plan(self, problem: Problem) -> Plan:
        if not problem.setup.process.has_independent_events:
            raise ValueError(
                "AddOnePoint() needs a Poisson process, and this one has a rate that is random or "
                "depends on the past. Use LikelihoodRatio() or Auto()."
            )
        return plan_for_law(problem, AddedPoint(), "AddOnePoint")
