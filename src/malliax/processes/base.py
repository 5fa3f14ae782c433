"""What every arrival process provides."""

from abc import ABC, abstractmethod
from typing import ClassVar

import jax.numpy as jnp

from malliax import _arguments
from malliax._pickling import HoldsFunctions
from malliax._types import Array, Law
from malliax.events import Events
from malliax.laws.given import as_law


class Process(HoldsFunctions, ABC):
    """Events on `[0, horizon]` with independent marks.

    A process is made from candidates that arrive at the constant rate `bound`. Most thin them: each
    is kept with probability `intensity_at / bound`.
    """

    #: Events ignore each other, so that a path's likelihood is a product over its events.
    is_poisson: ClassVar[bool] = True
    #: Every candidate is kept.
    is_homogeneous: ClassVar[bool] = False
    #: The candidates are the events on the clock of its compensator, which `times_on` inverts.
    is_clocked: ClassVar[bool] = False

    def __init__(self, horizon: Array, marks: Law | None) -> None:
        self.horizon = _arguments.positive("horizon", horizon)
        self.marks = None if marks is None else as_law("marks", marks)

    @property
    @abstractmethod
    def bound(self) -> Array:
        """The rate of candidates: no intensity exceeds it, or if clocked, no average of one."""

    @property
    def is_valid(self) -> Array:
        """Whether traced arguments, which the constructor could not check, are in range."""
        return (self.horizon > 0) & (self.bound >= 0)

    @property
    def settings(self) -> list[Array]:
        """The numbers that the law of the times depends on, besides `mean_intensity`."""
        return [self.horizon]

    @abstractmethod
    def mean_intensity(self, times: Array) -> Array:
        """The expected intensity at each of `times`."""

    def intensity_at(self, times: Array, key: Array) -> Array:
        """The intensity along one path, at the candidates' times."""
        return self.mean_intensity(times)

    def times_on(self, clock: Array, mask: Array) -> tuple[Array, Array]:
        """When the compensator reaches each tick; and its end, if the ticks ran out before it."""
        raise NotImplementedError

    def expected_events(self) -> float:
        """For a clocked process, which raises a `ValueError` if they could be too many."""
        raise NotImplementedError

    def log_density(self, events: Events) -> Array:
        """The log-likelihood of the event times, plus the integral of `mean_intensity`."""
        return events.sum(jnp.log(self.mean_intensity(events.times)))
