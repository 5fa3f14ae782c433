"""The workload of a queue on one path from an empty start, and the time that it takes to settle.

Work arrives in `jumps`, one for each event slot, and drains at a constant `speed`. The queues, the
insurance reserve and the monitored particles share these functions, which need ordered events.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp

from malliax._core.arrays import array_module
from malliax._core.requirements import require
from malliax._core.types import Array, Numeric, Params
from malliax.models._inputs import rounded
from malliax.paths.events import Events


def work_after(events: Events, jumps: Array, speed: Numeric) -> Array:
    """Return the work just after each event, by Lindley's recursion as a running minimum."""
    net = jnp.cumsum(jumps) - speed * events.times
    return net - jax.lax.cummin(net - jumps)


def work_before(events: Events, jumps: Array, speed: Numeric, times: Array) -> Array:
    """Return the work just before each of `times`."""
    earlier = jnp.searchsorted(jnp.where(events.mask, events.times, jnp.inf), times)
    levels = jnp.append(0.0, work_after(events, jumps, speed))
    starts = jnp.append(0.0, events.times)
    return jnp.maximum(levels[earlier] - speed * (times - starts[earlier]), 0.0)


def greatest_excess(events: Events, speed: Numeric) -> Array:
    """Return the maximum over t ≥ 0 of the sum of the marks up to t, less `speed` · t.

    This is an insurer's greatest loss. With time reversed it is also a queue's final workload.
    """
    excess = jnp.cumsum(events.marks) - speed * events.times
    return jnp.max(jnp.where(events.mask, excess, 0.0), initial=0.0)


def clearing_time(work: Array, start: Numeric, events: Events, jumps: Array) -> Array:
    """Return how long a server of speed 1 takes to empty, from `work` at the time `start`.

    The result is NaN if the server is still busy at the horizon.
    """
    later = events.mask & (events.times > start)
    ends = start + work + jnp.append(0.0, jnp.cumsum(jnp.where(later, jumps, 0.0)))
    end = jnp.min(jnp.where(later & (ends[:-1] < events.times), ends[:-1], ends[-1]))
    return jnp.where(end <= events.horizon, end - start, jnp.nan)


def settling_time(rate: float, mean: float, square: float, speed: float) -> float:
    """Return 12 relaxation times of a queue, or infinity if the queue is unstable.

    In each relaxation time, the effect of the start on a queue with light tails falls by a factor
    of about e. `mean` and `square` are the first two moments of the jumps.
    """
    slack = speed - rate * mean
    xp = array_module(slack, square)
    relaxing = 2 * rate * square / xp.where(slack > 0, slack, 1.0) ** 2 + square / (mean * speed)
    return xp.where(slack > 0, 12 * relaxing, math.inf)[()]


def check_stable(load: float, remedy: str) -> None:
    """Raise a `ValueError` that ends with `remedy` if a queue's load is 1 or more."""
    if rounded(load) >= 1:
        raise ValueError(
            f"The queue is unstable, with a load of {load:.4g}, and has no equilibrium. {remedy}."
        )


def check_settles(settling: Callable[[Params], float], params: Params) -> None:
    """Refuse `params` that make the queue unstable, or more than double its settling time.

    `settling` maps parameters to their `settling_time`, and `{}` to the system's own.
    """

    def settles() -> bool:
        time = settling(params)
        return (time > 0) & (time <= 2 * settling({}))

    require(
        params,
        settles,
        "params make the queue unstable, or too slow to reach equilibrium in this system's model. "
        "Build the system with these values instead.",
    )
