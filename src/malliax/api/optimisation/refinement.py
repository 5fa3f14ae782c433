"""The end of a search, where each step is short or no larger than its noise.

The error of the optimum has three parts: the noise of the point's gradients, that of the curvature,
and the bias of a quadratic surrogate. A refinement improves whichever is in the way. Once all are
small, it tests the assumptions behind the error bar, and ends the search if they hold.
"""

import numpy as np

from malliax._core.types import Floats
from malliax.api.optimisation import secants
from malliax.api.optimisation.accuracy import Accuracy
from malliax.api.optimisation.evaluation import Care
from malliax.api.optimisation.region import TUNING as REGION
from malliax.api.optimisation.secants import TUNING as SECANTS
from malliax.api.optimisation.state import TUNING as RUNS
from malliax.api.optimisation.state import Finished, Forecast, SearchState
from malliax.api.optimisation.stationarity import SIGNIFICANT
from malliax.api.optimisation.subproblem import Step
from malliax.api.optimisation.surrogate import Surrogate
from malliax.results.precision import MORE_PATHS


def refine(state: SearchState, surrogate: Surrogate, step: Step) -> None:
    """Improve whatever limits the error of a step near the optimum, or else end the search."""
    theta, forecast = state.point.theta, state.forecast
    if state.curvature is None or not state.knows_curvature():
        state.measure(state.region.within_secants(theta, step.change))
    elif state.region.free(np.isclose(theta + step.change, REGION.shrinkage * theta, atol=0)):
        # A parameter whose shrinking gains nothing that the runs can see is as good as 0.
        state.curvature = None
    elif forecast and forecast.fell_short(step.change) and not state.knows_curvature(within=0.5):
        state.forecast = None
        state.measure()
    else:
        _improve(state, Accuracy(state, state.curvature, surrogate, step))


def _improve(state: SearchState, accuracy: Accuracy) -> None:
    """Narrow the secants, resolve the curvature, run more paths or finish, as first applies."""
    stderr, forecast = accuracy.found.stderr, state.forecast
    slack = SIGNIFICANT * stderr + accuracy.negligible
    is_bent = accuracy.certain_bend > SECANTS.bend[1]
    is_bent |= forecast is not None and forecast.missed(accuracy.step.change, slack)
    if is_bent and secants.narrows(state, 0.25 / max(accuracy.certain_bend, 0.5)):
        return
    state.solution = accuracy.solution(spans_kink=is_bent)
    is_precise = state.point.care == Care.FULL and accuracy.is_precise(spans_kink=is_bent)
    # A poor curvature would spoil the step from a large run, and so waste it.
    is_near_end = RUNS.overshoot * accuracy.growth <= RUNS.most_growth
    if secants.resolves_curvature(state, accuracy, SECANTS.curvature_error[is_near_end]):
        return
    state.region.settle(accuracy.target, np.abs(accuracy.target) > 5 * stderr + accuracy.negligible)
    if not is_precise:
        if not (is_near_end and accuracy.is_free and secants.renews_curvature(state, accuracy)):
            _advance(state, accuracy)
    elif is_bent or not (accuracy.is_free and secants.doubts_curvature(state, accuracy)):
        _finish(state, accuracy.target)


def _advance(state: SearchState, accuracy: Accuracy) -> None:
    """Move to the end of the step on as many paths as its noise needs, and forecast the next."""
    point, change, stderr = state.point, accuracy.step.change, accuracy.found.stderr
    # A step that is all noise would be as long again on as many paths.
    is_noise = point.care == Care.FULL and np.linalg.norm(change) < 2 * np.linalg.norm(stderr)
    state.advance(accuracy.target, max(accuracy.growth, float(is_noise)))
    left_over = np.abs(point.theta + change - accuracy.target)
    longest = np.hypot(SIGNIFICANT * stderr, change / 3) + left_over
    state.forecast = Forecast(np.sign(state.point.theta - point.theta), longest)


def _finish(state: SearchState, target: Floats) -> None:
    """End the search, unless a longer run or a sampler may clear a doubt about the last one."""
    concerns = state.untrusted()
    if any(MORE_PATHS in x.cause.lower() for x in concerns):
        if state.grants_paths(target):
            return
        if state.evaluate.sample_for_derivatives():
            state.advance(target, 0.0)
            return
    raise Finished(*concerns)
