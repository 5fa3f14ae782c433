"""The loop that runs one path of a jump process, and keeps only its `Summary`.

The random numbers of a step are a function of the path's seed and of the step's number. A path can
therefore be run again, as the leader in a split coupling must be. The loop pauses at each time that
`state_at` asks for, so the cost of a step does not grow with the number of such times.

A *pass* is one run of the loop, from time 0 to the horizon.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from malliax._core import arguments
from malliax._core.arrays import array_module, ascending_order, ascending_ranks
from malliax._core.cpu.generator import uniforms_at
from malliax._core.cpu.operations import fast_log
from malliax._core.pytree import pytree, static
from malliax._core.recursion import updated
from malliax._core.types import Array, Carry, Numeric, Params, PyTree
from malliax.paths.coordinates import START
from malliax.paths.events import Event, Events, Summary
from malliax.paths.model import Model, process_at
from malliax.paths.processes.base import Process
from malliax.paths.processes.draw import MOST_SLOTS, Draw, Purpose
from malliax.paths.processes.faults import Fault
from malliax.paths.processes.jump.dynamics import Dynamics, Position, Step, flattened
from malliax.paths.processes.jump.process import JumpProcess
from malliax.paths.realise import candidates_of
from malliax.paths.streaming.readings import advanced, answering, one_step, readings_of
from malliax.paths.streaming.score import Effects, Scorer, Sums


@pytree
class Streaming:
    """What a pass over a path is to keep, besides the functional's readings.

    Attributes:
        scored: The parameters whose score is summed. They act on a path through the rates alone.
        effects: The function φ of the martingale control, if the pass is to sum that too.
        grid: Fractions of the horizon at which to note the state and each kind's martingale.
    """

    scored: tuple[str, ...] = static(default=())
    effects: Effects | None = None
    grid: Array | None = None


class _Walker(NamedTuple):
    """A source of steps, whose own carry is passed along with the path's position."""

    first: Carry
    #: Maps (carry, position, the step's number) to (carry, step, mark).
    next: Callable[[Carry, Position, Array], tuple[Carry, Step, Array]]


class _Pass(NamedTuple):
    """The carry of the loop."""

    position: Position
    #: The state during the last step.
    held: PyTree
    steps: Array
    fault: Array
    walker: Carry
    readings: list[PyTree]
    sums: Sums | None
    #: The state at a uniform time, and the martingale of each kind if there is a grid.
    sampled: PyTree
    martingales: Array | None


def _dynamics(model: Model, params: Params) -> Dynamics:
    process = process_at(model, params)
    assert isinstance(process, JumpProcess)
    return process.dynamics


def _alone(dynamics: Dynamics, draw: Draw) -> _Walker:
    """Return the walker of an uncoupled path, which takes its random numbers from the draw."""
    key, marks_key = draw.key(Purpose.GAPS), draw.key(Purpose.MARKS)

    def next_step(carry: Carry, position: Position, number: Array) -> tuple[Carry, Step, Array]:
        gap, level = uniforms_at(key, number, 2)
        mark = dynamics.draw_marks(jax.random.fold_in(marks_key, number))
        return carry, dynamics.next_step(position, -fast_log(1 - gap), level), mark

    return _Walker((), next_step)


