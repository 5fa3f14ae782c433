"""Work that arrives in jumps and drains at a constant speed, on one path from an empty start."""

import jax
import jax.numpy as jnp

from malliax._types import Array
from malliax.events import Events


def work_after(events: Events, jumps: Array, speed: Array) -> Array:
    """The work just after each event: Lindley's recursion, as a running minimum."""
    net = jnp.cumsum(jumps) - speed * events.times
    return net - jax.lax.cummin(net - jumps)


def work_before(events: Events, jumps: Array, speed: Array, times: Array) -> Array:
    """The work just before each of `times`."""
    earlier = jnp.searchsorted(jnp.where(events.mask, events.times, jnp.inf), times)
    levels, starts = (
        jnp.append(0.0, work_after(events, jumps, speed)),
        jnp.append(0.0, events.times),
    )
    return jnp.maximum(levels[earlier] - speed * (times - starts[earlier]), 0.0)


def clearing_time(work: Array, start: Array, events: Events, jumps: Array) -> Array:
    """How long a unit server takes to empty, from `work` at the time `start`; NaN if unfinished."""
    later = events.mask & (events.times > start)
    ends = start + work + jnp.append(0.0, jnp.cumsum(jnp.where(later, jumps, 0.0)))
    end = jnp.min(jnp.where(later & (ends[:-1] < events.times), ends[:-1], ends[-1]))
    return jnp.where(end <= events.horizon, end - start, jnp.nan)


def relaxation_time(rate: float, mean: float, second_moment: float, speed: float) -> float:
    """About the time in which a stable, light-tailed queue forgets its start by a factor e."""
    return 2 * rate * second_moment / (speed - rate * mean) ** 2 + second_moment / (mean * speed)
