"""The `JumpProcess`, with its stored paths, their states and their likelihood.

A stored path's coordinates are its times, kinds and marks, and any random start. The states follow
from those, so a parameter of the start, of a jump or of a scheduled change reaches F and the rates
by the chain rule. The log-likelihood is Σᵢ log λ_kᵢ(Xᵢ₋₁, tᵢ) − Σₖ ∫ λₖ dt.

A sampler that supplies the kinds reaches the process through the split coupling. The leader is then
a *reference* Poisson process with a constant rate for each kind, so that tilting the reference
tilts each kind's rate as a function of the time.

Most functionals need no stored path, and `streaming` then takes the same steps without one.
"""

import functools
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from malliax._core import arguments
from malliax._core.precision import in_float64
from malliax._core.types import Array, Carry, Law, Numeric, PyTree
from malliax.paths.coordinates import CHOICE, MARKS, START, TIMES, Group
from malliax.paths.events import Event, Events, History, close_gaps, taken
from malliax.paths.processes.base import GRID, GivenMarks, Horizon, Origin, compacted
from malliax.paths.processes.draw import MOST_SLOTS, SPARE_SLOTS, Draw, Purpose
from malliax.paths.processes.envelope import TUNING as CELLS
from malliax.paths.processes.faults import Fault, worst
from malliax.paths.processes.intervals import Intervals, bounds_of, integrals
from malliax.paths.processes.jump.dynamics import (
    FEW_KINDS,
    Dynamics,
    OfState,
    Position,
    Step,
    flattened,
    looked_up,
)
from malliax.paths.processes.jump.schedule import Change, Schedule
from malliax.paths.processes.jump.trial import (
    refuse_rates,
    summary,
    trial_paths,
    with_bound_checked,
)
from malliax.paths.processes.unbounded import TrialRun, UnboundedProcess, lacks_room


