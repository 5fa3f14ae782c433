"""One sampled path, with what every estimator needs from it."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import TypeVar

import jax
import jax.numpy as jnp

from malliax._types import Array
from malliax.calculus.setup import Setup, value_and_derivative
from malliax.calculus.sums import sum_over_events
from malliax.events import Events, insert_event, single_event
from malliax.laws.density import sample
from malliax.processes.draw import Draw

Tree = TypeVar("Tree")


class Path:
    """One path of a batch, under `setup`.

    Shapes use M for the size of F, H for that of the payoff, and P for that of θ.

    On a separable path, anything linear in F is a sum over one-event paths, which `total` and
    `with_event` exploit; no other code needs to know.

    Attributes:
        value: F, with shape (M,).
    """

    def __init__(self, setup: Setup, draw: Draw, events: Events, value: Array = None) -> None:
        self.setup, self.draw = setup, draw
        # A batch does not store what all its paths share.
        marks = jnp.ones(events.times.shape) if events.marks is None else events.marks
        self.events = replace(
            events, marks=marks, horizon=jnp.asarray(setup.process.horizon, float)
        )
        self.separable = setup.separable and not draw.ordered
        thinned = draw.ceiling is not None or not setup.process.is_homogeneous
        self.count = events.count if thinned else draw.count
        self.value = self.total(partial(setup.evaluate, setup.params)) if value is None else value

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
    def d_param(self) -> Array:
        """∂θF, with shape (P, M). Code that finds it on the way may set it, to save a pass."""
        return self.total(self.jet)[1:]
