"""The mean effect of one event fewer."""

from collections.abc import Iterator
from typing import Self

from malliax._pytree import pytree
from malliax._types import Array
from malliax.methods.likelihood.checks import silence, unscorable
from malliax.methods.likelihood.score import remove_one_point_stencil
from malliax.paths.basis import Basis
from malliax.paths.path import Path
from malliax.paths.stencil import apply
from malliax.planning.candidate import Candidate, Outlook, Sample, Share
from malliax.planning.survey import Survey
from malliax.validity.concern import Concern, either


@pytree
class RemovedPoint(Candidate):
    """What an added point is to plain paths, for tilted ones: the event comes from the tilt.

    Events near `centre` are preferred, by a Cauchy curve whose `scale` is a share of the horizon.
    """

    centre: Array
    scale: Array

    share = Share.LAW
    name = "remove one point"

    @classmethod
    def propose(cls, survey: Survey) -> Iterator[list[Self]]:
        problem, tilt = survey.problem, survey.problem.tilt
        # A tilt that thins the events shows too few of them to take away.
        if (
            tilt
            and problem.setup.process.is_poisson
            and problem.candidates * tilt.surplus.min() > -0.5
        ):
            centre, spread = survey.focus
            yield [cls(centre, 2 * spread)]

    @classmethod
    def outlook(cls, survey: Survey) -> Outlook:
        return Outlook(compiling=0.4, variance=10.0, most_gain=10.0)

    def objection(self, survey: Survey) -> Concern | None:
        return either(silence(survey.problem), unscorable(survey.problem))

    def cost(self, survey: Survey) -> float:
        return 0.3

    def sample(self, path: Path, steps: Basis) -> Sample:
        distance = (path.events.times / path.events.horizon - self.centre) / self.scale
        stencil = remove_one_point_stencil(path, 1 / (1 + distance**2))
        return Sample(apply(stencil, path.setup.pay, path.value))
