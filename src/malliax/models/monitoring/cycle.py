"""One cycle of a monitored system, read off a path of arrivals."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from malliax._types import Array, Numeric
from malliax.events import Events
from malliax.models.monitoring.regimes import Regime


class Cycle(NamedTuple):
    """One cycle of `MonitoredParticles`: up to the first detection, and the service that follows.

    `Cycle(*value)` names the components of that system's F, or of an estimate of it.

    Attributes:
        scans: The number of scans.
        time: The time of the first detection.
        detected: The number of particles that are found then.
        departed: The number that left unseen.
        load: The integral over time of the number present.
        free_time: The time for which no particle was present.
        service: The length of the service.

    Example:
        >>> system = mx.models.MonitoredParticles(1.0, dist.Exponential(1.0), period=1.0)
        >>> print(f"{system.means.scans:.3f}")
        2.134
    """

    scans: Numeric
    time: Numeric
    detected: Numeric
    departed: Numeric
    load: Numeric
    free_time: Numeric
    service: Numeric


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
