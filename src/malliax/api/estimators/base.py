"""The interface of an estimator, and `plan_for`, by which a call gets its plan from one.

A user's `Estimator` defines the sample of one path. A built-in one is a `Planner`, which builds the
whole plan from the candidates in `methods`.
"""

from dataclasses import replace
from typing import ClassVar

from malliax._core.types import Array, Payoff, UserParams
from malliax.api.estimators.own import plan_for_own
from malliax.engine.facts.admission import for_unbiased_methods
from malliax.engine.plan.plan import Plan
from malliax.engine.plan.quasi_random import with_quasi_random
from malliax.engine.plan.survey import Survey
from malliax.engine.request.problem import Problem
from malliax.importance.rarity import with_stress_test
from malliax.paths.events import Events
from malliax.paths.model import Model


class Estimator:
    """A way to turn one path into one sample of ∂θE[h(F)].

    To write your own, subclass this and define `sample`. Batching, error bars, diagnostics and
    executors come from the library. If `sample` calls its payoff, the run also checks it against
    autodiff on smooth ones. Its estimates are never marked `unbiased`; those of a `Weight` are.

    Example:
        >>> class Scaling(mx.Estimator):  # For F = scale · X and the payoff h(F) = F.
        ...     def sample(self, model, params, payoff, events, *, wrt, key):
        ...         return model.functional(params, events) / params[wrt]
        >>> total = mx.models.CompoundPoisson(rate=2.0, horizon=1.0, jumps=dist.Exponential(1.0))
        >>> work = total.model, {"scale": 1.0}, lambda x: x
        >>> result = mx.sensitivity(*work, estimator=Scaling(), paths=1e4, seed=0)
        >>> print(f"{result['scale'].value:.1f}")
        2.0
    """

    #: Whether to flag a parameter whose effect autodiff cannot see.
    uses_autodiff: ClassVar[bool] = True
    #: Whether `sample` accounts for parameters of the process and of the marks' law.
    handles_law: ClassVar[bool] = False
    #: Whether `sample` is right for whatever payoff it is given, and so can be checked on others.
    takes_any_payoff: ClassVar[bool] = True

    def sample(
        self,
        model: Model,
        params: UserParams,
        payoff: Payoff,
        events: Events,
        *,
        wrt: str,
        key: Array,
    ) -> Array:
        """One sample, with the payoff's shape followed by that of `params[wrt]`.

        It runs under `jit` and `vmap`. `key` is randomness that is independent of `events`.
        """
        raise TypeError(f"{type(self).__name__} must define sample(...) to serve as an estimator.")


class Planner(Estimator):
    """A built-in estimator, which defines `plan` in place of `sample`, and so may run pilots."""

    #: Whether it can differentiate P(F > u) in u, as the derivative of a quantile needs.
    finds_density: ClassVar[bool] = True
    #: Whether it turns to importance sampling where plain paths would miss a rare part.
    chooses_sampler: ClassVar[bool] = False

    def on_paths(self, problem: Problem) -> Problem:
        """Return the problem on stored paths if this estimator needs those, and else as it is."""
        return for_unbiased_methods(problem)

    def plan(self, problem: Problem) -> Plan:
        """Return the plan, which says what to compute on each path of this checked request."""
        raise NotImplementedError


def plan_for(estimator: Estimator, problem: Problem) -> Plan:
    """Return the estimator's plan for this problem.

    Unless the estimator chooses its own sampler, the problem is first tested for a rare part that
    plain paths would miss, and takes quasi-random paths only if the user asked for them.
    """
    problem = estimator.on_paths(problem) if isinstance(estimator, Planner) else problem.stored
    if not (isinstance(estimator, Planner) and estimator.chooses_sampler):
        problem = with_quasi_random(Survey(with_stress_test(problem)), by_default=False)
    if isinstance(estimator, Planner):
        return replace(estimator.plan(problem), estimator=f"{type(estimator).__name__}()")
    return plan_for_own(estimator, problem)


def finds_density(estimator: Estimator) -> bool:
    """Whether the estimator can differentiate P(F > u) in u, as a quantile's derivative needs."""
    return isinstance(estimator, Planner) and estimator.finds_density


def check_estimator(name: str, estimator: object) -> Estimator:
    """Return the argument called `name`, or raise a `TypeError` if it is no estimator."""
    if not isinstance(estimator, Estimator):
        raise TypeError(
            f"{name} must be an Estimator instance, such as Auto() or Malliavin(parabola); got "
            f"{estimator!r}."
        )
    return estimator
