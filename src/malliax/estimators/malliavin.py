"""The Malliavin weight in one given direction."""

from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from malliax._tracing.frozen import freeze, trace
from malliax._types import Perturbation, PyTree
from malliax.coordinates import MARKS, TIMES
from malliax.estimators.base import Planner
from malliax.estimators.fixed import plan_with
from malliax.events import Events
from malliax.methods.likelihood.score import Score
from malliax.methods.malliavin.candidate import GivenWeight
from malliax.methods.malliavin.directions import Field, Shift, as_field, at_times
from malliax.methods.malliavin.faces import TIME_FACES, Face, mark_faces
from malliax.methods.malliavin.jump_checks import needs_watching
from malliax.methods.malliavin.perturbations import parabola
from malliax.paths.setup import Setup
from malliax.planning.plan import Plan
from malliax.planning.survey import Survey
from malliax.request.probes import tracing
from malliax.request.problem import Problem
from malliax.sampling.widths import usual_width


class MalliavinTuning(NamedTuple):
    #: Paths this narrow are empty often enough for the empty path's boundary term to matter.
    few_slots: int = 64
    #: The most components of F. A weight costs as their cube.
    most_values: int = 16
    #: A speed at an end below this share of the largest is the rounding error of a 0, as in sin π.
    rounding: float = 1e-12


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
        controls: Subtract control variates, fitted on separate pilot paths.

    Example:
        >>> counter = mx.models.ShotNoise(rate=1.0, decay=0.5, horizon=20.0)
        >>> work = counter.model, {"decay": 0.5}, mx.exceeds(2.0)
        >>> result = mx.sensitivity(*work, estimator=mx.Malliavin(mx.parabola), paths=1e5, seed=0)
        >>> print(f"{result['decay'].value:.1f}")
        -1.6
    """

    perturbation: Perturbation | Field = parabola
    _: KW_ONLY
    controls: bool = False

    def __post_init__(self) -> None:
        as_field(self.perturbation)

    def plan(self, problem: Problem) -> Plan:
        field = as_field(self.perturbation)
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
        survey, recipe = Survey(problem), partial(_trace_field, field, problem.setup)
        weight = GivenWeight(
            freeze("perturbation", field, recipe, problem.width, type(field).__qualname__)[0],
            _faces(problem, field),
            needs_watching(problem, groups),
            getattr(self.perturbation, "__name__", type(self.perturbation).__name__),
            np.float64(self.controls or survey.has_atom),
        )
        return plan_with(survey, [weight, Score()], controls=self.controls)


def _trace_field(field: Field, setup: Setup, width: int) -> PyTree:
    with tracing("perturbation", setup.params):
        return trace(lambda x: field.velocities(x, x.example_events(width)), setup)


def _faces(problem: Problem, field: Field) -> tuple[Face, ...]:
    """The ends at which the field has a flux, whose boundary terms each evaluate F once more."""
    moved = field.coordinates(problem.setup)
    faces = mark_faces(problem.setup) if MARKS in moved else ()
    if isinstance(field, Shift) and usual_width(problem.facts.expected_events) > TUNING.few_slots:
        horizon = problem.setup.process.horizon
        grid = Events.from_times(np.linspace(0.0, horizon, 65), horizon)
        speeds = np.abs(np.asarray(at_times(field.perturbation, grid)))
        ends = zip(TIME_FACES, speeds[[0, -1]], strict=True)
        return tuple(face for face, x in ends if not x <= TUNING.rounding * np.nanmax(speeds))
    return faces + TIME_FACES if TIMES in moved else faces
