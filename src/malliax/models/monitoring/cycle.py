"""One cycle of a monitored system, read off a path of arrivals."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from malliax._types import Array, Numeric
from malliax.events import Events
from malliax.models.monitoring.regimes import Regime


class Cycle(NamedTuple):
    """The paper's six path functionals up to the first detection, and the service that follows.

    `Cycle(*value)` names the components of a model's F, or of an estimate of it.
    """

    scans: Numeric  #: K, the number of monitoring epochs
    time: Numeric  #: τ, the time to the first detection
    detected: Numeric  #: N(τ), the particles present then
    departed: Numeric  #: D(τ), the particles that left unseen
    load: Numeric  #: ∫ N(s) ds
    free_time: Numeric  #: the time without particles
    service: Numeric  #: S


def read_cycle(events: Events, epochs: Array, regime: Regime) -> Array:
    """The `Cycle` as one array; all NaN if the path or the `epochs` end before a detection."""
    ends = events.times + events.marks[:, 0]
    epochs = jnp.append(epochs, jnp.inf)
    next_scan = jnp.searchsorted(epochs, events.times)
    scan = jnp.where(events.mask & (ends > epochs[next_scan]), next_scan, len(epochs) - 1).min()
    time = epochs[scan]
    arrived = events.mask & (events.times <= time)
    detected, leaves = arrived & (ends > time), jnp.where(arrived, jnp.minimum(ends, time), 0.0)
    covered = jnp.maximum(events.times, jnp.append(0.0, jax.lax.cummax(leaves)[:-1]))
    cycle = Cycle(
        scans=scan + 1,
        time=time,
        detected=detected.sum(),
        departed=arrived.sum() - detected.sum(),
        load=jnp.where(arrived, leaves - events.times, 0.0).sum(),
        free_time=time - jnp.maximum(leaves - covered, 0.0).sum(),
        service=regime.duration(events, detected, time),
    )
    return jnp.where(time <= events.horizon, jnp.array(cycle, float), jnp.nan)
