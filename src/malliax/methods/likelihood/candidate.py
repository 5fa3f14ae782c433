"""The likelihood ratio."""

from collections.abc import Iterator
from typing import Self

from malliax._pytree import pytree
from malliax._types import Array
from malliax.methods.likelihood.checks import few_carriers, silence, unscorable
from malliax.methods.likelihood.score import score
from malliax.paths.basis import Basis
from malliax.paths.path import Path
from malliax.planning.candidate import Candidate, Sample, Share
from malliax.planning.survey import Survey
from malliax.validity.concern import Concern, either


@pytree
class Score(Candidate):
    share = Share.LAW
    name = "likelihood ratio"
    failed_check = Concern(
        "The score of the law has a mean {z} standard errors from 0. Either the law's density is "
        "not smooth in the parameter, or draws too rare for this run carry the score.",
        ("use Auto()", "use FiniteDifference()"),
    )

    @classmethod
    def propose(cls, survey: Survey) -> Iterator[list[Self]]:
        yield [cls()]

    def sample(self, path: Path, steps: Basis) -> Sample:
        column = score(path)[:, None]
        return Sample(column * path.setup.pay(path.value), controls=column, checks=column)

    def objection(self, survey: Survey) -> Concern | None:
        return either(silence(survey.problem), unscorable(survey.problem))

    def is_doubtful(self, survey: Survey, pilot: Sample) -> Array:
        return few_carriers(survey.problem) & (survey.problem.tilt is None)
