"""A model at one point of its parameter space, and how its paths follow a change of parameter."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from malliax._arguments import is_traced
from malliax._precision import to_float64
from malliax._pytree import pytree, static
from malliax._tracing.frozen import Frozen
from malliax._types import Array, Law
from malliax.events import Events
from malliax.laws.anatomy import parts
from malliax.laws.density import log_prob
from malliax.laws.transport import carried_log_prob, carry
from malliax.model import Model, laws_at, process_at
from malliax.payoffs import AtLevels
from malliax.processes.base import Process
from malliax.processes.draw import Draw
from malliax.realise import realise

#: The parameters being differentiated. Derivatives list their components along one axis.
Theta: TypeAlias = dict[str, Array]


def value_and_derivative(
    function: Callable[[Theta], Array], theta: Theta, reverse: bool = False
) -> tuple[Array, Array]:
    """`function(theta)`, and its derivative with θ's components on a new first axis."""
    if reverse:
        slopes, value = jax.jacrev(lambda x: (function(x),) * 2, has_aux=True)(theta)
        columns = [slopes[name].reshape(*value.shape, -1) for name in theta]
        return value, jnp.moveaxis(jnp.concatenate(columns, axis=-1), -1, 0)
    rows, value = [], None
    for name in theta:

        def along(tangent: Array, name: str = name) -> tuple[Array, Array]:
            return jax.jvp(lambda x: function({**theta, name: x}), (theta[name],), (tangent,))

        basis = jnp.eye(theta[name].size).reshape(-1, *theta[name].shape)
        value, row = jax.vmap(along, out_axes=(None, 0))(basis)
        rows.append(row)
    return value, jnp.concatenate(rows)


