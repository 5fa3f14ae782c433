"""The search for a horizon at which the value of a target has settled.

Values are cheap, and a derivative cannot settle before its value has. The search only chooses a
horizon, so most of its runs are *rough*: they take plain paths, and skip the test of the padding
and the search for rare parts, which compile more than the run itself. A run is an ordinary call at
the first horizon, and for as long as the one before needed importance sampling or was flagged.
"""

import contextlib
import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from malliax._core.types import Bools
from malliax.api.long_run.doubling import TUNING as DOUBLING
from malliax.api.long_run.doubling import Doubling, flat
from malliax.api.stages import in_stages, precision_of
from malliax.api.values import value_of
from malliax.engine.facts.admission import admit
from malliax.engine.request.problem import Problem
from malliax.engine.request.request import DEFAULTS, Request
from malliax.engine.run.loop import Budget
from malliax.engine.run.seeds import child_seed
from malliax.laws.quantiles import from_tails, uniforms_in
from malliax.laws.support import support
from malliax.paths.long_run import LongRun
from malliax.paths.model import at_horizon
from malliax.paths.processes.draw import OutOfRoom
from malliax.results.estimate import Estimate


class SearchTuning(NamedTuple):
    #: The value is estimated to this share of the request's `rtol`, since a derivative is further
    #: from its limit, but no more coarsely than the second figure, nor more finely than by default.
    rtol: tuple[float, float] = (0.25, 0.03)
    #: The events of a run, unless the one before had more paths, and the fewest paths.
    cheap_run: tuple[float, int] = (3e7, 256)
    #: The paths of the first run.
    first_paths: int = 240_000
    #: The most events of a run. The search gives up once they miss even the coarsest precision.
    most_run_events: float = 4e8
    #: A horizon is plainly too short if it differs from the one before by so many standard errors.
    plain_gap: float = 10.0
    #: A system may look settled while a buffer fills. So one run looks this many times further
    #: ahead, and objects if it differs by the second figure in standard errors.
    look_ahead: tuple[int, float] = (32, 3.5)
    #: The share of a gap by which the horizons beside an event miss it.
    beside_event: float = 1e-6
    #: The phase of an average fades as 1 / T. One that shows at so many horizons will stay.
    most_phased: int = 3
    #: Paths with more slots than this are so few to a batch that they need a large run's tiles.
    widest_brief: int = 2048
    #: A bias that shrinks no faster than this can hide in the noise of two horizons. The answer
    #: then takes it over from the search, times the second figure, as derivatives settle more
    #: slowly.
    slow_ratio: tuple[float, float] = (0.5, 2.0)


TUNING = SearchTuning()


def search_rtol(request: Request) -> float:
    """Return the relative error to which the search estimates the value of this request."""
    share, coarsest = TUNING.rtol
    return float(np.clip(share * (request.rtol or 0.0), DEFAULTS.rtol, coarsest))


def _estimated(request: Request, share: float, is_rough: bool) -> tuple[Problem, Estimate]:
    """Estimate the value to a `share` of its target, on at most the request's paths."""
    if not is_rough:
        problem = admit(request)
        return problem, in_stages(value_of, problem, request, 0, share)
    assert request.paths is not None
    problem = Problem.checked(replace(request, quasi_random=False), is_rough=True)
    problem = problem.staged(request.paths, problem.width <= TUNING.widest_brief)
    precision = replace(precision_of(problem, request), share=share)
    budget = Budget(request.paths, request.progress, request.executor, precision)
    return problem, value_of(problem, budget)


