"""Answering a request whose horizon is a `LongRun`, by calls at horizons that double.

A search first doubles the horizon until the value of the target has settled, to about 1%. Values
are cheap, and a derivative cannot settle before its value has. The request itself is then answered
on fresh paths at the last two horizons, and at longer ones for as long as its answers still differ.
"""

import contextlib
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any, Generic, NamedTuple

import numpy as np

from malliax._core.types import Bools, Floats
from malliax.api.long_run.limits import Remainder, extrapolated, is_average, remainder
from malliax.api.stages import Attempt, in_stages, precision_of
from malliax.api.values import value_of
from malliax.engine.facts.admission import admit, warn_of_unused
from malliax.engine.request.checks import check_range, tracing
from malliax.engine.request.problem import Problem
from malliax.engine.request.request import DEFAULTS, Request
from malliax.engine.run.seeds import as_integer, child_seed
from malliax.paths.binding import bound_model
from malliax.paths.long_run import LongRun, NeedsHorizon
from malliax.paths.model import Model, at_horizon
from malliax.paths.parameters import flatten
from malliax.paths.processes.draw import OutOfRoom
from malliax.results.concern import Concern
from malliax.results.estimate import Estimate
from malliax.results.precision import Result, estimates_of


class HorizonTuning(NamedTuple):
    #: The events of a path at the first horizon. The number is not round, so that the horizons meet
    #: different phases of a period that the user has not declared.
    first_events: float = 10 * math.pi
    #: The search gives up on paths with more events, or after so many horizons if the events die
    #: out.
    most_events: int = 100_000
    most_horizons: int = 24
    #: It also gives up on a run with more events in all.
    most_run_events: float = 4e8
    #: The answer may need so many more doublings than the value did.
    further_horizons: int = 3
    #: The share of the allowed error that the noise may take. The bias may take the rest.
    noise_share: float = 0.9
    #: The events of a run of the search, unless the one before had more paths, and the fewest
    #: paths.
    rough_run: tuple[float, int] = (3e7, 512)
    #: A horizon is plainly too short if it differs from the one before by so many standard errors.
    plain_gap: float = 10.0
    #: A system may look settled while a buffer fills. So one run looks this many times further
    #: ahead, and objects if it differs by the second figure in standard errors.
    look_ahead: tuple[int, float] = (32, 3.5)
    #: A bias that shrinks no faster than this can hide in the noise of two horizons. The answer
    #: then takes it over from the search, times the second figure, as derivatives settle more
    #: slowly.
    slow_ratio: tuple[float, float] = (0.5, 2.0)


TUNING = HorizonTuning()
_BIAS_SHARE = math.sqrt(1 - TUNING.noise_share**2)

_UNSETTLED = Concern(
    "The {subject} has not settled by the horizon {horizon:.4g}: over the last doublings it was "
    "{values}. It may have no limit, as in an overloaded queue or a total that grows, or near its "
    "limit too slowly, as with a heavy tail.",
    (
        "use a finite horizon",
        "divide a total by events.horizon",
        "give LongRun the period of a rate that repeats",
    ),
)


def _first_horizon(request: Request, period: float | None) -> float:
    """Return a horizon with a few dozen events, by whose fourfold the rarest kind is likely too."""
    params, layout = flatten(request.params)

    def measured(horizon: float) -> tuple[float, float, float]:
        with tracing("process", params):
            model = bound_model(at_horizon(request.model, horizon), layout)
            process, events = check_range(model, params)
        return horizon, events, process.slowest_rate()

    try:
        horizon, events, slowest = measured(period or 1.0)
    except ValueError:
        # A unit of time may hold more events than a path can. Any other fault is raised again.
        horizon, events, slowest = measured(period or 1 / TUNING.most_events**2)
    while events < 1 and horizon < TUNING.most_events**2:
        horizon, events, slowest = measured(horizon * 256)
    spacing = horizon / max(events, 1.0)
    first = np.clip(0.25 / slowest, TUNING.first_events * spacing, TUNING.most_events * spacing / 8)
    return float(first if period is None else period * math.ceil(first / period))


def _flat(result: Result, name: str) -> Any:
    return np.concatenate([np.ravel(getattr(x, name)) for x in estimates_of(result).values()])


