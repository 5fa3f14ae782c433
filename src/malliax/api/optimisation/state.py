"""What a search knows, and the runs by which it learns more."""

from typing import NamedTuple, NoReturn

import numpy as np

from malliax._core.types import Floats
from malliax.api.optimisation import doubts
from malliax.api.optimisation.curvature import Curvature
from malliax.api.optimisation.evaluation import Care, Evaluator, OutOfPaths, Point
from malliax.api.optimisation.region import Region
from malliax.api.optimisation.stationarity import Stationarity
from malliax.api.optimisation.subproblem import Step
from malliax.api.optimisation.surrogate import Surrogate
from malliax.results.concern import Concern
from malliax.results.precision import TUNING as PRECISION


class RunTuning(NamedTuple):
    #: The fewest and the most paths of the first run, and the event slots that it should not pass.
    first_run: tuple[int, int, float] = (512, 4096, 2e6)
    #: A run has at most this many times the paths of the one before.
    most_growth: float = 16.0
    #: A run aims this far past the precision that it is for, in paths.
    overshoot: float = 1.5
    #: The paths up to which a doubt that more of them might clear is granted them.
    patience: int = 200_000
    #: The problem is taken for unbounded if a parameter, or the events of a path, have grown by
    #: these factors.
    most_change: tuple[float, float] = (1e12, 1e3)


TUNING = RunTuning()


class Solution(NamedTuple):
    """A step of the surrogate with its errors. `bias` bounds that from the surrogate's own form."""

    surrogate: Surrogate
    step: Step
    stationarity: Stationarity
    bias: Floats


class Forecast(NamedTuple):
    """A refinement's `heading` in each component, and the `longest` step that should follow."""

    heading: Floats
    longest: Floats

    def fell_short(self, change: Floats) -> bool:
        """Whether the next step, `change`, goes on the same way further than was forecast."""
        return bool(np.any(change * self.heading > self.longest))

    def missed(self, change: Floats, slack: Floats) -> bool:
        """Whether the next step, `change`, is longer than was forecast by more than `slack`."""
        return bool(np.any(np.abs(change) > self.longest + slack))


class Finished(Exception):
    """Ends the search, with the concerns about its outcome as the arguments."""


