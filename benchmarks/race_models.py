"""The nine models of the race, as plain functionals that a user would write."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

import malliax as mx

EXPONENTIAL = dist.Exponential(1.0)


class Entrant(NamedTuple):
    """The derivative of P(F > `level`) in the parameter "theta"."""

    model: mx.Model
    theta: float
    level: Any
    paths: int = 1_000_000


def saturation(params: Any, events: mx.Events) -> Any:
    return events.sum(events.marks * jnp.exp(-params["theta"] * (events.horizon - events.times)))


def log_return(params: Any, events: mx.Events) -> Any:
    return -(params["theta"] ** 2) / 2 + params["theta"] * events.latent + events.sum(events.marks)


def worst_deficit(params: Any, events: mx.Events) -> Any:
    deficits = jnp.cumsum(events.marks) - params["theta"] * events.times
    return jnp.max(jnp.where(events.mask, deficits, 0.0))


def backlog(params: Any, events: mx.Events) -> Any:
    def step(state: Any, slot: Any) -> Any:
        (work, last), (time, size, is_event) = state, slot
        after = jnp.maximum(work - params["theta"] * (time - last), 0.0) + size
        return (jnp.where(is_event, after, work), jnp.where(is_event, time, last)), None

    (work, last), _ = jax.lax.scan(step, (0.0, 0.0), (events.times, events.marks, events.mask))
    return jnp.maximum(work - params["theta"] * (events.horizon - last), 0.0)


def registered(params: Any, events: mx.Events) -> Any:
    def step(state: Any, slot: Any) -> Any:
        (ready, count), (time, is_event) = state, slot
        seen = is_event & (time >= ready)
        return (jnp.where(seen, time + params["theta"], ready), count + seen), None

    return jax.lax.scan(step, (0.0, 0.0), (events.times, events.mask))[0][1]


def total(params: Any, events: mx.Events) -> Any:
    return events.sum(events.marks)


def _losses(params: Any) -> mx.Poisson:
    return mx.Poisson(20.0, 1.0, dist.LogNormal(0.0, params["theta"]))


_JUMPS = mx.Poisson(2.0, 1.0, dist.Normal(-0.1, 0.15))
ENTRANTS = {
    "Shot noise": Entrant(mx.Model(mx.Poisson(1.0, 100.0, EXPONENTIAL), saturation), 0.5, 2.0),
    "Jump diffusion": Entrant(
        mx.Model(_JUMPS, log_return, latent=dist.Normal(0.0, 1.0)), 0.25, -0.3
    ),
    "Ruin": Entrant(mx.Model(mx.Poisson(1.0, 30.0, EXPONENTIAL), worst_deficit), 1.3, 4.0),
    "Backlog": Entrant(mx.Model(mx.Poisson(1.0, 30.0, EXPONENTIAL), backlog), 1.3, 3.0),
    "Dead time": Entrant(mx.Model(mx.Poisson(1.0, 20.0), registered), 0.5, 13.0),
    "Lognormal losses": Entrant(mx.Model(_losses, total), 1.0, 50.0),
    "Ruin curve": Entrant(
        mx.Model(mx.Poisson(1.0, 30.0, EXPONENTIAL), worst_deficit),
        1.3,
        np.arange(1, 11, 0.5),
        250_000,
    ),
    "Equal jobs": Entrant(mx.Model(mx.Poisson(1.0, 30.0), backlog), 1.3, 1.7),
    "Long backlog": Entrant(
        mx.Model(mx.Poisson(1.0, 500.0, EXPONENTIAL), backlog), 1.3, 3.0, 250_000
    ),
}
