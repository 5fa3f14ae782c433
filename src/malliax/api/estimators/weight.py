"""The estimator `Weight`, which checks a user's functions and runs them as a `HandWeight`."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeAlias

import jax.numpy as jnp
import numpy as np

from malliax._core import arguments
from malliax._core.types import Array, Params, UserParams
from malliax.api.estimators.base import Planner
from malliax.api.estimators.fixed import plan_with
from malliax.engine.facts.structure import affecting
from malliax.engine.plan.pilot import Pilot
from malliax.engine.plan.plan import Plan
from malliax.engine.request.problem import Problem
from malliax.engine.request.request import Request
from malliax.methods.hand_weight import HandWeight
from malliax.methods.identity_checks import PayoffFit
from malliax.paths.binding import as_given
from malliax.paths.events import Events
from malliax.paths.model import Model
from malliax.results.concern import Concern

WeightFunction: TypeAlias = Callable[[UserParams, Events], Array]
_WITHOUT_AUTODIFF = "use compare to hold it against FiniteDifference()", "use Auto()"


@dataclass(frozen=True)
class Weight(Planner):
    """The estimator h(F) W, for a weight W that you have derived yourself.

    W must account for all that the parameter does to F and to the law of the path. The run checks
    that it reproduces the derivatives which autodiff gives for smooth payoffs, and flags the result
    if it does not. Where the empty path is likely, its payoff is subtracted from h.

    Attributes:
        function: A JAX function `(params, events)` that gives W in the shape of the one parameter
            in `wrt`, or a dict of such functions by the parameters' names.
        controls: Subtract control variates, fitted on separate pilot paths.

    Example:
        >>> total = mx.models.CompoundPoisson(rate=2.0, horizon=1.0, jumps=dist.Exponential(1.0))
        >>> work = total.model, {"scale": 1.0}, mx.exceeds(2.0)
        >>> weight = mx.Weight(lambda p, events: events.sum(events.marks - 1) / p["scale"])
        >>> found = mx.sensitivity(*work, estimator=weight, paths=1e5, seed=0)["scale"]
        >>> print(f"{found.value:.1f}", found.reliable)
        0.4 True
    """

    function: WeightFunction | Mapping[str, WeightFunction]
    controls: bool = False

    finds_density = False

    def __post_init__(self) -> None:
        given = self.function
        for function in given.values() if isinstance(given, Mapping) else [given]:
            arguments.function("function", function, "params", "events", remedy=", or a dict")

    def on_paths(self, problem: Problem) -> Problem:
        return problem.stored

    def plan(self, problem: Problem) -> Plan:
        functions = self._by_name(problem.names)
        model = problem.setup.model
        # As the functional of a model, W is traced, keyed and checked for its mask as F is.
        weights = Model(model.process, partial(_weights, functions, model), latent=model.latent)
        request = Request(weights, problem.setup.params, jnp.asarray, paths=2, seed=problem.seed)
        try:
            checked = Problem.checked(request)
        except (TypeError, ValueError) as error:
            raise type(error)(f"Weight's function is refused, as F would be: {error}") from error
        pilot = Pilot(problem, checked.facts.ordered)
        weight = HandWeight(
            checked.setup.frozen_model,
            np.float64(self.controls or pilot.survey.has_atom),
            PayoffFit.of(pilot.survey),
            checked.facts.ordered,
            bool(affecting(problem, "arrivals", "shapes")),
            ", ".join(getattr(x, "__name__", type(x).__name__) for x in functions.values()),
            np.zeros((problem.dimension, 2, len(pilot.basis.start))),
        )
        plan = plan_with(pilot.survey, [weight.with_contrasts(pilot)], self.controls, pilot.basis)
        unchecked = {
            name: Concern(f"The weight could not be checked. {x.cause}", _WITHOUT_AUTODIFF)
            for name, x in plan.concerns.items()
        }
        return replace(plan, concerns=unchecked)

    def _by_name(self, names: tuple[str, ...]) -> dict[str, WeightFunction]:
        """Return the function for each of the named parameters, or raise if one has none."""
        if not isinstance(self.function, Mapping):
            if len(names) > 1:
                raise ValueError(
                    f"Weight has one function, and wrt has {list(names)}. Use wrt= to name one, or "
                    "give Weight a dict with a function for each."
                )
            return {names[0]: self.function}
        if missing := [name for name in names if name not in self.function]:
            raise ValueError(
                f"Weight has no function for {missing}: add them, or use wrt={list(self.function)}."
            )
        return {name: self.function[name] for name in names}


def _weights(
    functions: Mapping[str, WeightFunction], model: Model, flat: Params, events: Events
) -> Array:
    """Evaluate each parameter's function, and return W as one vector of shape (P,)."""
    found = {x: jnp.asarray(f(as_given(model, flat)[1], events)) for x, f in functions.items()}
    for name, weight in found.items():
        if weight.shape != np.shape(flat[name]):
            raise ValueError(
                f"it must return the shape of {name!r}, {np.shape(flat[name])}; got {weight.shape}."
            )
    return jnp.concatenate([x.ravel() for x in found.values()])
