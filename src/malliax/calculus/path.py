"""One sampled path, with what every estimator needs from it."""

from collections.abc import Callable
from functools import cached_property
from typing import TypeVar

import jax
import jax.numpy as jnp

from malliax._types import Array
from malliax.calculus.setup import Setup, value_and_derivative
from malliax.calculus.sums import sum_over_events
from malliax.events import Events, insert_event, single_event
from malliax.laws.density import sample
from malliax.processes.draw import Draw
from malliax.realise import realise

Tree = TypeVar("Tree")


class Path:
    """The path that `draw` gives under `setup`.

    Shapes use M for the size of F, H for that of the payoff, and P for that of θ.

    An unordered draw means that the model is separable. Anything linear in F is then a sum over
    one-event paths, which `total` and `with_event` exploit; no other code needs to know.
    """

    def __init__(self, setup: Setup, draw: Draw, ceiling: Array = None, band: Array = None) -> None:
        self.setup, self.draw, self.ceiling = setup, draw, ceiling
        self.separable = not draw.ordered
        self.events, self.fault = realise(setup.model, setup.params, draw, ceiling, band)
        thinned = ceiling is not None or not setup.process.is_homogeneous
        self.count = self.events.count if thinned else draw.count

    def total(self, linear: Callable[[Events], Tree]) -> Tree:
        """`linear(events)`, for a function that is linear in F and in the log-likelihood."""
        events = self.events
        if not self.separable:
            return linear(events)
        return sum_over_events(lambda t, mark: linear(single_event(events, t, mark)), events)

    def with_event(self, time: Array, mark: Array, known: Tree) -> tuple[Events, Array, Tree]:
        """Events that hold a new one, its slot, and the part of `known` that they lack."""
        if self.separable:
            return single_event(self.events, time, mark), 0, known
        return *insert_event(self.events, time, mark), jax.tree.map(jnp.zeros_like, known)

    def new_event(self) -> tuple[Array, Array]:
        """A uniform fraction of the horizon and a mark, independent of the path."""
        time_key, mark_key = jax.random.split(self.draw.key_for("new event"))
        law = self.setup.laws.get("marks")
        return jax.random.uniform(time_key), jnp.ones(()) if law is None else sample(law, mark_key)

    def jet(self, events: Events) -> Array:
        """F above ∂θF, with shape (1 + P, M)."""
        setup = self.setup
        value, derivative = value_and_derivative(
            lambda theta: setup.value(theta, events), setup.theta, setup.wrt
        )
        return jnp.concatenate([value[None], derivative])

    @cached_property
    def value(self) -> Array:
        """F, with shape (M,)."""
        if self.setup.wrt:
            return self._jet[0]
        return self.total(lambda events: self.setup.evaluate(self.setup.params, events))

    @property
    def d_param(self) -> Array:
        """∂θF, with shape (P, M)."""
        return self._jet[1:]

    def offer_jet(self, jet: Array) -> None:
        """Save a pass over the events with a jet found on the way, unless it is known already."""
        self.__dict__.setdefault("_jet", jet)

    @cached_property
    def _jet(self) -> Array:
        return self.total(self.jet)
