"""What every arrival process provides.

A process turns a draw's candidates into events, and gives the likelihood of their times. What a
parameter does to the process is read from that likelihood, so nothing has to be declared.
`docs/architecture.md` has the recipe for a new one.
"""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, Self, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from malliax._core import arguments
from malliax._core.pickling import HoldsFunctions
from malliax._core.types import Array, Floats, Law, Numeric, PyTree
from malliax.laws.given import GivenLaw, as_law, makes_laws
from malliax.paths.coordinates import MARKS, TIMES, Group
from malliax.paths.events import Events, close_gaps
from malliax.paths.processes.draw import MOST_SLOTS, Draw, Purpose
from malliax.paths.processes.intervals import Intervals, integrals, running_totals
from malliax.paths.processes.marks import TimedMarks

#: A law, a function from an event's time to a law, or None for marks of 1.
GivenMarks: TypeAlias = GivenLaw | Callable[[Array], GivenLaw] | None

#: The times at which an intensity is checked, as fractions of the horizon. A power of two, plus
#: one, puts points on the halves and quarters where steps often lie.
GRID = np.linspace(0.0, 1.0, 4097)
#: An intensity that equals its bound may exceed it by rounding.
ROUNDING = 1 + 1e-12


class Origin(NamedTuple):
    """A process at the parameters of a run, and its candidates: what other paths are coupled to."""

    process: "Process"
    candidates: Events


