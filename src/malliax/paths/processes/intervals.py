"""A path as the intervals between its events, on each of which the past is fixed.

Slot i stands for the interval that ends with event i. The first slot of padding stands for the one
that ends at the horizon, and later slots for empty ones.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from malliax._core.types import Array, Numeric
from malliax.paths.events import Events

# Multiples of it spread most evenly over the unit interval.
_GOLDEN = (np.sqrt(5) - 1) / 2


class Intervals(NamedTuple):
    """Lists of arrays with an entry for each slot. XLA would not fuse through a stack of them."""

    #: A few numbers that sum up the past at the start of each interval.
    states: list[Array]
    #: The integral of each kind's intensity over it, or an unbiased estimate of that.
    compensators: list[Array]


def bounds_of(events: Events) -> tuple[Array, Array]:
    """Where each interval starts and ends."""
    ends = jnp.where(events.mask, events.times, events.horizon)
    return jnp.append(0.0, ends[:-1]), ends


def integrals(
    intensities: Callable[[Array], list[Array]], events: Events, offset: Numeric
) -> list[Array]:
    """An unbiased estimate of the integral over each interval, from a uniform number `offset`.

    `intensities` takes a time in each. Antithetic pairs make it exact for a linear function.
    """
    return antithetic_integrals(intensities, *bounds_of(events), offset)


def antithetic_integrals(
    intensities: Callable[[Array], list[Array]], starts: Array, ends: Array, offset: Numeric
) -> list[Array]:
    """The same between any `starts` and `ends`."""
    lengths = ends - starts
    places = lengths * ((offset + _GOLDEN * np.arange(len(ends))) % 1)
    pairs = zip(intensities(starts + places), intensities(ends - places), strict=True)
    return [lengths * (x + y) / 2 for x, y in pairs]


def running_totals(events: Events) -> list[Array]:
    """The count of kind 0 before each slot, and the sum of their marks' first components."""
    marks = events.marks.reshape(len(events.mask), -1)[:, 0]
    own = events.mask & (events.kinds == 0)
    return [jnp.cumsum(jnp.append(0.0, jnp.where(own, x, 0.0)[:-1])) for x in (1.0, marks)]
