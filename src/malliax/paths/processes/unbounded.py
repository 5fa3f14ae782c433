"""The base of the processes whose intensity has no bound that is known beforehand.

They are simulated by a random time change: the candidates are a unit Poisson process on the clock
of the compensator, which `Draw.gaps` continues into the padding. So `bound` only sets the number of
slots, and comes from a trial. A path that still runs out of slots reports `Fault.NO_ROOM`, and is
simulated again from the same random numbers in a wider draw.
"""

from abc import abstractmethod
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from malliax._core.arguments import is_traced
from malliax._core.precision import in_float64
from malliax._core.types import Array, Floats, Numeric
from malliax.paths.processes.base import Process
from malliax.paths.processes.draw import MOST_SLOTS, Draw
from malliax.paths.processes.faults import Fault, refuse


class RoomTuning(NamedTuple):
    #: The room is rounded up to one of this many sizes in each doubling, so that every program
    #: finds the same one, whatever its rounding errors.
    sizes: int = 16
    #: An importance sampler may propose very long paths of no consequence. Paths of a smaller
    #: weight than this are not continued, and their total probability is below it.
    least_weight: float = 1e-14


TUNING = RoomTuning()


class TrialRun(NamedTuple):
    """The outcome of a trial: statistics of a few paths with fixed random numbers."""

    #: The mean count of each kind.
    events: Array
    #: The slots that nearly every path fits in.
    room: Array
    #: The worst `Fault` code among the paths.
    fault: Array
    #: The highest rate of each kind.
    rates: Array = np.zeros(0)
    #: Whether the rates have a narrow peak in time. On the grid alone it is only a suspicion.
    has_peak: Array = np.array(False)


class UnboundedProcess(Process):
    """A process whose `bound` comes from a trial.

    A subclass defines `trial`, `mean_intensity` and `log_density`, and an `events_from` that makes
    the events from `Draw.gaps` and reports `lacks_room`.
    """

    truncation_probability = TUNING.least_weight
    is_clocked = needs_trial = rates_can_vanish = makes_own_times = True
    _trial: TrialRun | None = None

    @abstractmethod
    def trial(self, most_steps: Numeric = MOST_SLOTS) -> TrialRun: ...

    def sizing_trial(self) -> TrialRun:
        """Run the part of the trial that `bound` needs, without any search for faults."""
        return self.trial()

    @property
    @in_float64
    def bound(self) -> Numeric:
        room = (self._trial or self.sizing_trial()).room
        xp, room = (jnp, jax.lax.stop_gradient(room)) if is_traced(room) else (np, np.asarray(room))
        return 2 ** (xp.ceil(TUNING.sizes * xp.log2(room)) / TUNING.sizes) / self.horizon

    @property
    def is_valid(self) -> Numeric:
        return self.horizon > 0

    @in_float64
    def expected_events(self) -> float:
        trial = self._trial or self.trial()
        refuse(np.maximum(trial.fault, Fault.NO_ROOM * (float(trial.room) > MOST_SLOTS)))
        return float(np.sum(trial.events))

    def mean_counts(self) -> Floats:
        return np.asarray((self._trial or self.trial()).events)

    def thinning_ceiling(self, fractions: Floats) -> None:
        return None


def lacks_room(unfinished: Array, draw: Draw) -> Array:
    """Return `Fault.NO_ROOM` for an `unfinished` path, which used up its slots before the horizon.

    A path whose importance weight is negligible is let off.
    """
    return Fault.NO_ROOM.where(unfinished & (draw.weighted(1.0) > TUNING.least_weight))