class Process(HoldsFunctions, ABC):
    """Events on `[0, horizon]` with independent marks.

    A subclass defines `bound`, `mean_intensity` and `log_density`. By default it is simulated by
    thinning: candidates arrive at the rate `bound`, and each is kept with the probability
    `intensity_at / bound`. One that is simulated in another way overrides `events_from`.
    """

    #: Whether a path's likelihood is a product over its events, as that of a Poisson process is.
    has_independent_events = False
    #: The chance that a path needs more candidates than `bound` gives it.
    truncation_probability = 0.0
    #: Whether its `bound` comes from a `trial`.
    needs_trial = False
    #: How finely it searches its intensity for narrow peaks, as `Cells.adapted_to` takes that. With
    #: 0 it uses the `GRID`, and None says that the intensity can have none.
    splits: int | None = None
    #: Whether an intensity can be 0 on some paths though `mean_intensity` is not.
    rates_can_vanish = False
    #: Whether its events can have other times than the candidates in their slots.
    is_clocked = False
    #: Whether it does as well without the candidates' count and times.
    makes_own_times = False
    _trial: PyTree = None

    def __init__(self, horizon: Numeric, marks: GivenMarks) -> None:
        if isinstance(horizon, float) and horizon == np.inf:
            raise ValueError(
                "horizon must be finite, since every path is simulated whole. For the long run, "
                "take a horizon over which the start is forgotten, and read F at its end, or give "
                "models.time_average a window that leaves out the start."
            )
        self.horizon = arguments.positive("horizon", horizon)
        self.marks: Law | TimedMarks | None = None
        if makes_laws(marks):
            self.marks = TimedMarks(marks, self.horizon)
        elif marks is not None:
            self.marks = as_law("marks", marks)

    # 1. The law of the times. A subclass defines the first three, and the fourth if its intensity
    # is random. All the later sections have defaults that follow from these.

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

        Any hidden state must be averaged out, unless it is among the `laws`.
        """

    def intensity_at(self, times: Array, key: Array) -> Array:
        """The intensity along one path at the candidates' times, which are in order."""
        return self.mean_intensity(times)

    @property
    def is_valid(self) -> Numeric:
        """Whether traced arguments, which the constructor could not check, are in range."""
        return (self.horizon > 0) & (self.bound >= 0)

    # 2. Simulation. Override these if the process is not simulated by thinning.

    def events_from(self, candidates: Events, draw: Draw) -> tuple[Events, Array | None]:
        """The path that the candidates give, and its `Fault` (None if it cannot have one).

        If the draw is shared, each event stays in its candidate's slot.
        """
        intensity = self.intensity_at(candidates.times, draw.key(Purpose.INTENSITY))
        return thinned(candidates, intensity, self.bound, draw)

    def events_beside(
        self, origin: Origin, candidates: Events, draw: Draw
    ) -> tuple[Events, Array | None]:
        """Like `events_from`, but coupled to the origin's path, if the same draw is not enough."""
        return self.events_from(candidates, draw)

    def bound_beside(self, origin: Self) -> Numeric:
        """The rate of candidates that `events_beside` needs."""
        return self.bound

    def thinning_ceiling(self, fractions: Floats) -> Floats | None:
        """The highest level at which a candidate may be kept, at these fractions of the horizon.

        None if the process does not thin its candidates.
        """
        return np.ones(len(fractions))

    def count(self, events: Events, draw: Draw) -> Array:
        """`events.count`, which a process that keeps every candidate can read off the draw."""
        return events.count

    def expected_events(self) -> float:
        """The mean count of a path. Raises a `ValueError` if paths cannot be simulated."""
        times = float(self.horizon) * GRID
        intensities = np.asarray(self.mean_intensity(times))
        check_intensities(times, intensities, float(self.bound))
        return float(intensities.mean() * times[-1])

    # 3. Coordinates other than the times. Override these to add kinds of event or hidden draws.

    @property
    def kind_count(self) -> int:
        """How many kinds of event it has."""
        return 1

    def mean_intensities(self, times: Array) -> Array:
        """`mean_intensity` by kind of event, on a last axis."""
        return self.mean_intensity(times)[..., None]

    @property
    def laws(self) -> dict[Group, Law]:
        """The law of each group of coordinates that it draws, apart from the times."""
        marks = self.marks.law if isinstance(self.marks, TimedMarks) else self.marks
        return {} if marks is None else {MARKS: marks}

    @property
    def drawn_laws(self) -> dict[Group, Law]:
        """The laws whose uniform numbers a sampler may supply: also those that choose the kinds."""
        return self.laws

    def variates(self, group: Group, law: Law, draw: Draw) -> Array:
        """The candidates' draws from one of the `laws`."""
        # Marks that steer a path must stay the same when it is continued in more slots.
        return draw.variates(group, law, by_slot=group == MARKS and not self.can_move(MARKS))

    def can_move(self, group: Group) -> bool:
        """Whether a method may move these coordinates.

        Draws from a law must be independent of the rest of the path. The times must have a smooth
        density, under which a path that can occur still can without one of its events.
        """
        return group != TIMES or not isinstance(self.marks, TimedMarks) or self.marks.are_carried

    def observed(self, events: Events) -> Events:
        """The path as a functional sees it, from its coordinates."""
        if not isinstance(self.marks, TimedMarks):
            return events
        return replace(events, marks=jax.vmap(self.marks.mark)(events.times, events.marks))

    def mark_requirements(self) -> dict[str, Array]:
        """What marks that depend on the time require, and where on the `GRID` it holds."""
        if not isinstance(self.marks, TimedMarks):
            return {}
        # No event lies at an end, where a law may well be degenerate.
        return self.marks.requirements(self.horizon * GRID[1:-1])

    # 4. What the estimators derive from the likelihood. Override these where a closed form is
    # cheaper or less noisy.

    @property
    def constant_rate(self) -> Numeric | None:
        """The rate, if the count is Poisson and the times are uniform given the count."""
        return None

    def log_likelihood(self, events: Events, offset: Array) -> Array:
        """An unbiased estimate of the times' log-likelihood, given a uniform number `offset`.

        The intensity is integrated on a grid that is shifted by the offset, which is unbiased
        even where it jumps.
        """
        points = len(events.times) if self.constant_rate is None else 1
        fractions, density = self.spread_times((jnp.arange(points) + offset) / points)
        intensities = self.mean_intensity(self.horizon * fractions) / density
        return self.log_density(events) - self.horizon * intensities.mean()

    def spread_times(self, chances: Array, kind: Array | int = 0) -> tuple[Array, Numeric]:
        """Fractions of the horizon for these uniform numbers, and their density.

        The intensity of that kind over the density is bounded, so they suit an integral over time.
        """
        return chances, 1.0

    def likelihood_terms(self, events: Events) -> list[Numeric]:
        """What `log_likelihood` is made of. A parameter acts on the times through these alone."""
        return [self.horizon, self.mean_intensity(events.times), self.log_density(events)]

    def defining_terms(self, events: Events) -> list[PyTree]:
        """All that it computes besides a path, so that their programs tell it from any other."""
        # A trial reads nothing that the path does not.
        bound = [] if self.needs_trial else [self.bound]
        return [self.log_density(events), self.likelihood_terms(events), *bound]

    def papangelou_intensity(self, events: Events, extended: Events, time: Array) -> Array:
        """The rate of an event at `time` given all the others, or an unbiased estimate of it.

        `extended` has that event too, with a kind that was chosen uniformly.
        """
        return self.kind_count * jnp.exp(self.log_density(extended) - self.log_density(events))

    def intervals(self, events: Events, offset: Array) -> Intervals:
        """The state and the compensators between ordered events.

        Events of kinds beyond its own belong to other streams, and only end an interval. `offset`
        is a uniform number for any quadrature. By default the events stand for their own
        compensator, which is unbiased in the sense needed, and leaves no martingale to fit.
        """
        own = events.mask & (events.kinds == 0)
        return Intervals(running_totals(events), [1.0 * own])

    # 5. The trial: a computation with fixed random numbers that finds `bound` before a run, for a
    # process that `needs_trial`. `realise.sizer` compiles and runs it.

    def trial(self, most_steps: Numeric = MOST_SLOTS) -> PyTree:
        """What a compiled program shows of the size of its paths, if it `needs_trial`.

        The trial gives up on paths with more than `most_steps` steps.
        """
        return None

    def with_trial(self, trial: PyTree) -> Self:
        """A copy that takes this outcome of `trial`, and so runs none."""
        twin = copy.copy(self)
        twin._trial = trial
        return twin

    def mean_counts(self) -> Floats:
        """The mean count of each kind in its trial, or nothing if it has no trial of its own."""
        return np.zeros(0)

    def trial_counts(self) -> list[float]:
        """The events in each trial of a state's jumps, or NaN where a rate left its range."""
        return []

    def needed_splits(self) -> int:
        """The `splits` that its trial calls for."""
        return 0

    def with_splits(self, splits: int) -> Self:
        """A copy that has at least these `splits`, if it has any."""
        twin = copy.copy(self)
        twin.splits = None if self.splits is None else max(splits, self.splits)
        return twin

    def has_narrow_peak(self, unsampled: bool = False) -> bool:
        """Whether its trial has found a peak or a dip that the `GRID` misses, and no pole.

        If `unsampled`, only one that `spread_times` does not follow counts.
        """
        return False


