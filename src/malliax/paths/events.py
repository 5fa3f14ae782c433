"""`Events`, one padded path of a marked point process, and the operations on its slots."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from malliax._core import arguments
from malliax._core.precision import widen
from malliax._core.pytree import pytree
from malliax._core.quadrature import piecewise_integral
from malliax._core.recursion import as_state, promoted, updated
from malliax._core.tracing.dependence import read
from malliax._core.types import Array, Numeric, PyTree


class Event(NamedTuple):
    """One event, as the step of `Events.fold` or the `jump` of a `JumpProcess` receives it."""

    time: Array
    mark: Array
    kind: Array


class History(NamedTuple):
    """The states of a jump process, in the intervals between its events and scheduled changes."""

    starts: Array
    ends: Array
    #: Whether each interval ends with a change of the state, as those of the padding do not.
    is_real: Array
    #: The state during each interval, after each slot of the events, and at the horizon.
    states: PyTree
    after_events: PyTree
    last: PyTree


class Summary(NamedTuple):
    """All that is kept of a path that was never stored. `paths.streaming` computes it."""

    #: The answer to each of the functional's calls of `state_at`, `sum`, `fold` and the like.
    readings: list[PyTree]
    #: By parameter: the score, and the growth of the rates that are 0, which the score cannot see.
    score: Mapping[str, Array] | None = None
    creation: Mapping[str, Array] | None = None
    #: For each component of the martingale control: Σₖ ∫ φₖ dMₖ, and Σₖ ∫ φₖ ∂θλₖ dt by parameter.
    martingales: Sequence[Array] = ()
    drifts: Sequence[Mapping[str, Array]] = ()
    #: The state at a uniform time, with that time.
    sampled: PyTree = None
    #: The flat state, and the martingale of each kind, at each time of a grid.
    on_grid: tuple[Array, Array] | None = None


@pytree
class UnlikeMarks:
    """Stands for the marks of a merged path whose streams have marks of different shapes."""

    def _refuse(self, *_: object, **__: object) -> NoReturn:
        raise TypeError(
            "The streams' marks have different shapes, so the merged path has none. Read each "
            'stream\'s own, as events["name"].marks.'
        )

    __array__ = __jax_array__ = __getitem__ = __neg__ = __gt__ = __lt__ = __ge__ = __le__ = _refuse
    __add__ = __radd__ = __sub__ = __rsub__ = __mul__ = __rmul__ = __truediv__ = __pow__ = _refuse


@pytree
class Events:
    """The events of one path, padded to a fixed width so that paths can be compiled and batched.

    Attributes:
        times: Shape `(width,)`, ascending. The real events come first.
        marks: Shape `(width, ...)`.
        mask: Shape `(width,)`; true at real events, false at padding. A functional's value must
            not depend on the padding.
        horizon: The path lives on `[0, horizon]`.
        latent: The path's draw from the model's `latent` law, or `None`.

    Example:
        >>> events = mx.Events.from_times([1.0, 4.0], horizon=5.0, marks=[2.0, 3.0], width=4)
        >>> print(events.mask, events.count, events.sum(events.marks))
        [ True  True False False] 2 5.0
        >>> print(events.fold(lambda largest, event: jnp.maximum(largest, event.mark), 0.0))
        3.0
    """

    times: Array
    marks: Array
    mask: Array
    horizon: Numeric
    latent: Any = None
    #: Each event's kind, or None for a process with only one kind.
    _kinds: Array | None = None
    #: The path's draws of a random rate, and of a random initial state.
    _rate: Array | None = None
    _start: Array | None = None
    #: What a process adds for the functional: its states, and each stream's own path.
    _history: History | None = None
    _streams: "dict[str, Events] | None" = None
    #: What stands for the events of a path that was not stored. Its slots are then all padding.
    _summary: Summary | None = None

    @property
    def count(self) -> Array:
        """The number of real events."""
        return self.mask.sum(axis=-1)

    @property
    def kinds(self) -> Array:
        """Each event's stream or kind, numbered in the order given; 0 for a plain process."""
        return np.zeros(self.mask.shape, int) if self._kinds is None else self._kinds.astype(int)

    @property
    def states(self) -> PyTree:
        """A jump process's state after each event. The padding repeats the last state."""
        return self._states().after_events

    def state_at(self, time: ArrayLike) -> PyTree:
        """A jump process's state at one time, or at many along the first axes.

        An event or a scheduled change at that very time counts.
        """
        history = self._states()
        if time is self.horizon:
            # With no comparison, it is plain that F does not jump as the horizon moves.
            return history.last
        has_passed = history.is_real & (history.ends <= self._checked("time", time)[..., None])
        passed = jnp.sum(has_passed, axis=-1)
        return jax.tree.map(lambda x: jnp.asarray(x)[passed], history.states)

    def integral(
        self,
        function: Callable[[PyTree, Array], ArrayLike],
        start: ArrayLike = 0,
        stop: ArrayLike | None = None,
    ) -> Array:
        """The integral of `function(state, time)` over time, along a jump process's path.

        It runs from `start` to `stop`, which is the horizon by default. Arrays of them give an
        integral for each pair, along the first axes. It is exact if the function ignores the time.
        Otherwise an adaptive quadrature between the events gives about seven digits, even where the
        function jumps.
        """
        arguments.function("function", function, "state", "time")
        history, is_whole = self._states(), stop is None and type(start) is int and start == 0
        states = jax.tree.map(jnp.asarray, history.states)

        def integrand(index: Array, time: Array) -> Array:
            return jnp.asarray(function(jax.tree.map(lambda x: x[index], states), time), float)

        def of_time(_: object, x: PyTree) -> list[Array]:
            return [jnp.asarray(function(x["state"], x["time"]), float)]

        reads_time = read(of_time, {}, {"state": history.last, "time": 0.0})["time"][0]

        def between(starts: Array, ends: Array) -> Array:
            if reads_time:
                return piecewise_integral(integrand, starts, ends, self.horizon)
            values = jax.vmap(lambda x: of_time(None, {"state": x, "time": starts[0]})[0])(states)
            # The function need not be finite outside the window.
            values = values if is_whole else select(ends > starts, values, 0.0)
            return jnp.sum(_per_slot(ends - starts, values.ndim) * values, axis=0)

        def within(low: Array, high: Array) -> Array:
            return between(jnp.clip(history.starts, low, high), jnp.clip(history.ends, low, high))

        if is_whole:
            return between(history.starts, history.ends)
        stop = self.horizon if stop is None else stop
        if not arguments.is_traced((start, stop)) and np.any(np.greater(start, stop)):
            raise ValueError(f"start must not lie after stop; got {start!r} and {stop!r}.")
        ends = jnp.broadcast_arrays(self._checked("start", start), self._checked("stop", stop))
        found = jax.vmap(within)(*map(jnp.ravel, ends))
        return found.reshape(ends[0].shape + found.shape[1:])

    def _checked(self, name: str, time: ArrayLike) -> jax.Array:
        """Return the times as an array, and refuse concrete times outside [0, horizon]."""
        if not arguments.is_traced((time, self.horizon)):
            given = arguments.real_array(name, time)
            if np.any((given < 0) | (given > self.horizon * (1 + 1e-12))):
                raise ValueError(
                    f"{name} must lie in [0, horizon] = [0, {self.horizon}]; got {given}."
                )
        return jnp.asarray(widen(time), float)

    def _states(self) -> History:
        if self._history is None:
            raise AttributeError(
                "Only the path of a JumpProcess has states. For one in Streams, read "
                'events["name"].states; for a state of your own, use events.fold.'
            )
        return self._history

    def __getitem__(self, name: str) -> "Events":
        """The path of one of the `Streams`."""
        if not isinstance(name, str) or name not in (self._streams or ()):
            known = f"are {list(self._streams)}" if self._streams else "exist only under Streams"
            raise (ValueError if isinstance(name, str) else TypeError)(
                f"events[{name!r}] names no stream: the streams {known}."
            )
        assert self._streams is not None
        return self._streams[name]

    def fold(self, step: Callable[[PyTree, Event], PyTree], initial: PyTree) -> PyTree:
        """Apply `step(state, event) -> state` to the real events in order; return the last state.

        An `event` has a `time`, a `mark` and a `kind`. The state is a number, an array, or a tuple
        or dict of them, and keeps its shape.
        """
        arguments.function("step", step, "state", "event")
        rows = jax.tree.map(jnp.asarray, Event(self.times, self.marks, self.kinds))
        first = jax.tree.map(lambda x: x[0], rows)
        initial = promoted("step", lambda state: step(state, first), as_state(initial))

        def masked(state: PyTree, slot: tuple[Event, Array]) -> tuple[PyTree, None]:
            return updated(slot[1], step(state, slot[0]), state), None

        return jax.lax.scan(masked, initial, (rows, self.mask))[0]

    def sum(self, x: Numeric) -> Array:
        """Sum `x`, which has one row for each slot or is a scalar, over the real events."""
        shape = np.shape(x)
        if shape and shape[0] != self.mask.shape[0]:
            raise ValueError(
                f"events.sum(x) needs one row of x for each of the {self.mask.shape[0]} slots; "
                f"got shape {shape}. Put the events on the first axis."
            )
        xp: Any = np if all(isinstance(a, np.ndarray | float) for a in (x, self.mask)) else jnp
        return xp.where(_per_slot(self.mask, len(shape)), x, 0).sum(axis=0)

    @classmethod
    def from_times(
        cls,
        times: ArrayLike,
        horizon: Numeric,
        marks: ArrayLike | None = None,
        *,
        latent: ArrayLike | None = None,
        width: int | None = None,
    ) -> "Events":
        """Build a path by hand, in float64. Events are put in time order, each with its mark.

        `width` pads the path, so that paths with different counts can be stacked for `vmap`.
        """
        traced = arguments.is_traced((times, horizon, marks))
        xp: Any = jnp if traced else np
        horizon = arguments.positive("horizon", horizon)
        times = xp.asarray(arguments.data_array("times", times), float)
        if times.ndim != 1:
            raise ValueError(f"times must be a list of numbers; got shape {times.shape}.")
        if not traced and np.any((times < 0) | (times > horizon)):
            raise ValueError(f"times must lie in [0, horizon] = [0, {horizon}]; got {times}.")
        count = len(times)
        marks = np.ones(count) if marks is None else marks
        marks = xp.asarray(widen(arguments.data_array("marks", marks, allow_infinite=True)))
        if marks.shape[:1] != (count,):
            raise ValueError(f"marks needs a row for each of {count} times; got {marks.shape}.")
        least = max(count, 1)
        width = least if width is None else arguments.whole_number("width", width, least=least)
        order = xp.argsort(times, stable=True)
        spare_marks = xp.ones((width - count, *marks.shape[1:]), marks.dtype)
        return cls(
            times=xp.concatenate([times[order], xp.full(width - count, horizon)]),
            marks=xp.concatenate([marks[order], spare_marks]),
            mask=np.arange(width) < count,
            horizon=horizon,
            latent=None if latent is None else arguments.data_array("latent", latent)[()],
        )


