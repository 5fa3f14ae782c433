"""The Malliavin weight in one given direction."""

from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import jax
import numpy as np

from malliax._frozen import freeze
from malliax._types import Perturbation
from malliax.calculus.directions import Direction, Field, Shift, as_field, at_times
from malliax.calculus.faces import TIME_FACES, Face, mark_faces
from malliax.calculus.perturbations import parabola
from malliax.calculus.roughness import Roughness, roughness
from malliax.calculus.setup import Setup
from malliax.estimators.base import Estimator
from malliax.estimators.families import GivenWeight
from malliax.estimators.probes import tracing
from malliax.estimators.problem import Problem
from malliax.estimators.rule import Plan
from malliax.estimators.tuning import Pilot, describe, law_families, needed_members, plain_blend
from malliax.estimators.validity import DIRECTION_BREAKS, broken_directions, hidden_dependence
from malliax.events import Events
from malliax.sampling.source import usual_width

# Paths this narrow are empty often enough for the empty path's boundary term to matter.
_FEW_SLOTS = 64


@dataclass(frozen=True)
class Malliavin(Estimator):
    """The weight of the main paper's Theorem 2, with the boundary terms that it needs.

    Attributes:
        perturbation: A JAX function `w(t, horizon)`, which need not vanish at the ends, or a
            direction: `Covariance()`, `Marks()` or `Direction(...)`.
        controls: Subtract control variates, fitted on separate pilot paths.

    A parameter of the law adds its score, and marks are reparametrised where their law allows.
    """

    perturbation: Perturbation | Field = parabola
    _: KW_ONLY
    controls: bool = False

    def __post_init__(self) -> None:
        as_field(self.perturbation)

    def _plan(self, problem: Problem) -> Plan:
        field = as_field(self.perturbation)
        if isinstance(field, Shift) and problem.components > 1:
            raise ValueError(
                f"F has {problem.components} components, and a perturbation moves the path in "
                "only one direction. Use Malliavin(Covariance()), Malliavin(Marks()) or Auto()."
            )

        def use(setup: Setup) -> Any:
            with tracing("perturbation", setup.params):
                return field.velocities(setup, problem.example_events())

        field.coordinates(problem.setup)
        weight = GivenWeight(freeze(field, use, problem.setup), _faces(problem, field))
        families = (weight, *law_families(problem))
        ordered = not (problem.separable and field.is_local(problem.setup, True))
        if self.controls:
            used = needed_members(problem, families)
            pilot = Pilot(problem, families, used, ordered)
            choices = [np.flatnonzero(row).tolist() for row in used]
            kernel, plain_variance = pilot.kernel(choices), pilot.plain_variance(choices)
        else:
            kernel, plain_variance = plain_blend(problem, families, ordered)[0], np.zeros(())

        concerns = hidden_dependence(problem)
        broken = broken_directions(problem, weight, _is_rough(problem, field))[:, 0]
        for name in set(problem.owners[broken]) & set(problem.affecting("value")):
            concerns.setdefault(name, [DIRECTION_BREAKS])
        label = f"Malliavin weight ({_name(self.perturbation)})"
        suffix = ", with control variates" if self.controls else ""
        methods = {name: describe(problem, name, label) + suffix for name in problem.names}
        return Plan(kernel, ordered, methods, concerns, plain_variance)


def _name(perturbation: Any) -> str:
    return getattr(perturbation, "__name__", type(perturbation).__name__)


def _faces(problem: Problem, field: Field) -> tuple[Face, ...]:
    """The faces with a flux. Each costs a second look at the path, so idle ones are left out."""
    moved = field.coordinates(problem.setup)
    faces = mark_faces(problem.setup.laws.get("marks")) if "marks" in moved else ()
    if isinstance(field, Shift) and usual_width(problem.expected_events) > _FEW_SLOTS:
        horizon = problem.setup.process.horizon
        grid = Events.from_times(np.linspace(0.0, horizon, 65), horizon)
        speeds = np.abs(np.asarray(at_times(field.perturbation, grid)))
        ends = zip(TIME_FACES, speeds[[0, -1]], strict=True)
        return tuple(face for face, speed in ends if not speed <= 1e-12 * np.nanmax(speeds))
    return faces + TIME_FACES if "times" in moved else faces


def _is_rough(problem: Problem, field: Field) -> bool:
    """Whether the user's part of the direction may jump."""
    names = field.coordinates(problem.setup) if isinstance(field, Direction) else ("times",)
    example = jax.eval_shape(problem.example_events)

    def velocities(inputs: dict[str, Any]) -> dict[str, Any]:
        events = replace(inputs["events"], **inputs["moved"])
        return {"velocities": field.velocities(problem.setup, events)}

    inputs = {"events": example, "moved": {name: getattr(example, name) for name in names}}
    return roughness(velocities, inputs)["moved"]["velocities"] == Roughness.JUMP
