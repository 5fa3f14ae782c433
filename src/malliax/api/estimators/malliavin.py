"""The estimator `Malliavin`: a weight in the user's direction, and the score for the law's share.

The formulas are in `methods.malliavin`. This module refuses the models that no weight can serve,
and chooses the boundary terms.
"""

import itertools
from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from malliax._core import arguments
from malliax._core.compiling.frozen import freeze
from malliax._core.tracing.jaxprs import trace
from malliax._core.types import Array, PyTree
from malliax.api.estimators.base import Planner
from malliax.api.estimators.fixed import plan_with
from malliax.engine.plan.plan import Plan
from malliax.engine.plan.survey import Survey
from malliax.engine.request.checks import tracing
from malliax.engine.request.problem import Problem
from malliax.engine.run.widths import usual_width
from malliax.methods.likelihood.score import Score
from malliax.methods.malliavin.candidate import GivenWeight
from malliax.methods.malliavin.directions import Field, Shift, as_field, parabola
from malliax.methods.malliavin.families import tuned
from malliax.methods.malliavin.jump_checks import needs_watching
from malliax.methods.malliavin.weight import TIME_FACES, mark_faces
from malliax.paths.coordinates import MARKS, TIMES
from malliax.paths.setup import Setup


class MalliavinTuning(NamedTuple):
    #: Paths this narrow are empty often enough for the empty path's boundary term to matter.
    few_slots: int = 64
    #: The most components of F. A weight costs as their cube.
    most_values: int = 16


TUNING = MalliavinTuning()


@dataclass(frozen=True)
class Malliavin(Planner):
    """The estimator h(F) W, where the weight W comes from integration by parts over the events.

    It asks nothing of the payoff h, but F must be smooth along the chosen direction. With a
    perturbation this is Theorem 2 of Roumelioti and Zazanis, with the boundary terms that it
    needs. A parameter of the law adds its score, and marks are reparametrised where their law
    allows. An invalid weight flags the result. A run raises a `ValueError` if the direction has
    nothing to move, if a vector F is given a plain perturbation or has over 16 components, for a
    `JumpProcess`, and for marks whose law changes its shape with the time.

    Attributes:
        perturbation: A JAX function `w(t, horizon)` by which the event times shift, which need
            not vanish at the ends, or a direction: `Covariance()`, `Marks()` or `Direction(...)`.
        args: Numbers by name, which the perturbation takes by keyword. They are data, so a sweep
            over them compiles once.
        tune: Start from `args`, and fit them for the least variance on separate pilot paths. Each
            estimate's `.args` holds the result.
        controls: Subtract control variates, fitted on separate pilot paths.

    Example:
        >>> counter = mx.models.ShotNoise(rate=1.0, decay=0.5, horizon=20.0)
        >>> work = counter.model, {"decay": 0.5}, mx.exceeds(2.0)
        >>> result = mx.sensitivity(*work, estimator=mx.Malliavin(mx.parabola), paths=1e5, seed=0)
        >>> print(f"{result['decay'].value:.1f}")
        -1.6
    """

    perturbation: Callable[..., ArrayLike] | Field = parabola
    args: Mapping[str, ArrayLike] | None = None
    tune: bool = False
    _: KW_ONLY
    controls: bool = False

    def __post_init__(self) -> None:
        if not isinstance(self.args, Mapping | None):
            raise TypeError(f"args must be a dict such as {{'k': 1.0}}; got {self.args!r}.")
        if self.tune and not self.args:
            raise ValueError("tune=True needs args, with a first guess of each number to fit.")
        as_field(self.perturbation, self._numbers)

    @property
    def _numbers(self) -> dict[str, Array]:
        return {k: arguments.real_array(f"args[{k!r}]", x) for k, x in (self.args or {}).items()}

    def plan(self, problem: Problem) -> Plan:
        field = as_field(self.perturbation, self._numbers)
        if isinstance(field, Shift) and problem.value_size > 1:
            raise ValueError(
                f"F has {problem.value_size} components, and a perturbation moves the path in "
                "only one direction. Use Malliavin(Covariance()), Malliavin(Marks()) or Auto()."
            )
        if problem.value_size > TUNING.most_values:
            raise ValueError(
                f"F has {problem.value_size} components, and a Malliavin weight takes at most "
                f"{TUNING.most_values}, since it solves for one direction for each. Use Auto(), or "
                "let the functional return the one number that the payoff needs."
            )
        if not problem.setup.process.can_move(TIMES):
            raise ValueError(
                "Malliavin() needs events that can be moved and added freely, and those of a "
                "JumpProcess cannot be, nor those whose marks change their law's shape with the "
                "time. Use Auto()."
            )
        groups = field.coordinates(problem.setup)
        survey = Survey(problem)
        recipe = partial(_trace_field, field, problem.setup, self._numbers)
        weight = GivenWeight(
            freeze("perturbation", field, recipe, problem.width, type(field).__qualname__)[0],
            (mark_faces(problem.setup) if MARKS in groups else ()) + TIME_FACES * (TIMES in groups),
            needs_watching(problem, groups),
            getattr(self.perturbation, "__name__", type(self.perturbation).__name__),
            self._numbers,
            np.float64(self.controls or survey.has_atom),
        )
        if self.tune:
            weight = replace(weight, args=tuned(problem, weight, self.controls))
        plan = plan_with(survey, [_without_idle_faces(problem, weight), Score()], self.controls)
        args = {name: x if x.ndim else float(x) for name, x in weight.args.items()}
        return replace(plan, methods={k: x._replace(args=args) for k, x in plan.methods.items()})


def _trace_field(field: Field, setup: Setup, args: dict[str, Array], width: int) -> PyTree:
    """Trace the user's direction on an example path, to check it and to key its program."""
    with tracing("perturbation", setup.params):
        return trace(
            lambda x, y: field.given(y).velocities(x, x.example_events(width)), setup, args
        )


def _without_idle_faces(problem: Problem, weight: GivenWeight) -> GivenWeight:
    """Keep the ends at which a shift has a flux, as each boundary term evaluates F once more."""
    is_wide = usual_width(problem.facts.expected_events) > TUNING.few_slots
    if not (isinstance(weight.field, Shift) and is_wide):
        return weight
    moves = weight.at_ends(problem.setup).moves
    return replace(weight, faces=tuple(itertools.compress(TIME_FACES, moves)))
