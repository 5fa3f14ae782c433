"""A path as the intervals between its events, on each of which the past is fixed.

Slot i stands for the interval that ends with event i. The first slot of padding stands for the one
that ends at the horizon, and later slots for empty ones.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from malliax._types import Array
from malliax.events import Events, select

# Multiples of it spread most evenly over the unit interval.
_GOLDEN = (np.sqrt(5) - 1) / 2


class Intervals(NamedTuple):
    """For K kinds of event."""

    #: A few numbers that sum up the past at the start of each interval.
    states: Array  # (width, D)
    #: The integral of each kind's intensity over it, or an unbiased estimate of that.
    compensators: Array  # (width, K)


def bounds_of(events: Events) -> tuple[Array, Array]:
    """Where each interval starts and ends."""
    ends = jnp.where(events.mask, events.times, events.horizon)
    return jnp.append(0.0, ends[:-1]), ends


def integrals(intensities: Callable[[Array], Array], events: Events, offset: Array) -> Array:
    """An unbiased estimate of the integral over each interval, from a uniform number `offset`.

    `intensities` takes a time in each. Antithetic pairs make it exact for a linear function.
    """
    starts, ends = bounds_of(events)
    lengths = ends - starts
    places = lengths * ((offset + _GOLDEN * np.arange(len(ends))) % 1)
    return lengths[:, None] * (intensities(starts + places) + intensities(ends - places)) / 2


def running_totals(events: Events) -> jax.Array:
    """The count of kind 0 before each slot, and the sum of their marks' first components."""
    marks = events.marks.reshape(len(events.mask), -1)[:, 0]
    rows = select(events.mask & (events.kinds == 0), jnp.stack([1.0 + 0 * marks, marks], 1), 0.0)
    return jnp.cumsum(jnp.pad(rows[:-1], ((1, 0), (0, 0))), axis=0)