class SearchState:
    """The state of a search, which starts with a run at the formulation's own parameters.

    Attributes:
        point: The last point that was accepted.
        visited: Each accepted point, with the paths that had been spent by then.
        curvature: The last one that was measured.
        solution: The last refinement from `point`, if there is one.
        forecast: That of the refinement which led to `point`, if one did.
        secant_paths: The paths of each run that measures a curvature.
        widest_tried: The largest relative half-width of the secants that were taken from `point`.
        refusal: Why the last point that was tried gave no estimate, if it gave none.
    """

    def __init__(self, evaluate: Evaluator, rtol: float) -> None:
        self.evaluate, self.formulation, self.rtol = evaluate, evaluate.formulation, rtol
        theta = self.formulation.outer.theta
        self.region = Region.around(theta, self.formulation.bounds, rtol / 8)
        self._first_sizes = self.region.typical
        fewest, most, slots = TUNING.first_run
        paths = int(np.clip(slots / self.formulation.problem.steps, fewest, most))
        paths = max(min(paths, evaluate.cap // 16), 2)
        self.secant_paths = max(paths // min(len(theta), 4), 2)
        self.point = evaluate(theta, paths, Care.PLANNED)
        self.visited = [(self.point, evaluate.spent)]
        self.curvature: Curvature | None = None
        self.solution: Solution | None = None
        self.forecast: Forecast | None = None
        self.widest_tried = 0.0
        self.refusal = ""

    def estimate(self, theta: Floats, paths: int, care: Care = Care.REUSED) -> Point | None:
        """Return the estimates at `theta`, or None if the model is not valid and finite there."""
        # An estimate at a finite horizon would undo the step from one in the limit.
        is_limit = self.formulation.long_run and self.point.care == Care.FULL
        care = Care.FULL if is_limit and not self.point.flagged.any() else care
        try:
            point = self.evaluate(np.clip(theta, *self.region.bounds), paths, care)
        except ValueError as error:
            self.refusal = str(error)
            return None
        self.refusal = "" if point.is_finite else "The estimates are not finite there."
        return point if point.is_finite else None

    def accept(self, point: Point) -> None:
        """Move to a point, with a new plan if it needs one, and stop if θ is running off."""
        if point.care == Care.REUSED and doubts.needs_new_plan(self.formulation, point):
            point = self.estimate(point.theta, point.paths, Care.PLANNED) or point
        self.point, self.solution, self.forecast, self.widest_tried = point, None, None, 0.0
        self.visited.append((point, self.evaluate.spent))
        size, events = TUNING.most_change
        first, now = (x.facts.candidates for x in (self.formulation.problem, self.evaluate.latest))
        if now > events * max(first, 100.0) and not self.formulation.long_run:
            size = np.sqrt(events)
        is_unbounded = np.isinf(np.where(point.theta < 0, *self.region.bounds))
        if np.any(has_run_off := is_unbounded & (np.abs(point.theta) > size * self._first_sizes)):
            self.give_up(doubts.UNBOUNDED.about(names=self.formulation.names_of(has_run_off)))

    def knows_curvature(self, within: float = 3.0) -> bool:
        """Whether secants narrow enough were taken `within` so many half-widths of the point."""
        theta = self.point.theta
        if self.curvature is None or self.curvature.distance(theta) > within:
            return False
        return bool(np.all(self.curvature.steps < 1.5 * self.region.secant_steps(theta)))

    @property
    def has_run_since_point(self) -> bool:
        """Whether any paths have been spent since the point was accepted, as on its curvature."""
        return self.evaluate.spent > self.visited[-1][1]

    def measure(self, centre: Floats | None = None) -> None:
        """Measure the curvature at or near the point, or narrow secants that the model refuses."""
        centre = self.point.theta if centre is None else centre
        steps, paths = self.region.secant_steps(centre), self.secant_paths
        self.widest_tried = max(self.widest_tried, self.region.width)
        try:
            self.curvature = Curvature.measured(self.evaluate, self.point, centre, steps, paths)
        except ValueError as error:
            if not self.region.rescale_secants(1 / 4):
                self.give_up(doubts.STALLED.about(reason=error))

    def advance(self, target: Floats, growth: float) -> None:
        """Move to `target` untried, on `growth` times the paths, or on a stage towards so many."""
        paths, evaluate = self.point.paths, self.evaluate
        self.region.rescale_secants(1)
        needed = max(TUNING.overshoot * growth, 1.0) * paths
        if self.replans_for(needed, target):
            return
        if is_last := needed <= TUNING.most_growth * paths:
            # A short last run may as well be as large as all before it, which doubles the cost.
            is_cheap = evaluate.problem.is_brief and not self.formulation.long_run
            if is_cheap and evaluate.spent > 4 * paths:
                needed = max(needed, min(evaluate.spent, TUNING.patience))
        else:
            needed = np.clip(2 * needed / TUNING.most_growth, 2 * paths, TUNING.most_growth * paths)
        # Some paths are kept for a last curvature.
        if (needed := min(needed, 0.8 * evaluate.left)) < paths:
            raise OutOfPaths
        point = self.estimate(target, int(needed), Care.FULL if is_last else Care.REUSED)
        if point is None:
            self.give_up(doubts.STALLED.about(reason=self.refusal))
        self.accept(point)

    def grants_paths(self, target: Floats) -> bool:
        """Advance on more paths for the sake of a doubt, if patience allows, and say whether."""
        if is_granted := self.point.paths < min(TUNING.patience, self.evaluate.left / 8):
            self.advance(target, PRECISION.doubtful_growth)
        return is_granted

    def replans_for(self, paths: float, target: Floats) -> bool:
        """Plan with more care at `target` if the next `paths` would repay that, and say whether."""
        if is_outgrown := self.evaluate.outgrows_plan(int(paths)):
            few = max(self.visited[0][0].paths, int(self.point.paths / TUNING.most_growth))
            self.accept(self.estimate(target, few, Care.PLANNED) or self.point)
        return is_outgrown

    def untrusted(self) -> list[Concern]:
        """Return the warnings about those estimates at the point on which the outcome rests."""
        solved = self.solution and (self.solution.surrogate, self.solution.step)
        return doubts.about_inputs(self.formulation, self.point, solved)

    def give_up(self, concern: Concern) -> NoReturn:
        """End the search with no estimate of the optimum."""
        self.solution = None
        raise Finished(concern, *self.untrusted())
