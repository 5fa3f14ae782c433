"""The Malliavin weights that `Auto` tries, with directions placed where the events influence F.

A direction moves the times or the marks, at a speed that is a polynomial in time multiplied by a
window about the centre of F's influence. Moving events that hardly change F would only add noise.
"""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from malliax._core.pytree import pytree, static
from malliax._core.types import Array, Bools, Numeric
from malliax.engine.facts.structure import structure
from malliax.engine.plan.candidate import Outlook
from malliax.engine.plan.survey import Survey
from malliax.methods.malliavin.candidate import DirectedWeight
from malliax.methods.malliavin.directions import Covariance, Field, Marks, Shift
from malliax.methods.malliavin.jump_checks import needs_watching
from malliax.methods.malliavin.weight import TIME_FACES, Face, mark_faces
from malliax.paths.coordinates import TIMES

# Polynomials in x = t / T, by their coefficients. Those that vanish at an end suit an F that is
# steep there; t and T − t also stretch time, which is what a running maximum often needs.
_SHAPES = {"1": (1, 0, 0), "t": (0, 1, 0), "T−t": (1, -1, 0), "t(T−t)": (0, 1, -1)}


class _Family(NamedTuple):
    """A family of directions that share one compiled program."""

    #: Each a shape, and a window's scale in spreads of the influence, or None for no window.
    profiles: list[tuple[str, int | None]]
    #: A sample's cost in plain paths, if F is a sum over the events and otherwise. A direction that
    #: follows F's gradient needs a reverse pass.
    separable_cost: float
    cost: float


_FAMILIES = {
    "time": _Family(
        [("1", None), ("1", 6), ("1", 2), ("t", None), ("T−t", None), ("T−t", 6), ("t(T−t)", 2)],
        0.5,
        1.0,
    ),
    "covariance": _Family([("1", None), ("t(T−t)", None)], 0.7, 3.0),
    "mark": _Family([("1", None), ("1", 6), ("1", 2)], 0.5, 1.0),
    "mark covariance": _Family([("1", None)], 0.7, 3.0),
}
#: A weight costs as the cube of F's size, and its matrix is ever more often singular. Beyond this
#: many components, differences are quicker.
_MOST_VALUES = 6


def _window(profile: Array, t: Array, horizon: Array) -> Array:
    """Return the speed w(t): a quadratic in t / T, times a Cauchy bell about the centre."""
    # Cauchy tails, since a window that decays faster than F's memory makes wild weights.
    constant, linear, square, centre, sharpness = profile
    x = t / horizon
    return (constant + x * (linear + x * square)) / (1 + ((x - centre) * sharpness) ** 2)


def _kinds(survey: Survey) -> Iterator[str]:
    """Yield the keys of the `_FAMILIES` whose directions can move this model's F."""
    if survey.problem.value_size > _MOST_VALUES or not survey.problem.setup.process.can_move(TIMES):
        return
    if TIMES in survey.active_coordinates:
        if survey.problem.value_size == 1:
            yield "time"
        if survey.has_gradient:
            yield "covariance"
    if survey.active_laws:
        if not Marks().follows_gradient(survey.problem.setup):
            yield "mark"
        if survey.has_gradient:
            yield "mark covariance"


@pytree
class WindowedWeight(DirectedWeight):
    """A Malliavin weight whose direction is one member of one of the `_FAMILIES`.

    Attributes:
        profile: The three coefficients of the speed's polynomial, then the window's centre as a
            fraction of the horizon, and its sharpness, which is 0 for no window.
        kind: The key of the family.
    """

    profile: Array
    kind: str = static()
    faces: tuple[Face, ...] = static()
    watched: bool = static()
    centring: Numeric = 1.0

    @classmethod
    def propose(cls, survey: Survey, closed: bool = False) -> Iterator[list[Self]]:
        """Yield one group of weights for each family that suits the model.

        With `closed`, directions in time vanish at both ends of the horizon, and so need no faces.
        """
        problem = survey.problem
        has_marks = any(group.per_event for group in problem.setup.laws)
        # Centring the payoff at the empty path would undo the subtraction of its baseline.
        centring = np.float64(not survey.is_weighted or survey.has_atom)
        for kind in _kinds(survey):
            centre, spread = survey.influence
            shapes = _FAMILIES[kind].profiles
            faces = mark_faces(problem.setup) if "mark" in kind else TIME_FACES
            # The event on a face has an ordinary mark, which would miss those that a tail rests on.
            if (closed or (survey.is_weighted and has_marks)) and "mark" not in kind:
                shapes = [("t(T−t)", scale) for scale in (None, 6, 2)]
                faces = ()
            watched = needs_watching(problem, survey.active_laws if "mark" in kind else (TIMES,))
            sharpness = [(shape, 1 / (scale * spread) if scale else 0) for shape, scale in shapes]
            yield [
                cls(np.array([*_SHAPES[shape], centre, x]), kind, faces, watched, centring)
                for shape, x in sharpness
            ]

    @classmethod
    def outlook(cls, survey: Survey) -> Outlook:
        effects = structure(survey.problem).coordinates
        # Across kinks few weights are valid, those are noisy, and the search for jumps is slow.
        if any(effects[group].value.sites for group in survey.active_coordinates):
            return Outlook(compiling=4.0, variance=3.0)
        # A weight gains most where F depends on a small part of the horizon.
        return Outlook(compiling=1.0, variance=0.05 if TIMES in survey.active_coordinates else 1.0)

    @property
    def field(self) -> Field:
        window = partial(_window, self.profile)
        if self.kind in ("time", "covariance"):
            return Shift(window) if self.kind == "time" else Covariance(window)
        return Marks(window, covariance=self.kind == "mark covariance")

    def cost(self, survey: Survey) -> float:
        family = _FAMILIES[self.kind]
        own = family.separable_cost if survey.problem.setup.separable else family.cost
        # Watching for jumps takes two more passes that are about as long as the weight's own.
        return own + 2 * family.cost * self.watched

    def describe(self, survey: Survey, rows: Bools) -> str:
        *coefficients, centre, sharpness = self.profile
        shape = next(name for name, known in _SHAPES.items() if known == tuple(coefficients))
        text = f"Malliavin {self.kind} weight w = {shape}"
        horizon = survey.problem.setup.process.horizon
        if sharpness:
            text += f" near t = {centre * horizon:.4g} ± {horizon / sharpness:.2g}"
        return text
