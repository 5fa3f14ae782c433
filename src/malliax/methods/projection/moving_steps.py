"""Candidates for the payoff's share of a derivative, as of a discount rate or a strike.

At a fixed F this share is E[∂θh], by autodiff, if h is continuous in θ. A step of height c whose
level u moves at the speed u′ adds −c u′ f(u). F's density f comes from projection, under that
method's assumptions.
"""

from collections.abc import Iterator
from typing import Self

from malliax._core.pytree import pytree
from malliax._core.types import Array
from malliax.engine.facts.jumps.parameter_jumps import has_ramp_in, moved_steps
from malliax.engine.facts.jumps.steps import step_drifts
from malliax.engine.plan.candidate import Candidate, Outlook, Sample, Share
from malliax.engine.plan.survey import Survey
from malliax.methods.projection.candidate import Projected, first_projection
from malliax.methods.projection.crossings import project
from malliax.paths.basis import Basis
from malliax.paths.path import Path
from malliax.paths.setup import Theta, value_and_derivative
from malliax.results.concern import Concern, either

_MOVED_RAMP = Concern(
    "The parameter moves a ramp of the payoff so steep that few paths land on it.",
    ("use Auto()", "use FiniteDifference()"),
)


def _slope(path: Path) -> Array:
    """Return ∂θh at this path's F, with shape (P, H)."""
    setup = path.setup

    def pay(theta: Theta) -> Array:
        return setup.at(theta).pay(path.value)

    return value_and_derivative(pay, setup.theta)[1]


@pytree
class PayoffSlope(Candidate):
    """The sample ∂θh at a fixed F, for a payoff that is continuous in θ."""

    share = Share.PAYOFF
    name = "the payoff's own slope"

    @classmethod
    def propose(cls, survey: Survey) -> Iterator[list[Self]]:
        yield [cls()]

    def sample(self, path: Path, basis: Basis) -> Sample:
        return Sample(_slope(path))

    def objection(self, survey: Survey) -> Concern | None:
        problem, moved = survey.problem, moved_steps(survey.problem)
        steep = problem.rows(x for x in problem.names if has_ramp_in(problem, x, in_payoff=True))
        return either(moved, _MOVED_RAMP.about(steep) if steep.any() else None)


@pytree
class MovingSteps(Projected):
    """The sample ∂θh − Σ c u′ f(u), for a payoff with steps whose levels u move with θ."""

    #: How fast each step moves with each component of θ.
    drifts: Array  # (P, L)

    share = Share.PAYOFF

    @classmethod
    def propose(cls, survey: Survey) -> Iterator[list[Self]]:
        if not (plain := first_projection(survey)):
            return
        if (drifts := step_drifts(survey.problem, survey.values, plain.steps)) is not None:
            yield [cls(plain.direction, plain.steps, drifts)]

    @classmethod
    def outlook(cls, survey: Survey) -> Outlook:
        # Where the plain slope is valid, this adds only zeros to it.
        return Outlook(compiling=0.7, variance=0.2, most_gain=1.0)

    def sample(self, path: Path, basis: Basis) -> Sample:
        crossings = project(path, self.direction, self.steps, self.drifts)
        assert self.steps.heights is not None
        estimate = (crossings.density * crossings.d_param) @ self.steps.heights + _slope(path)
        return Sample(estimate, fault=crossings.fault)