@dataclass
class Search:
    """The values at horizons that double, and those at other horizons which must agree."""

    values: Doubling[Estimate]
    long_run: LongRun
    #: Values by their horizons. Each counts until the doubling has passed it.
    probes: dict[float, Estimate] = field(default_factory=dict)

    @property
    def last_horizon(self) -> float:
        return self.values.last_horizon

    def run(self) -> None:
        """Double the horizon until the value has settled, or a longer one is out of reach."""
        self._double(TUNING.first_paths, is_rough=False)
        guess, phased = self.long_run._guess or 0.0, 0
        while self.unsettled().any() and self.values.can_double(guess):
            if phased == TUNING.most_phased or not (paths := self._next_paths()):
                return
            try:
                # A ready-made system knows its own time scale, which a rare part may have set.
                self._double(paths, is_rough=self._is_plain and not guess)
            except OutOfRoom:
                return
            if guess or self.unsettled().any():
                continue
            with contextlib.suppress(OutOfRoom):
                self._probe_phases()
                if self.unsettled().any():
                    phased += 1
                else:
                    self._look_ahead()

    def unsettled(self) -> Bools:
        """Return which entries of the value have not settled."""
        return np.any([self.values.unsettled, *self._objections().values()], axis=0)

    def doubt(self, subject: str) -> str:
        """Return the warning that the value has not settled."""
        entry = int(self.unsettled().argmax())
        others = {k: self.probes[k] for k, x in self._objections().items() if x[entry]}
        return self.values.doubt(subject, entry, others)

    def cheap_paths(self) -> int:
        """Return a number of paths that costs little at the next horizon."""
        events, fewest = TUNING.cheap_run
        return max(int(events / (2 * self.values.problems[-1].facts.candidates + 1)), 2 * fewest)

    @np.errstate(all="ignore")
    def slow_bias(self, horizon: float) -> float:
        """Return the relative bias at a horizon that an answer takes over from the search."""
        bias, ratios = self.values.remainder
        least, factor = TUNING.slow_ratio
        shares = np.where(ratios >= least, bias / np.abs(self.values.sequence[0][-1]), 0.0)
        # An entry near 0, or one that is not finite, gives no scale.
        shares = np.where(shares < 1, shares, 0.0)
        return factor * float(np.max(shares * ratios ** np.log2(horizon / self.last_horizon)))

    @property
    def _is_plain(self) -> bool:
        """Whether plain paths served at the last horizon."""
        last = self.values.results[-1]
        return last.reliable and not last._is_weighted

    def _double(self, paths: int, is_rough: bool) -> None:
        request, share = replace(self.values.next_request(), paths=paths), self.values.next_share
        problem, value = _estimated(request, share, is_rough)
        if is_rough and not value.reliable:
            problem, value = _estimated(request, share, is_rough=False)
        self.values = self.values.extended(problem, value)

    @np.errstate(all="ignore")
    def _next_paths(self) -> int:
        """Return the most paths at the next horizon, or 0 if too few are within reach."""
        runs = self.values
        values, errors = runs.table("value")[-2:], runs.table("stderr")[-2:]
        is_far = np.any(np.ptp(values, axis=0) > TUNING.plain_gap * np.linalg.norm(errors, axis=0))
        # Horizons that may agree keep their precision, for as long as that is affordable.
        last = runs.results[-1].paths
        paths = max(self.cheap_paths(), 0 if is_far else last)
        affordable = TUNING.most_run_events / (2 * runs.events + 1)
        coarsest = runs.target_errors * TUNING.rtol[1] / (runs.request.rtol or DEFAULTS.rtol)
        needed = last * np.nan_to_num(errors[-1] / coarsest).max() ** 2
        return int(min(paths, affordable)) if min(paths, needed) <= affordable else 0

    def _objections(self) -> dict[float, Bools]:
        """Return the entries in which each probe that still counts contradicts the limit."""
        return {x: self._differs(x) for x in self.probes if x > self.last_horizon}

    def _differs(self, horizon: float) -> Bools:
        (values, errors), probe = self.values.sequence, self.probes[horizon]
        # An average is still off by c / T there.
        left = (self.values.table("value")[-1] - values[-1]) * self.last_horizon / horizon
        gaps = np.abs(flat(probe, "value") - values[-1] - left) - self.values.allowed_bias
        noise = np.hypot(flat(probe, "stderr"), errors[-1])
        return np.asarray((gaps > TUNING.look_ahead[1] * noise) & ~flat(probe, "flagged"))

    def _probe(self, horizon: float, paths: int, is_rough: bool) -> None:
        request = self.values.request
        seed = child_seed(self.values.problems[-1].seed, len(self.probes))
        own = replace(request, model=at_horizon(request.model, horizon), seed=seed, paths=paths)
        self.probes[horizon] = _estimated(own, DOUBLING.noise_share, is_rough)[1]

    def _look_ahead(self) -> None:
        """Estimate the value roughly at a far longer horizon, unless a recent estimate serves."""
        last = self.values.results[-1]
        factor = min(TUNING.look_ahead[0], int(DOUBLING.most_events / (self.values.events + 1)))
        is_recent = max(self.probes, default=0.0) > 2 * self.last_horizon
        # A rare event would need a sampler of its own there, which costs more than all the rest.
        if is_recent or factor < 2 or last._is_weighted:
            return
        # An average is as precise on so many times fewer paths.
        paths = min(self.cheap_paths(), last.paths if self.values.extrapolates else math.inf)
        paths = max(int(paths / factor), TUNING.cheap_run[1])
        self._probe(factor * self.last_horizon, paths, self._is_plain)

    def _probe_phases(self) -> None:
        """Estimate the value on both sides of a time at which gaps with atoms put an event.

        Such gaps may never forget their phase. The doubling meets only a few phases, and a state
        usually has its extremes at these two.
        """
        if self.long_run.period is not None:
            return
        for gap in _atoms_of_gaps(self.values.problems[-1]):
            count = math.floor(self.last_horizon / gap) + 2
            for side in (-TUNING.beside_event, TUNING.beside_event):
                self._probe((count + side) * gap, self.values.results[-1].paths, self._is_plain)


def _atoms_of_gaps(problem: Problem) -> list[float]:
    """Return a long gap of each renewal stream whose gaps have nothing but atoms."""
    laws = [x for x in problem.setup.process.gap_laws if support(x).atomic.all()]
    gaps = {float(from_tails(x, np.full(uniforms_in(x) or 0, 0.1))) for x in laws}
    return sorted(gaps - {0.0})
