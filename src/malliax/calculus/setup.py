"""A model at one point of its parameter space, and how its paths follow a change of parameter."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp

from malliax._frozen import Frozen
from malliax._precision import is_floating, to_float64
from malliax._pytree import pytree, static
from malliax._types import Array, Law
from malliax.events import Events
from malliax.laws.density import log_prob
from malliax.laws.support import frame
from malliax.model import Model, laws_at, process_at
from malliax.processes.base import Process
from malliax.processes.draw import Draw
from malliax.realise import realise

#: The parameters being differentiated. Derivatives list their components along one axis.
Theta: TypeAlias = dict[str, Array]


def value_and_derivative(
    function: Callable[[Theta], Array], theta: Theta, names: tuple[str, ...]
) -> tuple[Array, Array]:
    """`function(theta)`, and its derivative with the components of `names` on a new first axis.

    Forward mode, since reverse mode turns an infinite slope in the padding into NaN.
    """
    rows, value = [], None
    for name in names:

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
        return replace(self, payoff=None, wrt=(), held=())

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

    def pay(self, value: Array) -> Array:
        """h(F) as a flat vector. A comparison would turn an F of NaN into a plain 0."""
        paid = jnp.ravel(to_float64(jnp.asarray(self.payoff(value.reshape(self.value_shape)))))
        return jnp.where(jnp.isnan(value).any(), jnp.nan, paid)

    def empty_value(self) -> Array:
        """F on one fixed path without events, which is where F has an atom if it has any."""
        empty = Draw.fixed(0, 8)
        return self.evaluate(self.params, realise(self.model, self.params, empty)[0])

    def value(self, theta: Theta, events: Events) -> Array:
        return self.evaluate({**self.params, **theta}, self.carried(theta, events)[0])

    def carried(self, theta: Theta, events: Events) -> tuple[Events, dict[str, Array]]:
        """The events moved to θ, and the log of the factor by which each coordinate stretched."""
        stretch = process_at(self.model, {**self.params, **theta}).horizon / self.process.horizon
        moved = {"times": events.times * stretch, "horizon": events.horizon * stretch}
        log_stretch = {"times": jnp.log(stretch), "marks": 0.0, "latent": 0.0}
        moving = {name: value for name, value in theta.items() if name not in self.held}
        new_laws = laws_at(self.model, {**self.params, **moving})
        for name, law in self.laws.items():
            x = getattr(events, name)
            if is_floating(x):
                (origin, unit), (new_origin, new_unit) = frame(law), frame(new_laws[name])
                # Written as increments, so that nothing is rounded at θ itself.
                moved[name] = x + (new_origin - origin) + (x - origin) * (new_unit / unit - 1)
                log_stretch[name] = jnp.sum(jnp.log(new_unit / unit))
        return replace(events, **moved), log_stretch

    def event_log_likelihood(self, theta: Theta, events: Events) -> Array:
        """The part of the log-likelihood that the events' times and marks contribute."""
        params = {**self.params, **theta}
        moved, log_stretch = self.carried(theta, events)
        total = process_at(self.model, params).log_density(moved)
        total += events.count * (log_stretch["times"] + log_stretch["marks"])
        law = laws_at(self.model, params).get("marks")
        return total if law is None else total + events.sum(log_prob(law, moved.marks))

    def latent_log_likelihood(self, theta: Theta, events: Events) -> Array:
        law = laws_at(self.model, {**self.params, **theta}).get("latent")
        if law is None:
            return jnp.zeros(())
        moved, log_stretch = self.carried(theta, events)
        return log_prob(law, moved.latent) + log_stretch["latent"]
