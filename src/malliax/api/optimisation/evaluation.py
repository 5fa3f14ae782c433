"""Estimating a formulation's inputs and their gradients at one point, within the call's budget."""

import enum
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from malliax._core.types import Bools, Floats
from malliax._core.warnings import withheld_warnings
from malliax.api.answer import answer
from malliax.api.estimators.remembering import Remembering
from malliax.api.optimisation.formulation import Formulation
from malliax.api.sensitivity import derivatives
from malliax.engine.facts.admission import admit
from malliax.engine.request.problem import LIMITS, Problem
from malliax.engine.run.loop import Budget
from malliax.engine.run.seeds import as_integer, child_seed
from malliax.paths.model import at_horizon
from malliax.results.estimate import Sensitivities
from malliax.results.joint import JointEstimate, field_table, rows_of, table_of

#: The replicates that a point keeps. They give an error bar to about 6%.
_REPLICATES = 128


class Care(enum.IntEnum):
    """How much of a call to `sensitivity` an evaluation repeats."""

    #: It runs the last plan.
    REUSED = enum.auto()
    #: It makes every check and a new plan, but keeps the horizon that a `LongRun` last had.
    PLANNED = enum.auto()
    #: It takes the limit of a `LongRun` too.
    FULL = enum.auto()


class Point(NamedTuple):
    """The estimates at one value of θ, as a table: the inputs, and below them their gradients."""

    theta: Floats
    table: JointEstimate
    flagged: Bools
    result: Sensitivities
    paths: int
    care: Care

    @property
    def is_finite(self) -> bool:
        return bool(np.isfinite(self.table.value).all() and np.isfinite(self.table.noise).all())

    def warnings(self, entries: Bools) -> list[str]:
        """Return the warnings of the estimates with a flag among these entries of the table."""
        estimates, is_flagged = rows_of(self.result), (self.flagged & entries).any(axis=1)
        sizes = [np.size(x.value) // entries.shape[1] for x in estimates]
        owners = np.repeat(range(len(estimates)), sizes)[is_flagged]
        return list(dict.fromkeys(x for k in owners for x in estimates[k].warnings))


def _power_of_two(paths: int) -> int:
    return 1 << (paths - 1).bit_length()


class OutOfPaths(Exception):
    """The call's cap on its paths leaves no room for the next run."""


@dataclass
class Evaluator:
    """Makes the runs of one search, each on fresh paths, and counts those paths.

    Attributes:
        bar: The progress bar.
        planned_for: The least number of paths for which a plan is made.
        problem: The last problem that was planned.
        latest: The last problem that was run.
    """

    formulation: Formulation
    cap: int
    bar: Any
    spent: int = 0
    seeds: int = 0
    planned_for: int = LIMITS.first_stage[0]

    def __post_init__(self) -> None:
        self.problem = self.latest = self.formulation.problem
        self._estimator = Remembering()

    @property
    def left(self) -> int:
        return self.cap - self.spent

    def outgrows_plan(self, paths: int) -> bool:
        """Whether so many more paths would repay a better plan, for which the next one is made."""
        size = _power_of_two(2 * (self.spent + paths))
        if is_outgrown := self.problem.is_brief and not self.problem.staged(size).is_brief:
            self.planned_for = size
        return is_outgrown

    def sample_for_derivatives(self) -> bool:
        """Let later plans sample for rare derivatives, and return whether that is new."""
        old = self._estimator
        self._estimator = replace(old, samples_for_derivatives=True)
        return not old.samples_for_derivatives

    def fresh_seed(self) -> int:
        self.seeds += 1
        return child_seed(as_integer(self.formulation.request.seed), self.seeds)

    def __call__(self, theta: Floats, paths: int, care: Care, seed: int | None = None) -> Point:
        """Return the estimates at `theta`, or raise a `ValueError` if the model refuses it."""
        if paths > self.left:
            raise OutOfPaths
        seed = self.fresh_seed() if seed is None else seed
        care = Care.FULL if care > Care.REUSED and not self.formulation.long_run else care
        # The search reports for itself a parameter that nothing uses.
        with withheld_warnings():
            result = self._result(theta, paths, care, seed)
        self.spent += paths
        self.bar.update(paths)
        table, flagged = table_of(result, seed), field_table(result, "flagged") > 0
        # An input that a parameter never moves is usual here, as one rate among many is to a count.
        is_still = (table.value == 0) & (table.stderr == 0) & ~flagged[0]
        table = table.pooled(min(len(table.noise), _REPLICATES))
        return Point(theta, table, flagged & ~is_still, result, paths, care)

    def _result(self, theta: Floats, paths: int, care: Care, seed: int) -> Sensitivities:
        formulation = self.formulation
        params = formulation.params_at(theta)
        request = replace(
            formulation.request, params=formulation.layout.as_given(params), paths=paths, seed=seed
        )
        budget = Budget(paths, False, request.executor)
        if care == Care.REUSED:
            self.latest = replace(self.problem.at(params), seed=seed)
            return derivatives(replace(self._estimator, reuses=True), self.latest, budget)
        if care == Care.FULL:
            return answer(self._planned, request, order=1)
        horizon = float(self.problem.setup.process.horizon)
        return self._planned(
            admit(replace(request, model=at_horizon(request.model, horizon))), budget
        )

    def _planned(self, problem: Problem, budget: Budget) -> Sensitivities:
        """Plan as a stage of a call with a target does, which compiles little for a short run."""
        paths = _power_of_two(max(budget.paths, self.planned_for))
        self.problem = self.latest = replace(problem.staged(paths), reused_at_other_params=True)
        return derivatives(self._estimator, self.problem, replace(budget, progress=False))
