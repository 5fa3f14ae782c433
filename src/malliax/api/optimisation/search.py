"""The search for an optimum, one decision at a time.

Far from the optimum, each step is tried on few paths and accepted if it gains about what the
surrogate promised. Once a step is short, or no larger than its noise, the search *refines*: it
takes the step untried, and estimates again on more paths. It ends with a run on fresh paths that
has every check of `sensitivity`, and whose step is within the precision that was asked for.
"""

import math
from dataclasses import dataclass, field
from typing import NamedTuple, NoReturn

import numpy as np

from malliax._core.types import Bools, Floats
from malliax.api.estimators.ties import reaches_a_kink
from malliax.api.optimisation import doubts
from malliax.api.optimisation.curvature import Curvature
from malliax.api.optimisation.evaluation import Care, Evaluator, OutOfPaths, Point
from malliax.api.optimisation.region import TUNING as REGION
from malliax.api.optimisation.region import Region, achieved_share, is_significant, violation_after
from malliax.api.optimisation.stationarity import Stationarity
from malliax.api.optimisation.subproblem import Step, best_step
from malliax.api.optimisation.surrogate import Surrogate
from malliax.results.concern import Concern
from malliax.results.precision import MORE_PATHS
from malliax.results.precision import TUNING as PRECISION


class SearchTuning(NamedTuple):
    #: The fewest and the most paths of the first run, and the event slots that it should not pass.
    first_run: tuple[int, int, float] = (512, 4096, 2e6)
    #: A step is accepted if it achieves the first share of its predicted gain, and the radius grows
    #: from the second.
    achieved: tuple[float, float] = (0.1, 0.7)
    #: A run has at most this many times the paths of the one before.
    most_growth: float = 16.0
    #: The last run aims this far past the precision, in paths.
    overshoot: float = 1.5
    #: The relative error of a curvature that serves a step, the last step, and the error bar.
    curvature_error: tuple[float, float, float] = (0.5, 0.25, 0.17)
    #: A secant may widen if the curvature changes across it by less than the first share, and must
    #: narrow if by more than the second.
    bend: tuple[float, float] = (0.1, 0.35)
    #: The error of the surrogate, as a share of the last step, besides that from the bend.
    step_error: float = 0.03
    #: The share of the error bar that the surrogate's error may take.
    bias_share: float = 0.4
    #: Below this collinearity, a ridge's curvature may be an artefact of the secants.
    collinear: float = 0.1
    #: The search gives up after so many decisions, or if a parameter or the events of a path have
    #: grown by these factors.
    most_decisions: int = 300
    most_change: tuple[float, float] = (1e6, 1e3)
    #: The paths up to which a warning that asks for more of them is granted them.
    patience: int = 200_000


TUNING = SearchTuning()


class Solution(NamedTuple):
    """A step of the surrogate with its errors. `bias` bounds that from the surrogate's own form."""

    surrogate: Surrogate
    step: Step
    stationarity: Stationarity
    bias: Floats


class _Stop(Exception):
    """Ends the search, with the concerns about its outcome as the arguments."""


