"""Whether F, a density or the field V jumps as the events move along a weight's direction.

Integration by parts needs all three to be continuous, or it leaves a term at each jump that the
weight omits. The curves here move a path a short way along the directions v, of which V is the
combination that solves V·∇F = ∂θF. `broken_direction` makes a close search before the run, and also
makes pairs of events overtake each other. `jumps_nearby` makes a quick search on each path of the
run, for large jumps on rare paths. `engine.facts.jumps` explains the search.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from malliax._core.pytree import pytree, static
from malliax._core.types import Array, Bools, Numeric, PyTree
from malliax.engine.facts.jumps.bisection import find_break, find_rise
from malliax.engine.facts.jumps.tolerances import TOLERANCES
from malliax.engine.facts.probing import probe
from malliax.engine.facts.structure import structure
from malliax.engine.request.problem import Problem
from malliax.laws.composition import is_standard
from malliax.laws.density import log_prob
from malliax.laws.support import support
from malliax.laws.transport import location_scale
from malliax.methods.malliavin.directions import Field
from malliax.methods.malliavin.weight import Solver, first_order
from malliax.paths.coordinates import TIMES, Coordinates, Group, displaced
from malliax.paths.events import Events, taken
from malliax.paths.path import Path

#: The run's segments, as a share of the search's. Short ones are seldom bisected without need.
_RUN_LENGTH = 0.25


def _longest_step(path: Path, velocity: Coordinates, may_overtake: bool) -> Array:
    """Return how far the events can go at `velocity` while they stay inside their supports.

    Times also stay in order, unless they `may_overtake` each other.
    """
    events = path.events
    steps = []
    lower: Numeric
    upper: Numeric
    for group, v in velocity.items():
        x = group.of(events)
        if group == TIMES:
            lower, upper = 0.0, events.horizon
            unit = events.horizon / 10
            if not may_overtake:
                midpoints = (x[1:] + x[:-1]) / 2
                lower, upper = jnp.append(0.0, midpoints), jnp.append(midpoints, upper)
        else:
            bounds = support(path.setup.laws[group])
            unit = location_scale(path.setup.laws[group])[1]
            lower, upper = bounds.lower, bounds.upper
        room = jnp.minimum(0.9 * jnp.where(v > 0, upper - x, x - lower), 2 * unit)
        steps.append(jnp.where(v == 0, jnp.inf, room / jnp.abs(v)).min())
    step = jnp.stack(steps).min()
    return jnp.where(jnp.isfinite(step), step, 0.0)


def _curve_along(
    path: Path, field: Field, noise: Numeric = 0.0
) -> Callable[[Array], tuple[Events, Array]]:
    """Return the curve that moves the path along a random mixture of the field's directions.

    At a place in [0, 1] it gives the moved events, and P + M values: a random projection of V for
    each component of θ, and then F. V may jump where F leaves its value on the empty path, since
    payoffs are centred there. So V is multiplied by F's distance from that value, less the `noise`
    of rounding.
    """
    setup = path.setup
    events = path.events
    velocities = partial(field.velocities, setup)
    keys = jax.random.split(path.probe_key(), 3)
    options = velocities(events)
    mixture = jax.random.normal(keys[0], (len(options),))
    direction = jax.tree.map(lambda *v: jnp.tensordot(mixture, jnp.stack(v), 1), *options)
    step = _longest_step(path, direction, field.is_local(setup, path.separable))
    step = step / 4 ** jax.random.uniform(keys[1])
    probes = {group: jax.random.normal(keys[2], v.shape) for group, v in direction.items()}
    empty = setup.empty_value()

    def at(s: Array) -> tuple[Events, Array]:
        moved = displaced(events, direction, s * step)
        jet, first = first_order(path.jet, velocities, moved)
        projections = jnp.stack(
            [sum(jnp.sum(probes[n] * v[n]) for n in v) for v in velocities(moved)]
        )
        distance = jnp.where(jnp.isfinite(empty), jnp.abs(jet[0] - empty), 1.0).sum()
        projected = jnp.maximum(distance - noise, 0.0) * (
            Solver(first[:, 0])(jet[1:]) @ projections
        )
        return moved, jnp.append(projected, jet[0])

    return at


def _direction_breaks(path: Path, field: Field) -> Array:
    """For each component of θ, whether F, a density or V breaks as the events move along v."""
    setup = path.setup
    segment = _curve_along(path, field)
    laws = {x: law for x, law in setup.laws.items() if x in field.coordinates(setup)}

    def curve(s: Array) -> Array:
        moved, seen = segment(s)
        intensity = moved.sum(setup.process.mean_intensity(moved.times))
        densities = [x.total(moved, log_prob(law, x.of(moved))) for x, law in laws.items()]
        return jnp.append(seen, jnp.stack([intensity, *densities]))

    return _by_component(find_break(curve).jumps, setup.flat_theta.size)


def _by_component(jumps: Array, size: int) -> Array:
    """Reduce flags to one for each of `size` components of θ.

    Flags past the first `size` count for all.
    """
    return jumps[:size] | jumps[size:].any()


def jumps_nearby(path: Path, field: Field, spread: Array) -> Array:
    """For each component of θ, whether F or V has a large jump near this path along v.

    `spread` is the scale of F. It costs two evaluations unless there is something to bisect.
    """
    theta = path.setup.flat_theta
    noise = TOLERANCES.field_rounding * spread
    segment = _curve_along(path, field, noise)
    least = noise / jnp.append(
        jnp.where(theta == 0, 1.0, jnp.abs(theta)), jnp.ones(len(path.value))
    )
    rise = find_rise(
        lambda s: segment(_RUN_LENGTH * s)[1],
        TOLERANCES.quick_halvings,
        TOLERANCES.run_margin,
        least,
    )
    return _by_component(rise.jumps, theta.size)


def needs_watching(problem: Problem, groups: tuple[Group, ...]) -> bool:
    """Whether the traced program lets F or its slope jump, or nearly so, as these groups move."""
    effects = structure(problem).coordinates
    return any(effects[x].value.may_bend or effects[x].value.saturates for x in groups)


def _breaks_at_ties(path: Path, field: Field) -> Array:
    """Whether F or v changes when two events at the same time swap places.

    A direction that lets events overtake each other needs both to stay as they are.
    """
    setup = path.setup
    events = path.events
    slots = jnp.arange(events.times.shape[0])
    partner = jnp.where((slots | 1) < events.count, slots ^ 1, slots)
    tied = replace(events, times=events.times[jnp.minimum(slots, partner)])

    def observed(paired: Events, order: Array) -> tuple[Array, Array]:
        speeds = [v[TIMES][order] for v in field.velocities(setup, paired)]
        return setup.evaluate(paired), jnp.stack(speeds)

    before = observed(tied, slots)
    after = observed(taken(tied, partner), partner)
    changes = [
        jnp.abs(a - b).max() > TOLERANCES.field_rounding * jnp.abs(a).max()
        for a, b in zip(before, after, strict=True)
    ]
    return changes[0] | changes[1]


@pytree
class _DirectionSearch:
    """Searches one path `along` the direction, at `ties` of its events, or both."""

    #: A pytree whose `field` is the direction.
    owner: PyTree
    along: bool = static()
    ties: bool = static()

    def __call__(self, path: Path) -> Array:
        field = self.owner.field
        broken = jnp.zeros(path.setup.flat_theta.size, bool)
        broken |= _direction_breaks(path, field) if self.along else False
        return broken | _breaks_at_ties(path, field) if self.ties else broken


def broken_direction(problem: Problem, owner: PyTree, rough_field: bool) -> Bools:
    """Mark the components of θ for which a jump makes a weight along `owner.field` invalid.

    Args:
        owner: A pytree with a `field`, such as the weight's candidate.
        rough_field: Whether the field itself may jump, so that even a smooth model is searched.
    """
    setup = problem.setup
    effects = structure(problem).coordinates
    field: Field = owner.field
    moved = field.coordinates(setup)
    along = rough_field or any(
        bool(effects[group].value.sites)
        or effects[group].arrivals.may_jump
        or (group in setup.laws and not is_standard(setup.laws[group]))
        for group in moved
    )
    ties = TIMES in moved and not field.is_local(setup, setup.separable)
    if not along and not ties:
        return np.zeros(problem.dimension, bool)
    search = _DirectionSearch(owner, along, ties)
    # One batch shows most of the directions that break.
    broken = probe(problem, search, 1).any(axis=-1)
    return broken if broken.all() else broken | probe(problem, search).any(axis=-1)
