"""The add-one-point estimator as a candidate: the mean effect of one more event.

Its variance does not grow with the number of events, as the score's does, and it is valid where
the intensity is 0. It needs events that are independent of each other.
"""

from collections.abc import Iterator
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np

from malliax._pytree import pytree, static
from malliax._types import Bools, Floats, Numeric
from malliax.diagnostics.concern import Concern
from malliax.methods.likelihood.checks import missed_by_added_event, missed_by_score
from malliax.methods.likelihood.one_point import add_one_point_stencil
from malliax.methods.likelihood.score import Score
from malliax.paths.basis import Basis
from malliax.paths.path import Path
from malliax.paths.stencil import Stencil, centred
from malliax.planning.candidate import Candidate, Outlook, Sample, Share
from malliax.planning.survey import Survey

# If θ has many components, each point tells only of the few that act near its time.
_POINTS_FOR_TABLES = 12


@pytree
class AddedPoint(Candidate):
    """The point has a Cauchy law, whose `centre` and `scale` are fractions of the horizon.

    Its tails reach the whole horizon, and a large scale makes it uniform.
    If `controlled`, its differences from the score on the test payoffs are control variates.
    """

    centre: Numeric = np.float64(0.5)
    scale: Numeric = np.float64(1e6)
    controlled: bool = static(default=False)
    #: How many are added in turn, each in its own stratum of the horizon.
    points: int = static(default=1)

    share = Share.LAW
    name = "add one point"
    needs_hits = False
    failed_check = Score.failed_check

    @classmethod
    def propose(cls, survey: Survey) -> Iterator[list[Self]]:
        problem = survey.problem
        # The new point has an ordinary mark, so it would miss the rare marks that a tail rests on.
        if not problem.setup.process.has_independent_events or survey.is_weighted:
            return
        # The controls have mean 0 only if the score is sound.
        scored = missed_by_score(problem) is None
        if not problem.has_many_components:
            centre, spread = survey.influence
            yield [cls(centre, 2 * spread, controlled=scored)]
        elif not scored:
            yield [cls(points=_POINTS_FOR_TABLES)]

    def is_doubtful(self, survey: Survey, estimates: Floats, payoffs: Floats) -> Bools:
        """A pilot sees each entry of a large table too seldom to prefer this to a score."""
        return np.full(len(estimates), survey.problem.has_many_components)

    @classmethod
    def outlook(cls, survey: Survey) -> Outlook:
        return Outlook(compiling=0.4, variance=0.1, most_gain=10.0)

    def objection(self, survey: Survey) -> Concern | None:
        return missed_by_added_event(survey.problem)

    def cost(self, survey: Survey) -> float:
        return 0.1 if survey.problem.setup.separable else 0.5

    def sample(self, path: Path, basis: Basis) -> Sample:
        first, last = (jnp.arctan((end - self.centre) / self.scale) for end in (0, 1))

        def added(number: Numeric) -> Stencil:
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
        estimate = stencil.apply(path.setup.pay, path.value)
        if not self.controlled:
            return Sample(estimate)
        tests = centred(basis, path.setup.empty_value())
        score = path.score[:, None]
        controls = stencil.apply(tests, path.value) - score * tests(path.value)
        return Sample(estimate, controls, checks=score)
