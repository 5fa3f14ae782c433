"""The Markov jump process, whose rates depend on its state, and perhaps on the time.

It is simulated exactly. Each tick of a unit Poisson process is a step of Gillespie's direct method:
the time advances by the gap over the total rate, and a uniform number picks the kind. Rates that
read the time are thinned from `bound` instead, as in Ogata's method.

A path's coordinates are its times, kinds and marks. The states follow from those, so a parameter
of the initial state or of a jump reaches F and the rates by the chain rule. The log-likelihood is
Σᵢ log λ_kᵢ(Xᵢ₋₁, tᵢ) − Σₖ ∫ λₖ dt.

Paths at two values of the parameters have the split coupling: each kind fires in both at the
smaller of their rates, and in one alone at the excess. Here the second path is drawn given the
first, so that any number of them share one centre. A sampler that supplies the kinds reaches the
process in the same way: the path is coupled to a *reference* Poisson process with a constant rate
for each kind, so that tilting the reference tilts each kind's rate as a function of the time.
"""

import functools
import itertools
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from malliax import _arguments
from malliax._generator import key_from
from malliax._precision import in_float64, widen
from malliax._recursion import as_state, promoted, updated
from malliax._tracing.dependence import read
from malliax._types import Array, Carry, Law, Numeric, PyTree
from malliax.coordinates import CHOICE, MARKS, TIMES, Group
from malliax.events import Event, Events, History, close_gaps, taken
from malliax.laws.composition import widened
from malliax.laws.density import sample_each
from malliax.laws.given import is_law
from malliax.processes.base import GRID, ROUNDING, GivenMarks, Origin, compacted
from malliax.processes.cells import TUNING as CELLS
from malliax.processes.cells import Cells
from malliax.processes.draw import MOST_SLOTS, SPARE_SLOTS, Draw, Purpose
from malliax.processes.envelope import has_narrow_feature
from malliax.processes.faults import HAZARD_WITH_A_POLE, Fault, refuse, worst
from malliax.processes.intervals import Intervals, bounds_of, integrals
from malliax.processes.marks import TimedMarks
from malliax.processes.unbounded import Trial, UnboundedProcess, lacks_room


class JumpTuning(NamedTuple):
    #: Paths in a trial. An explosion takes them all to the limit within a few seconds.
    trial_paths: int = 128
    #: The room lies beyond the second of these quantiles of the count, by this many times their
    #: distance: 4.3 standard deviations of a normal count. Padding costs every path, and a path
    #: that outgrows it costs one batch.
    quantiles: tuple[float, float] = (0.75, 0.97)
    reach: float = 2.0
    #: Up to this many kinds, comparing with each is quicker than a look-up, as it is vectorised.
    few_kinds: int = 8
    #: States of the trial, from all along the horizon, whose later rates are held against `bound`.
    held_states: int = 16


TUNING = JumpTuning()


class _Step(NamedTuple):
    """What becomes of one tick."""

    time: Array
    kind: Array
    fires: Array
    fault: Array


class MarkovChain(NamedTuple):
    """A jump process one step at a time, for a sampler that changes its rates."""

    start: PyTree
    rates: Callable[[PyTree], jax.Array]
    #: The state after `(state, time, kind, fires)`, which is unchanged unless the event fires.
    after: Callable[[PyTree, Array, Array, Array], PyTree]

    @property
    def state_size(self) -> int:
        return sum(jnp.size(x) for x in jax.tree.leaves(self.start))


