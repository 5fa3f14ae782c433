"""The interface of an arrival process, and its default simulation by thinning.

A sampler supplies a `Draw` of candidate events. A process turns the candidates into a path, and
gives the likelihood of that path's times. What a parameter does to the process is read from the
likelihood by autodiff, so nothing has to be declared.
"""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, Self, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from malliax._core import arguments
from malliax._core.pickling import HoldsFunctions
from malliax._core.types import Array, Floats, Law, Numeric, PyTree
from malliax.laws.given import GivenLaw, as_law, makes_laws
from malliax.paths.coordinates import MARKS, TIMES, Group
from malliax.paths.events import Events, close_gaps
from malliax.paths.long_run import LongRun, PendingProcess, open_ended
from malliax.paths.processes.draw import MOST_SLOTS, Draw, Purpose
from malliax.paths.processes.intervals import Intervals, integrals, running_totals
from malliax.paths.processes.marks import TimedMarks

#: A law, a function from an event's time to a law, or None for marks of 1.
GivenMarks: TypeAlias = GivenLaw | Callable[[Array], GivenLaw] | None

Horizon: TypeAlias = Numeric | LongRun

#: The times at which an intensity is checked, as fractions of the horizon. A power of two, plus
#: one, puts points on the halves and quarters where steps often lie.
GRID = np.linspace(0.0, 1.0, 4097)
#: An intensity that equals its bound may exceed it by rounding.
ROUNDING = 1 + 1e-12


class Origin(NamedTuple):
    """The process at a run's own parameters, and its candidates.

    Paths at other parameters are coupled to the path that these give.
    """

    process: "Process"
    candidates: Events


