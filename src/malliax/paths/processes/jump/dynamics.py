"""One step of a jump process, by Gillespie's direct method.

A step takes the gap of a unit Poisson process and a uniform number. The time advances by the gap
over the total rate, and the uniform number picks the kind of event. Rates that read the time are
thinned from `bound` instead, as in Ogata's method. A step that would pass a scheduled change ends
at that change, which is exact because an exponential wait has no memory.

Paths at two values of the parameters have Anderson's split coupling: each kind fires in both at the
smaller of their rates, and in one alone at the excess. Here the second path is drawn given the
first, its *leader*, so that any number of paths can follow one leader.
"""

import copy
import functools
import itertools
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple, Self, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from malliax._core import arguments
from malliax._core.cpu.generator import key_from
from malliax._core.cpu.operations import computed_once
from malliax._core.precision import widen
from malliax._core.recursion import as_state, promoted, updated
from malliax._core.tracing.dependence import read
from malliax._core.types import Array, Law, Numeric, PyTree
from malliax.laws.composition import widened
from malliax.laws.density import sample_each
from malliax.laws.given import is_law
from malliax.paths.events import Event
from malliax.paths.processes.base import ROUNDING
from malliax.paths.processes.faults import Fault
from malliax.paths.processes.jump.schedule import Schedule
from malliax.paths.processes.jump.start import Start
from malliax.paths.processes.marks import TimedMarks

#: Up to this many kinds, unrolled code for each kind vectorises, and so is quicker than a look-up.
FEW_KINDS = 8

#: A function of the state and the time.
OfState: TypeAlias = Callable[[PyTree, Array], PyTree]


class Position(NamedTuple):
    """The state and the time that a path has reached."""

    state: PyTree
    time: Array
    #: The number of scheduled changes that have been applied.
    applied: Array


class Step(NamedTuple):
    """What happens next on a path."""

    time: Array
    #: The kinds from `kind_count` up are the scheduled changes.
    kind: Array
    #: False for a candidate that is thinned out, and beyond the horizon.
    happens: Array
    fault: Array


