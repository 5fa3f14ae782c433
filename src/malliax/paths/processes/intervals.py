"""A path as the intervals between its events, with the compensator of each.

A count minus its compensator is a martingale, from which control variates and state-dependent
proposals are built. Slot i stands for the interval that ends with event i. The first slot of
padding stands for the interval that ends at the horizon, and later slots for empty intervals.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from malliax._core.types import Array, Numeric
from malliax.paths.events import Events

#: Multiples of the golden ratio, modulo 1, spread most evenly over the unit interval.
_GOLDEN = (np.sqrt(5) - 1) / 2


class Intervals(NamedTuple):
    """The state and the compensators on each interval, as lists of arrays of shape (width,).

    They are lists because XLA would not fuse operations through a stack.
    """

    #: A few numbers that sum up the past at the start of each interval.
    states: list[Array]
    #: The integral of each kind's intensity over each interval, or an unbiased estimate of it.
    compensators: list[Array]


def bounds_of(events: Events) -> tuple[Array, Array]:
    """Return the start and the end of each interval, for events that are in order."""
    ends = jnp.where(events.mask, events.times, events.horizon)
    return jnp.append(0.0, ends[:-1]), ends


def integrals(
    intensities: Callable[[Array], list[Array]], events: Events, offset: Numeric
) -> list[Array]:
    """Return `antithetic_integrals` over the intervals between these events."""
    return antithetic_integrals(intensities, *bounds_of(events), offset)


def antithetic_integrals(
    intensities: Callable[[Array], list[Array]], starts: Array, ends: Array, offset: Numeric
) -> list[Array]:
    """Return an unbiased estimate of each intensity's integral from each of `starts` to its end.

    `intensities` takes one time in each interval. It is read at a uniform point, which comes from
    the uniform number `offset`, and at that point's mirror image, so the estimate is exact for a
    linear function.
    """
    lengths = ends - starts
    places = lengths * ((offset + _GOLDEN * np.arange(len(ends))) % 1)
    pairs = zip(intensities(starts + places), intensities(ends - places), strict=True)
    return [lengths * (x + y) / 2 for x, y in pairs]


def running_totals(events: Events) -> list[Array]:
    """Return the default state before each slot, from the events of kind 0.

    It consists of their count, and the sum of their marks' first components.
    """
    marks = events.marks.reshape(len(events.mask), -1)[:, 0]
    own = events.mask & (events.kinds == 0)
    return [jnp.cumsum(jnp.append(0.0, jnp.where(own, x, 0.0)[:-1])) for x in (1.0, marks)]