@pytree
class Setup:
    """What is fixed during a run.

    A change of θ stretches the event times with the horizon, and carries marks along with the
    location and scale of their law. What that does to F is `value`; what is left over in the law
    is the log-likelihood. The names in `held` leave the marks where they are instead.
    """

    frozen_model: Frozen[Model]
    payoff: Any
    params: dict[str, Array]
    wrt: tuple[str, ...] = static()
    value_shape: tuple[int, ...] = static()
    #: Whether both F and the log-likelihood are sums over events that need no order.
    separable: bool = static()
    held: tuple[str, ...] = static(default=())
    #: "marks" or "latent", if that law's density or support does not describe its draws.
    misdeclared: tuple[str, ...] = static(default=())
    #: Whether to differentiate in reverse mode, whose cost does not grow with θ. It is not the
    #: rule, since it turns an infinite slope in the padding into NaN.
    reverse: bool = static(default=False)
    #: How many times `pay` repeats the payoff: for second derivatives, once for each of the first.
    copies: int = static(default=1)
    #: The payoff's usual value, which `pay` takes off so that a tilt weights only rare paths.
    payoff_baseline: Array = None

    @property
    def model(self) -> Model:
        return self.frozen_model.value

    @property
    def theta(self) -> Theta:
        return {name: self.params[name] for name in self.wrt}

    @property
    def flat_theta(self) -> Array:
        return jnp.concatenate([jnp.ravel(self.params[name]) for name in self.wrt])

    @property
    def process(self) -> Process:
        return process_at(self.model, self.params)

    @property
    def laws(self) -> dict[str, Law]:
        return laws_at(self.model, self.params)

    def model_only(self) -> "Setup":
        """Without the payoff and `wrt`, so that requests which differ in them share a program."""
        return replace(
            self, payoff=None, wrt=(), held=(), misdeclared=(), reverse=False, payoff_baseline=None
        )

    def repeated(self, copies: int) -> "Setup":
        usual = None if self.payoff_baseline is None else np.tile(self.payoff_baseline, copies)
        return replace(self, copies=copies, payoff_baseline=usual)

    def single(self) -> "Setup":
        """Before it was `repeated`."""
        usual = (
            None
            if self.payoff_baseline is None
            else self.payoff_baseline.reshape(self.copies, -1)[0]
        )
        return replace(self, copies=1, payoff_baseline=usual)

    def shifted(self, offset: Array) -> "Setup":
        """At θ plus a flat vector with one entry for each of its components."""
        params, start = dict(self.params), 0
        for name, value in self.theta.items():
            params[name] = value + offset[start : start + value.size].reshape(value.shape)
            start += value.size
        return replace(self, params=params)

    def evaluate(self, params: dict[str, Array], events: Events) -> Array:
        """F as a flat vector."""
        return jnp.ravel(to_float64(jnp.asarray(self.model.functional(params, events))))

    def payoff_at(self, value: Array) -> Array:
        """h(F) at these parameters, in the shapes that the user knows."""
        if isinstance(self.payoff, AtLevels):
            return self.payoff(value)
        return self.payoff(self.params, value)

    def pay(self, value: Array) -> Array:
        """h(F) as a flat vector. A comparison would turn an F of NaN into a plain 0."""
        paid = jnp.ravel(to_float64(jnp.asarray(self.payoff_at(value.reshape(self.value_shape)))))
        paid = paid if self.copies == 1 else jnp.tile(paid, self.copies)
        paid = paid if self.payoff_baseline is None else paid - self.payoff_baseline
        return jnp.where(jnp.isnan(value).any(), jnp.nan, paid)

    def example_events(self, width: int = 16) -> Events:
        """Events for tracing, to be called inside the traced function."""
        return realise(self.model, self.params, Draw.fixed(5, width))[0]

    def empty_value(self) -> Array:
        """F on one fixed path without events, which is where F has an atom if it has any."""
        empty = Draw.fixed(0, 8)
        return self.evaluate(self.params, realise(self.model, self.params, empty)[0])

    def value(self, theta: Theta, events: Events) -> Array:
        return self.evaluate({**self.params, **theta}, self.carried(theta, events))

    def _stretch(self, theta: Theta) -> Array:
        return process_at(self.model, {**self.params, **theta}).horizon / self.process.horizon

    def _targets(self, theta: Theta) -> dict[str, Law]:
        """The laws that the draws are carried to."""
        moving = {name: value for name, value in theta.items() if name not in self.held}
        return laws_at(self.model, {**self.params, **moving})

    def carried(self, theta: Theta, events: Events) -> Events:
        """The events moved to θ."""
        stretch, targets = self._stretch(theta), self._targets(theta)
        moved = {"times": events.times * stretch, "horizon": events.horizon * stretch}
        for name, law in self.laws.items():
            if _is_traced_in(targets[name]):
                moved[name] = carry(law, targets[name], getattr(events, name))
        return replace(events, **moved)

    def draw_log_likelihood(self, name: str, theta: Theta, x: Array) -> Array:
        """Of each of the marks, or of the latent variable, for what `carried` leaves of θ."""
        law, target = self.laws[name], self._targets(theta)[name]
        total = carried_log_prob(law, target, x)
        if not set(theta) & set(self.held):
            return total
        moved, new = carry(law, target, x), laws_at(self.model, {**self.params, **theta})[name]
        return total + log_prob(new, moved) - log_prob(target, moved)

    def arrival_log_likelihood(self, theta: Theta, events: Events) -> Array:
        """Of the times, apart from the integral of the intensity."""
        process, stretch = process_at(self.model, {**self.params, **theta}), self._stretch(theta)
        moved = replace(events, times=events.times * stretch, horizon=events.horizon * stretch)
        return process.log_density(moved) + events.count * jnp.log(stretch)

    def event_rate(self, theta: Theta, fractions: Array) -> Array:
        """The expected events per unit fraction of the horizon."""
        process = process_at(self.model, {**self.params, **theta})
        return process.horizon * process.mean_intensity(process.horizon * fractions)


def _is_traced_in(law: Law) -> bool:
    """False for a law with constant parameters, whose draws need not make the round trip."""
    return any(is_traced(vars(part)) for part in parts(law))
