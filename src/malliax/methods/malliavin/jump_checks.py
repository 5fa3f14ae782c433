"""Whether anything jumps as the events move along a direction."""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from malliax._pytree import pytree, static
from malliax._types import Array
from malliax.events import Events
from malliax.laws.anatomy import is_standard
from malliax.laws.density import log_prob
from malliax.laws.support import support
from malliax.laws.transport import frame
from malliax.methods.malliavin.directions import Field, Velocity
from malliax.methods.malliavin.solver import Solver
from malliax.methods.malliavin.terms import first_order
from malliax.paths.path import Path
from malliax.request.problem import Problem
from malliax.validity.bisection import has_break
from malliax.validity.probing import probe
from malliax.validity.structure import structure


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


def _direction_breaks(path: Path, field: Field) -> Array:
    """For each component of θ, whether F, a density or V breaks as the events move along v."""
    setup, events = path.setup, path.events
    velocities = partial(field.velocities, setup)
    keys = jax.random.split(path.draw.key_for("probe"), 3)
    options = velocities(events)
    mixture = jax.random.normal(keys[0], (len(options),))
    direction = jax.tree.map(lambda *v: jnp.tensordot(mixture, jnp.stack(v), 1), *options)
    step = _longest_step(path, direction, field.is_local(setup, path.separable))
    step = step / 4 ** jax.random.uniform(keys[1])
    probes = {name: jax.random.normal(keys[2], v.shape) for name, v in direction.items()}
    empty = setup.empty_value()

    def curve(s: Array) -> Array:
        moved = replace(
            events, **{n: getattr(events, n) + s * step * v for n, v in direction.items()}
        )
        jet, first = first_order(path.jet, velocities, moved)
        shadows = jnp.stack([sum(jnp.sum(probes[n] * v[n]) for n in v) for v in velocities(moved)])
        # V may jump where F leaves its atom, since payoffs are centred there.
        distance = jnp.where(jnp.isfinite(empty), jnp.abs(jet[0] - empty), 1.0).sum()
        field_shadow = distance * (Solver(first[:, 0])(jet[1:]) @ shadows)
        intensity = moved.sum(setup.process.mean_intensity(moved.times))
        logs = {
            n: log_prob(law, getattr(moved, n)) for n, law in setup.laws.items() if n in direction
        }
        densities = [moved.sum(x) if n == "marks" else x for n, x in logs.items()]
        return jnp.concatenate([field_shadow, jet[0], jnp.stack([intensity, *densities])])

    broken, size = has_break(curve), setup.flat_theta.size
    return broken[:size] | broken[size:].any()


def _breaks_at_ties(path: Path, field: Field) -> Array:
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


@pytree
class _DirectionSearch:
    #: A pytree whose `field` is the direction.
    owner: Any
    along: bool = static()
    ties: bool = static()

    def __call__(self, path: Path) -> Array:
        field, broken = self.owner.field, jnp.zeros(path.setup.flat_theta.size, bool)
        broken |= _direction_breaks(path, field) if self.along else False
        return broken | _breaks_at_ties(path, field) if self.ties else broken


def broken_direction(problem: Problem, owner: Any, rough_field: bool) -> Array:
    """For which components of θ a weight along `owner.field` is invalid."""
    setup, effects = problem.setup, structure(problem).coordinates
    field: Field = owner.field
    moved = field.coordinates(setup)
    along = rough_field or any(
        bool(effects[name].value.sites)
        or effects[name].arrivals.may_jump
        or (name in setup.laws and not is_standard(setup.laws[name]))
        for name in moved
    )
    ties = "times" in moved and not field.is_local(setup, setup.separable)
    if not along and not ties:
        return np.zeros(len(problem.component_names), bool)
    return probe(problem, _DirectionSearch(owner, along, ties)).any(axis=-1)
