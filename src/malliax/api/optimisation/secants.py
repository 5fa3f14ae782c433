"""Deciding whether a curvature can be relied on, and measuring it again if it cannot.

Each public function returns True if it has changed the state of the search, whose next step must
then be found anew.
"""

import math
from typing import NamedTuple, NoReturn

import numpy as np

from malliax._core.types import Bools, Floats
from malliax.api.optimisation import doubts
from malliax.api.optimisation.accuracy import Accuracy
from malliax.api.optimisation.evaluation import Care
from malliax.api.optimisation.state import TUNING as RUNS
from malliax.api.optimisation.state import SearchState
from malliax.api.optimisation.stationarity import SIGNIFICANT, Stationarity
from malliax.results.joint import JointEstimate
from malliax.results.precision import TUNING as PRECISION


class SecantTuning(NamedTuple):
    #: The relative error of a curvature that serves a step, and the last step and error bar.
    curvature_error: tuple[float, float] = (0.35, 0.17)
    #: Those hold for the root mean square over the directions, and this many times them for each.
    worst_direction: float = 1.5
    #: A secant may widen if the curvature changes across it by less than the first share, and must
    #: narrow if by more than the second.
    bend: tuple[float, float] = (0.1, 0.35)
    #: The curvature along a ridge, as a share of the diagonal's. Below the first it is taken for 0
    #: if it is hard to tell from 0, and below the second it may be an artefact of the secants.
    ridge: tuple[float, float] = (0.01, 0.1)
    #: The share of the last run's paths at each end of the last secants. A gap or a kink shows in a
    #: pathwise gradient, whose noise cancels across so short a secant.
    check_share: float = 1 / 4
    #: Secants that are further off than so many half-widths may owe a verdict to their place.
    nearby: float = 0.25


TUNING = SecantTuning()


def narrows(state: SearchState, factor: float, centre: Floats | None = None) -> bool:
    """Measure the curvature again by narrower secants, if they can narrow."""
    if has_narrowed := state.region.rescale_secants(factor):
        state.forecast = None
        state.measure(centre)
    return has_narrowed


def resolves_curvature(state: SearchState, accuracy: Accuracy, error: float) -> bool:
    """Measure again unless each curvature is positive and known to this relative `error`.

    Wider secants cost nothing, and so come before more paths. The search ends if the objective is
    too flat for the paths that are left.
    """
    found, target = accuracy.found, accuracy.target
    eigenvalues, errors = found.eigenvalues.value, found.eigenvalues.stderr
    is_vague = eigenvalues * error <= errors
    if not is_vague.any() or (shortfall := _shortfall(found.eigenvalues, error)) < 1:
        return False
    if _leaves_saddle(state, accuracy):
        return True
    widening = 4 if np.any(errors > eigenvalues / 2) else 2
    is_wider = accuracy.certain_bend < TUNING.bend[0] and state.region.rescale_secants(widening)
    # Steps that fail narrow the secants again, so a width that has been tried here is no remedy.
    if not (is_wider and state.region.width > state.widest_tried):
        growth = np.clip(RUNS.overshoot * shortfall**2, 2, RUNS.most_growth)
        cost = 2 * len(target) * growth * state.secant_paths
        if _doubts_flatness(state, accuracy, is_vague, cost) or state.replans_for(cost, target):
            return True
        state.secant_paths = math.ceil(growth * state.secant_paths)
    # Part of a curvature's noise comes from the point's own gradients.
    if state.secant_paths > state.point.paths:
        state.advance(target, PRECISION.doubtful_growth / RUNS.overshoot)
    state.measure(target)
    return True


def _shortfall(eigenvalues: JointEstimate, error: float) -> float:
    """Return the factor by which the errors of the curvatures must fall to meet `error`."""
    values, errors = eigenvalues.value, eigenvalues.stderr
    shares = np.divide(errors, values, out=np.ones_like(values), where=values > errors)
    return float(max(np.sqrt(np.mean(shares**2)), shares.max() / TUNING.worst_direction) / error)


def _leaves_saddle(state: SearchState, accuracy: Accuracy) -> bool:
    """Step along the direction of least curvature, if that is negative beyond doubt."""
    found = accuracy.found
    # The noise of many entries spreads the least eigenvalue further than its own error says.
    margin = (SIGNIFICANT + 2 * np.sqrt(len(found.directions))) * found.eigenvalues.stderr[0]
    if is_saddle := bool(found.eigenvalues.value[0] < -margin):
        _move_along(state, accuracy, found.directions[0])
    return is_saddle


def _move_along(state: SearchState, accuracy: Accuracy, direction: Floats) -> None:
    """Move the length of a secant beyond the target, on as many paths as before."""
    change = 2 * accuracy.half_widths * direction
    state.advance(state.region.within_secants(accuracy.target, change), 0.0)


