"""Reasons to doubt an estimate from importance sampling that show in the moments of its run."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from malliax._types import Bools
from malliax.diagnostics.concern import Concern
from malliax.diagnostics.identity import THRESHOLDS, identity_z, in_words
from malliax.diagnostics.review import Samples
from malliax.results.moments import Moments


class WeightedReview(NamedTuple):
    #: A mean this many standard errors from 0 is sharp, so that one large weight, which hardly
    #: moves it, only widens the error bar.
    sharp: float = 20.0
    #: A payoff's mean that is nearer to 0 than this, with a kurtosis above the next, has been
    #: sampled hardly better than by plain paths.
    blurred: float = 7.0
    kurtosis: float = 1000.0


TUNING = WeightedReview()

_POOR_PROPOSAL = Concern(
    "The samples are heavy-tailed, as importance sampling found no proposal that suits them: about "
    "{count:.0f} of {paths:,} paths carry the variance, so the error bar may not hold.",
    ("use more paths", "choose a less extreme threshold", "bound the payoff"),
)
_UNREACHED = Concern(
    "The payoff never changed, though importance sampling searched for paths on which it does. "
    "The event is impossible, or too rare to reach.",
    ("check the threshold", "let F measure how near a path comes to it"),
)
_LOST_WEIGHT = Concern(
    "The weights of importance sampling have a mean {z} standard errors from 1.",
    ("use more paths", "choose a less extreme threshold"),
)


def review_weighted(samples: Samples) -> Iterator[Concern]:
    values, payoff, weights, finite = (
        samples.values,
        samples.payoff,
        samples.weights,
        samples.finite,
    )
    assert weights is not None
    if (z := float(identity_z(replace(weights, mean=weights.mean - 1)))) > THRESHOLDS.identity_z:
        yield _LOST_WEIGHT.about(z=in_words(z))
    if (unreached := (payoff.m2 == 0) & finite).any():
        yield _UNREACHED.about(unreached)

    def rests_on_few(moments: Moments) -> Bools:
        is_sharp = np.abs(moments.z_score) >= TUNING.sharp
        return (moments.effective_count < THRESHOLDS.fewest_hits) & ~is_sharp

    # A payoff in the bulk is centred on its own mean, so its z-score alone says nothing.
    is_peaked = payoff.effective_count < payoff.count / TUNING.kurtosis
    blurred = (np.abs(payoff.z_score) < TUNING.blurred) & is_peaked
    poor = (rests_on_few(payoff) | blurred | (rests_on_few(values) & (values.m2 > 0))) & finite
    if (poor := poor & ~unreached).any():
        count = np.minimum(
            payoff.effective_count, np.where(values.m2 > 0, values.effective_count, np.inf)
        )
        yield _POOR_PROPOSAL.about(poor, count=count[poor].min(), paths=values.count)
