"""The remove-one-point estimator as a candidate: the mean effect of one event fewer.

It is to weighted paths what an added point is to plain ones, since the event that it removes comes
from the sampler, and so has the rare marks that a tail rests on.
"""

from collections.abc import Iterator
from typing import Self

from malliax._pytree import pytree
from malliax._types import Numeric
from malliax.diagnostics.concern import Concern
from malliax.methods.likelihood.checks import missed_by_score
from malliax.methods.likelihood.one_point import remove_one_point_stencil
from malliax.paths.basis import Basis
from malliax.paths.path import Path
from malliax.planning.candidate import Candidate, Outlook, Sample, Share
from malliax.planning.survey import Survey


@pytree
class RemovedPoint(Candidate):
    """Prefers events near `centre`, by a Cauchy curve whose `scale` is a share of the horizon."""

    centre: Numeric
    scale: Numeric

    share = Share.LAW
    name = "remove one point"

    @classmethod
    def propose(cls, survey: Survey) -> Iterator[list[Self]]:
        problem = survey.problem
        # A sampler that thins the events shows too few of them to take away.
        thins = problem.facts.candidates * (1 - problem.sampler.count_range[0]) > 0.5
        if survey.is_weighted and problem.setup.process.has_independent_events and not thins:
            centre, spread = survey.influence
            yield [cls(centre, 2 * spread)]

    @classmethod
    def outlook(cls, survey: Survey) -> Outlook:
        return Outlook(compiling=0.4, variance=10.0, most_gain=10.0)

    def objection(self, survey: Survey) -> Concern | None:
        return missed_by_score(survey.problem)

    def cost(self, survey: Survey) -> float:
        return 0.3

    def sample(self, path: Path, basis: Basis) -> Sample:
        distance = (path.events.times / path.events.horizon - self.centre) / self.scale
        stencil = remove_one_point_stencil(path, 1 / (1 + distance**2))
        return Sample(stencil.apply(path.setup.pay, path.value))
