"""A trial of a jump process: a few paths with a fixed seed, to size the paths and check rates."""

from typing import NamedTuple, NoReturn

import jax
import jax.numpy as jnp
import numpy as np

from malliax._core.cpu.generator import key_from
from malliax._core.recursion import updated
from malliax._core.types import Array, Numeric, PyTree
from malliax.laws.composition import widened
from malliax.laws.density import sample
from malliax.paths.processes.base import GRID, ROUNDING
from malliax.paths.processes.draw import MOST_SLOTS
from malliax.paths.processes.envelope import Cells, has_narrow_feature
from malliax.paths.processes.faults import HAZARD_WITH_A_POLE, Fault, refuse
from malliax.paths.processes.jump.dynamics import Dynamics, Position
from malliax.paths.processes.unbounded import TrialRun


class TrialPathTuning(NamedTuple):
    #: With this many paths, an explosive process reaches the limit on steps within a few seconds.
    paths: int = 128
    #: A path's slots exceed the second of these quantiles of the count by `reach` times their
    #: distance, which is 4.3 standard deviations above the mean of a normal count. Padding slows
    #: every stored path, whereas a path that outgrows its slots costs only one batch.
    quantiles: tuple[float, float] = (0.75, 0.97)
    reach: float = 2.0
    #: The number of states, from all along the horizon, whose later rates must respect `bound`.
    held_states: int = 16


TUNING = TrialPathTuning()


class TrialPaths(NamedTuple):
    """The paths of a trial, on a first axis, as they were when it ended."""

    position: Position
    steps: Array
    #: For each kind: the number of events, and the highest rate.
    counts: Array
    rates: Array
    fault: Array
    #: Each path's state and time at a moment that differs between paths, for checking `bound`.
    held: tuple[PyTree, Array]


def trial_paths(dynamics: Dynamics, most_steps: Numeric = MOST_SLOTS) -> TrialPaths:
    """Run the paths until all have ended, or one has a fault or more than `most_steps` steps."""
    size, key, horizon = TUNING.paths, key_from(np.zeros(2, np.uint32)), dynamics.horizon
    moments = horizon * np.minimum(np.arange(size) / TUNING.held_states, 1.0) ** 2
    kinds = np.arange(dynamics.kind_count)

    def advance(path: TrialPaths, uniforms: Array, mark: Array, moment: Array) -> TrialPaths:
        state, time, _ = position = path.position
        step = dynamics.next_step(position, -jnp.log1p(-uniforms[0]), uniforms[1])
        return TrialPaths(
            # A faulty step leaves the state unchanged, so that the error message can show it.
            dynamics.moved(position, step._replace(happens=step.happens & (step.fault == 0)), mark),
            path.steps + (time <= horizon),
            path.counts + (step.happens & (step.kind == kinds)),
            jnp.maximum(path.rates, dynamics.rates(state, jnp.minimum(step.time, horizon))),
            jnp.maximum(path.fault, step.fault),
            updated(time <= moment, (state, time), path.held),
        )

    def advance_all(paths: TrialPaths) -> TrialPaths:
        keys = jax.random.split(jax.random.fold_in(key, paths.steps.max()))
        numbers = jax.random.uniform(keys[0], (size, 2)), dynamics.draw_marks(keys[1], (size,))
        return jax.vmap(advance)(paths, *numbers, moments)

    def goes_on(paths: TrialPaths) -> Array:
        is_sound = (paths.steps.max() <= most_steps) & ~paths.fault.any()
        return jnp.any(paths.position.time <= horizon) & is_sound

    def first(drawn: Array) -> TrialPaths:
        start, zeros = dynamics.start(drawn), jnp.zeros(len(kinds))
        return TrialPaths(start, jnp.zeros((), int), zeros, zeros, jnp.int8(0), start[:2])

    law, drawn = dynamics.initial.law, jnp.zeros(size)
    if law is not None:
        drawn = sample(widened(law), key_from(np.ones(2, np.uint32)), (size,))
    return jax.lax.while_loop(goes_on, advance_all, jax.vmap(first)(drawn))


def summary(paths: TrialPaths, most_steps: Numeric = MOST_SLOTS) -> TrialRun:
    """Return the trial's mean counts, the slots that a path needs, its fault and its top rates."""
    common, high = jnp.quantile(1.0 * paths.steps, np.array(TUNING.quantiles))
    room = jnp.maximum(high + TUNING.reach * (high - common), paths.steps.max())
    fault = jnp.maximum(paths.fault.max(), Fault.NO_ROOM.where(paths.steps.max() > most_steps))
    return TrialRun(paths.counts.mean(axis=0), room, fault, paths.rates.max(axis=0))


def with_bound_checked(
    dynamics: Dynamics, paths: TrialPaths, trial: TrialRun, splits: int
) -> TrialRun:
    """Return the trial, after checking `bound` against the later rates of some visited states.

    Simulation alone would miss a bound that is far too low, or a narrow peak above the bound, since
    no candidate event would fall there.
    """
    states, times = jax.tree.map(lambda x: x[: TUNING.held_states], paths.held)
    bounds = jax.vmap(dynamics.bound)(states, times)
    ends = dynamics.horizon
    if dynamics.schedule:
        changes = dynamics.schedule.times
        ends = jnp.where(changes > times[:, None], changes, ends).min(axis=1)
        ends = jnp.nextafter(jnp.minimum(ends, dynamics.horizon), 0.0)

    def share_of_bound(fraction: Array) -> Array:
        later = jnp.clip(dynamics.horizon * fraction, times, jnp.maximum(ends, times))
        totals = jax.vmap(dynamics.rates)(states, later).sum(axis=1)
        return (totals / jnp.maximum(bounds, 1e-300)).max()

    grid = Cells.between(GRID, share_of_bound)
    cells = Cells.adapted_to(share_of_bound, splits) if splits else grid
    return trial._replace(
        fault=jnp.maximum(trial.fault, Fault.BOUND.where((cells.values > ROUNDING).any())),
        has_peak=has_narrow_feature(cells, grid.values, suspected=not splits),
    )


def refuse_rates(dynamics: Dynamics) -> NoReturn:
    """Raise a `ValueError` for a trial's unsound rates, with the state in which they arose."""
    paths = trial_paths(dynamics)
    state, time, _ = jax.tree.map(lambda x: x[np.argmax(np.asarray(paths.fault))], paths.position)
    rates = np.asarray(dynamics.rates(state, jnp.fmin(time, dynamics.horizon))).tolist()
    found = f"In the state {jax.tree.map(lambda x: x.tolist(), state)} the rates are {rates}."
    if dynamics.reads_time and np.inf in rates:
        raise ValueError(f"rates(state, time) must be finite. {found} {HAZARD_WITH_A_POLE}")
    table = [] if callable(dynamics.jump) else jax.tree.leaves(dynamics.jump)
    for name, leaves in (("initial", dynamics.initial.numbers), ("jump", table)):
        numbers = np.hstack([[], *map(np.ravel, leaves)])
        rounded = numbers[(numbers % 1 != 0) & np.isclose(numbers, numbers.round(), 1e-6, 0)]
        if len(rounded):
            raise ValueError(
                f"{found} {name} holds {rounded[0]}, which rounding has left just off a whole "
                f"number, so a count steps past 0 and never lands on it. Apply round() to it."
            )
    try:
        refuse(Fault.RATES)
    except ValueError as error:
        raise ValueError(f"{error} {found}") from None
    raise AssertionError
