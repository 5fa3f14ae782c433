"""The search for an optimum, one decision at a time.

Far from the optimum, each step is tried on few paths, and accepted if it gains about what the
surrogate promised. Once a step is short, or no larger than its noise, `refinement` takes over. If
no step meets the constraints or comes nearer to that, the problem is infeasible.
"""

from typing import NamedTuple

import numpy as np

from malliax.api.optimisation import doubts
from malliax.api.optimisation.acceptance import achieved_share, is_significant, violation_after
from malliax.api.optimisation.evaluation import Care, OutOfPaths
from malliax.api.optimisation.refinement import refine
from malliax.api.optimisation.state import Finished, SearchState
from malliax.api.optimisation.stationarity import SIGNIFICANT
from malliax.api.optimisation.subproblem import Step, best_step
from malliax.api.optimisation.surrogate import Surrogate
from malliax.results.concern import Concern


class SearchTuning(NamedTuple):
    #: A step is accepted if it achieves the first share of its predicted gain, and the radius grows
    #: from the second.
    achieved: tuple[float, float] = (0.1, 0.7)
    #: A chance this near to the wrong end of its range shows no way to meet its constraint.
    saturated: float = 0.01
    most_decisions: int = 300


TUNING = SearchTuning()


def search(state: SearchState) -> list[Concern]:
    """Search until the optimum is found or cannot be, and return the concerns about the outcome."""
    concern = doubts.WANDERS
    try:
        for _ in range(TUNING.most_decisions):
            _decide(state)
    except Finished as finished:
        return list(finished.args)
    except KeyboardInterrupt:
        return [doubts.INTERRUPTED]
    except OutOfPaths:
        concern = doubts.OUT_OF_PATHS.about(cap=state.evaluate.cap, rtol=state.rtol)
    return [concern, *state.untrusted()]


def _decide(state: SearchState) -> None:
    """Solve the surrogate at the present point, and act on its step."""
    point, region = state.point, state.region
    if not point.is_finite:
        state.give_up(doubts.NOT_FINITE)
    surrogate = Surrogate.at(state.formulation, point, region.scale(point.theta), state.curvature)
    step = best_step(surrogate, region.box(point.theta))
    is_short = np.all(np.abs(step.change) <= 2 * region.secant_steps(point.theta))
    if not (is_short and step.is_feasible and not step.at_edge) and is_significant(surrogate, step):
        _try(state, surrogate, step)
    elif step.is_feasible:
        refine(state, surrogate, step)
    elif not _leaves_plateau(state, surrogate):
        _confirm_infeasible(state, surrogate, step)


def _try(state: SearchState, surrogate: Surrogate, step: Step) -> None:
    """Estimate at the end of a step, accept it if it gains enough, and resize the region."""
    region, (least, good) = state.region, TUNING.achieved
    reached = state.estimate(state.point.theta + step.change, state.point.paths)
    achieved = achieved_share(surrogate, step, reached) if reached else 0.0
    if reached and achieved > least:
        state.accept(reached)
        if achieved > good and step.at_edge:
            region.resize(2 * region.radius)
        elif achieved <= good and not state.knows_curvature():
            state.measure()
        return
    is_informed = state.knows_curvature(within=1.0)
    if (is_informed or not reached) and region.radius <= 2 * region.finest:
        # The shortest step may have crossed a kink that the secants fall short of.
        if not (reached and region.coarsen(state.rtol / 2)):
            state.give_up(doubts.STALLED.about(reason=state.refusal or doubts.NO_GAIN))
        state.measure()
        return
    region.resize(np.abs(step.change / surrogate.scale).max() / (3 if is_informed else 2))
    if reached and not state.knows_curvature(within=1.0):
        state.measure()


def _leaves_plateau(state: SearchState, surrogate: Surrogate) -> bool:
    """Step blindly if a violated constraint is flat, as a chance of 1 is, and return whether.

    Such a constraint gives no direction, but meeting it usually costs something, so the step is
    uphill. Once the bounds stop that, any but a saturated chance is tried at their other end.
    """
    point, rows, here = state.point, surrogate.rows, surrogate(0 * surrogate.scale)
    values = surrogate.output_links.unlinked(here[0])[rows.outputs]
    is_saturated = np.abs(values - (rows.signs > 0)) < TUNING.saturated
    is_saturated &= np.isin(rows.outputs, state.formulation.output_of)
    is_flat = is_saturated | ~rows.slopes(here[1:]).any(axis=0)
    if not np.any(is_stuck := is_flat & (rows.excess(here[0]) > 0)):
        return False
    signs = [here[1:, 0] < 0, here[1:, 0] > 0]
    ends = [np.select(signs, state.region.box(point.theta), point.theta)]
    if np.any(is_stuck & ~is_saturated):
        ends.append(np.select(signs[::-1], state.region.bounds, point.theta))
    untried = (x for x in ends if not any(np.all(x == y.theta) for y, _ in state.visited))
    end = next((x for x in untried if np.isfinite(x).all()), None)
    if reached := None if end is None else state.estimate(end, point.paths):
        state.region.resize(2 * state.region.radius)
        state.accept(reached)
    return reached is not None


def _confirm_infeasible(state: SearchState, surrogate: Surrogate, step: Step) -> None:
    """End the search at the least violation, once a run with every check has shown it."""
    if step.at_edge and not state.knows_curvature():
        state.measure()
        return
    left = violation_after(surrogate, step.change)
    is_vague = step.at_edge or left.value <= (SIGNIFICANT + 1) * left.stderr
    target = state.region.within_secants(state.point.theta, step.change)
    if is_vague and state.grants_paths(target):
        return
    if state.point.care == Care.FULL:
        state.give_up(doubts.BARELY_FEASIBLE if is_vague else doubts.INFEASIBLE)
    state.advance(target, 0.0)