@dataclass
class Search:
    """The state of a search.

    Attributes:
        point: The last point that was accepted.
        visited: Each accepted point, with the paths that had been spent by then.
        solution: The last refinement from `point`, if there is one.
        expected: If a refinement led to `point`, how long the next step may be.
        secant_paths: The paths of each run that measures the curvature.
        refusal: Why the last step that was tried gave no estimate, if it gave none.
    """

    evaluate: Evaluator
    rtol: float
    point: Point = field(init=False)
    visited: list[tuple[Point, int]] = field(default_factory=list)
    curvature: Curvature | None = None
    solution: Solution | None = None
    expected: Floats | None = None
    secant_paths: int = 0
    refusal: str = ""

    def __post_init__(self) -> None:
        self.formulation = self.evaluate.formulation
        theta = self.formulation.outer.theta
        self.region = Region.around(theta, self.formulation.bounds, self.rtol / 8)
        self._first_sizes = self.region.typical
        fewest, most, slots = TUNING.first_run
        paths = int(np.clip(slots / self.formulation.problem.steps, fewest, most))
        paths = max(min(paths, self.evaluate.cap // 16), 2)
        self.secant_paths = max(paths // min(len(theta), 4), 2)
        self._accept(self.evaluate(theta, paths, Care.PLANNED))

    def run(self) -> list[Concern]:
        """Search until the optimum is found or cannot be, and return the concerns about it."""
        try:
            for _ in range(TUNING.most_decisions):
                self._decide()
        except _Stop as stop:
            return list(stop.args)
        except OutOfPaths:
            concern = doubts.OUT_OF_PATHS.about(cap=self.evaluate.cap, rtol=self.rtol)
        except KeyboardInterrupt:
            return [doubts.INTERRUPTED]
        else:
            concern = doubts.WANDERS
        return [concern, *self._untrusted()]

    def _decide(self) -> None:
        """Do the next thing: try a step, measure the curvature, run more paths, or stop."""
        theta = self.point.theta
        if not self.point.is_finite:
            self._give_up(doubts.NOT_FINITE)
        surrogate = Surrogate.at(
            self.formulation, self.point, self.region.scale(theta), self.curvature
        )
        step = best_step(surrogate, self.region.box(theta))
        is_short = not step.at_edge and np.all(
            np.abs(step.change) <= 2 * self.region.secant_steps(theta)
        )
        if not (is_short and step.is_feasible) and is_significant(surrogate, step):
            self._try(surrogate, step)
        elif step.is_feasible:
            self._refine(surrogate, step)
        else:
            self._at_least_violation(surrogate, step)

    def _accept(self, point: Point) -> None:
        if point.care == Care.REUSED and doubts.needs_new_plan(self.formulation, point):
            point = self._estimate(point.theta, point.paths, Care.PLANNED) or point
        self.point, self.solution, self.expected = point, None, None
        self.visited.append((point, self.evaluate.spent))
        size, events = TUNING.most_change
        has_run_off: Bools = np.abs(point.theta) > size * self._first_sizes
        first, now = (x.facts.candidates for x in (self.formulation.problem, self.evaluate.latest))
        if now > events * max(first, 100.0) and not self.formulation.long_run:
            has_run_off = np.abs(point.theta) > np.sqrt(events) * self._first_sizes
        if np.any(has_run_off & np.isinf(np.where(point.theta < 0, *self.region.bounds))):
            self._give_up(doubts.UNBOUNDED.about(names=self.formulation.names_of(has_run_off)))

    def _estimate(self, theta: Floats, paths: int, care: Care = Care.REUSED) -> Point | None:
        """Return the estimates at `theta`, or None if the model refuses it or is not finite there."""
        theta = np.clip(theta, *self.region.bounds)
        # An estimate at a finite horizon would undo the step from one in the limit.
        is_limit = self.formulation.long_run and self.point.care == Care.FULL
        care = Care.FULL if is_limit and not self.point.flagged.any() else care
        try:
            point = self.evaluate(theta, paths, care)
        except ValueError as error:
            self.refusal = str(error)
            return None
        self.refusal = "" if point.is_finite else "The estimates are not finite there."
        return point if point.is_finite else None

    def _try(self, surrogate: Surrogate, step: Step) -> None:
        """Estimate at the end of a step, accept it if it gains enough, and resize the region."""
        reached = self._estimate(self.point.theta + step.change, self.point.paths)
        achieved = achieved_share(surrogate, step, reached) if reached else 0.0
        least, good = TUNING.achieved
        if reached and achieved > least:
            self._accept(reached)
            if achieved > good and step.at_edge:
                self.region.resize(2 * self.region.radius)
            elif achieved <= good and not self._knows_curvature():
                self._measure(self.point.theta)
            return
        is_informed = self._knows_curvature(within=1.0)
        if (is_informed or not reached) and self.region.radius <= 2 * self.region.finest:
            # The shortest step may have crossed a kink that the secants fall short of.
            if not (reached and self.region.coarsen(self.rtol / 2)):
                self._give_up(doubts.STALLED.about(reason=self.refusal or doubts.NO_GAIN))
            return self._measure(self.point.theta)
        self.region.resize(np.abs(step.change / surrogate.scale).max() / (2 + is_informed))
        if reached and not self._knows_curvature(within=1.0):
            self._measure(self.point.theta)

    def _knows_curvature(self, within: float = 3.0) -> bool:
        """Whether the curvature was measured `within` so many half-widths, by secants narrow enough."""
        theta = self.point.theta
        if self.curvature is None or self.curvature.distance(theta) > within:
            return False
        return bool(np.all(self.curvature.steps < 1.5 * self.region.secant_steps(theta)))

    def _measure(self, centre: Floats) -> None:
        """Measure the curvature, by narrower secants if the model refuses the end of one."""
        try:
            steps = self.region.secant_steps(centre)
            self.curvature = Curvature.measured(
                self.evaluate, self.point, centre, steps, self.secant_paths
            )
        except ValueError as error:
            if not self.region.rescale_secants(1 / 4):
                self._give_up(doubts.STALLED.about(reason=error))

    def _refine(self, surrogate: Surrogate, step: Step) -> None:
        """Improve whatever limits the error of a step that is near the optimum, or else stop."""
        point, region = self.point, self.region
        steps = region.secant_steps(point.theta)
        target = point.theta + np.clip(step.change, -2 * steps, 2 * steps)
        if (curvature := self.curvature) is None or not self._knows_curvature():
            return self._measure(target)
        # A parameter whose shrinking gains nothing that the runs can see is as good as 0.
        if region.free(
            np.isclose(point.theta + step.change, REGION.shrinkage * point.theta, atol=0)
        ):
            self.curvature = None
            return None
        found = Stationarity.of(surrogate, step)
        target = point.theta + np.clip(step.change + found.residual, -2 * steps, 2 * steps)
        target = np.clip(target, *region.bounds)
        weights = surrogate.input_weights(step.change, step.weights(surrogate))
        bend, certain_bend = curvature.relative_bend(weights, found.hessian)
        is_bent = certain_bend > TUNING.bend[1] or self._has_overshot(step, found.stderr)
        if is_bent and region.rescale_secants(0.25 / max(certain_bend, 0.5)):
            self.expected = None
            return self._measure(point.theta)
        length = np.sqrt(np.mean((step.change / steps) ** 2))
        # Where the constraints alone fix the step, its curvature matters only to second order.
        error = (TUNING.step_error + bend * length) * (1.0 if len(found.directions) else length)
        bias = error * np.abs(step.change) + np.abs(found.residual)
        # Secants that can narrow no further span a kink, which may lie anywhere between their ends.
        kink = 2 * steps * is_bent * (step.at_bound == 0)
        self.solution = Solution(surrogate, step, found, np.hypot(bias, kink))

        stderr, allowed = found.stderr, self._allowed(target, found.stderr, steps)
        is_precise = np.all(np.hypot(stderr, bias) <= allowed) and point.care == Care.FULL
        is_precise &= np.all(bias <= TUNING.bias_share * stderr + kink + allowed / 100)
        growth = float(np.max(found.sampling_error / allowed) ** 2)
        # A poor curvature would spoil the step from a large run, and so waste it.
        is_near_end = TUNING.overshoot * growth <= TUNING.most_growth
        error = TUNING.curvature_error[int(is_near_end) + int(is_precise)]
        if not self._has_resolved(found, target, certain_bend, error):
            return None
        region.settle(target, np.abs(target) > 5 * stderr + steps / 100)
        if point.care == Care.FULL and np.any(
            stderr > np.maximum(allowed, 1.2 * found.sampling_error)
        ):
            self.secant_paths *= 2
            return self._measure(target)
        if not is_precise:
            self._advance(target, growth)
            change = np.abs(point.theta + step.change - target)
            self.expected = np.hypot(REGION.significant * stderr, np.abs(step.change) / 3) + change
            return None
        drift = 2 * max(bend, TUNING.bend[0] / 2) * curvature.distance(target)
        if drift > TUNING.curvature_error[-1] and not kink.any() and len(found.directions):
            return self._measure(target)
        if self._may_be_ridge(found, curvature, weights, bend**2 + drift):
            if not region.rescale_secants(1 / 2):
                self._give_up(self._flat(found, 0))
            return self._measure(target)
        may_be_kinked = (
            len(found.directions) and not is_bent and reaches_a_kink(self.evaluate.problem).any()
        )
        if may_be_kinked and not curvature.holds_across(
            self.evaluate,
            target,
            np.minimum(2 * stderr, steps),
            weights,
            max(point.paths // 4, self.secant_paths),
        ):
            if region.rescale_secants(1 / 4):
                return self._measure(point.theta)
            self.solution = self.solution._replace(bias=np.hypot(bias, 2 * steps))
        concerns = self._untrusted()
        wants_paths = any(MORE_PATHS in x.cause.lower() for x in concerns)
        if wants_paths and point.paths < min(TUNING.patience, self.evaluate.left / 8):
            return self._advance(target, PRECISION.doubtful_growth)
        if wants_paths and self.evaluate.sample_for_derivatives():
            return self._advance(target, 0.0)
        raise _Stop(*concerns)

    def _has_overshot(self, step: Step, stderr: Floats) -> bool:
        """Whether the last refinement has missed by more than noise and a fair curvature explain."""
        if self.expected is None:
            return False
        slack = self.region.secant_steps(self.point.theta) / 100
        allowed = self.expected + REGION.significant * stderr + slack
        return bool(np.any(np.abs(step.change) > allowed))

    def _allowed(self, theta: Floats, stderr: Floats, steps: Floats) -> Floats:
        """Return the largest error of each component that ends the search."""
        # A component near 0 has no size of its own, so it is judged much as a derivative is.
        spread = np.minimum(self.region.typical, stderr * np.sqrt(self.point.paths))
        largest = [
            np.full(x.size, np.abs(x).max()) for x in self.formulation.by_name(theta).values()
        ]
        sizes = np.maximum(np.concatenate(largest), PRECISION.floor * spread)
        # The error bar rests on the curvature, so it must lie within the secants.
        return np.clip(self.rtol * sizes, self.rtol * self.region.finest * steps, steps)

    def _has_resolved(self, found: Stationarity, target: Floats, bend: float, error: float) -> bool:
        """Return whether each curvature is positive and known to this relative `error`.

        If one is not, measure them better, or stop if the objective is too flat for the budget.
        """
        eigenvalues, errors = found.eigenvalues.value, found.eigenvalues.stderr
        if not np.any(is_vague := eigenvalues * error <= errors):
            return True
        steepest = np.maximum(eigenvalues, 0) + REGION.significant * errors
        reach = np.sqrt(self.point.paths / max(self.evaluate.left, 1)) * found.slope_errors
        is_flat = is_vague & (steepest * self.rtol <= reach / 2)
        if bend < TUNING.bend[0] and self.region.rescale_secants(
            2 + 2 * np.any(errors > eigenvalues / 2)
        ):
            pass
        elif is_flat.any():
            # With no curvature there may yet be a slope, which more paths would show.
            may_slope = np.any(is_flat & (found.slope_errors > 1e-6 * np.abs(eigenvalues).max()))
            if may_slope and self.point.paths < min(TUNING.patience, self.evaluate.left / 8):
                self._advance(target, PRECISION.doubtful_growth)
                return False
            self._give_up(self._flat(found, int(is_flat.argmax())))
        else:
            shortfall = errors[is_vague] / (error * np.maximum(eigenvalues, errors)[is_vague])
            growth = np.clip(TUNING.overshoot * shortfall.max() ** 2, 2, TUNING.most_growth)
            cost = 2 * len(target) * growth * self.secant_paths
            is_flat = eigenvalues <= REGION.significant * errors
            if is_flat.any() and cost > self.evaluate.left / 4:
                self._give_up(self._flat(found, int(is_flat.argmax())))
            if self._has_replanned(target, cost):
                return False
            self.secant_paths = math.ceil(growth * self.secant_paths)
        # Part of a curvature's noise comes from the point's own gradients.
        if self.secant_paths > self.point.paths:
            self._advance(target, PRECISION.doubtful_growth / TUNING.overshoot)
        self._measure(target)
        return False

    def _may_be_ridge(
        self, found: Stationarity, curvature: Curvature, weights: Floats, error: float
    ) -> bool:
        """Whether the least curvature is within the relative `error` of the secants themselves."""
        size = len(squares := np.outer(curvature.steps, curvature.steps))
        secants = (curvature.tables.value[1 + size :] @ weights).reshape(size, size)
        share = np.linalg.norm(squares * secants) / max(
            np.linalg.norm(squares * found.hessian), 1e-300
        )
        return bool(
            found.collinearity < min(TUNING.collinear, 4 * share * (error + self.region.width**2))
        )

    def _advance(self, target: Floats, growth: float) -> None:
        """Move to `target`, and estimate on the paths for a `growth` in precision, or on a stage."""
        paths, evaluate = self.point.paths, self.evaluate
        self.region.rescale_secants(1)
        needed = max(TUNING.overshoot * growth, 1.0) * paths
        if self._has_replanned(target, needed):
            return
        if is_last := needed <= TUNING.most_growth * paths:
            # A last run as large as all before it at most doubles the cost.
            is_cheap = self.evaluate.problem.is_brief and not self.formulation.long_run
            needed = max(needed, evaluate.spent * (is_cheap and evaluate.spent > 4 * paths))
        else:
            needed = np.clip(2 * needed / TUNING.most_growth, 2 * paths, TUNING.most_growth * paths)
        # Some paths are kept for a last curvature.
        if (needed := min(needed, 0.8 * evaluate.left)) < paths:
            raise OutOfPaths
        point = self._estimate(target, int(needed), Care.FULL if is_last else Care.REUSED)
        if point is None:
            self._give_up(doubts.STALLED.about(reason=self.refusal))
        self._accept(point)

    def _has_replanned(self, target: Floats, paths: float) -> bool:
        """Plan with more care at `target` if the next `paths` would repay that, and say whether."""
        if is_outgrown := self.evaluate.outgrows_plan(int(paths)):
            few = max(self.visited[0][0].paths, int(self.point.paths / TUNING.most_growth))
            self._accept(self._estimate(target, few, Care.PLANNED) or self.point)
        return is_outgrown

    def _at_least_violation(self, surrogate: Surrogate, step: Step) -> None:
        """Go on from a point where no step is seen to lessen the violation, or else stop."""
        point, region = self.point, self.region
        here = surrogate(0 * step.change)
        slopes = surrogate.rows.slopes(here[1:])[:, surrogate.rows.excess(here[0]) > 0]
        left = violation_after(surrogate, step.change)
        is_estimated = np.isin(
            self.formulation.output_of, surrogate.rows.outputs[surrogate.rows.excess(here[0]) > 0]
        )
        is_saturated = np.any(is_estimated & np.isin(point.table.value[0].round(2), (0, 1)))
        if is_saturated or not slopes.any():
            # A chance of 0 or 1 gives no direction. Meeting a constraint usually costs something.
            box = region.box(point.theta)
            uphill = np.select([here[1:, 0] < 0, here[1:, 0] > 0], box, point.theta)
            if np.any(uphill != point.theta) and (reached := self._estimate(uphill, point.paths)):
                region.resize(2 * region.radius)
                return self._accept(reached)
        if step.at_edge and not self._knows_curvature():
            return self._measure(point.theta)
        is_vague = step.at_edge or left.value <= (REGION.significant + 1) * left.stderr
        if is_vague and point.paths < TUNING.patience or point.care < Care.FULL:
            change = np.clip(step.change, *np.outer([-2, 2], region.secant_steps(point.theta)))
            return self._advance(point.theta + change, PRECISION.doubtful_growth if is_vague else 0)
        self._give_up(doubts.BARELY_FEASIBLE if is_vague else doubts.INFEASIBLE)

    def _flat(self, found: Stationarity, index: int) -> Concern:
        shares = np.abs(found.directions[index])
        return doubts.FLAT.about(names=self.formulation.names_of(shares > shares.max() / 4))

    def _untrusted(self) -> list[Concern]:
        """Return the warnings about those estimates at the point on which the outcome rests."""
        return doubts.about_inputs(
            self.formulation, self.point, self.solution and self.solution[:2]
        )

    def _give_up(self, concern: Concern) -> NoReturn:
        self.solution = None
        raise _Stop(concern, *self._untrusted())
