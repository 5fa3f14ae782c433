"""Malliavin weights whose directions are placed where the events influence F."""

from collections.abc import Iterator
from functools import partial
from typing import Self

import numpy as np

from malliax._pytree import pytree, static
from malliax._types import Array
from malliax.methods.malliavin.candidate import Weight
from malliax.methods.malliavin.directions import Covariance, Field, Marks, Shift
from malliax.methods.malliavin.faces import TIME_FACES, Face, mark_faces
from malliax.planning.candidate import Outlook
from malliax.planning.survey import Survey
from malliax.validity.structure import structure

# Polynomials in x = t / T, by their coefficients. Those that vanish at an end suit an F that is
# steep there; t and T − t also stretch time, which is what a running maximum often needs.
_SHAPES = {"1": (1, 0, 0), "t": (0, 1, 0), "T−t": (1, -1, 0), "t(T−t)": (0, 1, -1)}
# For each kind of direction: its shapes, each with a window's scale in units of the influence's
# spread (None for no window), and its cost in units of one plain path, if separable and if not.
_KINDS: dict[str, tuple[list[tuple[str, int | None]], float, float]] = {
    "time": (
        [("1", None), ("1", 6), ("1", 2), ("t", None), ("T−t", None), ("T−t", 6), ("t(T−t)", 2)],
        0.5,
        1.0,
    ),
    "covariance": ([("1", None), ("t(T−t)", None)], 0.7, 3.0),
    "marks": ([("1", None), ("1", 6), ("1", 2)], 0.5, 1.0),
    "marks covariance": ([("1", None)], 0.7, 3.0),
}


def _window(knobs: Array, t: Array, horizon: Array) -> Array:
    # Cauchy tails, since a window that decays faster than F's memory makes wild weights.
    constant, linear, square, centre, sharpness = knobs
    x = t / horizon
    return (constant + x * (linear + x * square)) / (1 + ((x - centre) * sharpness) ** 2)


def _kinds(survey: Survey) -> Iterator[str]:
    if "times" in survey.active_coordinates:
        if survey.problem.components == 1:
            yield "time"
        if survey.has_gradient:
            yield "covariance"
    if set(survey.active_coordinates) - {"times"}:
        if not Marks().follows_gradient(survey.problem.setup):
            yield "marks"
        if survey.has_gradient:
            yield "marks covariance"


@pytree
class WindowedWeight(Weight):
    """`knobs` holds a shape's three coefficients, then its window's centre and sharpness."""

    knobs: Array
    kind: str = static()
    faces: tuple[Face, ...] = static()
    centring: Array = 1.0

    @classmethod
    def propose(cls, survey: Survey, closed: bool = False) -> Iterator[list[Self]]:
        """`closed` keeps to directions that vanish at both ends of the horizon."""
        problem = survey.problem
        # Centring the payoff at the empty path would undo its centring at its usual value.
        centring = np.float64(not problem.tilt or survey.has_atom)
        for kind in _kinds(survey):
            (centre, spread), shapes = survey.focus, _KINDS[kind][0]
            faces = mark_faces(problem.setup) if "marks" in kind else TIME_FACES
            # The event on a face has an untilted mark, which would miss those that a tail rests on.
            if (closed or (problem.tilt and "marks" in problem.setup.laws)) and "marks" not in kind:
                shapes, faces = [("t(T−t)", scale) for scale in (None, 6, 2)], ()
            sharpness = [(shape, 1 / (scale * spread) if scale else 0) for shape, scale in shapes]
            yield [
                cls(np.array([*_SHAPES[shape], centre, x]), kind, faces, centring)
                for shape, x in sharpness
            ]

    @classmethod
    def outlook(cls, survey: Survey) -> Outlook:
        effects = structure(survey.problem).coordinates
        # Across kinks few weights are valid, those are noisy, and the search for jumps is slow.
        if any(effects[name].value.sites for name in survey.active_coordinates):
            return Outlook(compiling=4.0, variance=3.0)
        # A weight gains most where F feels a small part of the horizon.
        return Outlook(
            compiling=1.0, variance=0.05 if "times" in survey.active_coordinates else 1.0
        )

    @property
    def field(self) -> Field:
        window = partial(_window, self.knobs)
        if self.kind in ("time", "covariance"):
            return Shift(window) if self.kind == "time" else Covariance(window)
        return Marks(window, covariance=self.kind == "marks covariance")

    def cost(self, survey: Survey) -> float:
        _, separable, general = _KINDS[self.kind]
        return separable if survey.problem.setup.separable else general

    def describe(self, survey: Survey, rows: Array) -> str:
        *coefficients, centre, sharpness = self.knobs
        shape = next(name for name, known in _SHAPES.items() if known == tuple(coefficients))
        text, horizon = (
            f"Malliavin {self.kind} weight w = {shape}",
            survey.problem.setup.process.horizon,
        )
        if sharpness:
            text += f" near t = {centre * horizon:.4g} ± {horizon / sharpness:.2g}"
        return text