def _per_slot(flags: Array, ndim: int) -> Array:
    return flags.reshape(flags.shape + (1,) * max(ndim - 1, 0))


def select(flags: Array, chosen: Numeric, other: Numeric) -> Array:
    """Return `jnp.where(flags, chosen, other)`, with a flag for each slot and rows of any shape."""
    return jnp.where(_per_slot(flags, max(jnp.ndim(chosen), jnp.ndim(other))), chosen, other)


def slots_of(events: Events) -> dict[str, Array]:
    """Return by name the stored fields that have a row for each slot."""
    names = "times", "marks", "mask", "_kinds"
    return {name: x for name in names if (x := getattr(events, name)) is not None}


def with_slots(events: Events, slots: Mapping[str, PyTree]) -> Events:
    return replace(events, **slots)


def taken(events: Events, source: Array | slice) -> Events:
    """Return the path made of the slots at the indices `source`."""
    return with_slots(events, jax.tree.map(lambda x: jnp.asarray(x)[source], slots_of(events)))


def sorted_by_time(events: Events, horizon: float) -> Events:
    """Sort each path of a batch of NumPy arrays by time, with its padding last."""
    order = np.argsort(np.where(events.mask, events.times, np.inf), axis=1, kind="stable")
    rows = np.arange(len(order))[:, None]
    moved = with_slots(events, {name: x[rows, order] for name, x in slots_of(events).items()})
    return replace(moved, times=np.where(moved.mask, moved.times, horizon))