def _following(dynamics: Dynamics, leading: Dynamics, start: Position, draw: Draw) -> _Walker:
    """Return the walker of a path coupled to a leader: the draw's own path under `leading`."""
    leader, keys = _alone(leading, draw), jax.random.split(draw.key(Purpose.COUPLING))
    marks_key = draw.key(Purpose.MARKS)

    def next_step(carry: Carry, position: Position, number: Array) -> tuple[Carry, Step, Array]:
        theirs, taken = carry
        _, step, their_mark = leader.next((), theirs, taken)
        is_over = theirs.time > leading.horizon
        due = jnp.where(is_over, jnp.inf, jnp.minimum(step.time, leading.horizon))

        def leading_rates(time: Array) -> Array:
            rates = leading.rates(
                theirs.state, jnp.minimum(jnp.minimum(time, due), leading.horizon)
            )
            return jnp.where(is_over, 0.0, rates)

        ahead = step._replace(time=due, happens=leading.is_event(step))
        uniforms = jnp.stack(uniforms_at(keys[0], number, 3))
        own, is_first = dynamics.step_beside(position, ahead, leading_rates, uniforms)
        own_mark = dynamics.draw_marks(jax.random.fold_in(keys[1], number))
        shared_mark = dynamics.draw_marks(jax.random.fold_in(marks_key, taken))
        moved = leading.moved(theirs, step, their_mark), taken + 1
        return updated(~is_first, moved, carry), own, jnp.where(is_first, own_mark, shared_mark)

    return _Walker((start, jnp.uint32(0)), next_step)


def _first_step(dynamics: Dynamics, path: Events) -> Events:
    """Return a step of no length at time 0, which leaves each reading at its initial value."""
    state, time, _ = dynamics.start(START.of(path))
    event = Event(time, dynamics.mark(dynamics.horizon / 2, path.marks[0]), np.zeros((), np.int32))
    return one_step(path, event, np.array(False), time, state, state)


def _as_seen(dynamics: Dynamics, path: Events) -> Events:
    """Return the path with a concrete horizon if possible, against which `state_at` checks."""
    is_traced = arguments.is_traced(dynamics.horizon)
    return path if is_traced else replace(path, horizon=np.float64(dynamics.horizon))


def summarised(process: Process, events: Events) -> Events:
    """Return what the functional sees of a path that has only its summary."""
    assert isinstance(process, JumpProcess)
    assert events._summary is not None
    first = _first_step(process.dynamics, _as_seen(process.dynamics, events))
    return answering(first, events._summary.readings)


def first_step(model: Model, params: Params, draw: Draw) -> Events:
    """Return an empty first step of the draw's path, on which to trace the functional."""
    dynamics = _dynamics(model, params)
    return _first_step(dynamics, _as_seen(dynamics, candidates_of(model, params, draw).candidates))


def path_numbers(model: Model, params: Params, events: Events) -> list[PyTree]:
    """Return all that a pass computes from the parameters, apart from the rates.

    A parameter that reaches none of these numbers has its whole effect on a path in the score.
    """
    dynamics = _dynamics(model, params)
    start, functional = dynamics.start(START.of(events)), partial(model.functional, params)
    step = Step(events.times[0], events.kinds[0].astype(np.int32), events.mask[0], np.zeros(()))
    first = _first_step(dynamics, _as_seen(dynamics, events))
    return [
        dynamics.horizon,
        dynamics.schedule.times,
        dynamics.moved(start, step, events.marks[0]).state,
        [x.times for x in readings_of(functional, first)],
        advanced(functional, None, replace(first, mask=events.mask[:1])),
    ]


