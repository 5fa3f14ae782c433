"""The pathwise derivative, or infinitesimal perturbation analysis: autodiff through the payoff.

F's share of the derivative is E[h′(F) ∂θF]. That assumes that h(F) is continuous in θ on every
path, with an integrable slope. The error bar also needs enough paths wherever that slope is large.

The source is Glasserman (1991), "Gradient Estimation via Perturbation Analysis".
"""

from collections.abc import Iterator
from typing import Self

import numpy as np

from malliax._core.pytree import pytree
from malliax._core.types import Bools, Floats
from malliax.engine.plan.candidate import Candidate, Sample, Share
from malliax.engine.plan.survey import Survey
from malliax.paths.basis import Basis
from malliax.paths.path import Path
from malliax.paths.payoffs import Excess
from malliax.paths.stencil import Stencil
from malliax.results.concern import Concern
from malliax.results.moments import Moments
from malliax.results.review import THRESHOLDS

_STEP = Concern(
    "The payoff has a step, or a ramp so steep that few paths land on it, which pathwise autodiff "
    "cannot see.",
    ("use Auto()", "make the payoff rise gradually"),
)


@pytree
class PathwiseSlope(Candidate):
    """The sample h′(F) ∂θF."""

    share = Share.VALUE
    name = "pathwise derivative"

    @classmethod
    def propose(cls, survey: Survey) -> Iterator[list[Self]]:
        yield [cls()]

    def sample(self, path: Path, basis: Basis) -> Sample:
        stencil = Stencil.pathwise(path.d_param)
        return Sample(stencil.apply(path.setup.pay, path.value))

    def objection(self, survey: Survey) -> Concern | None:
        return _STEP if survey.has_step else None

    def is_doubtful(self, survey: Survey, estimates: Floats, payoffs: Floats) -> Bools:
        """True for a payoff so steep that few paths see its slope, though many see it change."""
        if isinstance(survey.problem.setup.payoff, Excess):
            return super().is_doubtful(survey, estimates, payoffs)
        slopes = Moments.of(estimates)
        hits = Moments.of(payoffs).effective_count
        constant = (slopes.m2 == 0) & (slopes.mean != 0)
        enough = slopes.effective_count >= np.minimum(hits / 4, THRESHOLDS.enough_hits)
        return ~np.all(constant | enough, axis=1)
