"""How far the end of a step near the optimum may lie from it, and how far it is allowed to."""

from typing import NamedTuple

import numpy as np

from malliax._core.types import Floats
from malliax.api.optimisation.curvature import Curvature
from malliax.api.optimisation.state import SearchState, Solution
from malliax.api.optimisation.stationarity import Stationarity
from malliax.api.optimisation.subproblem import Step
from malliax.api.optimisation.surrogate import Surrogate
from malliax.results.precision import TUNING as PRECISION


class AccuracyTuning(NamedTuple):
    #: The error of the surrogate, as a share of the last step, besides that from the bend.
    step_error: float = 0.03
    #: The share of the error bar that the surrogate's error may take.
    bias_share: float = 0.4
    #: The longest last step in standard errors, if the constraints fix it and if they do not. A
    #: longer one would pass on too much of any error in the curvature.
    last_step: tuple[float, float] = (8.0, 4.0)
    #: Of P components one is further off by chance, so that length grows by this times log P.
    last_step_growth: float = 1.5
    #: A length below this share of a secant, or of the allowed error, is too small to matter.
    negligible: float = 0.01


TUNING = AccuracyTuning()


class Accuracy:
    """The errors of one step from the point of a search, each with an entry for each component.

    Attributes:
        half_widths: Those of the secants at the point.
        target: Where the next run is made.
        weights: The weight of each input in the Lagrangian.
        bend, certain_bend: As `Curvature.relative_bend` gives them.
        is_free: Whether the constraints leave some direction to the curvature.
        allowed: The largest error that ends the search.
        bias: A bound on the error that the surrogate's form leaves in the step.
    """

    def __init__(
        self, state: SearchState, curvature: Curvature, surrogate: Surrogate, step: Step
    ) -> None:
        self.curvature, self.surrogate, self.step = curvature, surrogate, step
        theta, region = state.point.theta, state.region
        self.found = Stationarity.of(surrogate, step)
        self.half_widths = region.secant_steps(theta)
        self.target = region.within_secants(theta, step.change + self.found.residual)
        self.weights = surrogate.input_weights(step.change, step.weights(surrogate))
        self.bend, self.certain_bend = curvature.relative_bend(self.weights, self.found.hessian)
        self.is_free = len(self.found.directions) > 0
        self.allowed = self._allowed_errors(state)
        self.bias = self._step_bias()

    @property
    def negligible(self) -> Floats:
        """A length that is too small to matter beside the secants."""
        return TUNING.negligible * self.half_widths

    @property
    def growth(self) -> float:
        """The factor by which the point's paths must grow for its noise to be as allowed."""
        return float(np.max(self.found.sampling_error / self.allowed) ** 2)

    def is_precise(self, spans_kink: bool) -> bool:
        """Whether the error is within the allowed one, and the step adds little to its noise.

        The part of the step and of its bias that the error bar allows for a kink is left out.
        """
        stderr, slack = self.found.stderr, TUNING.negligible * self.allowed
        kink = 2 * self.half_widths * spans_kink
        length, bias = (np.maximum(x - kink, 0) for x in (np.abs(self.step.change), self.bias))
        longest = TUNING.last_step[self.is_free] + TUNING.last_step_growth * np.log(len(stderr))
        is_short = length <= longest * stderr + slack
        is_unbiased = bias <= TUNING.bias_share * stderr + slack
        return bool(np.all(is_short & is_unbiased & (np.hypot(stderr, bias) <= self.allowed)))

    def solution(self, spans_kink: bool) -> Solution:
        """Return the solution. A kink may lie anywhere within secants that cannot narrow."""
        kink = 2 * self.half_widths * spans_kink * (self.step.at_bound == 0)
        return Solution(self.surrogate, self.step, self.found, np.hypot(self.bias, kink))

    def _allowed_errors(self, state: SearchState) -> Floats:
        # A component near 0 has no size of its own, so it is judged much as a derivative is.
        spread = np.minimum(state.region.typical, self.found.stderr * np.sqrt(state.point.paths))
        each = state.formulation.by_name(np.abs(self.target)).values()
        largest = np.concatenate([np.full(x.size, x.max()) for x in each])
        sizes = np.maximum(largest, PRECISION.floor * spread)
        # The error bar rests on the curvature, so it must lie within the secants.
        least = state.rtol * state.region.finest * self.half_widths
        return np.clip(state.rtol * sizes, least, self.half_widths)

    def _step_bias(self) -> Floats:
        change = self.step.change
        length = np.sqrt(np.mean((change / self.half_widths) ** 2))
        # Where the constraints alone fix the step, its curvature matters only to second order.
        # Elsewhere a last secant tests the curvature, so a bend that may be noise is left to that.
        fixed = (TUNING.step_error + self.bend * length) * length
        share = TUNING.step_error + self.certain_bend * length if self.is_free else fixed
        return share * np.abs(change) + np.abs(self.found.residual)
