"""One sampled path, with what every estimator needs from it.

An estimator's `sample` gets a `Path` inside the compiled program. It sees events, coordinates and
densities, but not how the random numbers were supplied, nor which process made events of them.

In the shapes here, M is the number of F's components and P that of θ's.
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
    """Return Σ `term(time, mark)` over the real events, where each term is a pytree of arrays.

    A weight needs F and several of its derivatives, whose terms share subexpressions. One reduction
    with many results computes those once and stores no term, which is several times faster on a CPU
    than a reduction for each.
    """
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
    """Return the largest size such that the arrays up to it fit in one fused reduction, or 1."""
    for largest in range(TUNING.largest_split, 1, -1):
        if sum(size for size in sizes if size <= largest) <= MOST_FUSED:
            return largest
    return 1


class Path:
    """One path of a batch, with the `setup` under which it is read.

    On a separable path, anything that is linear in F is a sum over paths of one event. `total` and
    `with_event` exploit that, so no other code needs to know.

    Attributes:
        events: The path's coordinates.
        value: F, with shape (M,). Code that computes F on the way may set it, to save a pass.
        count: The number of events.
        separable: Whether the setup is separable and the events were drawn in no order.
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
        """Return a path of other events and setup, with the same auxiliary random numbers."""
        path = Path(setup, self._draw, events)
        path._origin = self._origin
        return path

    def resimulated(self, setup: Setup, half: Array | None = None) -> tuple[Events, Array]:
        """Return the events that this path's random numbers give under another setup, and a code.

        The code is not 0 if that setup is out of range or the new path has a fault. A `half` of 0
        or 1 uses only that half of the candidates, and the two halves give independent paths.
        """
        events, fault = setup.realise(replace(self._draw, half=half), self._origin)
        return events, jnp.maximum(~setup.is_valid, False if fault is None else fault)

    def reseeded(self) -> "Path":
        """Return the same events with new, independent auxiliary random numbers."""
        return Path(self.setup, replace(self._draw, seed=self._draw.seed[::-1]), self.events)

    def probe_key(self) -> Array:
        """Return a key for a random search or a trace estimate, independent of the events."""
        return self._draw.key(Purpose.PROBE)

    def user_key(self) -> Array:
        """Return a key of JAX's default kind for a user's code, independent of the events."""
        return self._draw.user_key()

    def new_event(self) -> tuple[Array, Array]:
        """Draw an independent event to add: a uniform fraction of the horizon, and a mark."""
        time_key, mark_key = jax.random.split(self._draw.key(Purpose.NEW_EVENT))
        law = self.setup.laws.get(MARKS)
        return jax.random.uniform(time_key), jnp.ones(()) if law is None else sample(law, mark_key)

    def new_kind(self) -> Array | int:
        """Draw the kind of the `new_event`, uniformly among all kinds."""
        if (count := self.setup.process.kind_count) == 1:
            return 0
        key = jax.random.fold_in(self._draw.key(Purpose.NEW_EVENT), 1)
        return jax.random.randint(key, (), 0, count, jnp.int32)

    def total(self, linear: Callable[[Events], Tree]) -> Tree:
        """Evaluate `linear` on the path's events.

        The function must be linear in F and in the log-likelihood, since on a separable path it is
        summed event by event.
        """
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
        """Evaluate `linear` after adding an event, given its value `known` on the path as it is.

        `linear` is as for `total`, and the event's `kind` is `new_kind` by default. Returns the new
        value, events that hold the new event, and that event's slot. On a separable path those
        events hold nothing else.
        """
        if not self.separable:
            own = self.new_kind() if kind is None else kind
            events, slot = insert_event(self.events, time, mark, own)
            return linear(events), events, slot
        added = self._increment(linear, self._on_empty(linear), time, mark)
        return jax.tree.map(jnp.add, known, added), single_event(self.events, time, mark), 0

    def without_event(self, slot: Array) -> Events:
        """Return the path's events without the one in this slot."""
        mask = self.events.mask & (jnp.arange(len(self.events.mask)) != slot)
        rest = replace(self.events, mask=mask)
        return close_gaps(rest) if self._draw.ordered else rest

    def nearest_times(self, count: int, from_end: bool) -> jax.Array:
        """Return the times of the first `count` events, or `from_end`, of the last, reversed.

        Entries beyond the path's own number of events mean nothing.
        """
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
        """Return F on these events in row 0 and ∂θF in the other rows, with shape (1 + P, M)."""
        setup = self.setup
        value, derivative = value_and_derivative(
            lambda theta: setup.value(theta, events), setup.theta, setup.reverse
        )
        return jnp.concatenate([value[None], derivative])

    @cached_property
    def d_param(self) -> Array:
        """∂θF on this path, with shape (P, M). Code that has computed it may set it."""
        return self.total(self.jet)[1:]

    @property
    def score(self) -> Array:
        """The score ∂θ `Setup.log_likelihood` of this path, with shape (P,)."""
        offset = jax.random.uniform(self._draw.key(Purpose.GRID))
        return self.score_of(lambda theta: self.setup.log_likelihood(theta, self.events, offset))

    def intervals(self, theta: Theta) -> Intervals:
        """Return the states and compensators between the events, once they are carried to θ."""
        # Any quadrature is independent of the score's, so that their product is unbiased.
        offset = jax.random.uniform(jax.random.fold_in(self._draw.key(Purpose.GRID), 1))
        setup = self.setup
        return setup.at(theta).process.intervals(setup.carried(theta, self.events), offset)

    @cached_property
    def compensators(self) -> tuple[list[Array], list[Array]]:
        """The compensator of each interval, and its derivative in θ.

        Both are lists by kind of event, of arrays with the shapes (width,) and (P, width).
        """
        return value_and_derivative(lambda x: self.intervals(x).compensators, self.setup.theta)

    def score_of(self, log_likelihood: Callable[[Theta], Array]) -> Array:
        """Return ∂θ of a part of the log-likelihood, of shape (P,), with rounding errors as 0."""
        setup = self.setup
        score = value_and_derivative(log_likelihood, setup.theta, setup.reverse)[1]
        # A reparametrised mark has a score of 0, which rounding would turn into a one-sided error.
        size = jnp.where(setup.flat_theta == 0, 1.0, jnp.abs(setup.flat_theta))
        is_rounding = jnp.abs(score) * size < 1e-12 * (self.count + 1)
        return score - jax.lax.stop_gradient(jnp.where(is_rounding, score, 0.0))

    def _on_empty(self, linear: Callable[[Events], Tree]) -> Tree | None:
        """Return `linear` on a path without events, or None for `Additive`, which is 0 there."""
        if isinstance(self.setup.model.functional, Additive):
            return None
        middle = jnp.asarray(self.events.horizon / 2)
        alone = single_event(self.events, middle, self.events.marks[-1])
        return linear(replace(alone, mask=np.zeros(1, bool)))

    def _increment(
        self, linear: Callable[[Events], Tree], empty: Tree | None, time: Array, mark: Array
    ) -> Tree:
        """Return what one event adds to `linear`, where `empty` is the result of `_on_empty`."""
        alone = linear(single_event(self.events, time, mark))
        return alone if empty is None else jax.tree.map(jnp.subtract, alone, empty)


def leaves_range(codes: Array) -> Array:
    """Whether each code from `Path.resimulated` is a fault that more slots would not mend."""
    return (codes != 0) & ~is_out_of_room(codes)


def gradients(
    setup: Setup, events: Events, groups: tuple[Group, ...], components: Iterable[int] | None = None
) -> list[Coordinates]:
    """Return the gradient of each component of F in these groups of coordinates.

    `components` selects some of F's components. The gradients are 0 in the padding.
    """
    point, pull_back = jax.vjp(
        lambda moved: setup.evaluate(placed(events, moved)), coordinates_of(events, groups)
    )
    every = np.arange(point.size)
    wanted = every if components is None else components
    return [masked(pull_back(1.0 * (every == k))[0], events) for k in wanted]


def along(
    function: Callable[[Events], Tree], events: Events, velocity: Mapping[Group, Array]
) -> tuple[Tree, Tree]:
    """Return `function(events)` and its derivative as the coordinates move at `velocity`."""
    start = coordinates_of(events, velocity)
    return jax.jvp(lambda moved: function(placed(events, moved)), (start,), (dict(velocity),))