def single_event(events: Events, time: Array, mark: Array) -> Events:
    """Return the path whose only event has this time and mark, and the kind 0."""
    kinds = None if events._kinds is None else np.zeros(1, np.int32)
    return replace(events, times=time[None], marks=mark[None], mask=np.ones(1, bool), _kinds=kinds)


def insert_event(
    events: Events, time: Array, mark: Array, kind: Numeric = 0
) -> tuple[Events, Array]:
    """Add an event in time order, using one slot of padding. Also returns its position."""
    slots = jnp.arange(events.times.shape[0])
    position = jnp.sum(events.mask & (events.times < time))
    new = {"times": time, "marks": mark, "mask": True, "_kinds": kind}

    def insert(rows: Array, row: PyTree) -> Array:
        later = select(slots == position, jnp.asarray(row)[None], jnp.roll(rows, 1, axis=0))
        return select(slots < position, rows, later)

    inserted = {name: insert(x, new[name]) for name, x in slots_of(events).items()}
    return with_slots(events, inserted), position


def close_gaps(events: Events) -> Events:
    """Move the real events to the front, in their order, after some were thinned out."""
    width = events.times.shape[0]
    slots = jnp.arange(width)
    target = jnp.where(events.mask, jnp.cumsum(events.mask) - 1, width)
    moved, mask = taken(events, slots.at[target].set(slots, mode="drop")), slots < events.count
    return replace(moved, times=jnp.where(mask, moved.times, events.horizon), mask=mask)
