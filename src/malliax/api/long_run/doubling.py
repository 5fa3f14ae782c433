"""The results of one request at horizons that double, and whether they have settled."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Generic, NamedTuple, Self

import numpy as np

from malliax._core.types import Bools, Floats
from malliax.api.long_run.limits import Remainder, extrapolated, is_average, remainder
from malliax.api.stages import precision_of
from malliax.engine.request.problem import Problem
from malliax.engine.request.request import Request
from malliax.engine.run.seeds import as_integer, child_seed
from malliax.paths.model import at_horizon
from malliax.results.concern import Concern
from malliax.results.precision import Result, estimates_of


class DoublingTuning(NamedTuple):
    #: A horizon is out of reach if its paths have more events, or after so many doublings if the
    #: events die out.
    most_events: int = 100_000
    most_horizons: int = 24
    #: The share of the allowed error that the noise may take. The bias may take the rest.
    noise_share: float = 0.9


TUNING = DoublingTuning()

_UNSETTLED = Concern(
    "The {subject} has not settled by the horizon {horizon:.4g}: over the last doublings it was "
    "{values}. It may have no limit, as in an overloaded queue or a total that grows, or near its "
    "limit too slowly, as with a heavy tail.",
    (
        "use a finite horizon",
        "divide a total by events.horizon",
        "give LongRun the period of a rate that repeats, or of equal gaps",
    ),
)


def flat(result: Result, name: str) -> Any:
    """Return one field of all the result's estimates, as a flat array."""
    return np.concatenate([np.ravel(getattr(x, name)) for x in estimates_of(result).values()])


@dataclass(frozen=True)
class Doubling(Generic[Result]):
    """The results of one request at horizons that double, each on paths of its own.

    Attributes:
        horizon: The horizon of the next run.
        witnesses: How many earlier horizons must agree with the last.
        extrapolates: Whether some output is an average, so that the limit is extrapolated.
        may_extrapolate: False for a ready-made system, whose averages leave out the start and so
            have no c / T.
        problems: The checked request behind each of the `results`.
        least_bias: The relative bias of the last result that is known from elsewhere.
    """

    request: Request
    horizon: float
    witnesses: int
    extrapolates: bool = False
    may_extrapolate: bool = True
    results: tuple[Result, ...] = ()
    problems: tuple[Problem, ...] = ()
    least_bias: float = 0.0

    def next_request(self) -> Request:
        """Return the request at the next horizon, with a seed of its own."""
        return replace(
            self.request,
            model=at_horizon(self.request.model, self.horizon),
            seed=child_seed(as_integer(self.request.seed), len(self.results)),
        )

    @property
    def next_share(self) -> float:
        """The share of the allowed error that the noise of the next run may take."""
        # The noise of 2 m(T) − m(T / 2) is √5 times that of each term. The first run is no term.
        return TUNING.noise_share / math.sqrt(5 if self.extrapolates and self.results else 1)

    def extended(self, problem: Problem, result: Result, least_bias: float = 0.0) -> Self:
        """Return the doubling with this result at the next horizon."""
        results: tuple[Any, ...] = *self.results, result
        values = [getattr(x, "baseline", x) for x in results]
        columns = (np.array([flat(x, k) for x in values]) for k in ("value", "variance"))
        has_average = self.may_extrapolate and bool(is_average(*columns).any())
        return replace(
            self,
            horizon=2 * self.horizon,
            extrapolates=self.extrapolates or has_average,
            results=results,
            problems=(*self.problems, problem),
            least_bias=least_bias,
        )

    @property
    def last_horizon(self) -> float:
        return self.horizon / 2

    @property
    def events(self) -> float:
        """The mean number of events on a path at the last horizon."""
        return self.problems[-1].facts.expected_events

    def can_double(self, reach: float) -> bool:
        """Return whether the next horizon is within reach, as any up to `reach` is."""
        is_short = 2 * self.events <= TUNING.most_events or self.horizon <= reach
        return is_short and len(self.results) < TUNING.most_horizons

    def table(self, name: str) -> Any:
        """Return a field of the estimates, with shape (horizons, entries)."""
        return np.array([flat(x, name) for x in self.results])

    @cached_property
    def sequence(self) -> tuple[Floats, Floats]:
        """The estimates of the limit at each horizon, and their standard errors."""
        raw = self.table("value"), self.table("stderr")
        return extrapolated(*raw) if self.extrapolates else raw

    @cached_property
    def remainder(self) -> Remainder:
        """How far the last estimate of the limit may still lie from it."""
        bias, ratio = remainder(*self.sequence, self.witnesses)
        sizes = np.abs(flat(self.results[-1], "value"))
        return Remainder(np.fmax(bias, self.least_bias * sizes), ratio)

    @cached_property
    def target_errors(self) -> Floats:
        """The standard errors at which the last result would meet the request's target, or 0."""
        if not self.request.has_target:
            return np.zeros(self.table("value").shape[1])
        each = precision_of(self.problems[-1], self.request).allowed(self.results[-1])
        return np.concatenate([np.ravel(x) for x in each.values()])

    @cached_property
    def allowed_bias(self) -> Floats:
        """The bias of each entry that is small beside its allowed error."""
        errors = np.fmax(self.sequence[1][-1] / TUNING.noise_share, self.target_errors)
        return np.asarray(math.sqrt(1 - TUNING.noise_share**2) * errors)

    @cached_property
    def unsettled(self) -> Bools:
        """Which entries have more than the allowed bias, or too few horizons to tell."""
        values = self.sequence[0]
        if len(values) <= self.witnesses:
            return np.ones(values.shape[1], bool)
        # The error bar of a flagged result is no measure of its distance from another.
        doubted = self.table("flagged")[-1 - self.witnesses - self.extrapolates :]
        is_passing = doubted.any(axis=0) & ~doubted[-1]
        is_near = self.remainder.bias <= self.allowed_bias
        return np.asarray(is_passing | ~(is_near | ~np.isfinite(values[-1])))

    def doubt(self, subject: str, entry: int, others: Mapping[float, Result]) -> str:
        """Return the warning that an entry has not settled, with any `others` by their horizons."""

        def shown(x: Result) -> str:
            return f"{flat(x, 'value')[entry]:.4g} ± {flat(x, 'stderr')[entry]:.2g}"

        values = ", ".join(map(shown, self.results[-3:]))
        values += "".join(f", but {shown(x)} at the horizon {k:.10g}" for k, x in others.items())
        return _UNSETTLED.about(subject=subject, horizon=self.last_horizon, values=values).message()