@dataclass
class Doubling(Generic[Result]):
    """The results of one request at horizons that double, each on paths of its own.

    Attributes:
        horizon: The horizon of the next run.
        extrapolates: Whether some output is an average, so that the limit is extrapolated.
        witnesses: How many earlier horizons must agree with the last.
        inherited: Gives the relative bias at a horizon that is known from the search.
        reach: A horizon that is within reach, however many events its paths have.
    """

    attempt: Attempt[Result]
    request: Request
    order: int
    horizon: float
    witnesses: int
    extrapolates: bool = False
    inherited: Callable[[float], float] = lambda horizon: 0.0
    reach: float = 0.0
    #: False for a ready-made system, whose averages leave out the start and so have no c / T.
    may_extrapolate: bool = True
    results: list[Result] = field(default_factory=list)
    #: The value at a far longer horizon, with which the limit must agree.
    ahead: tuple[float, Estimate] | None = None
    #: Whether the paths of the next horizon have proved too long to simulate.
    is_blocked: bool = False
    #: The checked request at the last horizon.
    problem: Problem = field(init=False)

    def run(self, most_paths: int | None = None) -> None:
        """Answer the request at the next horizon."""
        request = replace(
            self.request,
            model=at_horizon(self.request.model, self.horizon),
            seed=child_seed(as_integer(self.request.seed), len(self.results)),
            paths=min(filter(None, (self.request.paths, most_paths)), default=None),
        )
        self.problem = admit(request)
        if not self.results:
            warn_of_unused(self.problem)
        # The noise of 2 m(T) − m(T / 2) is √5 times that of each term. The first run is no term.
        share = TUNING.noise_share / math.sqrt(5 if self.extrapolates and self.results else 1)
        self.results.append(in_stages(self.attempt, self.problem, request, self.order, share))
        values = self.baselines
        columns = (np.array([_flat(x, k) for x in values]) for k in ("value", "variance"))
        self.extrapolates |= self.may_extrapolate and bool(is_average(*columns).any())
        self.horizon *= 2

    @property
    def baselines(self) -> list[Any]:
        """The `Estimate` of the target's value at each horizon."""
        return [getattr(x, "baseline", x) for x in self.results]

    @property
    def last_horizon(self) -> float:
        return self.horizon / 2

    def table(self, name: str) -> Any:
        """Return a field of the estimates, with shape (horizons, entries)."""
        return np.array([_flat(x, name) for x in self.results])

    def sequence(self) -> tuple[Floats, Floats]:
        """Return the estimates of the limit at each horizon, and their standard errors."""
        raw = self.table("value"), self.table("stderr")
        return extrapolated(*raw) if self.extrapolates else raw

    def remainder(self) -> Remainder:
        """Return how far the last estimate of the limit may still lie from it."""
        values, errors = self.sequence()
        bias, ratio = remainder(values, errors, self.witnesses)
        sizes = np.abs(_flat(self.results[-1], "value"))
        return Remainder(np.fmax(bias, self.inherited(self.last_horizon) * sizes), ratio)

    def unsettled(self) -> Bools:
        """Return which entries have a bias that is not yet small beside their allowed error."""
        values, errors = self.sequence()
        if len(values) <= self.witnesses:
            return np.ones(values.shape[1], bool)
        allowed = errors[-1] / TUNING.noise_share
        if self.request.has_target:
            each = precision_of(self.problem, self.request).allowed(self.results[-1]).values()
            allowed = np.fmax(allowed, np.concatenate([np.ravel(x) for x in each]))
        # The error bar of a flagged result is no measure of its distance from another.
        doubted = self.table("flagged")[-1 - self.witnesses - self.extrapolates :]
        is_passing = doubted.any(axis=0) & ~doubted[-1]
        is_near = self.remainder().bias <= _BIAS_SHARE * allowed
        return is_passing | ~(is_near | ~np.isfinite(values[-1])) | self._differs_ahead(allowed)

    def _differs_ahead(self, allowed: Floats) -> Bools | bool:
        if self.ahead is None or self.ahead[0] <= self.last_horizon:
            return False
        (values, errors), (horizon, far) = self.sequence(), self.ahead
        # An average is still off by c / T there.
        left = (self.table("value")[-1] - values[-1]) * self.last_horizon / horizon
        gaps = np.abs(_flat(far, "value") - values[-1] - left) - _BIAS_SHARE * allowed
        noise = np.hypot(_flat(far, "stderr"), errors[-1])
        return (gaps > TUNING.look_ahead[1] * noise) & ~_flat(far, "flagged")

    def look_ahead(self) -> None:
        """Estimate the value roughly at a far longer horizon, unless a recent estimate serves."""
        events = self.problem.facts.expected_events + 1
        factor = min(TUNING.look_ahead[0], int(TUNING.most_events / events))
        is_recent = self.ahead is not None and self.ahead[0] > 2 * self.last_horizon
        # A rare event would need a sampler of its own there, which costs more than all the rest.
        if is_recent or factor < 2 or "importance sampling" in self.baselines[-1].method:
            return
        request = replace(self.request, seed=child_seed(self.problem.seed, 0))
        far = Doubling(value_of, request, 0, factor * self.last_horizon, witnesses=1)
        with contextlib.suppress(OutOfRoom):
            far.run(max(self.rough_paths() // factor, TUNING.rough_run[1]))
            self.ahead = far.last_horizon, far.results[0]

    def is_exhausted(self) -> bool:
        """Return whether a longer horizon is out of reach."""
        is_long = 2 * self.problem.facts.expected_events > TUNING.most_events
        is_last = self.is_blocked or len(self.results) >= TUNING.most_horizons
        return is_last or (is_long and self.horizon > self.reach)

    def rough_paths(self) -> int:
        """Return a number of paths that costs little at the next horizon."""
        events, fewest = TUNING.rough_run
        return max(int(events / (2 * self.problem.facts.candidates + 1)), fewest)

    def doubt(self, subject: str) -> str:
        """Return the warning that the last result has not settled."""
        entry = self.unsettled().argmax()
        values, errors = (self.table(x)[-3:, entry] for x in ("value", "stderr"))
        shown = ", ".join(f"{x:.4g} ± {y:.2g}" for x, y in zip(values, errors, strict=True))
        return _UNSETTLED.about(subject=subject, horizon=self.last_horizon, values=shown).message()


def searched(request: Request, long_run: LongRun) -> Doubling[Estimate]:
    """Double the horizon until the value of the request's target has settled, or cannot."""
    rough = replace(
        request,
        wrt=False,
        seed=child_seed(as_integer(request.seed), TUNING.most_horizons),
        paths=None,
        rtol=DEFAULTS.rtol,
        target_stderr=None,
    )
    guess = long_run._guess or 0.0
    first = guess / 4 or _first_horizon(request, long_run.period)
    search = Doubling(
        value_of, rough, 0, first, witnesses=2, reach=guess, may_extrapolate=not guess
    )
    search.run(int(TUNING.rough_run[0] / TUNING.first_events / 4))
    while search.unsettled().any() and not search.is_exhausted():
        values, errors = search.table("value")[-2:], search.table("stderr")[-2:]
        is_far = np.any(np.ptp(values, axis=0) > TUNING.plain_gap * np.linalg.norm(errors, axis=0))
        # Horizons that may agree must not be estimated less and less precisely.
        paths = max(search.rough_paths(), 0 if is_far else search.results[-1].paths)
        if 2 * paths * search.problem.facts.expected_events > TUNING.most_run_events:
            break
        try:
            search.run(paths)
        except OutOfRoom:
            search.is_blocked = True
        # A ready-made system knows its own time scale.
        if not guess and not search.unsettled().any():
            search.look_ahead()
    return search


def in_the_limit(
    attempt: Attempt[Result], request: Request, order: int, search: Doubling[Estimate]
) -> Result:
    """Return the limit of what `attempt` gives, starting from the horizon that `search` found."""
    if search.unsettled().any():
        # A flagged result is not worth the time that the longest horizons take.
        horizon = search.last_horizon / 2 ** (len(search.results) // 2)
        runs = Doubling(attempt, request, order, horizon, witnesses=1)
        runs.run(search.rough_paths())
        return _reported(runs, search.doubt("value"), True)
    first = search.last_horizon / (4 if search.extrapolates else 2)
    runs = Doubling(
        attempt,
        request,
        order,
        first,
        witnesses=1,
        extrapolates=search.extrapolates,
        inherited=_slow_bias(search),
        reach=search.last_horizon,
        may_extrapolate=search.may_extrapolate,
    )
    runs.run()
    longest = search.last_horizon * 2**TUNING.further_horizons
    while runs.unsettled().any() and runs.horizon <= longest and not runs.is_exhausted():
        runs.run()
    unsettled = runs.unsettled()
    result = _reported(runs, runs.doubt("result") if unsettled.any() else "", unsettled)
    if not request.has_target:
        return result
    cap = request.cap(runs.problem.facts.candidates)
    return precision_of(runs.problem, request).with_misses_flagged(result, cap)


@np.errstate(all="ignore")
def _slow_bias(search: Doubling[Estimate]) -> Callable[[float], float]:
    """Return the relative bias that the search leaves, as a function of the horizon."""
    bias, ratios = search.remainder()
    least, factor = TUNING.slow_ratio
    shares = np.where(ratios >= least, bias / np.abs(search.sequence()[0][-1]), 0.0)
    # An entry near 0, or one that is not finite, gives no scale.
    shares = np.where(shares < 1, shares, 0.0)
    return lambda x: factor * np.max(shares * ratios ** np.log2(x / search.last_horizon))


def _reported(runs: Doubling[Result], doubt: str, doubted: Bools | bool) -> Result:
    """Return the last estimate of the limit, with its bias in the error bar, and any `doubt`."""
    last = runs.results[-1]
    used = runs.results[-2:] if runs.extrapolates else [last]
    bias = runs.remainder().bias
    flags = np.broadcast_to(doubted, bias.shape)
    pieces = zip(estimates_of(last), _split(last, bias), _split(last, flags), strict=True)
    estimates = {
        key: _limit([estimates_of(x)[key] for x in used], runs, own)._with_warning(doubt, flagged)
        for key, own, flagged in pieces
    }
    if isinstance(last, Estimate):
        return estimates[()]  # type: ignore[return-value]
    baselines = runs.baselines
    values = replace(runs, results=baselines)
    value_bias = values.remainder().bias
    # The value has settled in the search, so a gap that these runs cannot fit bounds its bias.
    gap = np.ptp(values.sequence()[0][-2:], axis=0)
    (own,) = _split(baselines[-1], np.where(np.isfinite(value_bias), value_bias, gap))
    baseline = _limit(baselines[-len(used) :], runs, own)
    return type(last)(estimates, baseline._with_warning(doubt, np.asarray(doubted is True)))


def _split(result: Result, flat: Any) -> Iterator[Any]:
    """Yield the part of a flat array that belongs to each estimate, in that estimate's shape."""
    start = 0
    for estimate in estimates_of(result).values():
        size = np.size(estimate.value)
        yield flat[start : start + size].reshape(np.shape(estimate.value))
        start += size


@np.errstate(all="ignore")
def _limit(used: list[Estimate], runs: Doubling[Any], bias: Floats) -> Estimate:
    """Return one estimate of the limit, from its last one or two horizons."""
    *earlier, last = used
    note = f"; long run, at the horizon {runs.last_horizon:.4g}"
    for half in earlier:
        noise = 4 * (last.stderr**2 - last._bias**2) + half.stderr**2 - half._bias**2
        note = f"; long run, extrapolated from the horizon {runs.last_horizon:.4g} and its half"
        last = replace(
            last,
            value=2 * last.value - half.value,
            variance=noise * last.paths / np.where(last._design_effect > 0, last._design_effect, 1),
            warnings=tuple(dict.fromkeys(last.warnings + half.warnings)),
            flagged=last.flagged | half.flagged,
            _bias=np.hypot(2 * last._bias, half._bias),
        )
    return replace(
        last,
        horizon=runs.last_horizon,
        seed=as_integer(runs.request.seed),
        method=last.method + note,
        _headline=(last._headline or last.method) + note,
        _bias=np.hypot(last._bias, np.where(np.isfinite(bias), bias, 0.0))[()],
    )


def admit_at_one_horizon(request: Request) -> tuple[Model, Problem]:
    """Check a request that must keep one horizon, and return its model at that horizon too.

    A `LongRun` is served only for a ready-made system, which refuses parameters that would need a
    far longer horizon than its own.
    """
    try:
        return request.model, admit(request, takes_limit=True)
    except NeedsHorizon as pending:
        if pending.long_run._guess is None:
            raise
        search = searched(request, pending.long_run)
    if search.unsettled().any():
        raise ValueError(search.doubt("value"))
    model = at_horizon(request.model, search.last_horizon)
    return model, admit(replace(request, model=model))
