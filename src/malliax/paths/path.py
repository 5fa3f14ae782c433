"""One sampled path, with what every estimator needs from it.

An estimator sees events, coordinates and densities. It does not see how the path's random numbers
were supplied, nor which process made events of them.

Many sums over a path's events in one pass.

A weight needs F and several of its derivatives, all sums of terms that share subexpressions. One
reduction with many results computes those once and stores no term, which is several times faster
on a CPU than a reduction for each.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from malliax._core.cpu.operations import MOST_FUSED, fused_sums
from malliax._core.types import Array
from malliax.laws.density import sample
from malliax.paths.coordinates import MARKS, Coordinates, Group, coordinates_of, masked, placed
from malliax.paths.events import Events, close_gaps, insert_event, single_event
from malliax.paths.model import Additive
from malliax.paths.processes.draw import Draw, Purpose
from malliax.paths.processes.intervals import Intervals
from malliax.paths.realise import is_out_of_room
from malliax.paths.setup import Setup, Theta, value_and_derivative

Tree = TypeVar("Tree")


class SumTuning(NamedTuple):
    #: A larger array is summed whole. It fills the vector registers as it is, and splitting it
    #: into numbers would only lengthen the program.
    largest_split: int = 16


TUNING = SumTuning()


def sum_over_events(term: Callable[[Array, Array], Tree], events: Events) -> Tree:
    """Σ `term(time, mark)` over the real events, for a pytree of arrays."""
    shapes: list[tuple[int, ...]] = []
    structure = []

    def split(time: Array, mark: Array) -> list[list[jax.Array]]:
        leaves, tree = jax.tree.flatten(term(time, mark))
        shapes.extend(leaf.shape for leaf in leaves)
        structure.append(tree)
        largest = _largest_to_split([leaf.size for leaf in leaves])
        return [[x[i] for i in np.ndindex(x.shape)] if x.size <= largest else [x] for x in leaves]

    parts, nesting = jax.tree.flatten(jax.vmap(split, out_axes=-1)(events.times, events.marks))
    parts = [jnp.where(events.mask, part, 0.0) for part in parts]
    fused = iter(fused_sums([part for part in parts if part.ndim == 1]))
    sums = jax.tree.unflatten(
        nesting, [next(fused) if x.ndim == 1 else x.sum(axis=-1) for x in parts]
    )
    return jax.tree.unflatten(
        structure[0],
        [jnp.stack(pieces).reshape(shape) for pieces, shape in zip(sums, shapes, strict=True)],
    )


def _largest_to_split(sizes: Sequence[int]) -> int:
    """The largest size such that all the arrays up to it fit in one reduction, or else 1."""
    for largest in range(TUNING.largest_split, 1, -1):
        if sum(size for size in sizes if size <= largest) <= MOST_FUSED:
            return largest
    return 1


class Path:
    """One path of a batch, under `setup`.

    On a separable path, anything linear in F is a sum over one-event paths, which `total` and
    `with_event` exploit; no other code needs to know.

    Attributes:
        value: F, with shape (M,). Code that finds it on the way may set it, to save a pass.
        count: The number of events.
    """

    def __init__(
        self, setup: Setup, draw: Draw, events: Events, value: Array | None = None
    ) -> None:
        self.setup = setup
        self._draw = draw
        process = setup.process
        # The setup under which the draw was made, whose path all others are coupled to.
        self._origin = setup
        # A batch does not store what all its paths share.
        marks = jnp.ones(events.times.shape) if events.marks is None else events.marks
        self.events = replace(events, marks=marks, horizon=jnp.asarray(process.horizon, float))
        self.separable = setup.separable and not draw.ordered
        self.count = process.count(events, draw)
        if value is None:
            # Adding a constant back event by event would round a value that may equal a threshold.
            is_plain_sum = isinstance(setup.model.functional, Additive)
            value = self.total(setup.evaluate) if is_plain_sum else setup.evaluate(self.events)
        self.value = value

    def at(self, setup: Setup, events: Events) -> "Path":
        """Other events under another setup, with the same auxiliary random numbers."""
        path = Path(setup, self._draw, events)
        path._origin = self._origin
        return path

    def resimulated(self, setup: Setup, half: Array | None = None) -> tuple[Events, Array]:
        """The events that the same random numbers give under another setup.

        Also a code that is not 0 if that setup is out of range or the path has a fault. A `half`
        of 0 or 1 uses only that half of the candidates, and the halves give independent paths.
        """
        events, fault = setup.realise(replace(self._draw, half=half), self._origin)
        return events, jnp.maximum(~setup.is_valid, False if fault is None else fault)

    def reseeded(self) -> "Path":
        """The same path, with auxiliary random numbers that are independent of these."""
        return Path(self.setup, replace(self._draw, seed=self._draw.seed[::-1]), self.events)

    def probe_key(self) -> Array:
        """Auxiliary randomness for a search or a trace estimate, independent of the events."""
        return self._draw.key(Purpose.PROBE)

    def user_key(self) -> Array:
        """The same for a user's code, from JAX's usual generator."""
        return self._draw.user_key()

    def new_event(self) -> tuple[Array, Array]:
        """A uniform fraction of the horizon and a mark, independent of the path."""
        time_key, mark_key = jax.random.split(self._draw.key(Purpose.NEW_EVENT))
        law = self.setup.laws.get(MARKS)
        return jax.random.uniform(time_key), jnp.ones(()) if law is None else sample(law, mark_key)

    def new_kind(self) -> Array | int:
        """The kind of that event, which is uniform."""
        if (count := self.setup.process.kind_count) == 1:
            return 0
        key = jax.random.fold_in(self._draw.key(Purpose.NEW_EVENT), 1)
        return jax.random.randint(key, (), 0, count, jnp.int32)

    def total(self, linear: Callable[[Events], Tree]) -> Tree:
        """`linear(events)`, for a function that is linear in F and in the log-likelihood."""
        if not self.separable:
            return linear(self.events)
        empty = self._on_empty(linear)
        terms = sum_over_events(partial(self._increment, linear, empty), self.events)
        return terms if empty is None else jax.tree.map(jnp.add, terms, empty)

    def with_event(
        self,
        linear: Callable[[Events], Tree],
        known: Tree,
        time: Array,
        mark: Array,
        kind: Array | None = None,
    ) -> tuple[Tree, Events, Array | int]:
        """`linear` after adding an event, given its value `known` before.

        The event has the `new_kind` by default. Also returns events that hold the new one, and
        its slot among them.
        """
        if not self.separable:
            own = self.new_kind() if kind is None else kind
            events, slot = insert_event(self.events, time, mark, own)
            return linear(events), events, slot
        added = self._increment(linear, self._on_empty(linear), time, mark)
        return jax.tree.map(jnp.add, known, added), single_event(self.events, time, mark), 0

    def without_event(self, slot: Array) -> Events:
        """The events, less the one in this slot."""
        mask = self.events.mask & (jnp.arange(len(self.events.mask)) != slot)
        rest = replace(self.events, mask=mask)
        return close_gaps(rest) if self._draw.ordered else rest

    def nearest_times(self, count: int, from_end: bool) -> jax.Array:
        """Those of the `count` events nearest to an end, in order from there, if it has so many."""
        events = self.events
        draw = self._draw
        sign = 1 if from_end else -1
        if draw.ordered:
            ranks = jnp.arange(count)
            return jnp.asarray(events.times)[self.count - 1 - ranks if from_end else ranks]
        # The path's count is the draw's own only if no candidate can be thinned out.
        if self.count is draw.count and count <= -sign * draw.leading:
            return jnp.asarray(events.times[:count])
        closeness = jnp.where(events.mask, sign * events.times, -jnp.inf)
        return sign * jax.lax.top_k(closeness, min(count, len(closeness)))[0]

    def jet(self, events: Events) -> Array:
        """F above ∂θF on these events, with shape (1 + P, M)."""
        setup = self.setup
        value, derivative = value_and_derivative(
            lambda theta: setup.value(theta, events), setup.theta, setup.reverse
        )
        return jnp.concatenate([value[None], derivative])

    @cached_property
    def d_param(self) -> Array:
        """∂θF, with shape (P, M). It may be set, like `value`."""
        return self.total(self.jet)[1:]

    @property
    def score(self) -> Array:
        """∂θ of the path's log-likelihood, with shape (P,)."""
        offset = jax.random.uniform(self._draw.key(Purpose.GRID))
        return self.score_of(lambda theta: self.setup.log_likelihood(theta, self.events, offset))

    def intervals(self, theta: Theta) -> Intervals:
        """The process's state and compensators between the events, once they are carried to θ."""
        # Any quadrature is independent of the score's, so that their product is unbiased.
        offset = jax.random.uniform(jax.random.fold_in(self._draw.key(Purpose.GRID), 1))
        setup = self.setup
        return setup.at(theta).process.intervals(setup.carried(theta, self.events), offset)

    @cached_property
    def compensators(self) -> tuple[list[Array], list[Array]]:
        """Those of `intervals` for each kind, and their derivatives, with shape (P, width)."""
        return value_and_derivative(lambda x: self.intervals(x).compensators, self.setup.theta)

    def score_of(self, log_likelihood: Callable[[Theta], Array]) -> Array:
        """∂θ of a part of that log-likelihood."""
        setup = self.setup
        score = value_and_derivative(log_likelihood, setup.theta, setup.reverse)[1]
        # A reparametrised mark has a score of 0, which rounding would turn into a one-sided error.
        size = jnp.where(setup.flat_theta == 0, 1.0, jnp.abs(setup.flat_theta))
        is_rounding = jnp.abs(score) * size < 1e-12 * (self.count + 1)
        return score - jax.lax.stop_gradient(jnp.where(is_rounding, score, 0.0))

    def _on_empty(self, linear: Callable[[Events], Tree]) -> Tree | None:
        """The constant that a plain functional may add to its sum."""
        if isinstance(self.setup.model.functional, Additive):
            return None
        middle = jnp.asarray(self.events.horizon / 2)
        alone = single_event(self.events, middle, self.events.marks[-1])
        return linear(replace(alone, mask=np.zeros(1, bool)))

    def _increment(
        self, linear: Callable[[Events], Tree], empty: Tree | None, time: Array, mark: Array
    ) -> Tree:
        alone = linear(single_event(self.events, time, mark))
        return alone if empty is None else jax.tree.map(jnp.subtract, alone, empty)


def leaves_range(codes: Array) -> Array:
    """Whether each code from `resimulated` is that of a fault which more room would not mend."""
    return (codes != 0) & ~is_out_of_room(codes)


def gradients(
    setup: Setup, events: Events, groups: tuple[Group, ...], components: Iterable[int] | None = None
) -> list[Coordinates]:
    """The gradient in these groups of coordinates of each component of F, or of those given."""
    point, pull_back = jax.vjp(
        lambda moved: setup.evaluate(placed(events, moved)), coordinates_of(events, groups)
    )
    every = np.arange(point.size)
    wanted = every if components is None else components
    return [masked(pull_back(1.0 * (every == k))[0], events) for k in wanted]


def along(
    function: Callable[[Events], Tree], events: Events, velocity: Mapping[Group, Array]
) -> tuple[Tree, Tree]:
    """`function(events)`, and its rate of change when the coordinates move at `velocity`."""
    start = coordinates_of(events, velocity)
    return jax.jvp(lambda moved: function(placed(events, moved)), (start,), (dict(velocity),))
