"""The estimator `Projection`: `methods.projection` for F's share, and the score for the law's."""

from dataclasses import dataclass

from malliax.api.estimators.base import Planner
from malliax.api.estimators.fixed import plan_with
from malliax.engine.facts.jumps.parameter_jumps import moved_steps
from malliax.engine.plan.candidate import Candidate, Share
from malliax.engine.plan.plan import Plan, needs
from malliax.engine.plan.survey import Survey
from malliax.engine.request.problem import Problem
from malliax.methods.likelihood.score import Score
from malliax.methods.pathwise import PathwiseSlope
from malliax.methods.projection.candidate import first_projection
from malliax.methods.projection.moving_steps import MovingSteps


@dataclass(frozen=True)
class Projection(Planner):
    """Conditional Monte Carlo along a line through each path, for a payoff h with steps.

    The path's continuous marks and latent variable move along the line until F meets each step of
    h. If F depends on none, the event times move. The sample is the density of that crossing
    times `∂θF / |∂ₛF|` there, plus the pathwise derivative of the rest of h. It needs first
    derivatives only, so kinks in F do no harm. A parameter of the law adds its score, and marks
    are reparametrised where their law allows.

    F must be continuous and monotone along the line, and a path that shows otherwise flags the
    result. A run raises a `ValueError` if F is not a scalar, if nothing can move it, or if the
    steps of h cannot be found.

    Example:
        >>> total = mx.models.CompoundPoisson(rate=2.0, horizon=1.0, jumps=dist.Exponential(1.0))
        >>> work = total.model, {"scale": 1.0}, mx.exceeds(2.0)
        >>> result = mx.sensitivity(*work, estimator=mx.Projection(), paths=1e4, seed=0)
        >>> print(f"{result['scale'].value:.2f}")
        0.36
    """

    def plan(self, problem: Problem) -> Plan:
        if problem.value_size > 1:
            raise ValueError(
                f"Projection() needs a scalar F, and this one has {problem.value_size} components. "
                "Use Auto() or Malliavin(Covariance())."
            )
        survey = Survey(problem)
        moving: Candidate = PathwiseSlope()
        if needs(problem, Share.VALUE).any() and survey.has_step:
            if survey.steps is None:
                raise ValueError(
                    "Projection() cannot find every step of this payoff: it has too many, hides "
                    "them from autodiff, has a ramp that is nearly a step, or moves them with "
                    "params inside differentiable. Use Auto()."
                )
            if not (projected := first_projection(survey)):
                raise ValueError(
                    "Projection() needs an F that moves with continuous marks, a latent variable "
                    "or the times of a Poisson process whose intensity varies gently. Use Auto()."
                )
            moving = projected
        levels = next(MovingSteps.propose(survey), []) if moved_steps(problem) else []
        return plan_with(survey, [moving, Score(), *levels], controls=True)
