"""The likelihood ratio, or score function, method: ∂θ E[h] = E[h ∂θ log p].

It assumes that the density p is smooth in θ and that its support does not move. The score has mean
0, so it is also a control variate, which centres h, and a check of those assumptions.
"""

from collections.abc import Iterator
from typing import Self

from malliax._pytree import pytree
from malliax._types import Array
from malliax.diagnostics.concern import Concern
from malliax.methods.likelihood.checks import creates_events, missed_by_score
from malliax.paths.basis import Basis
from malliax.paths.path import Path
from malliax.planning.candidate import Candidate, Sample, Share
from malliax.planning.survey import Survey


@pytree
class Score(Candidate):
    share = Share.LAW
    name = "likelihood ratio"
    failed_check = Concern(
        "The score of the law has a mean {z} standard errors from 0. Either the law's density is "
        "not smooth in the parameter, or draws too rare for this run carry the score.",
        ("use Auto()", "use FiniteDifference()"),
    )

    failed_path = Concern(
        "A rate is 0, the edge of its range, in a state where it depends on the parameter, so the "
        "score misses the events that the parameter would create.",
        ("use Auto()", "move the parameter off the edge"),
    )

    @classmethod
    def propose(cls, survey: Survey) -> Iterator[list[Self]]:
        yield [cls()]

    def sample(self, path: Path, basis: Basis) -> Sample:
        column = path.score[:, None]
        estimate = column * path.setup.pay(path.value)
        return Sample(estimate, controls=column, checks=column, fault=creates_events(path))

    def parts(self, path: Path) -> dict[str, Array]:
        return {"weight": path.score}

    def objection(self, survey: Survey) -> Concern | None:
        return missed_by_score(survey.problem)
