"""The mean effect of one more event."""

from collections.abc import Iterator
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np

from malliax._pytree import pytree, static
from malliax._types import Array
from malliax.methods.likelihood.checks import few_carriers, silence, unscorable
from malliax.methods.likelihood.score import add_one_point_stencil, score
from malliax.paths.basis import Basis
from malliax.paths.path import Path
from malliax.paths.stencil import Stencil, apply, centred
from malliax.planning.candidate import Candidate, Outlook, Sample, Share
from malliax.planning.survey import Survey
from malliax.validity.concern import Concern

_POINTS_IF_WIDE = 12


@pytree
class AddedPoint(Candidate):
    """The point has a Cauchy law, whose `centre` and `scale` are fractions of the horizon.

    Its tails reach the whole horizon, and a large scale makes it uniform. If `controlled`, its
    differences from the score on smooth steps are control variates.
    """

    centre: Array = np.float64(0.5)
    scale: Array = np.float64(1e6)
    controlled: bool = static(default=False)
    #: How many are added in turn, as each tells only of the entries of a table near it.
    points: int = static(default=1)

    share = Share.LAW
    name = "add one point"
    needs_hits = False

    @classmethod
    def propose(cls, survey: Survey) -> Iterator[list[Self]]:
        problem = survey.problem
        # The new point is not tilted, so it would miss the rare marks that a tail may rest on.
        if not problem.setup.process.is_poisson or problem.tilt:
            return
        # The controls have mean 0 only if the score is sound.
        scored = silence(problem) is None and not few_carriers(problem).any()
        if not problem.is_wide:
            centre, spread = survey.focus
            yield [cls(centre, 2 * spread, controlled=scored)]
        elif not scored:
            yield [cls(points=_POINTS_IF_WIDE)]

    def is_doubtful(self, survey: Survey, pilot: Sample) -> Array:
        """A pilot sees each entry of a large table too seldom to prefer this to a score."""
        return np.full(len(pilot.estimate), survey.problem.is_wide)

    @classmethod
    def outlook(cls, survey: Survey) -> Outlook:
        return Outlook(compiling=0.4, variance=0.1, most_gain=10.0)

    def objection(self, survey: Survey) -> Concern | None:
        return unscorable(survey.problem)

    def cost(self, survey: Survey) -> float:
        return 0.1 if survey.problem.setup.separable else 0.5

    def sample(self, path: Path, steps: Basis) -> Sample:
        first, last = (jnp.arctan((end - self.centre) / self.scale) for end in (0, 1))

        def added(number: Array) -> Stencil:
            place = (number + path.new_event()[0]) / self.points
            z = jnp.tan(first + (last - first) * place)
            density = self.points / (self.scale * (last - first) * (1 + z * z))
            return add_one_point_stencil(
                path, jnp.clip(self.centre + self.scale * z, 0, 1), density
            )

        stencil = added(0)
        if self.points > 1:
            each = jax.vmap(added)(jnp.arange(self.points))
            weights = each.weights[:, 0]
            centre = stencil.centre + stencil.weights[0] - weights.sum(axis=0)
            stencil = stencil._replace(centre=centre, weights=weights, points=each.points[:, 0])
        estimate = apply(stencil, path.setup.pay, path.value)
        if not self.controlled:
            return Sample(estimate)
        tests = centred(steps, path.setup.empty_value())
        reference = score(path)[:, None] * tests(path.value)
        return Sample(estimate, apply(stencil, tests, path.value) - reference)
