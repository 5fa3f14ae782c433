"""The add-one-point estimator, for parameters of a Poisson law."""

from dataclasses import dataclass

import numpy as np

from malliax.estimators.base import Estimator
from malliax.estimators.families import AddedPoint
from malliax.estimators.likelihood_ratio import plan_for_law
from malliax.estimators.problem import Problem
from malliax.estimators.rule import Plan

_UNIFORM = np.array([[0.5, 1e6]])


@dataclass(frozen=True)
class AddOnePoint(Estimator):
    """∂λE[h] = ∫ E[h(path + an event at t) − h(path)] dt, with one uniform t for each path.

    It serves any parameter of the intensity or of the marks' density, for any F and h. It refuses
    a parameter that F uses, or that moves the support of the marks.
    """

    def _plan(self, problem: Problem) -> Plan:
        if not problem.setup.process.is_poisson:
            raise ValueError(
                "AddOnePoint() needs a Poisson process, and this one is doubly stochastic. Use "
                "LikelihoodRatio() or Auto()."
            )
        return plan_for_law(problem, AddedPoint(_UNIFORM), "add one point", "AddOnePoint")
