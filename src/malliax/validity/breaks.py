"""Finding, by bisection, where autodiff's slope does not account for a function's change.

A jump is invisible to autodiff and has probability 0 at any one point, but a whole segment
crosses it often. `roughness` can clear a model without sampling; these searches settle the rest.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp

from malliax._types import Array
from malliax.calculus.directions import Field, Velocity
from malliax.calculus.path import Path
from malliax.calculus.solver import Solver
from malliax.calculus.terms import first_order
from malliax.events import Events
from malliax.laws.density import log_prob
from malliax.laws.support import frame, support
from malliax.model import laws_at, process_at

_HALVINGS = 20


def has_break(curve: Callable[[Array], Array]) -> Array:
    """Which components of `curve` jump on [0, 1], or change at a slope that autodiff misses."""

    def point(s: Array) -> Array:
        value, slope = jax.jvp(curve, (s,), (jnp.ones(()),))
        return jnp.stack([jnp.full_like(value, s), jnp.clip(value, -1e150, 1e150), slope])

    def unexplained(left: Array, right: Array) -> Array:
        return jnp.abs(right[1] - left[1] - (right[0] - left[0]) * (left[2] + right[2]) / 2)

    def halve(step: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        # The first two steps evaluate the ends, so that `curve` is compiled only once.
        left, right, size = state
        middle = point(jnp.where(step < 2, step, (left[0, 0] + right[0, 0]) / 2))
        size = jnp.fmax(size, jnp.abs(middle[1]))
        in_left, in_right = (
            jnp.nan_to_num(unexplained(*half) / size).max()
            for half in ((left, middle), (middle, right))
        )
        keep_left = jnp.where(step < 2, step == 1, in_left >= in_right)
        return jnp.where(keep_left, left, middle), jnp.where(keep_left, middle, right), size

    blank = jnp.zeros(jax.eval_shape(point, jnp.zeros(())).shape)
    left, right, size = jax.lax.fori_loop(0, _HALVINGS + 2, halve, (blank, blank, blank[0]))
    # Across a kink the secant lies between the slopes at the two ends.
    kink = (right[0] - left[0]) * jnp.abs(right[2] - left[2]) / 2
    return unexplained(left, right) > 1.01 * kink + 1e-3 * jnp.abs(right[1] - left[1]) + 1e-9 * size


def parameter_breaks(path: Path, name: str) -> Array:
    """Whether F, and whether the law, breaks on a random short segment through the parameter."""
    setup, events, centre = path.setup, path.events, path.setup.params[name]
    size_key, sign_key = jax.random.split(path.draw.key_for("probe"))
    share = jax.random.uniform(size_key)
    # A parameter at 0 has no scale of its own, so try many.
    reach = jnp.where(centre == 0, 10 ** (6 * share - 3), 0.1 * jnp.abs(centre) / 8**share)
    reach = reach * jax.random.rademacher(sign_key, centre.shape)

    def curve(s: Array) -> Array:
        theta = {name: centre + (2 * s - 1) * reach}
        params, moved = {**setup.params, **theta}, setup.carried(theta, events)[0]
        process = process_at(setup.model, params)
        law = [events.sum(process.mean_intensity(moved.times)), moved.horizon]
        if not process.is_poisson:
            law.append(process.log_density(moved))
        law += jax.tree.leaves(laws_at(setup.model, params))
        return jnp.concatenate([setup.value(theta, events), *map(jnp.ravel, law)], dtype=float)

    broken, size = has_break(curve), path.value.size
    return jnp.stack([broken[:size].any(), broken[size:].any()])


def _longest_step(path: Path, velocity: Velocity, ordered_moves: bool) -> Array:
    """How far the events can go at `velocity` while they stay inside and in order."""
    events, steps = path.events, []
    lower: Array
    for name, v in velocity.items():
        x = getattr(events, name)
        if name == "times":
            lower, upper, unit = 0.0, events.horizon, events.horizon / 10
            if not ordered_moves:
                midpoints = (x[1:] + x[:-1]) / 2
                lower, upper = jnp.append(0.0, midpoints), jnp.append(midpoints, upper)
        else:
            bounds, unit = support(path.setup.laws[name]), frame(path.setup.laws[name])[1]
            lower, upper = bounds.lower, bounds.upper
        room = jnp.minimum(0.9 * jnp.where(v > 0, upper - x, x - lower), 2 * unit)
        steps.append(jnp.where(v == 0, jnp.inf, room / jnp.abs(v)).min())
    step = jnp.stack(steps).min()
    return jnp.where(jnp.isfinite(step), step, 0.0)


def direction_breaks(path: Path, field: Field) -> Array:
    """For each component of θ, whether F, a density or V breaks as the events move along v."""
    setup, events = path.setup, path.events
    velocities = partial(field.velocities, setup)
    keys = jax.random.split(path.draw.key_for("probe"), 3)
    options = velocities(events)
    mixture = jax.random.normal(keys[0], (len(options),))
    course = jax.tree.map(lambda *v: jnp.tensordot(mixture, jnp.stack(v), 1), *options)
    step = _longest_step(path, course, field.is_local(setup, path.separable))
    step = step / 4 ** jax.random.uniform(keys[1])
    probes = {name: jax.random.normal(keys[2], v.shape) for name, v in course.items()}
    empty = setup.empty_value()

    def curve(s: Array) -> Array:
        moved = replace(events, **{n: getattr(events, n) + s * step * v for n, v in course.items()})
        jet, first = first_order(path.jet, velocities, moved)
        shadows = jnp.stack([sum(jnp.sum(probes[n] * v[n]) for n in v) for v in velocities(moved)])
        # V may jump where F leaves its atom, since payoffs are centred there.
        distance = jnp.where(jnp.isfinite(empty), jnp.abs(jet[0] - empty), 1.0).sum()
        field_shadow = distance * (Solver(first[:, 0])(jet[1:]) @ shadows)
        intensity = moved.sum(setup.process.mean_intensity(moved.times))
        logs = {n: log_prob(law, getattr(moved, n)) for n, law in setup.laws.items() if n in course}
        densities = [moved.sum(x) if n == "marks" else x for n, x in logs.items()]
        return jnp.concatenate([field_shadow, jet[0], jnp.stack([intensity, *densities])])

    broken, size = has_break(curve), setup.flat_theta.size
    return broken[:size] | broken[size:].any()


def breaks_at_ties(path: Path, field: Field) -> Array:
    """Whether F or v changes when two events at the same time swap places.

    A direction that lets events overtake each other needs both to stay as they are.
    """
    setup, events = path.setup, path.events
    slots = jnp.arange(events.times.shape[0])
    partner = jnp.where((slots | 1) < events.count, slots ^ 1, slots)
    tied = replace(events, times=events.times[jnp.minimum(slots, partner)])

    def observed(paired: Events, order: Array) -> Array:
        speeds = [v["times"][order] for v in field.velocities(setup, paired)]
        return setup.evaluate(setup.params, paired), jnp.stack(speeds)

    before, after = (
        observed(tied, slots),
        observed(replace(tied, marks=tied.marks[partner]), partner),
    )
    changes = [
        jnp.abs(a - b).max() > 1e-7 * jnp.abs(a).max() for a, b in zip(before, after, strict=True)
    ]
    return changes[0] | changes[1]
