"""The end of a search, where each step is short or no larger than its noise.

The error of the optimum has three parts: the noise of the point's gradients, that of the curvature,
and the bias of a quadratic surrogate. A refinement improves whichever is in the way. Once all are
small, it tests the assumptions behind the error bar, and ends the search if they hold.
"""

import math
from typing import NamedTuple, NoReturn

import numpy as np

from malliax._core.types import Bools, Floats
from malliax.api.optimisation import doubts
from malliax.api.optimisation.curvature import Curvature
from malliax.api.optimisation.evaluation import Care
from malliax.api.optimisation.region import TUNING as REGION
from malliax.api.optimisation.state import TUNING as RUNS
from malliax.api.optimisation.state import Finished, SearchState, Solution
from malliax.api.optimisation.stationarity import SIGNIFICANT, Stationarity
from malliax.api.optimisation.subproblem import Step
from malliax.api.optimisation.surrogate import Surrogate
from malliax.results.precision import MORE_PATHS
from malliax.results.precision import TUNING as PRECISION


class RefinementTuning(NamedTuple):
    #: The relative error of a curvature that serves a step, the last step, and the error bar.
    curvature_error: tuple[float, float, float] = (0.5, 0.25, 0.17)
    #: A secant may widen if the curvature changes across it by less than the first share, and must
    #: narrow if by more than the second.
    bend: tuple[float, float] = (0.1, 0.35)
    #: The error of the surrogate, as a share of the last step, besides that from the bend.
    step_error: float = 0.03
    #: The share of the error bar that the surrogate's error may take.
    bias_share: float = 0.4
    #: The longest last step in standard errors, if the constraints fix it and if they do not. A
    #: longer one would pass on too much of any error in the curvature.
    last_step: tuple[float, float] = (8.0, 4.0)
    #: The curvature along a ridge, as a share of the diagonal's. Below the first it is taken for 0
    #: if it is hard to tell from 0, and below the second it may be an artefact of the secants.
    ridge: tuple[float, float] = (0.01, 0.1)
    #: A length below this share of a secant, or of the allowed error, is too small to matter.
    negligible: float = 0.01


TUNING = RefinementTuning()


def refine(state: SearchState, surrogate: Surrogate, step: Step) -> None:
    """Improve whatever limits the error of a step near the optimum, or else end the search."""
    theta = state.point.theta
    if state.curvature is None or not state.knows_curvature():
        state.measure(state.region.within_secants(theta, step.change))
    elif state.region.free(np.isclose(theta + step.change, REGION.shrinkage * theta, atol=0)):
        # A parameter whose shrinking gains nothing that the runs can see is as good as 0.
        state.curvature = None
    else:
        _Refinement(state, state.curvature, surrogate, step).act()


