"""A second score for a random rate, which leaves the rate where it is.

The usual score carries the rate along with its law, and so reads θ from the count: its variance
grows with the events. This one reads θ from the rate's own density: its variance grows as that
density narrows. F does not see the rate, so both estimate the same share, and a blend beats either.
For the scale of a Gamma law, the best blend is the score of the negative binomial count.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Self

from malliax._pytree import pytree
from malliax.coordinates import RATE
from malliax.diagnostics.concern import Concern, either
from malliax.methods.likelihood.score import Score
from malliax.paths.basis import Basis
from malliax.paths.path import Path
from malliax.planning.candidate import Outlook, Sample
from malliax.planning.survey import Survey
from malliax.validity.structure import rows_affecting

_MOVED_SUPPORT = Concern("The parameter moves the support of a law.", ())


@pytree
class HeldRateScore(Score):
    name = "likelihood ratio of the rate"

    @classmethod
    def propose(cls, survey: Survey) -> Iterator[list[Self]]:
        if RATE in survey.problem.setup.laws:
            yield [cls()]

    @classmethod
    def outlook(cls, survey: Survey) -> Outlook:
        return Outlook(compiling=0.3, variance=0.0, most_gain=10.0)

    def sample(self, path: Path, basis: Basis) -> Sample:
        held = path.at(replace(path.setup, held_groups=(RATE,)), path.events)
        return super().sample(held, basis)

    def objection(self, survey: Survey) -> Concern | None:
        moved = rows_affecting(survey.problem, "support")
        return either(super().objection(survey), _MOVED_SUPPORT.about(moved))