class JumpProcess(UnboundedProcess):
    """Events of K kinds, whose intensities depend on a state that the events change.

    Args:
        rates: A JAX function `(state, time)` that gives the K intensities.
        jump: A K × d table, whose row k is added to the state by an event of kind k, or a function
            `(state, event) -> state`. An `event` has a `time`, a `mark` and a `kind`.
        initial: The state at time 0. With a function for `jump` it may be a dict of arrays too.
            It stays an integer, of 64 bits, for as long as its jumps do.
        horizon: The end of the path.
        marks: As for `Poisson`.
        bound: A function `(state, time)` that gives a number which the total rate stays under
            from that time until the next event. It is needed only if `rates` reads the time.

    A functional reads `events.kinds`, `events.states` and `events.state_at(time)`. A state in which
    all rates are 0 ends the path. A path of over a million events raises a `ValueError`.

    Raises:
        ValueError: `jump` does not fit `initial` or `rates`, or `rates` reads the time and there is
            no `bound`. A run raises it if a rate is negative or exceeds the bound.

    Example:
        >>> def rates(state, time):  # Births at the rate 2, and deaths at the rate 1 a head.
        ...     return [2.0, 1.0 * state[0]]
        >>> population = mx.JumpProcess(rates, [[1], [-1]], initial=[2], horizon=1.0)
        >>> final = mx.Model(population, lambda params, events: events.state_at(1.0)[0])
        >>> print(f"{mx.sample(final, {}, paths=1e4, seed=0).mean():.1f}")
        2.0
    """

    def __init__(
        self,
        rates: Callable[[PyTree, Array], PyTree],
        jump: Callable[[PyTree, Event], PyTree] | PyTree,
        initial: PyTree,
        horizon: Numeric,
        marks: GivenMarks = None,
        *,
        bound: Callable[[PyTree, Array], Numeric] | None = None,
    ) -> None:
        self.rates = _arguments.function("rates", rates, "state", "time")
        self.initial = list(initial) if type(initial) is tuple and not callable(jump) else initial
        self.jump = _arguments.function("jump", jump, "state", "event") if callable(jump) else jump
        self._ceiling = (
            None if bound is None else _arguments.function("bound", bound, "state", "time")
        )
        for name, value in (("initial", initial), ("jump", () if callable(jump) else jump)):
            for leaf in jax.tree.leaves(value):
                if not _arguments.is_traced(leaf):
                    _arguments.real_array(name, leaf)
        super().__init__(horizon, marks)

    # The user's functions, checked.

    def _start(self) -> PyTree:
        """The initial state, in the types that its jumps lead to."""

        def advance(state: PyTree) -> PyTree:
            mark = self._mark(self.horizon / 2, self._draws(0))
            return self._after(state, Event(jnp.zeros(()), mark, jnp.zeros((), int)))

        return promoted("jump", advance, as_state(self.initial))

    def _table(self) -> Array:
        """A row of numbers for each kind, in the state's shape."""
        shape = jnp.shape(as_state(self.initial))
        try:
            table = widen(_arguments.data_array("jump", self.jump))
            # The factor makes numbers of booleans.
            return jnp.asarray(1 * table).reshape(len(table), *shape)
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"jump must be a function, or a table with a row for each kind of event in the "
                f"shape of initial, {shape}; got {self.jump!r}."
            ) from error

    def _after(self, state: PyTree, event: Event) -> PyTree:
        if callable(self.jump):
            return self.jump(state, event)
        return state + _looked_up(self._table(), event.kind)

    def _rates(self, state: PyTree, time: Numeric) -> jax.Array:
        given = self.rates(state, jnp.asarray(time))
        if any(map(is_law, jax.tree.leaves(given, is_law))):
            raise TypeError(
                "rates(state, time) must give numbers, but gave a law. Every wait is exponential "
                "at its rate, so for dist.Exponential(r) write r itself. For another law of the "
                "wait, split it into exponential stages that the state counts. For a rate that is "
                "drawn at random, let an event write its mark into the state."
            )
        rates = jnp.atleast_1d(jnp.asarray(given, float))
        if rates.ndim > 1 or not (callable(self.jump) or len(rates) == len(self._table())):
            raise ValueError(
                "rates(state, time) must give one number for each kind of event, as a table for "
                f"jump has one row for each; got shape {rates.shape}."
            )
        return rates

    def _top(self, state: PyTree, time: Numeric) -> jax.Array:
        if self._ceiling is None:
            raise ValueError(
                "rates reads the time, so JumpProcess needs bound=, a function (state, time) that "
                "the total rate stays under until the next event."
            )
        top = jnp.asarray(self._ceiling(state, jnp.asarray(time)), float)
        if top.size != 1:
            raise ValueError(f"bound(state, time) must be one number; got shape {top.shape}.")
        return top.reshape(())

    def _draws(self, number: Numeric, shape: tuple[int, ...] = (), key: PyTree = None) -> Array:
        """Marks as a path stores them, from a numbered key."""
        key = jax.random.fold_in(key_from(np.ones(2, np.uint32)) if key is None else key, number)
        law = self.laws.get(MARKS)
        return jnp.ones(shape) if law is None else sample_each(widened(law), key, shape)

    def _mark(self, time: Numeric, draw: Array) -> Array:
        marks = self.marks
        return marks.mark(jnp.asarray(time), draw) if isinstance(marks, TimedMarks) else draw

    @cached_property
    def kind_count(self) -> int:
        return jax.eval_shape(lambda: self._rates(self._start(), 0.0)).size

    @cached_property
    def _is_thinned(self) -> bool:
        """Whether the rates read the time."""
        inputs = {"time": 0.0, "state": jax.eval_shape(self._start)}
        return bool(read(lambda _, x: [self._rates(x["state"], x["time"])], {}, inputs)["time"][0])

    def can_move(self, group: Group) -> bool:
        """An event may need an earlier one, and a mark that enters the state may steer the rest."""
        return group != TIMES and not (group == MARKS and callable(self.jump) and self._reads_marks)

    @cached_property
    def _reads_marks(self) -> bool:
        def after(_: object, x: PyTree) -> list[PyTree]:
            return [self._after(x["state"], Event(x["time"], 1.0 * x["mark"], x["kind"]))]

        state, mark = jax.eval_shape(lambda: (self._start(), self._mark(1.0, self._draws(0))))
        inputs = {"state": state, "time": 0.0, "mark": mark, "kind": 0}
        return mark.dtype != float or bool(read(after, {}, inputs)["mark"][0])

    # Simulation.

    @property
    def drawn_laws(self) -> dict[Group, Law]:
        return self.laws | {CHOICE: dist.CategoricalProbs(self._reference_shares())}

    def _reference_shares(self) -> Array:
        """Each kind's share of the candidates in the reference process, and then that of none."""
        rates = jax.lax.stop_gradient((self._trial or self.sizing_trial()).rates)
        shares = rates / jnp.maximum(self.bound, rates.sum())
        return jnp.append(shares, jnp.maximum(1 - shares.sum(), 0.0))

    def _next(
        self,
        state: PyTree,
        time: Array,
        gap: Array,
        level: Array,
        less: Callable[[Array], Array] | None = None,
    ) -> _Step:
        """One step from this state, at the rates that remain once `less(time)` is taken.

        The uniform number `level` picks the kind. From 1 up it picks none.
        """

        def partial_sums(rates: jax.Array, time: Array) -> list[jax.Array]:
            left = rates if less is None else jnp.maximum(rates - less(time), 0)
            return list(itertools.accumulate(left))

        if self._is_thinned:
            top = self._top(state, jnp.minimum(time, self.horizon))
            later = time + _wait(gap, top)
            rates = self._rates(state, jnp.minimum(later, self.horizon))
            fault = Fault.BOUND.where(~((rates.sum() <= top * ROUNDING) & jnp.isfinite(top)))
            sums = partial_sums(rates, later)
        else:
            rates, fault = self._rates(state, time), Fault.BOUND.where(False)
            sums = partial_sums(rates, time)
            top = sums[-1]
            later = time + _wait(gap, top)
        kind = sum(((x <= level * top).astype(jnp.int32) for x in sums), jnp.int32(0))
        is_sound = functools.reduce(jnp.logical_and, (x >= 0 for x in rates), sums[-1] < jnp.inf)
        fault = jnp.maximum(fault, Fault.RATES.where(~is_sound))
        fires = (later <= self.horizon) & (kind < len(rates))
        fault = jnp.where(time <= self.horizon, fault, 0)
        return _Step(later, jnp.minimum(kind, len(rates) - 1), fires, fault)

    def _applied(self, state: PyTree, step: _Step, draw: Array) -> PyTree:
        time = jnp.minimum(step.time, self.horizon)
        event = Event(time, self._mark(time, draw), step.kind.astype(int))
        return updated(step.fires, self._after(state, event), state)

    def _trial_paths(self) -> Carry:
        """The last state, time, steps, events, fault and highest rates of each path of a trial.

        Lastly there is the state, with its time, that each path held at a moment of its own.
        """
        start, size, key = self._start(), TUNING.trial_paths, key_from(np.zeros(2, np.uint32))
        moments = self.horizon * np.minimum(np.arange(size) / TUNING.held_states, 1.0) ** 2

        def advance(path: Carry, uniforms: Array, draw: Array, moment: Array) -> Carry:
            state, time, steps, events, fault, rates, held = path
            held = updated(time <= moment, (state, time), held)
            step = self._next(state, time, -jnp.log1p(-uniforms[0]), uniforms[1])
            counts = steps + (time <= self.horizon), events + step.fires
            rates = jnp.maximum(rates, self._rates(state, jnp.minimum(step.time, self.horizon)))
            # A faulty step leaves the state, which the error shows.
            after = self._applied(state, step._replace(fires=step.fires & (step.fault == 0)), draw)
            return after, step.time, *counts, worst(fault, step.fault), rates, held

        def advance_all(paths: Carry) -> Carry:
            number = paths[2].max()
            uniforms = jax.random.uniform(jax.random.fold_in(key, number), (size, 2))
            return jax.vmap(advance)(paths, uniforms, self._draws(number, (size,)), moments)

        def goes_on(paths: Carry) -> Array:
            _, times, steps, _, faults, *_ = paths
            return jnp.any(times <= self.horizon) & (steps.max() <= MOST_SLOTS) & ~faults.any()

        origin = start, jnp.zeros(())
        first: Carry = *origin, 0, 0, np.int8(0), jnp.zeros(self.kind_count), origin
        first = jax.vmap(lambda _: first)(np.arange(size))
        return jax.lax.while_loop(goes_on, advance_all, first)

    def sizing_trial(self) -> Trial:
        return self._summary(self._trial_paths())

    def _summary(self, paths: Carry) -> Trial:
        _, _, steps, events, faults, rates, _ = paths
        common, high = jnp.quantile(1.0 * steps, np.array(TUNING.quantiles))
        room = jnp.maximum(high + TUNING.reach * (high - common), steps.max())
        return Trial(events.mean(), room, steps, faults.max(), rates.max(axis=0))

    def trial(self) -> Trial:
        paths = self._trial_paths()
        trial = self._summary(paths)
        if self.splits is None:
            return trial
        # A bound that is far too low, or a narrow peak above it, gets no candidate to show that.
        states, times = jax.tree.map(lambda x: x[: TUNING.held_states], paths[-1])
        tops = jax.vmap(self._top)(states, times)

        def share_of_bound(fraction: Array) -> Array:
            later = jnp.maximum(self.horizon * fraction, times)
            totals = jax.vmap(self._rates)(states, later).sum(axis=1)
            return (totals / jnp.maximum(tops, 1e-300)).max()

        grid = Cells.between(GRID, share_of_bound)
        cells = Cells.adapted_to(share_of_bound, self.splits) if self.splits else grid
        is_exceeded = (cells.values > ROUNDING).any()
        return trial._replace(
            fault=jnp.maximum(trial.fault, Fault.BOUND.where(is_exceeded)),
            has_peak=has_narrow_feature(cells, grid.values, suspected=not self.splits),
        )

    def trial_counts(self) -> list[float]:
        trial = self._trial or self.trial()
        return [np.nan if trial.fault == Fault.RATES else float(trial.events)]

    @cached_property
    def splits(self) -> int | None:  # type: ignore[override]
        return 0 if self._is_thinned else None

    def needed_splits(self) -> int:
        is_suspect = self._trial is not None and self._trial.has_peak
        return self.splits or CELLS.splits[0] * bool(is_suspect)

    def has_narrow_peak(self, unsampled: bool = False) -> bool:
        return bool(self.splits and self._trial and self._trial.has_peak)

    @in_float64
    def expected_events(self) -> float:
        trial = self._trial or self.trial()
        if trial.fault == Fault.RATES:
            self._refuse_rates()
        return UnboundedProcess.expected_events(self.with_trial(trial))

    def _refuse_rates(self) -> None:
        """Raise for the trial's unsound rates, with the state in which they arose."""
        states, times, _, _, faults, *_ = self._trial_paths()
        path = np.argmax(np.asarray(faults))
        state = jax.tree.map(lambda x: x[path], states)
        rates = np.asarray(self._rates(state, jnp.fmin(times[path], self.horizon))).tolist()
        shown = jax.tree.map(lambda x: x.tolist(), state)
        found = f"In the state {shown} the rates are {rates}."
        if self._is_thinned and np.inf in rates:
            raise ValueError(f"rates(state, time) must be finite. {found} {HAZARD_WITH_A_POLE}")
        for name in ("initial",) if callable(self.jump) else ("initial", "jump"):
            numbers = np.hstack([np.ravel(x) for x in jax.tree.leaves(getattr(self, name))]) * 1.0
            rounded = numbers[(numbers % 1 != 0) & np.isclose(numbers, numbers.round(), 1e-6, 0)]
            if len(rounded):
                raise ValueError(
                    f"{found} {name} holds {rounded[0]}, which rounding has left just off a whole "
                    f"number, so a count steps past 0 and never lands on it. Apply round() to it."
                )
        try:
            refuse(faults)
        except ValueError as error:
            raise ValueError(f"{error} {found}") from None

    def markov_chain(self) -> MarkovChain | None:
        """The chain of its states, or None if it has marks or its rates read the time."""

        def after(state: PyTree, time: Array, kind: Array, fires: Array) -> PyTree:
            return self._applied(state, _Step(time, kind, fires, fires), jnp.ones(()))

        if self._is_thinned or self.marks is not None:
            return None
        return MarkovChain(self._start(), lambda state: self._rates(state, 0.0), after)

    def events_from(self, candidates: Events, draw: Draw) -> tuple[Events, Array | None]:
        if CHOICE in draw.tails:
            return self.events_beside(Origin(self, candidates), candidates, draw)

        def advance(carry: Carry, slot: tuple[Array, ...]) -> tuple[Carry, PyTree]:
            (state, time, fault), (gap, level, mark) = carry, slot
            step = self._next(state, time, gap, level)
            carry = self._applied(state, step, mark), step.time, worst(fault, step.fault)
            return carry, (step.time, jnp.where(step.fires, step.kind, -1))

        gaps, usable = draw.gaps()
        levels = draw.variates(CHOICE, dist.Uniform())
        if draw.levels is not None and draw.half is None:
            levels = jnp.where(candidates.mask, draw.levels, levels)
        slots = gaps, jnp.where(usable, levels, 2.0), candidates.marks
        first: Carry = self._start(), jnp.zeros(()), np.int8(0)
        (_, last, fault), (times, kinds) = jax.lax.scan(advance, first, slots)
        events = _with_events(candidates, times, kinds)
        fault = worst(fault, lacks_room(last <= self.horizon, draw))
        return compacted(events, draw) if self._is_thinned else events, fault

    def events_beside(
        self, origin: Origin, candidates: Events, draw: Draw
    ) -> tuple[Events, Array | None]:
        other = origin.process
        assert isinstance(other, JumpProcess)
        if CHOICE in draw.tails:
            shares = other._reference_shares()
            given = replace(candidates, _kinds=draw.variates(CHOICE, dist.CategoricalProbs(shares)))
            rates = shares[:-1] * draw.mean / candidates.horizon
            return self._following(given, lambda slot, time: rates, candidates, draw)
        # In a shared draw each event must stay in its slot, and a half must be independent.
        if draw.owned is not None or draw.half is not None:
            return self.events_from(candidates, draw)
        made, fault = other.events_from(origin.candidates, replace(draw, ordered=False))
        states = other._states(close_gaps(made))

        def theirs(slot: Array, time: Array) -> Array:
            return other._rates(jax.tree.map(lambda x: x[slot], states), time)

        given = close_gaps(replace(made, marks=candidates.marks))
        events, own_fault = self._following(given, theirs, candidates, draw)
        return events, worst(fault, own_fault)

    def _following(
        self, given: Events, theirs: Callable[[Array, Array], Array], candidates: Events, draw: Draw
    ) -> tuple[Events, Array | None]:
        """A path in the split coupling with `given`, whose rates before a slot are `theirs`.

        Each step is the next of those events, or a tick of this path alone.
        """
        ends, count = bounds_of(given)[1], given.count

        def advance(carry: Carry, numbers: tuple[Array, Array]) -> tuple[Carry, PyTree]:
            (state, time, index, fault), ((gap, level, chance), mark) = carry, numbers
            slot, is_over = jnp.minimum(index, count), index > count
            due, kind = jnp.where(is_over, jnp.inf, ends[slot]), given.kinds[slot]

            def shared(time: Array) -> Array:
                return jnp.where(is_over, 0.0, theirs(slot, jnp.minimum(time, ends[slot])))

            alone = self._next(state, time, -jnp.log1p(-gap), level, shared)
            own = self._rates(state, jnp.minimum(due, self.horizon))
            follows = jnp.any((kind == np.arange(len(own))) & (chance * shared(due) < own))
            follows &= (index < count) & (due <= self.horizon)
            is_first, kind = alone.time <= due, jnp.minimum(kind, len(own) - 1)
            step = updated(is_first, alone, _Step(due, kind.astype(np.int32), follows, alone.fault))
            mark = jnp.where(is_first, mark, given.marks[slot])
            state, index = self._applied(state, step, mark), index + ~is_first
            output = step.time, jnp.where(step.fires, step.kind, -1), mark
            return (state, step.time, index, worst(fault, step.fault)), output

        size, key = 2 * draw.width, draw.key(Purpose.COUPLING)
        numbers = jax.random.uniform(key, (size, 3)), self._draws(0, (size,), key)
        first: Carry = self._start(), jnp.zeros(()), 0, np.int8(0)
        (_, last, _, fault), (times, kinds, marks) = jax.lax.scan(advance, first, numbers)
        events = close_gaps(_with_events(replace(candidates, marks=marks), times, kinds))
        unfinished = (last <= self.horizon) | (events.count > draw.width - SPARE_SLOTS)
        return taken(events, slice(draw.width)), worst(fault, lacks_room(unfinished, draw))

    # The path's states and likelihood.

    def _own_kinds(self, events: Events) -> Array:
        """Each slot's kind, or −1 for the padding and for the events of other streams."""
        own = events.mask & (events.kinds >= 0) & (events.kinds < self.kind_count)
        return jnp.where(own, events.kinds, -1).astype(np.int32)

    def _states(self, events: Events) -> PyTree:
        """The state before each slot. The last slot is padding, so it has the last state."""
        start, kinds = self._start(), self._own_kinds(events)
        if callable(self.jump):

            def advance(state: PyTree, slot: tuple[_Step, Array]) -> tuple[PyTree, PyTree]:
                return self._applied(state, *slot), state

            steps = _Step(events.times, jnp.maximum(kinds, 0), kinds >= 0, kinds)
            return jax.lax.scan(advance, start, (steps, events.marks))[1]
        earlier, table = jnp.append(-1, kinds[:-1]), self._table().reshape(self.kind_count, -1)
        totals = [jnp.cumsum(_looked_up(column, earlier)) for column in table.T]
        parts = [x + total for x, total in zip(start.ravel(), totals, strict=True)]
        return jnp.stack(parts, axis=-1).reshape(-1, *start.shape)

    def _last_state(self, events: Events, states: PyTree) -> PyTree:
        if callable(self.jump):
            return jax.tree.map(lambda x: x[-1], states)
        # Most functionals need no other, and a sum is far quicker than all its partial sums.
        start, kinds = self._start(), self._own_kinds(events)
        totals = [_looked_up(x, kinds).sum() for x in self._table().reshape(self.kind_count, -1).T]
        return start + jnp.stack(totals).reshape(start.shape)

    def observed(self, events: Events) -> Events:
        # A plain number lets `state_at` refuse a time beyond it.
        horizon = events.horizon if _arguments.is_traced(self.horizon) else np.float64(self.horizon)
        states = self._states(events)
        history = History(states, self._last_state(events, states))
        return replace(super().observed(events), horizon=horizon, _history=history)

    def _rates_along(self, states: PyTree, times: Array) -> list[Array]:
        return jax.vmap(lambda *x: list(self._rates(*x)))(states, times)

    def _compensators(self, states: PyTree, events: Events, offset: Numeric) -> list[Array]:
        if self._is_thinned:
            return integrals(functools.partial(self._rates_along, states), events, offset)
        starts, ends = bounds_of(events)
        return [x * (ends - starts) for x in self._rates_along(states, events.times)]

    def intervals(self, events: Events, offset: Array) -> Intervals:
        states = self._states(events)
        rows = [1.0 * y for x in jax.tree.leaves(states) for y in _columns(x.reshape(len(x), -1))]
        return Intervals(rows, self._compensators(states, events, offset))

    def log_likelihood(self, events: Events, offset: Numeric) -> Array:
        states, kinds = self._states(events), self._own_kinds(events)
        rates = self._rates_along(states, events.times)
        fired = sum((jnp.where(kinds == k, x, 0.0) for k, x in enumerate(rates)), 1.0 * (kinds < 0))
        return jnp.sum(jnp.log(fired) - sum(self._compensators(states, events, offset)))

    def log_density(self, events: Events) -> Array:
        """Approximate where the rates read the time. No method that moves the times asks for it."""
        return self.log_likelihood(events, 0.25)

    def likelihood_terms(self, events: Events) -> list[Numeric]:
        # The padding repeats the path's states, since the last one may have no rates left to jump.
        slots = jnp.arange(len(events.mask))
        visited = slots % (jnp.max(jnp.where(events.mask, slots, -1)) + 2)
        states = jax.tree.map(lambda x: x[visited], self._states(events))
        return [self.horizon, *self._rates_along(states, events.times)]

    def mean_intensities(self, times: Array) -> Array:
        """The rates in the initial state, which show any feature that they have in time."""
        start = self._start()
        rates = jax.vmap(lambda time: self._rates(start, time))(jnp.ravel(times))
        return rates.reshape(*jnp.shape(times), -1)

    def mean_intensity(self, times: Array) -> Array:
        return self.mean_intensities(times).sum(axis=-1)


def _columns(table: Array) -> list[Array]:
    return [table[:, k] for k in range(table.shape[1])]


def _looked_up(table: Array, kinds: Array) -> Array:
    """A column's entry for each of the `kinds`, or the row of one kind. That of −1 is 0."""
    if len(table) > TUNING.few_kinds:
        return jnp.where(kinds < 0, 0, table[kinds])
    return functools.reduce(jnp.add, (jnp.where(kinds == k, x, 0) for k, x in enumerate(table)))


def _wait(gap: Array, rate: Array) -> jax.Array:
    return jnp.where(rate > 0, gap / rate, jnp.inf)


def _with_events(candidates: Events, times: Array, kinds: Array) -> Events:
    """The path whose slots hold these events, where a kind of −1 stands for none."""
    times = jnp.where(kinds >= 0, times, candidates.horizon)
    return replace(candidates, times=times, mask=kinds >= 0, _kinds=jnp.maximum(kinds, 0))
