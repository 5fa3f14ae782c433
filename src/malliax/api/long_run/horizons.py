"""Answering a request whose horizon is a `LongRun`, by calls at horizons that double.

A search first doubles the horizon until the value of the target has settled. The request itself is
then answered on fresh paths at the last two horizons, and at longer ones for as long as its answers
still differ.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from malliax.api.long_run.doubling import TUNING as DOUBLING
from malliax.api.long_run.doubling import Doubling
from malliax.api.long_run.report import reported
from malliax.api.long_run.search import Search, search_rtol
from malliax.api.stages import Attempt, in_stages, precision_of
from malliax.engine.facts.admission import admit, warn_of_unused
from malliax.engine.request.checks import check_range, tracing
from malliax.engine.request.problem import Problem
from malliax.engine.request.request import Request
from malliax.engine.run.seeds import as_integer, child_seed
from malliax.paths.binding import bound_model
from malliax.paths.long_run import LongRun, NeedsHorizon
from malliax.paths.model import Model, at_horizon
from malliax.paths.parameters import flatten
from malliax.results.precision import Result


class HorizonTuning(NamedTuple):
    #: About the events of a path at the first horizon, which is this number times a power of 2. So
    #: calls at nearby rates share their horizons, and with them their programs. The number is not
    #: round, so that the horizons meet different phases of a period that the user has not declared.
    first_events: float = 10 * math.pi
    #: The rate is measured on a horizon with at least so many events. One with fewer grows by the
    #: second figure, which keeps it short of the first horizon.
    measuring: tuple[float, int] = (0.4, 64)
    #: The answer may need so many more doublings than the value did.
    further_horizons: int = 3


TUNING = HorizonTuning()


def first_horizon(request: Request, period: float | None) -> float:
    """Return a horizon with a few dozen events, by whose fourfold the rarest kind is likely too."""
    params, layout = flatten(request.params)
    usual, most = TUNING.first_events, DOUBLING.most_events
    fewest, growth = TUNING.measuring

    def measured(horizon: float) -> tuple[float, float, float]:
        with tracing("process", params):
            model = bound_model(at_horizon(request.model, horizon), layout)
            process, events = check_range(model, params)
        return horizon, events, process.slowest_rate()

    try:
        horizon, events, slowest = measured(period or 1.0)
    except ValueError:
        # A unit of time may hold more events than a path can. Any other fault is raised again.
        horizon, events, slowest = measured(period or 1 / most**2)
    while events < fewest and horizon < most**2:
        horizon, events, slowest = measured(horizon * growth)
    spacing = horizon / max(events, fewest)
    wanted = np.clip(0.25 / slowest, usual * spacing, most * spacing / 8)
    first = usual * 2.0 ** round(math.log2(wanted / usual))
    return first if period is None else period * math.ceil(first / period)


def searched(request: Request, long_run: LongRun) -> Search:
    """Double the horizon until the value of the request's target has settled, or cannot."""
    value = replace(
        request,
        wrt=False,
        seed=child_seed(as_integer(request.seed), DOUBLING.most_horizons),
        paths=None,
        rtol=search_rtol(request),
        target_stderr=None,
    )
    guess = long_run._guess
    first = guess / 4 if guess else first_horizon(request, long_run.period)
    search = Search(Doubling(value, first, witnesses=2, may_extrapolate=not guess), long_run)
    search.run()
    return search


def in_the_limit(attempt: Attempt[Result], request: Request, order: int, search: Search) -> Result:
    """Return the limit of what `attempt` gives, starting from the horizon that `search` found."""

    def doubled(runs: Doubling[Result], least_bias: float) -> Doubling[Result]:
        own = runs.next_request()
        problem = admit(own)
        if not runs.results:
            warn_of_unused(problem)
        result = in_stages(attempt, problem, own, order, runs.next_share)
        return runs.extended(problem, result, least_bias)

    values, runs = search.values, Doubling[Result](request, search.last_horizon, witnesses=1)
    if search.unsettled().any():
        # A flagged result is not worth the time that the longest horizons take.
        paths = search.cheap_paths()
        cheap = replace(request, paths=min(request.paths or paths, paths))
        runs = replace(runs, request=cheap, horizon=runs.horizon / 2 ** (len(values.results) // 2))
        return reported(doubled(runs, 0.0), search.doubt("value"), True)
    runs = replace(
        runs,
        horizon=runs.horizon / (4 if values.extrapolates else 2),
        extrapolates=values.extrapolates,
        may_extrapolate=values.may_extrapolate,
    )
    longest = search.last_horizon * 2**TUNING.further_horizons
    while True:
        runs = doubled(runs, search.slow_bias(runs.horizon))
        unsettled = runs.unsettled
        if not (
            unsettled.any() and runs.horizon <= longest and runs.can_double(search.last_horizon)
        ):
            break
    doubt = runs.doubt("result", int(unsettled.argmax()), {}) if unsettled.any() else ""
    result = reported(runs, doubt, unsettled)
    if not request.has_target:
        return result
    problem = runs.problems[-1]
    cap = request.cap(problem.facts.candidates)
    return precision_of(problem, request).with_misses_flagged(result, cap)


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
