"""The share of a derivative that comes from the law of the path."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from malliax._types import Array
from malliax.calculus.path import Path
from malliax.calculus.setup import Theta, value_and_derivative
from malliax.calculus.stencil import Stencil, plain_stencil
from malliax.events import single_event
from malliax.model import process_at


def _score_of(path: Path, log_likelihood: Callable[[Theta], Array]) -> Array:
    setup = path.setup
    score = value_and_derivative(log_likelihood, setup.theta, setup.wrt)[1]
    # A reparametrised mark has a score of 0, which rounding would turn into a one-sided error.
    size = jnp.where(setup.flat_theta == 0, 1.0, jnp.abs(setup.flat_theta))
    return jnp.where(jnp.abs(score) * size < 1e-12 * (path.count + 1), 0.0, score)


def score(path: Path) -> Array:
    """∂θ of the path's log-likelihood, with shape (P,)."""
    setup, events = path.setup, path.events
    # A randomly shifted grid integrates any intensity without bias, jumps and all.
    points = 1 if setup.process.is_homogeneous else events.times.shape[0]
    grid = (jnp.arange(points) + jax.random.uniform(path.draw.key_for("grid"))) / points

    def log_likelihood(theta: Theta) -> Array:
        process = process_at(setup.model, {**setup.params, **theta})
        expected_count = process.horizon * process.mean_intensity(process.horizon * grid).mean()
        total = setup.event_log_likelihood(theta, events) - expected_count
        return total + setup.latent_log_likelihood(theta, events)

    return _score_of(path, log_likelihood)


def add_one_point_stencil(path: Path, fraction: Array, density: Array) -> Stencil:
    """∫ E[h(path + an event) − h(path)] ∂θ(its intensity), for a Poisson process.

    The new event lies at `fraction` of the horizon, which was drawn with the given `density`.
    """
    setup, events = path.setup, path.events
    time, mark = events.horizon * fraction, path.new_event()[1]
    alone = single_event(events, time, mark)
    intensity = setup.process.mean_intensity(time)
    relative = _score_of(path, lambda theta: setup.event_log_likelihood(theta, alone))
    change = jnp.where(intensity > 0, events.horizon * intensity / density * relative, 0.0)
    extended, _, known = path.with_event(time, mark, path.value)
    return plain_stencil(
        setup.flat_theta.size,
        path.value.size,
        centre=_score_of(path, lambda theta: setup.latent_log_likelihood(theta, events)) - change,
        weights=change[None],
        points=(known + setup.evaluate(setup.params, extended))[None],
    )