class _Refinement:
    """The errors of one step. Each method that returns True has changed the state of the search.

    Attributes:
        target: Where the next run is made.
        weights: The weight of each input in the Lagrangian.
        bend, certain_bend: As `Curvature.relative_bend` gives them.
        allowed: The largest error of each component that ends the search.
    """

    def __init__(
        self, state: SearchState, curvature: Curvature, surrogate: Surrogate, step: Step
    ) -> None:
        self.state, self.curvature, self.surrogate, self.step = state, curvature, surrogate, step
        theta, region = state.point.theta, state.region
        self.found = Stationarity.of(surrogate, step)
        self.steps = region.secant_steps(theta)
        self.target = region.within_secants(theta, step.change + self.found.residual)
        self.weights = surrogate.input_weights(step.change, step.weights(surrogate))
        self.bend, self.certain_bend = curvature.relative_bend(self.weights, self.found.hessian)
        self.allowed = self._allowed_errors()

    def act(self) -> None:
        """Take the first of the actions that applies."""
        state, found, stderr = self.state, self.found, self.found.stderr
        if self._has_fallen_short() and not state.knows_curvature(within=0.5):
            state.expected = None
            state.measure()
            return
        is_bent = self.certain_bend > TUNING.bend[1] or self._has_overshot()
        if is_bent and self._narrows(0.25 / max(self.certain_bend, 0.5)):
            return
        bias = self._step_bias()
        self._record(bias, spans_kink=is_bent)
        is_checked = state.point.care == Care.FULL
        is_precise = is_checked and self._is_precise(bias, 2 * self.steps * is_bent)
        growth = float(np.max(found.sampling_error / self.allowed) ** 2)
        # A poor curvature would spoil the step from a large run, and so waste it.
        is_near_end = RUNS.overshoot * growth <= RUNS.most_growth
        if self._resolves_curvature(TUNING.curvature_error[int(is_near_end) + int(is_precise)]):
            return
        is_clear = np.abs(self.target) > 5 * stderr + TUNING.negligible * self.steps
        state.region.settle(self.target, is_clear)
        if not is_precise:
            left_over = np.abs(state.point.theta + self.step.change - self.target)
            # A step that is all noise would be as long again on as many paths.
            is_noise = is_checked and np.linalg.norm(self.step.change) < 2 * np.linalg.norm(stderr)
            state.advance(self.target, max(growth, float(is_noise)))
            state.expected = np.hypot(SIGNIFICANT * stderr, self.step.change / 3) + left_over
        elif is_bent or not self._doubts_curvature(bias):
            self._finish()

    def _is_precise(self, bias: Floats, kink: Floats) -> bool:
        """Whether the error is within the allowed one, and the step adds little to its noise.

        `kink` is the part of the step and of its `bias` that the error bar allows for a kink.
        """
        stderr, slack = self.found.stderr, TUNING.negligible * self.allowed
        length, bias = (np.maximum(x - kink, 0) for x in (np.abs(self.step.change), bias))
        # Of many components, one is further off by chance.
        longest = TUNING.last_step[self._is_free] + 1.5 * np.log(len(stderr))
        is_short = length <= longest * stderr + slack
        is_unbiased = bias <= TUNING.bias_share * stderr + slack
        return bool(np.all(is_short & is_unbiased & (np.hypot(stderr, bias) <= self.allowed)))

    def _allowed_errors(self) -> Floats:
        state = self.state
        # A component near 0 has no size of its own, so it is judged much as a derivative is.
        spread = np.minimum(state.region.typical, self.found.stderr * np.sqrt(state.point.paths))
        each = state.formulation.by_name(np.abs(self.target)).values()
        largest = np.concatenate([np.full(x.size, x.max()) for x in each])
        sizes = np.maximum(largest, PRECISION.floor * spread)
        # The error bar rests on the curvature, so it must lie within the secants.
        return np.clip(
            state.rtol * sizes, state.rtol * state.region.finest * self.steps, self.steps
        )

    def _step_bias(self) -> Floats:
        """Return a bound on the error that the surrogate's form leaves in the step."""
        change = self.step.change
        length = np.sqrt(np.mean((change / self.steps) ** 2))
        # Where the constraints alone fix the step, its curvature matters only to second order.
        # Elsewhere a last secant tests the curvature, so a bend that may be noise is left to that.
        fixed = (TUNING.step_error + self.bend * length) * length
        share = TUNING.step_error + self.certain_bend * length if self._is_free else fixed
        return share * np.abs(change) + np.abs(self.found.residual)

    @property
    def _is_free(self) -> bool:
        """Whether the constraints leave some direction to the curvature."""
        return len(self.found.directions) > 0

    def _record(self, bias: Floats, spans_kink: bool) -> None:
        """Keep the solution. A kink may lie anywhere within secants that can narrow no further."""
        kink = 2 * self.steps * spans_kink * (self.step.at_bound == 0)
        self.state.solution = Solution(self.surrogate, self.step, self.found, np.hypot(bias, kink))

    def _has_fallen_short(self) -> bool:
        """Whether this step goes on where the last refinement went, as if that was too short."""
        if (expected := self.state.expected) is None:
            return False
        moved = self.state.point.theta - self.state.visited[-2][0].theta
        return bool(np.any(self.step.change * np.sign(moved) > expected))

    def _has_overshot(self) -> bool:
        """Whether the last refinement missed by more than noise and a fair curvature explain."""
        if (expected := self.state.expected) is None:
            return False
        slack = SIGNIFICANT * self.found.stderr + TUNING.negligible * self.steps
        return bool(np.any(np.abs(self.step.change) > expected + slack))

    def _narrows(self, factor: float) -> bool:
        """Measure the curvature again by narrower secants, if they can narrow."""
        if has_narrowed := self.state.region.rescale_secants(factor):
            self.state.expected = None
            self.state.measure()
        return has_narrowed

    def _resolves_curvature(self, error: float) -> bool:
        """Measure again unless each curvature is positive and known to this relative `error`.

        The search ends if the objective is too flat for the paths that are left.
        """
        state, found, left = self.state, self.found, max(self.state.evaluate.left, 1)
        eigenvalues, errors = found.eigenvalues.value, found.eigenvalues.stderr
        if not np.any(is_vague := eigenvalues * error <= errors):
            return False
        # The noise of many entries spreads the least eigenvalue further than its own error says.
        if eigenvalues[0] < -(SIGNIFICANT + 2 * np.sqrt(len(eigenvalues))) * errors[0]:
            downhill = 2 * self.steps * found.directions[0]
            state.advance(state.region.within_secants(self.target, downhill), 0.0)
            return True
        widening = 4 if np.any(errors > eigenvalues / 2) else 2
        if not (self.certain_bend < TUNING.bend[0] and state.region.rescale_secants(widening)):
            steepest = np.maximum(eigenvalues, 0) + SIGNIFICANT * errors
            least_noise = np.sqrt(state.point.paths / left) * found.slope_errors
            if np.any(is_flat := is_vague & (steepest * state.rtol <= least_noise / 2)):
                # With no curvature there may yet be a slope, which more paths would show.
                may_slope = found.slope_errors[is_flat].max() > 1e-6 * np.abs(eigenvalues).max()
                return (may_slope and state.grants_paths(self.target)) or self._flat(is_flat)
            shortfall = errors[is_vague] / (error * np.maximum(eigenvalues, errors)[is_vague])
            growth = np.clip(RUNS.overshoot * shortfall.max() ** 2, 2, RUNS.most_growth)
            cost = 2 * len(self.target) * growth * state.secant_paths
            is_ridge = (steepest < TUNING.ridge[0] * found.diagonal) & (cost > RUNS.patience)
            is_flat = (eigenvalues <= SIGNIFICANT * errors) & (is_ridge | (cost > left / 4))
            if is_flat.any():
                self._flat(is_flat)
            if state.replans_for(cost, self.target):
                return True
            state.secant_paths = math.ceil(growth * state.secant_paths)
        # Part of a curvature's noise comes from the point's own gradients.
        if state.secant_paths > state.point.paths:
            state.advance(self.target, PRECISION.doubtful_growth / RUNS.overshoot)
        state.measure(self.target)
        return True

    def _doubts_curvature(self, bias: Floats) -> bool:
        """Measure again if the curvature is of another place, or may be the secants' artefact."""
        state, found, curvature = self.state, self.found, self.curvature
        if not self._is_free:
            return False
        drift = 2 * max(self.bend, TUNING.bend[0]) * curvature.distance(self.target)
        if drift > TUNING.curvature_error[-1]:
            state.measure(self.target)
            return True
        artefact = 4 * (self.bend**2 + drift + state.region.width**2)
        artefact *= curvature.share_of(found.hessian, self.weights)
        is_ridge = found.eigenvalues.value < min(TUNING.ridge[1], artefact) * found.diagonal
        if is_ridge.any():
            return self._narrows(1 / 2) or self._flat(is_ridge)
        offset = np.maximum(SIGNIFICANT * found.stderr, np.abs(self.step.change))
        offset = np.clip(offset, TUNING.negligible * self.steps, self.steps)
        paths = max(state.point.paths // 2, 2)
        if curvature.holds_across(state.evaluate, self.target, offset, self.weights, paths):
            return False
        self._record(bias, spans_kink=True)
        return self._narrows(1 / 4)

    def _finish(self) -> None:
        """End the search, unless a longer run or a sampler may clear a doubt about the last one."""
        state, concerns = self.state, self.state.untrusted()
        if any(MORE_PATHS in x.cause.lower() for x in concerns):
            if state.grants_paths(self.target):
                return
            if state.evaluate.sample_for_derivatives():
                state.advance(self.target, 0.0)
                return
        raise Finished(*concerns)

    def _flat(self, directions: Bools) -> NoReturn:
        shares = np.abs(self.found.directions[directions.argmax()])
        names = self.state.formulation.names_of(shares > shares.max() / 4)
        self.state.give_up(doubts.FLAT.about(names=names))
