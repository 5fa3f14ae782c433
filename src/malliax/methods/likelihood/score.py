"""The share of a derivative that comes from the law of the path."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp

from malliax._types import Array
from malliax.events import close_gaps
from malliax.paths.path import Path
from malliax.paths.setup import Theta, value_and_derivative
from malliax.paths.stencil import Stencil, plain_stencil


def _score_of(path: Path, log_likelihood: Callable[[Theta], Array]) -> Array:
    setup = path.setup
    score = value_and_derivative(log_likelihood, setup.theta, setup.reverse)[1]
    # A reparametrised mark has a score of 0, which rounding would turn into a one-sided error.
    size = jnp.where(setup.flat_theta == 0, 1.0, jnp.abs(setup.flat_theta))
    is_rounding = jnp.abs(score) * size < 1e-12 * (path.count + 1)
    return score - jax.lax.stop_gradient(jnp.where(is_rounding, score, 0.0))


def _of_draws(path: Path, name: str, theta: Theta, x: Array) -> Array:
    setup = path.setup
    return setup.draw_log_likelihood(name, theta, x) if name in setup.laws else jnp.zeros(())


def score(path: Path) -> Array:
    """∂θ of the path's log-likelihood, with shape (P,)."""
    setup, events = path.setup, path.events
    # A randomly shifted grid integrates any intensity without bias, jumps and all.
    points = 1 if setup.process.is_homogeneous else events.times.shape[0]
    grid = (jnp.arange(points) + jax.random.uniform(path.draw.key_for("grid"))) / points

    def log_likelihood(theta: Theta) -> Array:
        total = setup.arrival_log_likelihood(theta, events) - setup.event_rate(theta, grid).mean()
        total += events.sum(_of_draws(path, "marks", theta, events.marks))
        return total + _of_draws(path, "latent", theta, events.latent)

    return _score_of(path, log_likelihood)


def add_one_point_stencil(path: Path, fraction: Array, density: Array) -> Stencil:
    """∫ E[h(path + an event) − h(path)] ∂θ(its intensity), for a Poisson process.

    The new event lies at `fraction` of the horizon, which was drawn with the given `density`.
    Nothing is divided by the intensity, so at a rate of 0 this is the one-sided derivative.
    """
    setup, events, mark = path.setup, path.events, path.new_event()[1]
    rate, growth = value_and_derivative(
        lambda x: setup.event_rate(x, fraction), setup.theta, setup.reverse
    )
    change = (
        growth + rate * _score_of(path, lambda x: _of_draws(path, "marks", x, mark))
    ) / density
    value = partial(setup.evaluate, setup.params)
    extended = path.with_event(value, path.value, events.horizon * fraction, mark)[0]
    return plain_stencil(
        setup.flat_theta.size,
        path.value.size,
        centre=_score_of(path, lambda x: _of_draws(path, "latent", x, events.latent)) - change,
        weights=change[None],
        points=extended[None],
    )


def remove_one_point_stencil(path: Path, preference: Array) -> Stencil:
    """Σ over the events of (h(path) − h(path without it)) ∂θ log(its intensity).

    By Mecke's formula this has the mean of an added point. One event stands for all, and is chosen
    in proportion to its slot's `preference`.
    """
    setup, events = path.setup, path.events
    chances = jnp.cumsum(jnp.where(events.mask, preference, 0.0))
    slot = jnp.sum(chances < chances[-1] * jax.random.uniform(path.draw.key_for("new event")))
    fraction, mark = events.times[slot] / events.horizon, events.marks[slot]

    def log_intensity(theta: Theta) -> Array:
        return jnp.log(setup.event_rate(theta, fraction)) + _of_draws(path, "marks", theta, mark)

    change = _score_of(path, log_intensity) * chances[-1] / preference[slot]
    change = jnp.where(path.count > 0, change, 0.0)
    rest = replace(events, mask=events.mask & (jnp.arange(len(chances)) != slot))
    return plain_stencil(
        setup.flat_theta.size,
        path.value.size,
        centre=_score_of(path, lambda x: _of_draws(path, "latent", x, events.latent)) + change,
        weights=-change[None],
        points=setup.evaluate(setup.params, close_gaps(rest) if path.draw.ordered else rest)[None],
    )