class Process(HoldsFunctions, ABC):
    """A marked point process on `[0, horizon]`.

    A new process calls this constructor and defines three members:

        bound            The rate of the candidates, which no intensity may exceed.
        mean_intensity   The deterministic part m(t) of the intensity.
        log_density      The log-likelihood of the event times, plus ∫ m(t) dt.

    If its intensity is random, it defines `intensity_at` too. It is then simulated by thinning:
    each candidate is kept with the probability `intensity_at / bound`. Every other member has a
    default, and the sections below say when to override one. `TelegraphPoisson` is a short example,
    and `UnboundedProcess` is the base for a process that has no bound.

    A process is built anew from the parameters inside each traced function, so its arguments may be
    tracers.
    """

    # Traits that the engine and the estimators read. The defaults suit a thinned process.

    #: Whether a path's likelihood is a product over its events, as that of a Poisson process is.
    has_independent_events = False
    #: The chance that a path is cut short because it needs more candidates than its draw has.
    truncation_probability = 0.0
    #: Whether an intensity can be 0 on some paths though `mean_intensity` is not.
    rates_can_vanish = False
    #: Whether an event's time can differ from that of the candidate in its slot, as it does under
    #: a time change. `Streams` must then sort the merged path.
    is_clocked = False
    #: Whether the process draws its own waiting times, and so needs neither the candidates' count
    #: nor their times.
    makes_own_times = False
    #: Whether `bound` comes from a `trial`.
    needs_trial = False
    #: How finely the intensity is searched for narrow peaks: the cells that each round of
    #: `Cells.adapted_to` adds. 0 means the `GRID` alone, and None that there can be no such peak.
    splits: int | None = None
    #: The outcome of `trial`, once `with_trial` has stored it.
    _trial: PyTree = None

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        """Put off building the process if its horizon is a `LongRun`."""
        if any(open_ended(*args, kwargs)):
            return PendingProcess(cls, args, kwargs)  # type: ignore[return-value]
        return super().__new__(cls)

    def __init__(self, horizon: Horizon, marks: GivenMarks) -> None:
        if isinstance(horizon, float) and horizon == np.inf:
            raise ValueError(
                "horizon must be finite, since every path is simulated whole. For the limit as the "
                "horizon grows, pass horizon=LongRun()."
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
        """The rate of the candidates. Under thinning, no intensity may exceed it."""

    @abstractmethod
    def mean_intensity(self, times: Array) -> Array:
        """The deterministic part m(t) of the intensity, usually its mean, at each of `times`."""

    @abstractmethod
    def log_density(self, events: Events) -> Array:
        """The log-likelihood of the event times, plus ∫ m(t) dt over the horizon.

        That integral does not depend on the path, and `log_likelihood` subtracts it by quadrature.
        Any hidden state must be averaged out, unless it is among the `laws`.
        """

    def intensity_at(self, times: Array, key: Array) -> Array:
        """The intensity on one path at the candidates' `times`, which are in order.

        `key` supplies the random numbers of any hidden state.
        """
        return self.mean_intensity(times)

    @property
    def is_valid(self) -> Numeric:
        """Whether the arguments are in range. The constructor cannot check traced ones."""
        return (self.horizon > 0) & (self.bound >= 0)

    # 2. Simulation. Override these if the process is not simulated by thinning.

    def events_from(self, candidates: Events, draw: Draw) -> tuple[Events, Array | None]:
        """Return the path that the candidates give, and its `Fault`, or None if it can have none.

        If several processes share the draw, each event must stay in its candidate's slot.
        """
        intensity = self.intensity_at(candidates.times, draw.key(Purpose.INTENSITY))
        return thinned(candidates, intensity, self.bound, draw)

    def events_beside(
        self, origin: Origin, candidates: Events, draw: Draw
    ) -> tuple[Events, Array | None]:
        """Like `events_from`, but coupled to the origin's path, as a finite difference needs.

        By default the common draw is the whole coupling.
        """
        return self.events_from(candidates, draw)

    def bound_beside(self, origin: Self) -> Numeric:
        """The rate of candidates that `events_beside` needs for a path beside the origin's."""
        return self.bound

    def thinning_ceiling(self, fractions: Floats) -> Floats | None:
        """The highest thinning level that may be kept, at these fractions of the horizon.

        An importance sampler need propose no level above it. The result is None if the process does
        not thin its candidates.
        """
        return np.ones(len(fractions))

    def count(self, events: Events, draw: Draw) -> Array:
        """The number of events. A process that keeps every candidate reads it off the draw."""
        return events.count

    def expected_events(self) -> float:
        """Return the mean number of events in a path, for arguments that are not traced.

        This is also the check before a run: it raises a `ValueError` if paths cannot be simulated.
        """
        times = float(self.horizon) * GRID
        intensities = np.asarray(self.mean_intensity(times))
        check_intensities(times, intensities, float(self.bound))
        return float(intensities.mean() * times[-1])

    def slowest_rate(self) -> float:
        """Return the mean rate of the rarest kind of event that can occur, or infinity.

        The search for a `LongRun` does not stop at a horizon that hardly meets such an event.
        """
        return self.expected_events() / float(self.horizon) or np.inf

    # 3. Coordinates other than the times. Override these to add kinds of event or hidden draws.

    @property
    def kind_count(self) -> int:
        """The number of kinds of event, which `Events.kinds` numbers from 0."""
        return 1

    def mean_intensities(self, times: Array) -> Array:
        """`mean_intensity` by kind of event, with shape (*times.shape, kind_count)."""
        return self.mean_intensity(times)[..., None]

    @property
    def laws(self) -> dict[Group, Law]:
        """The law of each group of coordinates that the process draws, apart from the times."""
        marks = self.marks.law if isinstance(self.marks, TimedMarks) else self.marks
        return {} if marks is None else {MARKS: marks}

    @property
    def drawn_laws(self) -> dict[Group, Law]:
        """The laws whose uniform numbers a sampler may supply: `laws`, and that of the kinds."""
        return self.laws

    @property
    def gap_laws(self) -> list[Law]:
        """The laws of any waiting times that the process draws, which may have rare components."""
        return []

    def variates(self, group: Group, law: Law, draw: Draw) -> Array:
        """Return the candidates' draws from `law`, which is the law of this group."""
        # Marks that steer a path must stay the same when it is continued in more slots.
        return draw.variates(group, law, by_slot=group == MARKS and not self.can_move(MARKS))

    def can_move(self, group: Group) -> bool:
        """Whether an estimator may perturb this group of coordinates.

        Draws from a law may move only if they are independent of the rest of the path. The times
        may move only if they have a smooth density, under which a possible path stays possible when
        one of its events is removed.
        """
        return group != TIMES or not isinstance(self.marks, TimedMarks) or self.marks.are_carried

    def observed(self, events: Events) -> Events:
        """Return the path as a functional sees it, from the coordinates that estimators see.

        The two differ where marks depend on the time, and where a process adds states or streams.
        """
        if not isinstance(self.marks, TimedMarks):
            return events
        return replace(events, marks=jax.vmap(self.marks.mark)(events.times, events.marks))

    def mark_requirements(self) -> dict[str, Array]:
        """Return `TimedMarks.requirements` on the `GRID`, or nothing for marks of one law."""
        if not isinstance(self.marks, TimedMarks):
            return {}
        # No event lies at either end of the horizon, where a law may well be degenerate.
        return self.marks.requirements(self.horizon * GRID[1:-1])

    # 4. What the estimators derive from the likelihood. Override these where a closed form is
    # cheaper or less noisy.

    @property
    def constant_rate(self) -> Numeric | None:
        """The rate if the process is homogeneous Poisson, and else None."""
        return None

    def log_likelihood(self, events: Events, offset: Array) -> Array:
        """Return an unbiased estimate of the times' log-likelihood, `log_density` − ∫ m(t) dt.

        The integral is taken on a grid that is shifted by the uniform number `offset`, which is
        unbiased even where the intensity jumps.
        """
        points = len(events.times) if self.constant_rate is None else 1
        fractions, density = self.spread_times((jnp.arange(points) + offset) / points)
        intensities = self.mean_intensity(self.horizon * fractions) / density
        return self.log_density(events) - self.horizon * intensities.mean()

    def spread_times(self, chances: Array, kind: Array | int = 0) -> tuple[Array, Numeric]:
        """Map uniform numbers to fractions of the horizon, and return those with their density.

        This is importance sampling for an integral over time. The intensity of that `kind` of
        event, divided by the density, is bounded.
        """
        return chances, 1.0

    def likelihood_terms(self, events: Events) -> list[Numeric]:
        """The quantities through which alone a parameter acts on `log_likelihood`.

        The analysis of a model traces them, to find which parameters reach the times and whether
        they do so smoothly.
        """
        return [self.horizon, self.mean_intensity(events.times), self.log_density(events)]

    def defining_terms(self, events: Events) -> list[PyTree]:
        """All that the process computes besides a path.

        These terms are traced into the key of a compiled program, so that two processes with the
        same simulation but different likelihoods do not share one.
        """
        # A trial reads nothing that the path does not.
        bound = [] if self.needs_trial else [self.bound]
        return [self.log_density(events), self.likelihood_terms(events), *bound]

    def papangelou_intensity(self, events: Events, extended: Events, time: Array) -> Array:
        """The intensity of an event at `time` given all the others, or an unbiased estimate of it.

        It is the ratio of the densities of two paths: `extended`, which has that event too, and
        `events`. The added event's kind was chosen uniformly, hence the factor `kind_count`.
        """
        return self.kind_count * jnp.exp(self.log_density(extended) - self.log_density(events))

    def intervals(self, events: Events, offset: Array) -> Intervals:
        """Return the state and the compensators between consecutive events, which must be in order.

        Events whose kinds are not this process's belong to other streams, and only end an interval.
        `offset` is a uniform number for any quadrature. By default each event stands for its own
        compensator. That has the right mean, and makes the martingale 0, which leaves no control
        variate to fit.
        """
        own = events.mask & (events.kinds == 0)
        return Intervals(running_totals(events), [1.0 * own])

    # 5. The trial: a computation with fixed random numbers that finds `bound` before a run, for a
    # process that `needs_trial`. `realise.sizer` compiles and runs it.

    def trial(self, most_steps: Numeric = MOST_SLOTS) -> PyTree:
        """Compute what `bound` needs to know, as a pytree of arrays. This must be traceable.

        A trial that simulates paths gives up on any with more than `most_steps` steps.
        """
        return None

    def with_trial(self, trial: PyTree) -> Self:
        """Return a copy that holds this outcome of `trial`, and so need not run one."""
        twin = copy.copy(self)
        twin._trial = trial
        return twin

    def mean_counts(self) -> Floats:
        """The mean count of each kind in a simulated trial, or an empty array without one."""
        return np.zeros(0)

    def trial_counts(self) -> list[float]:
        """The mean count in each `JumpProcess`'s trial, or NaN where a rate left its range.

        Comparing these at nearby parameters exposes a parameter that must be a whole number.
        """
        return []

    def needed_splits(self) -> int:
        """The value of `splits` that the outcome of the trial calls for."""
        return 0

    def with_splits(self, splits: int) -> Self:
        """Return a copy whose `splits` are at least these, unless they are None."""
        twin = copy.copy(self)
        twin.splits = None if self.splits is None else max(splits, self.splits)
        return twin

    def has_narrow_peak(self, unsampled: bool = False) -> bool:
        """Whether the trial found a peak or a dip that the `GRID` misses, and no pole.

        If `unsampled` is true, a peak counts only if `spread_times` does not follow it.
        """
        return False


class PoissonProcess(Process):
    """A Poisson process, whose intensity is `mean_intensity` whatever its past.

    Its log-likelihood is Σᵢ log m(tᵢ) − ∫ m(t) dt.
    """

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
    """Keep each candidate with the probability `intensity` over the candidates' rate.

    That rate is the draw's, which exceeds `bound` in a coupled draw. Returns the path, and whether
    the intensity at any candidate lies outside [0, `bound`].
    """
    within = (intensity >= 0) & (intensity <= bound * ROUNDING)
    level = draw.thinning_levels()
    kept = candidates.mask & (level >= 0) & (level * draw.mean < intensity * candidates.horizon)
    return compacted(replace(candidates, mask=kept), draw), jnp.any(candidates.mask & ~within)


def compacted(events: Events, draw: Draw) -> Events:
    """Move the real events to the front, unless the draw is unordered or shared by processes."""
    return close_gaps(events) if draw.ordered and draw.owned is None else events
