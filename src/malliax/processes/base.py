"""What every arrival process provides.

A process turns a draw's candidates into events, and gives the likelihood of their times. What a
parameter does to the process is read from that likelihood, so nothing has to be declared.
`docs/architecture.md` has the recipe for a new one.
"""

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import ClassVar

import jax.numpy as jnp
import numpy as np

from malliax import _arguments
from malliax._pickling import HoldsFunctions
from malliax._types import Array, Floats, Numeric
from malliax.events import Events, close_gaps
from malliax.laws.given import as_law
from malliax.processes.draw import Draw, Purpose

#: The times at which an intensity is checked, as fractions of the horizon. A power of two, plus
#: one, puts points on the halves and quarters where steps often lie.
GRID = np.linspace(0.0, 1.0, 4097)
# An intensity that equals its bound may exceed it by rounding.
_ROUNDING = 1 + 1e-12


class Process(HoldsFunctions, ABC):
    """Events on `[0, horizon]` with independent marks.

    A subclass defines `bound`, `mean_intensity` and `log_density`. By default it is simulated by
    thinning: candidates arrive at the rate `bound`, and each is kept with the probability
    `intensity_at / bound`. One that is simulated in another way overrides `events_from`.
    """

    #: Whether a path's likelihood is a product over its events. Only `PoissonProcess` claims it.
    has_independent_events: ClassVar[bool] = False
    #: The chance that a path needs more candidates than `bound` gives it.
    truncation_probability: ClassVar[float] = 0.0

    def __init__(self, horizon: Numeric, marks: object) -> None:
        self.horizon = _arguments.positive("horizon", horizon)
        self.marks = None if marks is None else as_law("marks", marks)

    @property
    @abstractmethod
    def bound(self) -> Numeric:
        """The rate of candidates. Under thinning, no intensity may exceed it."""

    @abstractmethod
    def mean_intensity(self, times: Array) -> Array:
        """The deterministic part of the intensity at each of `times`: usually its mean."""

    @abstractmethod
    def log_density(self, events: Events) -> Array:
        """The log-likelihood of the event times, plus the integral of `mean_intensity`.

        Any hidden state, such as a random rate, must be averaged out.
        """

    def intensity_at(self, times: Array, key: Array) -> Array:
        """The intensity along one path at the candidates' times, which are in order."""
        return self.mean_intensity(times)

    @property
    def is_valid(self) -> Numeric:
        """Whether traced arguments, which the constructor could not check, are in range."""
        return (self.horizon > 0) & (self.bound >= 0)

    @property
    def constant_rate(self) -> Numeric | None:
        """The rate, if the count is Poisson and the times are uniform given the count."""
        return None

    def expected_events(self) -> float:
        """The mean count of a path. Raises a `ValueError` if paths cannot be simulated."""
        times = float(self.horizon) * GRID
        intensities = np.asarray(self.mean_intensity(times))
        self.check_intensities(times, intensities)
        return float(intensities.mean() * times[-1])

    def check_intensities(self, times: Floats, intensities: Floats) -> None:
        """Raise a `ValueError` if one of these intensities lies outside [0, `bound`]."""
        bound = float(self.bound)
        above = (
            f"That exceeds bound={bound:g}, so events would be lost at a sampled time there: pass "
            "a larger bound"
        )
        for wrong, remedy in (
            (
                ~(np.isfinite(intensities) & (intensities >= 0)),
                "It must be finite and not negative",
            ),
            (intensities > bound * _ROUNDING, above),
        ):
            if wrong.any():
                at = np.argmax(wrong)
                raise ValueError(
                    f"intensity is {intensities[at]:g} at t = {times[at]:g}. {remedy}."
                )

    def events_from(self, candidates: Events, draw: Draw) -> tuple[Events, Array | None]:
        """The path that the candidates give, and whether it broke `bound` (None if it cannot)."""
        intensity = self.intensity_at(candidates.times, draw.key(Purpose.INTENSITY))
        within = (intensity >= 0) & (intensity <= self.bound * _ROUNDING)
        level = draw.thinning_levels()
        kept = candidates.mask & (level >= 0) & (level * draw.mean < intensity * self.horizon)
        events = replace(candidates, mask=kept)
        return close_gaps(events) if draw.ordered else events, jnp.any(candidates.mask & ~within)

    def count(self, events: Events, draw: Draw) -> Array:
        """`events.count`, which a process that keeps every candidate can read off the draw."""
        return events.count

    def thinning_ceiling(self, fractions: Floats) -> Floats | None:
        """The highest level at which a candidate may be kept, at these fractions of the horizon.

        None if the process does not thin its candidates.
        """
        return np.ones(len(fractions))

    def log_likelihood(self, events: Events, offset: Array) -> Array:
        """An unbiased estimate of the times' log-likelihood, given a uniform number `offset`.

        The intensity is integrated on a grid that is shifted by the offset, which is unbiased
        even where it jumps.
        """
        points = len(events.times) if self.constant_rate is None else 1
        grid = self.horizon * (jnp.arange(points) + offset) / points
        return self.log_density(events) - self.horizon * self.mean_intensity(grid).mean()

    def likelihood_terms(self, events: Events) -> list[Numeric]:
        """What `log_likelihood` is made of. A parameter acts on the times through these alone."""
        return [self.horizon, self.mean_intensity(events.times), self.log_density(events)]

    def papangelou_intensity(self, events: Events, extended: Events, time: Array) -> Array:
        """The rate of an event at `time` given all the others. `extended` has that event too."""
        return jnp.exp(self.log_density(extended) - self.log_density(events))

    # The members below describe a process to its users. The library itself asks none of them.

    is_poisson: ClassVar[bool] = False
    is_homogeneous: ClassVar[bool] = False
    is_clocked: ClassVar[bool] = False

    @property
    def settings(self) -> list[Numeric]:
        """The numbers that the law of the times depends on, besides `mean_intensity`."""
        return [self.horizon]

    def times_on(self, clock: Array, mask: Array) -> tuple[Array, Array]:
        """The inverse of the compensator, for a process that is simulated by a time change."""
        raise NotImplementedError


class PoissonProcess(Process):
    """A process whose events ignore each other, so that `mean_intensity` says all about it."""

    has_independent_events = is_poisson = True

    def log_density(self, events: Events) -> Array:
        return events.sum(jnp.log(self.mean_intensity(events.times)))

    def thinning_ceiling(self, fractions: Floats) -> Floats | None:
        return np.asarray(self.mean_intensity(float(self.horizon) * fractions) / self.bound)

    def likelihood_terms(self, events: Events) -> list[Numeric]:
        # The log density adds nothing to the intensity, and is not finite where that is 0.
        return [self.horizon, self.mean_intensity(events.times)]

    def papangelou_intensity(self, events: Events, extended: Events, time: Array) -> Array:
        return self.mean_intensity(time)
