"""Projection of each path onto the payoff's steps."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Self

import numpy as np

from malliax._pytree import pytree
from malliax._types import Bools, Floats
from malliax.coordinates import MARKS, TIMES
from malliax.diagnostics.concern import Concern
from malliax.diagnostics.review import is_heavy_tailed
from malliax.methods.projection.checks import spoilt_line
from malliax.methods.projection.crossings import project
from malliax.methods.projection.directions import line_directions
from malliax.methods.projection.line import LineDirection
from malliax.paths.basis import Basis
from malliax.paths.path import Path
from malliax.paths.stencil import Stencil
from malliax.planning.candidate import Candidate, Outlook, Sample, Share
from malliax.planning.survey import Survey
from malliax.results.moments import Moments
from malliax.validity.steps import Steps


@pytree
class Projected(Candidate):
    direction: LineDirection
    steps: Steps

    share = Share.VALUE
    name = "projection"
    needs_hits = False
    # A path off the grid of its line gives 0, however alike all the others are.
    rare_zeros = 25.0
    failed_path = Concern(
        "On some paths F is not monotone along the line, jumps across the threshold, has an atom "
        "on it, or leaves the range in which the payoff's steps were found, so a crossing may be "
        "missed.",
        ("use Auto()", "use FiniteDifference()"),
    )

    @classmethod
    def propose(cls, survey: Survey) -> Iterator[list[Self]]:
        if survey.problem.value_size == 1 and survey.active_laws and survey.steps:
            yield [cls(direction, survey.steps) for direction in line_directions(survey)]

    @classmethod
    def outlook(cls, survey: Survey) -> Outlook:
        return Outlook(compiling=0.7, variance=0.2)

    def sample(self, path: Path, basis: Basis) -> Sample:
        levels, heights, _, sides = self.steps
        crossings = project(path, self.direction, levels, sides)
        estimate = crossings.density * crossings.d_param
        if heights is not None:
            pathwise = Stencil.pathwise(path.d_param)
            estimate = estimate @ heights + pathwise.apply(path.setup.pay, path.value)
        return Sample(estimate, fault=crossings.fault | self.steps.excludes(path.value))

    def objection(self, survey: Survey) -> Concern | None:
        return spoilt_line(survey.problem, self.direction)

    def is_doubtful(self, survey: Survey, estimates: Floats, payoffs: Floats) -> Bools:
        """True where F's slope along the line comes near 0. A far threshold alone is no reason."""
        common = Moments.of(payoffs).effective_count > estimates.shape[-1] / 100
        return np.any(is_heavy_tailed(Moments.of(estimates)) & common, axis=1)

    def cost(self, survey: Survey) -> float:
        return 0.5 + 1.5 * len(self.steps.levels)

    def describe(self, survey: Survey, rows: Bools) -> str:
        moved = " and ".join(
            n.label for n, axis in self.direction.axes.items() if np.any(axis.speed)
        )
        if self.direction.window is None:
            return f"projection along the {moved}"
        centre, sharpness = self.direction.window
        horizon = survey.problem.setup.process.horizon
        near = f"near t = {centre * horizon:.4g} ± {horizon / sharpness:.2g}"
        return f"projection along the {moved} {near}"


@pytree
class WindowedProjection(Projected):
    """Moves mostly the marks that F feels, where those lie in a small part of the horizon."""

    @classmethod
    def propose(cls, survey: Survey) -> Iterator[list[Self]]:
        for plain, *_ in Projected.propose(survey):
            if (
                MARKS in plain.direction.axes
                and TIMES in survey.active_coordinates
                and survey.influence.spread < 0.08
            ):
                centre, spread = survey.influence
                windows = (np.array([centre, 1 / (scale * spread)]) for scale in (1, 3))
                yield [cls(replace(plain.direction, window=x), plain.steps) for x in windows]

    @classmethod
    def outlook(cls, survey: Survey) -> Outlook:
        return Outlook(compiling=1.2, variance=0.5)