class PoissonProcess(Process):
    """A process whose events ignore each other, so that `mean_intensity` says all about it."""

    has_independent_events = True

    def log_density(self, events: Events) -> Array:
        return events.sum(jnp.log(self.mean_intensity(events.times)))

    def thinning_ceiling(self, fractions: Floats) -> Floats | None:
        return np.asarray(self.mean_intensity(float(self.horizon) * fractions) / self.bound)

    def likelihood_terms(self, events: Events) -> list[Numeric]:
        # The log density adds nothing to the intensity, and is not finite where that is 0.
        return [self.horizon, self.mean_intensity(events.times)]

    def papangelou_intensity(self, events: Events, extended: Events, time: Array) -> Array:
        return self.mean_intensity(time)

    def intervals(self, events: Events, offset: Array) -> Intervals:
        return Intervals(
            running_totals(events), integrals(lambda x: [self.mean_intensity(x)], events, offset)
        )


def check_intensities(times: Floats, intensities: Floats, bound: float) -> None:
    """Raise a `ValueError` for the worst of these intensities that lies outside [0, `bound`]."""
    for wrong, remedy in (
        (~(np.isfinite(intensities) & (intensities >= 0)), "It must be finite and not negative"),
        (
            intensities > bound * ROUNDING,
            f"That exceeds bound={bound:g}, so events would be lost: pass a larger bound",
        ),
    ):
        if wrong.any():
            at = np.argmax(np.where(wrong, np.nan_to_num(np.abs(intensities)), -1.0))
            raise ValueError(f"intensity is {intensities[at]:g} at t = {times[at]:g}. {remedy}.")


def thinned(
    candidates: Events, intensity: Array, bound: Numeric, draw: Draw
) -> tuple[Events, Array]:
    """The candidates that their intensities keep, and whether any is outside [0, `bound`]."""
    within = (intensity >= 0) & (intensity <= bound * ROUNDING)
    level = draw.thinning_levels()
    kept = candidates.mask & (level >= 0) & (level * draw.mean < intensity * candidates.horizon)
    return compacted(replace(candidates, mask=kept), draw), jnp.any(candidates.mask & ~within)


def compacted(events: Events, draw: Draw) -> Events:
    """With the real events first, if the draw is in order and is the process's alone."""
    return close_gaps(events) if draw.ordered and draw.owned is None else events
