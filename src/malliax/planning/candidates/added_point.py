"""The mean effect of one more event."""

from collections.abc import Iterator
from typing import Self

import jax.numpy as jnp
import numpy as np

from malliax._pytree import pytree, static
from malliax._types import Array
from malliax.calculus.basis import Basis
from malliax.calculus.path import Path
from malliax.calculus.score import add_one_point_stencil, score
from malliax.calculus.stencil import apply, centred
from malliax.planning.candidate import Candidate, Outlook, Sample, Share
from malliax.planning.survey import Survey
from malliax.validity.concern import Concern
from malliax.validity.edges import few_carriers, silence, unscorable


@pytree
class AddedPoint(Candidate):
    """The point has a Cauchy law, whose `centre` and `scale` are fractions of the horizon.

    Its tails reach the whole horizon, and a large scale makes it uniform. If `controlled`, its
    differences from the score on smooth steps are control variates.
    """

    centre: Array = np.float64(0.5)
    scale: Array = np.float64(1e6)
    controlled: bool = static(default=False)

    share = Share.LAW
    name = "add one point"
    needs_hits = False

    @classmethod
    def propose(cls, survey: Survey) -> Iterator[list[Self]]:
        # The new point is not tilted, so it would miss the rare marks that a tail may rest on.
        if survey.problem.setup.process.is_poisson and not survey.problem.tilt:
            centre, spread = survey.focus
            # The controls have mean 0 only if the score is sound.
            scored = silence(survey.problem) is None and not few_carriers(survey.problem).any()
            yield [cls(centre, 2 * spread, controlled=scored and not survey.problem.is_wide)]

    @classmethod
    def outlook(cls, survey: Survey) -> Outlook:
        return Outlook(compiling=0.4, variance=0.1, most_gain=10.0)

    def objection(self, survey: Survey) -> Concern | None:
        return unscorable(survey.problem)

    def cost(self, survey: Survey) -> float:
        return 0.1 if survey.problem.setup.separable else 0.5

    def sample(self, path: Path, steps: Basis) -> Sample:
        first, last = (jnp.arctan((end - self.centre) / self.scale) for end in (0, 1))
        z = jnp.tan(first + (last - first) * path.new_event()[0])
        density = 1 / (self.scale * (last - first) * (1 + z * z))
        fraction = jnp.clip(self.centre + self.scale * z, 0.0, 1.0)
        stencil = add_one_point_stencil(path, fraction, density)
        estimate = apply(stencil, path.setup.pay, path.value)
        if not self.controlled:
            return Sample(estimate)
        tests = centred(steps, path.setup.empty_value())
        reference = score(path)[:, None] * tests(path.value)
        return Sample(estimate, apply(stencil, tests, path.value) - reference)