def _doubts_flatness(state: SearchState, accuracy: Accuracy, is_vague: Bools, cost: float) -> bool:
    """End the search if a vague curvature does not repay `cost` more paths, or look for a slope."""
    found, left = accuracy.found, max(state.evaluate.left, 1)
    eigenvalues, errors = found.eigenvalues.value, found.eigenvalues.stderr
    steepest = np.maximum(eigenvalues, 0) + SIGNIFICANT * errors
    least_noise = np.sqrt(state.point.paths / left) * found.slope_errors
    if np.any(is_too_flat := is_vague & (steepest * state.rtol <= least_noise / 2)):
        # Secants that were taken elsewhere may have lain in a gap of a density.
        if accuracy.curvature.distance(state.point.theta) > TUNING.nearby:
            state.measure()
            return True
        # With no curvature there may yet be a slope, which more paths would show.
        is_sloping = is_too_flat & (np.abs(found.slopes) > SIGNIFICANT * found.slope_errors)
        if is_sloping.any():
            _move_along(state, accuracy, -(np.sign(found.slopes) * is_sloping) @ found.directions)
            return True
        may_slope = found.slope_errors[is_too_flat].max() > 1e-6 * np.abs(eigenvalues).max()
        if may_slope and state.grants_paths(accuracy.target):
            return True
        _end_as_flat(state, found, is_too_flat)
    is_ridge = (steepest < TUNING.ridge[0] * found.diagonal) & (cost > RUNS.patience)
    if np.any(is_flat := (eigenvalues <= SIGNIFICANT * errors) & (is_ridge | (cost > left / 4))):
        _end_as_flat(state, found, is_flat)
    return False


def _has_drifted(accuracy: Accuracy) -> bool:
    """Whether the curvature may differ too much at the target from where it was taken."""
    drift = 2 * max(accuracy.bend, TUNING.bend[0]) * accuracy.curvature.distance(accuracy.target)
    return drift > TUNING.curvature_error[-1]


def renews_curvature(state: SearchState, accuracy: Accuracy) -> bool:
    """Measure once more before a last run, which a curvature that is off would waste.

    A run that had paths enough to be the last, and yet is not, has been wasted in that way. The
    secants then get half as many paths as that run had.
    """
    point = state.point
    was_wasted = point.care == Care.FULL and accuracy.growth <= 1
    if state.has_run_since_point or not (was_wasted or _has_drifted(accuracy)):
        return False
    if was_wasted:
        state.secant_paths = max(state.secant_paths, point.paths // (4 * len(point.theta)))
    state.measure(accuracy.target)
    return True


def doubts_curvature(state: SearchState, accuracy: Accuracy) -> bool:
    """Measure again if the curvature is of another place, or may be the secants' artefact."""
    found, curvature, target = accuracy.found, accuracy.curvature, accuracy.target
    if _has_drifted(accuracy):
        state.measure(target)
        return True
    if np.any(is_ridge := _may_be_ridge(accuracy, state.region.width)):
        return narrows(state, 1 / 2, target) or _end_as_flat(state, found, is_ridge)
    is_stale = curvature.distance(target) > TUNING.nearby and not state.has_run_since_point
    offset = np.maximum(SIGNIFICANT * found.stderr, np.abs(accuracy.step.change))
    offset = np.clip(offset, accuracy.negligible, accuracy.half_widths)
    paths = math.ceil(TUNING.check_share * state.point.paths) + 1
    if curvature.holds_across(state.evaluate, target, offset, accuracy.weights, paths):
        return False
    state.solution = accuracy.solution(spans_kink=True)
    if is_stale:
        state.measure(target)
    return is_stale or narrows(state, 1 / 4)


def _may_be_ridge(accuracy: Accuracy, width: float) -> Bools:
    """Return the directions whose curvature is no more than secants would show on a curved ridge.

    Secants show one there if they lie beside the ridge, and in proportion to their squared `width`.
    """
    found, curvature, bend = accuracy.found, accuracy.curvature, accuracy.bend
    beside = curvature.distance_uphill(accuracy.target, found.hessian)
    artefact = 4 * (bend**2 + width**2 + 2 * max(bend, width) * beside)
    artefact *= curvature.share_of(found.hessian, accuracy.weights)
    return found.eigenvalues.value < min(TUNING.ridge[1], artefact) * found.diagonal


def _end_as_flat(state: SearchState, found: Stationarity, is_flat: Bools) -> NoReturn:
    shares = np.abs(found.directions[is_flat.argmax()])
    state.give_up(doubts.FLAT.about(names=state.formulation.names_of(shares > shares.max() / 4)))