class Dynamics:
    """The arguments of a `JumpProcess`, checked, and the steps that they define."""

    def __init__(
        self,
        rates: OfState,
        jump: Callable[[PyTree, Event], PyTree] | PyTree,
        initial: PyTree,
        horizon: Numeric,
        marks: Law | TimedMarks | None,
        bound: OfState | None,
        schedule: Schedule,
    ) -> None:
        self._rates = arguments.function("rates", rates, "state", "time")
        if callable(jump):
            arguments.function("jump", jump, "state", "event")
        else:
            initial = list(initial) if type(initial) is tuple else initial
            for leaf in jax.tree.leaves(jump):
                arguments.data_array("jump", leaf)
        self._bound = bound and arguments.function("bound", bound, "state", "time")
        self.jump, self.initial, self.schedule = jump, Start(initial), schedule
        self.horizon, self.marks = horizon, marks

    def with_rates(self, rates: OfState) -> Self:
        """Return a copy that computes the same rates by another function."""
        twin = copy.copy(self)
        twin._rates = rates
        return twin

    def start(self, drawn: Array | None = None) -> Position:
        """Return the position at time 0, with the state in the dtypes that later changes need."""

        def after_event(state: PyTree) -> PyTree:
            return self._after(
                state, Event(jnp.zeros(()), self._example_mark(), jnp.zeros((), int))
            )

        state = self.initial.state(drawn)
        if callable(self.jump):
            state = promoted("jump", after_event, state)
        else:
            state = state.astype(jnp.result_type(state, self.table()))
        for action in self.schedule.actions:
            state = promoted("jump", after_event, promoted("A change in schedule", action, state))
        return Position(state, jnp.zeros(()), jnp.int32(0))

    @cached_property
    def blank_state(self) -> PyTree:
        """The shapes and types of a state."""
        return jax.eval_shape(self.start).state

    @cached_property
    def kind_count(self) -> int:
        if not callable(self.jump):
            return len(self.jump)
        return jax.eval_shape(lambda x: self.rates(x, 0.0), self.blank_state).size

    @cached_property
    def reads_time(self) -> bool:
        """Whether the rates depend on the time, so that the path is thinned from `bound`."""
        inputs = {"time": 0.0, "state": self.blank_state}
        return bool(read(lambda _, x: [self.rates(x["state"], x["time"])], {}, inputs)["time"][0])

    @cached_property
    def reads_marks(self) -> bool:
        """Whether a mark can enter the state."""

        def after(_: object, x: PyTree) -> list[PyTree]:
            return [self._after(x["state"], Event(x["time"], 1.0 * x["mark"], x["kind"]))]

        if not callable(self.jump):
            return False
        mark = jax.eval_shape(self._example_mark)
        inputs = {"state": self.blank_state, "time": 0.0, "mark": mark, "kind": 0}
        return mark.dtype != float or bool(read(after, {}, inputs)["mark"][0])

    def table(self) -> Array:
        """Return the change of the state by each kind of event, if `jump` is no function."""
        shape = jnp.shape(self.initial.state(None))
        try:
            table = widen(arguments.data_array("jump", self.jump))
            # Multiplying by 1 turns booleans into integers.
            return jnp.asarray(1 * table).reshape(len(table), *shape)
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"jump must be a function, or a table with a row for each kind of event in the "
                f"shape of initial, {shape}; got {self.jump!r}."
            ) from error

    def rates(self, state: PyTree, time: Numeric) -> jax.Array:
        given = self._rates(state, jnp.asarray(time))
        if any(map(is_law, jax.tree.leaves(given, is_law))):
            raise TypeError(
                "rates(state, time) must give numbers, but gave a law. Every wait is exponential "
                "at its rate, so for dist.Exponential(r) write r itself. For another law of the "
                "wait, split it into exponential stages that the state counts. For a rate that is "
                "drawn at random, let an event write its mark into the state."
            )
        rates = jnp.atleast_1d(jnp.asarray(given, float))
        if rates.ndim > 1 or not (callable(self.jump) or len(rates) == len(self.jump)):
            raise ValueError(
                "rates(state, time) must give one number for each kind of event, as a table for "
                f"jump has one row for each; got shape {rates.shape}."
            )
        return rates

    def bound(self, state: PyTree, time: Numeric) -> jax.Array:
        if self._bound is None:
            raise ValueError(
                "rates reads the time, so JumpProcess needs bound=, a function (state, time) that "
                "the total rate stays under until the next event. For a rate that switches at set "
                "times, keep the switch in the state and pass schedule=, which needs no bound."
            )
        bound = jnp.asarray(self._bound(state, jnp.asarray(time)), float)
        if bound.size != 1:
            raise ValueError(f"bound(state, time) must be one number; got shape {bound.shape}.")
        return bound.reshape(())

    def draw_marks(self, key: Array, shape: tuple[int, ...] = ()) -> Array:
        """Return marks as a path stores them, which `mark` turns into those that the user sees."""
        law = self.marks.law if isinstance(self.marks, TimedMarks) else self.marks
        return jnp.ones(shape) if law is None else sample_each(widened(law), key, shape)

    def mark(self, time: Numeric, drawn: Array) -> Array:
        marks = self.marks
        return marks.mark(jnp.asarray(time), drawn) if isinstance(marks, TimedMarks) else drawn

    def _example_mark(self) -> Array:
        return self.mark(self.horizon / 2, self.draw_marks(key_from(np.ones(2, np.uint32))))

    def next_step(
        self,
        position: Position,
        gap: Array,
        level: Array,
        less: Callable[[Array], Array] | None = None,
    ) -> Step:
        """Return the next step of a path from this position.

        Args:
            gap: A standard exponential number, which sets the wait.
            level: A uniform number that picks the kind of event. A level of 1 or more picks none.
            less: Rates to subtract from the process's own, as a function of the time.
        """
        (state, time, applied), horizon = position, self.horizon
        due, change = self.schedule.upcoming(applied) if self.schedule else (np.inf, 0)

        def running_totals(rates: jax.Array, time: Array) -> PyTree:
            left = rates if less is None else jnp.maximum(rates - less(time), 0)
            return jnp.cumsum(left) if len(left) > FEW_KINDS else list(itertools.accumulate(left))

        if self.reads_time:
            total = self.bound(state, jnp.minimum(time, horizon))
            later = time + _wait(gap, total)
            rates = self._kept_rates(state, jnp.minimum(jnp.minimum(later, due), horizon))
            totals = running_totals(rates, later)
            is_bounded = (rates.sum() <= total * ROUNDING) | ((later > due) & (due <= horizon))
            fault = Fault.BOUND.where(~(is_bounded & jnp.isfinite(total)))
        else:
            rates, fault = self._kept_rates(state, time), Fault.BOUND.where(False)
            totals = running_totals(rates, time)
            total = totals[-1]
            later = time + _wait(gap, total)
        # Counting in floats keeps the comparisons in one width of vector.
        kind = _sum(jax.tree.map(lambda x: jnp.where(x <= level * total, 1.0, 0.0), totals))
        kind = computed_once(kind)
        each = rates if len(rates) > FEW_KINDS else list(rates)
        unsound = _sum(jax.tree.map(lambda x: jnp.where((x >= 0) & (x < np.inf), 0.0, 1.0), each))
        fault = jnp.where(time <= horizon, jnp.maximum(fault, Fault.RATES.where(unsound > 0)), 0)
        happens, kind = kind < len(rates), jnp.minimum(kind, len(rates) - 1).astype(np.int32)
        if self.schedule:
            is_change = (due <= later) & (due < np.inf)
            later, happens = jnp.minimum(later, due), happens | is_change
            kind = jnp.where(is_change, len(rates) + change, kind)
            # Invalid rates are no fault in a state that a scheduled change replaces at once.
            fault = jnp.where(due <= time, 0, fault)
        return Step(later, kind, happens & (later <= horizon), fault)

    def _kept_rates(self, state: PyTree, time: Array) -> jax.Array:
        """Return the rates, marked so that XLA computes each of a few kinds only once."""
        rates = self.rates(state, time)
        return rates if len(rates) > FEW_KINDS else jnp.stack(list(map(computed_once, rates)))

    def step_beside(
        self,
        position: Position,
        leader: Step,
        leading_rates: Callable[[Array], Array],
        uniforms: Array,
    ) -> tuple[Step, Array]:
        """Return the next step in the split coupling, and whether it comes before the leader's.

        Args:
            leader: The leader's next step, which `happens` only if it is an event.
            leading_rates: The leader's rates until then, as a function of the time.
            uniforms: Three uniform numbers.
        """
        alone = self.next_step(position, -jnp.log1p(-uniforms[0]), uniforms[1], leading_rates)
        own = self.rates(position.state, jnp.minimum(leader.time, self.horizon))
        is_kept = uniforms[2] * leading_rates(leader.time) < own
        follows = jnp.any((leader.kind == np.arange(len(own))) & is_kept)
        follows &= leader.happens & (leader.time <= self.horizon)
        kind = jnp.clip(leader.kind, 0, len(own) - 1).astype(np.int32)
        is_first = alone.time <= leader.time
        return updated(is_first, alone, Step(leader.time, kind, follows, alone.fault)), is_first

    def is_event(self, step: Step) -> Array:
        """Whether the step ends with an event, which a scheduled change is not."""
        return step.happens & (step.kind < self.kind_count) if self.schedule else step.happens

    def moved(self, position: Position, step: Step, drawn_mark: Array) -> Position:
        """Return the position after the step."""
        state, _, applied = position
        time, is_event = jnp.minimum(step.time, self.horizon), self.is_event(step)
        kind = jnp.minimum(step.kind, self.kind_count - 1) if self.schedule else step.kind
        kind = kind.astype(int) if callable(self.jump) else kind
        event = Event(time, self.mark(time, drawn_mark), kind)
        after = updated(is_event, self._after(state, event), state)
        if self.schedule:
            is_change, number = step.happens & ~is_event, step.kind - self.kind_count
            after = updated(is_change, self.schedule.after(state, jnp.maximum(number, 0)), after)
            applied += is_change
        return Position(after, step.time, applied)

    def _after(self, state: PyTree, event: Event) -> PyTree:
        if callable(self.jump):
            return self.jump(state, event)
        return state + looked_up(self.table(), event.kind)


def looked_up(table: Array, kinds: Array) -> Array:
    """Return the table's row for each of the `kinds`, and zeros for a kind of −1."""
    each = jnp.expand_dims(kinds, range(kinds.ndim, kinds.ndim + table.ndim - 1))
    if len(table) > FEW_KINDS:
        return jnp.where(each < 0, 0, jnp.asarray(table).at[kinds].get(mode="clip"))
    return functools.reduce(jnp.add, (jnp.where(each == k, x, 0) for k, x in enumerate(table)))


def flattened(state: PyTree) -> jax.Array:
    """Return the numbers of a state as one vector of floats."""
    return jnp.concatenate([jnp.zeros(0), *map(jnp.ravel, jax.tree.leaves(as_state(state)))])


def _sum(terms: PyTree) -> jax.Array:
    return functools.reduce(jnp.add, terms) if isinstance(terms, list) else terms.sum()


def _wait(gap: Array, rate: Array) -> jax.Array:
    return jnp.where(rate > 0, gap / rate, jnp.inf)
