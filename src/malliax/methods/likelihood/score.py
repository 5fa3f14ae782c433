"""The likelihood ratio, or score function, method: ∂θ E[h] = E[h ∂θ log p].

It assumes that the density p of the path is smooth in θ and that its support does not move. The
score ∂θ log p has mean 0, so it is also a control variate, which centres h, and a check of those
assumptions. Its variance grows with the number of events.

The source is Glynn (1990), "Likelihood ratio gradient estimation for stochastic systems".
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Self

from malliax._core.pytree import pytree
from malliax._core.types import Array
from malliax.engine.facts.structure import rows_affecting
from malliax.engine.plan.candidate import Candidate, Outlook, Sample, Share
from malliax.engine.plan.survey import Survey
from malliax.methods.likelihood.checks import creates_events, missed_by_score
from malliax.paths.basis import Basis
from malliax.paths.coordinates import RATE
from malliax.paths.path import Path
from malliax.results.concern import Concern, either


@pytree
class Score(Candidate):
    """The sample h(F) ∂θ log p."""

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


_MOVED_SUPPORT = Concern("The parameter moves the support of a law.", ())


@pytree
class HeldRateScore(Score):
    """A second score for a process with a random rate, which holds the drawn rate fixed.

    The usual score reparametrises the rate, and so reads θ from the count: its variance grows with
    the events. This one reads θ from the rate's own density: its variance grows as that density
    narrows. F does not see the rate, so both estimate the same share, and a blend beats either. For
    the scale of a Gamma law, the best blend is the score of the negative binomial count.
    """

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