class JumpProcess(UnboundedProcess):
    """Events of K kinds, whose intensities depend on a state that the events change.

    Args:
        rates: A JAX function `(state, time)` that gives the K intensities.
        jump: A K × d table, whose row k is added to the state by an event of kind k, or a function
            `(state, event) -> state`. An `event` has a `time`, a `mark` and a `kind`.
        initial: The state at time 0. With a function for `jump` it may be a dict of arrays too.
            A law in place of the whole or of a part is drawn once for each path. The state stays
            an integer, of 64 bits, for as long as its changes do.
        horizon: The end of the path, or `LongRun()`.
        marks: As for `Poisson`.
        bound: A function `(state, time)` that gives a number which the total rate stays under
            from that time until the next event or scheduled change. It is needed only if `rates`
            reads the time.
        schedule: A list of `(time, change)` pairs. At each time the change is added to the state,
            or is a function `state -> state`. Changes at one time apply in the order given. They
            are no events, so `times`, `count` and `fold` leave them out.

    A functional reads `events.state_at(time)`, `events.integral(function)`, `events.kinds` and
    `events.states`. A path of over a million events raises a `ValueError`.

    Raises:
        TypeError: `schedule` is no list of pairs.
        ValueError: `jump` or a change does not fit `initial` or `rates`, or `rates` reads the time
            and there is no `bound`. A run raises it if a rate is negative or exceeds the bound.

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
        rates: OfState,
        jump: Callable[[PyTree, Event], PyTree] | PyTree,
        initial: PyTree,
        horizon: Horizon,
        marks: GivenMarks = None,
        *,
        bound: OfState | None = None,
        schedule: Iterable[tuple[Numeric, Change]] | None = None,
    ) -> None:
        super().__init__(horizon, marks)
        self.rates, self.jump, self.initial = rates, jump, initial
        self.dynamics = Dynamics(
            rates, jump, initial, self.horizon, self.marks, bound, Schedule(schedule)
        )

    @property
    def kind_count(self) -> int:
        return self.dynamics.kind_count

    @property
    def laws(self) -> dict[Group, Law]:
        start = self.dynamics.initial.law
        return super().laws | ({} if start is None else {START: start})

    def can_move(self, group: Group) -> bool:
        """Whether a method may move this group of coordinates.

        The times may not move, since an event may be possible only after an earlier one. Nor may
        the start, or marks that enter the state, since they steer the rest of the path.
        """
        return group not in (TIMES, START) and not (group == MARKS and self.dynamics.reads_marks)

    # The trial.

    def sizing_trial(self) -> TrialRun:
        return summary(trial_paths(self.dynamics))

    def trial(self, most_steps: Numeric = MOST_SLOTS) -> TrialRun:
        paths = trial_paths(self.dynamics, most_steps)
        if self.splits is None:
            return summary(paths, most_steps)
        return with_bound_checked(self.dynamics, paths, summary(paths, most_steps), self.splits)

    def slowest_rate(self) -> float:
        """Return the least rate in the initial state, since a trial may not meet a rare kind."""
        rates = np.mean(self.mean_intensities(self.horizon * GRID[1::64]), axis=0)
        return float(np.min(np.asarray(rates), where=np.asarray(rates) > 0, initial=np.inf))

    def trial_counts(self) -> list[float]:
        trial = self._trial or self.trial()
        return [np.nan if trial.fault == Fault.RATES else float(trial.events.sum())]

    @cached_property
    def splits(self) -> int | None:  # type: ignore[override]
        return 0 if self.dynamics.reads_time else None

    def needed_splits(self) -> int:
        is_suspect = self._trial is not None and self._trial.has_peak
        return self.splits or CELLS.splits[0] * bool(is_suspect)

    def has_narrow_peak(self, unsampled: bool = False) -> bool:
        return bool(self.splits and self._trial and self._trial.has_peak)

    @in_float64
    def expected_events(self) -> float:
        trial = self._trial or self.trial()
        if trial.fault == Fault.RATES:
            refuse_rates(self.dynamics)
        return UnboundedProcess.expected_events(self.with_trial(trial))

    # Stored paths.

    @property
    def drawn_laws(self) -> dict[Group, Law]:
        return self.laws | {CHOICE: dist.CategoricalProbs(self._reference_shares())}

    def _reference_shares(self) -> Array:
        """Each kind's share of the reference process's candidates, and last the unused share."""
        rates = jax.lax.stop_gradient((self._trial or self.sizing_trial()).rates)
        shares = rates / jnp.maximum(self.bound, rates.sum())
        return jnp.append(shares, jnp.maximum(1 - shares.sum(), 0.0))

    def events_from(self, candidates: Events, draw: Draw) -> tuple[Events, Array | None]:
        if CHOICE in draw.tails:
            return self.events_beside(Origin(self, candidates), candidates, draw)
        dynamics = self.dynamics

        def advance(carry: Carry, slot: tuple[Array, ...]) -> tuple[Carry, PyTree]:
            (position, fault), (gap, level, mark) = carry, slot
            step = dynamics.next_step(position, gap, level)
            carry = dynamics.moved(position, step, mark), worst(fault, step.fault)
            return carry, (step.time, jnp.where(dynamics.is_event(step), step.kind, -1))

        gaps, usable = draw.gaps()
        levels = draw.variates(CHOICE, dist.Uniform())
        if draw.levels is not None and draw.half is None:
            levels = jnp.where(candidates.mask, draw.levels, levels)
        slots = gaps, jnp.where(usable, levels, 2.0), candidates.marks
        first: Carry = dynamics.start(START.of(candidates)), np.int8(0)
        (last, fault), (times, kinds) = jax.lax.scan(advance, first, slots)
        events = _with_events(candidates, times, kinds)
        fault = worst(fault, lacks_room(last.time <= self.horizon, draw))
        has_gaps = dynamics.reads_time or dynamics.schedule
        return compacted(events, draw) if has_gaps else events, fault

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
        states = other._states(other._timeline(close_gaps(made))[0])

        def theirs(slot: Array, time: Array) -> Array:
            return other.dynamics.rates(jax.tree.map(lambda x: x[slot], states), time)

        given = other._timeline(close_gaps(replace(made, marks=candidates.marks)))[0]
        events, own_fault = self._following(given, theirs, candidates, draw)
        return events, worst(fault, own_fault)

    def _following(
        self, given: Events, theirs: Callable[[Array, Array], Array], candidates: Events, draw: Draw
    ) -> tuple[Events, Array | None]:
        """Return a path coupled to the leader `given`, whose rates are `theirs(slot, time)`."""
        dynamics, ends, count = self.dynamics, bounds_of(given)[1], given.count

        def advance(carry: Carry, numbers: tuple[Array, Array]) -> tuple[Carry, PyTree]:
            (position, index, fault), (uniforms, mark) = carry, numbers
            slot, is_over = jnp.minimum(index, count), index > count
            due, kind = jnp.where(is_over, jnp.inf, ends[slot]), given.kinds[slot]

            def leading_rates(time: Array) -> Array:
                return jnp.where(is_over, 0.0, theirs(slot, jnp.minimum(time, ends[slot])))

            leader = Step(due, kind, index < count, fault)
            step, is_first = dynamics.step_beside(position, leader, leading_rates, uniforms)
            mark = jnp.where(is_first, mark, given.marks[slot])
            carry = (
                dynamics.moved(position, step, mark),
                index + ~is_first,
                worst(fault, step.fault),
            )
            return carry, (step.time, jnp.where(dynamics.is_event(step), step.kind, -1), mark)

        size, keys = 2 * draw.width, jax.random.split(draw.key(Purpose.COUPLING))
        uniforms = jax.vmap(lambda n: jax.random.uniform(jax.random.fold_in(keys[0], n), (3,)))
        numbers = uniforms(np.arange(size)), dynamics.draw_marks(keys[1], (size,))
        first: Carry = dynamics.start(START.of(candidates)), 0, np.int8(0)
        (last, _, fault), (times, kinds, marks) = jax.lax.scan(advance, first, numbers)
        events = close_gaps(_with_events(replace(candidates, marks=marks), times, kinds))
        unfinished = (last.time <= self.horizon) | (events.count > draw.width - SPARE_SLOTS)
        return taken(events, slice(draw.width)), worst(fault, lacks_room(unfinished, draw))

    # The states and the likelihood of a stored path.

    def _timeline(self, events: Events) -> tuple[Events, Array | slice]:
        """Return the events merged with the scheduled changes, and the slots that they went to.

        The padding and the events of other streams get the kind −1.
        """
        kinds, schedule = self.kind_count, self.dynamics.schedule
        is_own = events.mask & (events.kinds >= 0) & (events.kinds < kinds)
        events = replace(events, _kinds=jnp.where(is_own, events.kinds, -1).astype(np.int32))
        if not schedule:
            return events, slice(None)
        is_due, width = schedule.times <= events.horizon, len(events.mask)
        numbers = jnp.where(is_due, kinds + np.arange(len(schedule), dtype=np.int32), -1)
        both = replace(
            taken(events, np.minimum(np.arange(width + len(schedule)), width - 1)),
            times=jnp.append(events.times, jnp.where(is_due, schedule.times, events.horizon)),
            mask=jnp.append(events.mask, is_due),
            _kinds=jnp.append(events.kinds, numbers).astype(np.int32),
        )
        order = jnp.argsort(jnp.where(both.mask, both.times, jnp.inf), stable=True)
        return taken(both, order), jnp.argsort(order)[:width]

    @property
    def _adds_rows(self) -> bool:
        """Whether a state is the start plus a sum of rows of the table."""
        return not (callable(self.jump) or self.dynamics.schedule)

    def _states(self, timeline: Events) -> PyTree:
        """Return the state before each slot. The last slot is padding, and has the last state."""
        dynamics, kinds = self.dynamics, timeline._kinds
        start = dynamics.start(START.of(timeline))
        assert kinds is not None
        if self._adds_rows and self.kind_count <= FEW_KINDS:
            earlier, table = jnp.append(-1, kinds[:-1]), dynamics.table()
            columns = table.reshape(len(table), -1).T
            totals = jnp.stack([jnp.cumsum(looked_up(x, earlier)) for x in columns], axis=-1)
            return start.state + totals.reshape(-1, *start.state.shape)

        def advance(position: Position, slot: tuple[Step, Array]) -> tuple[Position, PyTree]:
            return dynamics.moved(position, *slot), position.state

        steps = Step(timeline.times, jnp.maximum(kinds, 0), kinds >= 0, kinds)
        return jax.lax.scan(advance, start, (steps, timeline.marks))[1]

    def observed(self, events: Events) -> Events:
        timeline, slots = self._timeline(events)
        before = self._states(timeline)
        last = jax.tree.map(lambda x: x[-1], before)
        if self._adds_rows:
            # One sum is far quicker than all the partial sums, and F may need only the last state.
            rows = looked_up(self.dynamics.table(), jnp.asarray(timeline._kinds))
            last = self.dynamics.start(START.of(events)).state + rows.sum(axis=0)
        after = jax.tree.map(lambda x: jnp.concatenate([x[1:], x[-1:]])[slots], before)
        history = History(*bounds_of(timeline), timeline.mask, before, after, last)
        # A concrete horizon lets `state_at` refuse a time beyond it.
        horizon = events.horizon if arguments.is_traced(self.horizon) else np.float64(self.horizon)
        return replace(super().observed(events), horizon=horizon, _history=history)

    def _rates_along(self, states: PyTree, times: Array) -> list[Array]:
        """Return the rates at these times, with the slots on a last axis.

        A few kinds get an array each, since XLA would not fuse through a stack of them.
        """
        if self.kind_count > FEW_KINDS:
            return [jax.vmap(self.dynamics.rates, out_axes=1)(states, times)]
        return jax.vmap(lambda *x: list(self.dynamics.rates(*x)))(states, times)

    def _compensators(self, states: PyTree, timeline: Events, offset: Numeric) -> list[Array]:
        if self.dynamics.reads_time:
            return integrals(functools.partial(self._rates_along, states), timeline, offset)
        starts, ends = bounds_of(timeline)
        return [x * (ends - starts) for x in self._rates_along(states, timeline.times)]

    def intervals(self, events: Events, offset: Array) -> Intervals:
        if events._summary:
            # One state at a uniform time stands for the whole of a path that was not stored.
            rates = self.dynamics.rates(*events._summary.sampled)
            return Intervals([], list(self.horizon * rates[:, None]))
        timeline, slots = self._timeline(events)
        states = self._states(timeline)
        compensators = self._compensators(states, timeline, offset)
        rows = jax.vmap(flattened, out_axes=1)(states)
        if not isinstance(slots, slice):
            # An interval between events spans any changes in it, and starts with the first.
            owners = jnp.sum(slots[:, None] < np.arange(len(timeline.mask)), axis=0)
            owners = jnp.minimum(owners, len(slots) - 1)
            compensators = [jax.ops.segment_sum(x.T, owners, len(slots)).T for x in compensators]
            rows = rows[:, jnp.append(0, slots[:-1] + 1)]
        return Intervals(list(rows), [y for x in compensators for y in jnp.atleast_2d(x)])

    def log_likelihood(self, events: Events, offset: Numeric) -> Array:
        timeline = self._timeline(events)[0]
        states, kinds = self._states(timeline), timeline.kinds
        rates = self._rates_along(states, timeline.times)
        if self.kind_count > FEW_KINDS:
            fired = jnp.where(kinds == np.arange(self.kind_count)[:, None], rates[0], 0.0).sum(0)
        else:
            fired = sum((jnp.where(kinds == k, x, 0.0) for k, x in enumerate(rates)), jnp.zeros(()))
        logs = jnp.log(fired + ((kinds < 0) | (kinds >= self.kind_count)))
        return logs.sum() - sum(self._compensators(states, timeline, offset), jnp.zeros(())).sum()

    def log_density(self, events: Events) -> Array:
        """Return the log-likelihood, which is approximate if the rates depend on the time.

        The approximation does no harm, since no method moves the times of a jump process.
        """
        return self.log_likelihood(events, 0.25)

    def defining_terms(self, events: Events) -> list[PyTree]:
        return []

    def likelihood_terms(self, events: Events) -> list[Numeric]:
        # The padding cycles through the visited states, since the last may have rates of 0 only.
        timeline = self._timeline(events)[0]
        slots = jnp.arange(len(timeline.mask))
        visited = slots % (jnp.max(jnp.where(timeline.mask, slots, -1)) + 2)
        states = jax.tree.map(lambda x: x[visited], self._states(timeline))
        return [self.horizon, *self._rates_along(states, timeline.times)]

    def mean_intensities(self, times: Array) -> Array:
        """The rates in an initial state, which show any feature that they have in time."""
        start = self.dynamics.start(self.dynamics.initial.example).state
        rates = jax.vmap(lambda time: self.dynamics.rates(start, time))(jnp.ravel(times))
        return rates.reshape(*jnp.shape(times), -1)

    def mean_intensity(self, times: Array) -> Array:
        return self.mean_intensities(times).sum(axis=-1)


def _with_events(candidates: Events, times: Array, kinds: Array) -> Events:
    """Return the path whose slots hold these events, where a kind of −1 stands for none."""
    times = jnp.where(kinds >= 0, times, candidates.horizon)
    return replace(candidates, times=times, mask=kinds >= 0, _kinds=jnp.maximum(kinds, 0))