def streamed(
    model: Model, params: Params, streaming: Streaming, draw: Draw, origin: Params | None = None
) -> tuple[Events, Array]:
    """Return events that hold only a `Summary` of the draw's path, and the path's `Fault`.

    If `origin` is given, the path follows the path at those parameters in the split coupling, and
    no score is summed.
    """
    assert draw.weight is None, "A sampler's numbers need a stored path."
    params = {name: jnp.asarray(x) for name, x in params.items()}
    theta = {} if origin else {name: params[name] for name in streaming.scored}
    scorer = Scorer(lambda x: _dynamics(model, {**params, **x}), theta, streaming.effects)
    dynamics, functional = scorer.dynamics, partial(model.functional, params)
    candidates = candidates_of(model, params, draw).candidates
    path, horizon = _as_seen(dynamics, candidates), dynamics.horizon
    walker = _alone(dynamics, draw)
    if origin and draw.half is None:
        leading = Scorer(lambda _: _dynamics(model, origin), {}, None).dynamics
        drawn = START.of(candidates_of(model, origin, draw).candidates)
        walker = _following(dynamics, leading, leading.start(drawn), draw)
    grid_key = draw.key(Purpose.GRID)
    moment = horizon * jax.random.uniform(draw.key(Purpose.INTENSITY))

    def advance(now: _Pass) -> _Pass:
        # A finished path keeps taking empty steps until the others of its tile finish.
        state, time = now.position.state, jnp.minimum(now.position.time, horizon)
        carry, step, mark = walker.next(now.walker, now.position, now.steps)
        after, is_event = dynamics.moved(now.position, step, mark), dynamics.is_event(step)
        end, kind = jnp.minimum(step.time, horizon), jnp.where(is_event, step.kind, -1)
        event = Event(end, dynamics.mark(end, mark), jnp.maximum(kind, 0))
        seen = one_step(path, event, is_event, time, state, after.state)
        places = uniforms_at(grid_key, now.steps, 2)
        martingales = now.martingales
        if martingales is not None:
            fired = kind == np.arange(len(martingales))
            martingales += fired - (end - time) * dynamics.rates(state, (time + end) / 2)
        return _Pass(
            after,
            state,
            now.steps + 1,
            jnp.maximum(step.fault, Fault.TOO_LONG.where(now.steps >= MOST_SLOTS)),
            carry,
            advanced(functional, now.readings, seen),
            now.sums and scorer.advanced(now.sums, state, time, end, kind, jnp.stack(places)),
            updated(time <= moment, state, now.sampled),
            martingales,
        )

    def run_past(now: _Pass, time: Array) -> tuple[_Pass, PyTree]:
        now = jax.lax.while_loop(lambda x: (x.position.time <= time) & (x.fault == 0), advance, now)
        return now, (now.held, now.martingales)

    start, first = dynamics.start(START.of(path)), _first_step(dynamics, path)
    now = _Pass(
        # A path that only fills up its batch has a negative count, and is over at once.
        start._replace(time=jnp.where(draw.count < 0, jnp.inf, 0.0)),
        *(start.state, jnp.uint32(0), jnp.int8(0), walker.first),
        advanced(functional, None, first),
        scorer.first() if theta else None,
        start.state,
        None if streaming.grid is None else jnp.zeros(dynamics.kind_count),
    )
    asked = [x.times for x in readings_of(functional, first)]
    grid = None if streaming.grid is None else horizon * streaming.grid
    now, (*states, on_grid) = _at_each(run_past, now, [*asked, grid], horizon)
    summary = Summary([y if x is None else x[0] for x, y in zip(states, now.readings, strict=True)])
    if on_grid is not None:
        # A state may be empty, and then has no axis to map over.
        flat = jax.vmap(flattened, axis_size=len(on_grid[1]))(on_grid[0])
        summary = summary._replace(on_grid=(flat, on_grid[1]))
    summary = summary._replace(sampled=(now.sampled, moment))
    summary = scorer.finished(now.sums, summary) if now.sums else summary
    return replace(candidates, mask=np.zeros(draw.width, bool), _summary=summary), now.fault


def _at_each(
    run_past: Callable[[_Pass, Array], tuple[_Pass, PyTree]],
    now: _Pass,
    times: list[Array | None],
    horizon: Numeric,
) -> tuple[_Pass, list[PyTree]]:
    """Run to the horizon, and return what `run_past` gives at each of these arrays of times."""
    xp = array_module(times, horizon)
    given = [xp.ravel(x) for x in times if x is not None]
    stops = xp.clip(xp.concatenate([*given, xp.full(1, horizon)]), 0.0, horizon)
    now, found = jax.lax.scan(run_past, now, stops[ascending_order(stops)])
    places = iter(xp.split(ascending_ranks(stops), np.cumsum([len(x) for x in given], dtype=int)))

    def part(shape: tuple[int, ...]) -> PyTree:
        rows = next(places).reshape(shape)
        return jax.tree.map(lambda x: x[rows], found)

    return now, [None if x is None else part(x.shape) for x in times]
