"""The errors of a simulation, as codes that a compiled program can return.

A compiled program cannot raise, so each path carries a `Fault` code, and `refuse` turns the worst
code of a batch into an exception on the host.
"""

import enum
import functools

import jax.numpy as jnp
import numpy as np

from malliax._core.types import Array, Numeric
from malliax.paths.processes.draw import MOST_SLOTS, OutOfRoom


class Fault(enum.IntEnum):
    """What went wrong on a path. 0 means nothing, and the flag True counts as `INTENSITY`.

    Of several faults, the one with the highest code is reported.
    """

    INTENSITY = 1
    NO_ROOM = 2
    RATE = 3
    BOUND = 4
    RATES = 5
    #: `NO_ROOM` for a path that is not stored, which more slots would not mend.
    TOO_LONG = 6
    GAP = 7

    def where(self, happened: Numeric) -> Array:
        """Return this code where `happened` is true, and 0 elsewhere."""
        return jnp.where(happened, np.int8(self), np.int8(0))


HAZARD_WITH_A_POLE = (
    "A hazard rate with a pole, as a Weibull or Gamma law with a shape below 1 has, has no bound. "
    "Use Renewal(gaps, horizon) for events with such waiting times, or round the pole off, as in "
    "(age + c) ** -p."
)
_TOO_LONG = (
    f"A path has more than the limit of {MOST_SLOTS:,} events, counting those that a bound thins "
    "out, so the process may explode. Shorten the horizon, or lower the rates."
)
_MESSAGES = {
    Fault.INTENSITY: (
        "The intensity is negative, not finite or above its bound at a sampled time. Keep it "
        "within [0, bound] on the whole horizon, or pass a larger bound=."
    ),
    Fault.NO_ROOM: _TOO_LONG,
    Fault.TOO_LONG: _TOO_LONG,
    Fault.GAP: "gaps drew a value that is negative or NaN. Give it a law on [0, ∞).",
    Fault.RATE: "rate drew a value that is negative or not finite. Give it a law on [0, ∞).",
    Fault.BOUND: (
        "bound(state, time) is not finite, or the total rate rises above it before the next "
        "event, so events would be lost. Return a larger finite bound. " + HAZARD_WITH_A_POLE
    ),
    Fault.RATES: (
        "rates(state, time) is negative or not finite in a state that a path reaches. Each rate "
        "must fall to 0 before its jump would take the state out of its range. A count that "
        "starts off a whole number, as 0.29 * 100 does, never lands on 0: round it. That must also "
        "hold as a differentiated parameter moves, so wrap a whole number in params, such as a "
        "capacity or an initial count, as Fixed(value), or leave it out of wrt."
    ),
}


def worst(*faults: Array | None) -> Array | None:
    """Return the highest of these codes. None stands for a fault that cannot happen."""
    possible = [x for x in faults if x is not None]
    return functools.reduce(jnp.maximum, possible) if possible else None


def refuse(faults: Array | int) -> None:
    """Raise a `ValueError` for the worst fault: an `OutOfRoom` if more slots might mend it."""
    if code := int(np.max(np.asarray(faults))):
        raise (OutOfRoom if code == Fault.NO_ROOM else ValueError)(_MESSAGES[Fault(code)])
