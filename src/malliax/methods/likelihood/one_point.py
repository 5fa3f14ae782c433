"""Samples of the law's share that add a point to the path, or remove one.

For a Poisson process with the intensity measure Λ_θ on time × marks, the perturbation formula is

    ∂θ E[h] = ∫ E[h(path + an event at x) − h(path)] ∂θΛ(dx).

By Mecke's formula it equals E Σ_i (h(path) − h(path − event i)) ∂θ log Λ(x_i). A latent variable
adds its score in both.
"""

import jax.numpy as jnp

from malliax._types import Array, Numeric
from malliax.coordinates import MARKS
from malliax.paths.path import Path
from malliax.paths.setup import Theta, value_and_derivative
from malliax.paths.stencil import Stencil


def _mark_log_likelihood(path: Path, theta: Theta, mark: Array, kind: Numeric) -> Array:
    if MARKS not in path.setup.laws:
        return jnp.zeros(())
    return path.setup.draw_log_likelihood(MARKS, theta, mark, kind)


def whole_path_score(path: Path) -> Array:
    """The score of the draws that belong to the whole path, such as a latent variable."""
    setup, groups = path.setup, [group for group in path.setup.laws if not group.per_event]

    def log_likelihood(theta: Theta) -> Array:
        each = (setup.draw_log_likelihood(x, theta, x.of(path.events)) for x in groups)
        return sum(each, jnp.zeros(()))

    return path.score_of(log_likelihood)


def _one_point_stencil(path: Path, weight: Array, other_value: Array) -> Stencil:
    """`weight` · (h(`other_value`) − h(F)), plus h(F) times the score of the whole path's draws."""
    centre = whole_path_score(path) - weight
    return Stencil.of(
        len(weight), path.value.size, centre=centre, weights=weight[None], points=other_value[None]
    )


def add_one_point_stencil(path: Path, fraction: Array, density: Array) -> Stencil:
    """For a new event at `fraction` of the horizon, which was drawn with the given `density`.

    Nothing is divided by the intensity, so at a rate of 0 this is the one-sided derivative.
    """
    setup, mark, kind = path.setup, path.new_event()[1], path.new_kind()
    fraction, crowding = setup.process.spread_times(fraction, kind)
    density = density * crowding
    rate, growth = value_and_derivative(
        lambda x: setup.event_rates(x, fraction)[kind], setup.theta, setup.reverse
    )
    change = growth + rate * path.score_of(lambda x: _mark_log_likelihood(path, x, mark, kind))
    time = jnp.asarray(path.events.horizon * fraction)
    extended = path.with_event(setup.evaluate, path.value, time, mark)[0]
    return _one_point_stencil(path, setup.process.kind_count * change / density, extended)


def remove_one_point_stencil(path: Path, preference: Array) -> Stencil:
    """One event stands for the sum, and is chosen in proportion to its slot's `preference`."""
    setup, events = path.setup, path.events
    cumulative = jnp.cumsum(jnp.where(events.mask, preference, 0.0))
    slot = jnp.sum(cumulative < cumulative[-1] * path.new_event()[0])
    fraction, mark = events.times[slot] / events.horizon, events.marks[slot]
    kind = jnp.asarray(events.kinds)[slot]

    def log_intensity(theta: Theta) -> Array:
        rate = setup.event_rates(theta, fraction)[kind]
        return jnp.log(rate) + _mark_log_likelihood(path, theta, mark, kind)

    change = path.score_of(log_intensity) * cumulative[-1] / preference[slot]
    change = jnp.where(path.count > 0, change, 0.0)
    return _one_point_stencil(path, -change, setup.evaluate(path.without_event(slot)))
