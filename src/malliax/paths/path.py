"""One sampled path, with what every estimator needs from it."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from malliax._types import Array
from malliax.events import Events, insert_event, single_event
from malliax.laws.density import sample
from malliax.model import Additive
from malliax.paths.setup import Setup, value_and_derivative
from malliax.paths.sums import sum_over_events
from malliax.processes.draw import Draw

Tree = TypeVar("Tree")


class Path:
    """One path of a batch, under `setup`.

    Shapes use M for the size of F, H for that of the payoff, and P for that of θ.

    On a separable path, anything linear in F is a sum over one-event paths, which `total` and
    `with_event` exploit; no other code needs to know.

    Attributes:
        value: F, with shape (M,). Code that finds it on the way may set it, to save a pass.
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
        if value is None:
            evaluate = partial(setup.evaluate, setup.params)
            # Adding a constant back event by event would round a value that may equal a threshold.
            is_plain_sum = isinstance(setup.model.functional, Additive)
            value = self.total(evaluate) if is_plain_sum else evaluate(self.events)
        self.value = value

    def total(self, linear: Callable[[Events], Tree]) -> Tree:
        """`linear(events)`, for a function that is linear in F and in the log-likelihood."""
        if not self.separable:
            return linear(self.events)
        empty = self._on_empty(linear)
        terms = sum_over_events(partial(self._increment, linear, empty), self.events)
        return terms if empty is None else jax.tree.map(jnp.add, terms, empty)

    def with_event(
        self, linear: Callable[[Events], Tree], known: Tree, time: Array, mark: Array
    ) -> tuple[Tree, Events, Array]:
        """`linear`, which was `known`, after adding an event; events that hold it; its slot."""
        if not self.separable:
            events, slot = insert_event(self.events, time, mark)
            return linear(events), events, slot
        added = self._increment(linear, self._on_empty(linear), time, mark)
        return jax.tree.map(jnp.add, known, added), single_event(self.events, time, mark), 0

    def _on_empty(self, linear: Callable[[Events], Tree]) -> Tree | None:
        """A plain functional may add a constant to its sum."""
        if isinstance(self.setup.model.functional, Additive):
            return None
        alone = single_event(self.events, self.events.horizon / 2, self.events.marks[-1])
        return linear(replace(alone, mask=np.zeros(1, bool)))

    def _increment(
        self, linear: Callable[[Events], Tree], empty: Tree | None, time: Array, mark: Array
    ) -> Tree:
        alone = linear(single_event(self.events, time, mark))
        return alone if empty is None else jax.tree.map(jnp.subtract, alone, empty)

    def new_event(self) -> tuple[Array, Array]:
        """A uniform fraction of the horizon and a mark, independent of the path."""
        time_key, mark_key = jax.random.split(self.draw.key_for("new event"))
        law = self.setup.laws.get("marks")
        return jax.random.uniform(time_key), jnp.ones(()) if law is None else sample(law, mark_key)

    def jet(self, events: Events) -> Array:
        """F above ∂θF, with shape (1 + P, M)."""
        setup = self.setup
        value, derivative = value_and_derivative(
            lambda theta: setup.value(theta, events), setup.theta, setup.reverse
        )
        return jnp.concatenate([value[None], derivative])

    @cached_property
    def d_param(self) -> Array:
        """∂θF, with shape (P, M). It may be set likewise."""
        return self.total(self.jet)[1:]
