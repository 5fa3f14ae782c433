"""Reasons to doubt an estimate from importance sampling that show in its moments."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from malliax._types import Bools
from malliax.diagnostics.concern import Concern
from malliax.diagnostics.identity import THRESHOLDS, identity_z, in_words
from malliax.diagnostics.review import Samples
from malliax.results.moments import Moments

# Means of weighted samples, in their standard errors.
_SHARP, _BLURRED = 20.0, 7.0

_POOR_TILT = Concern(
    "Importance sampling found no tilt that suits this event: about {count:.0f} of {paths:,} paths "
    "carry the variance, so the error bar may not hold.",
    ("use more paths", "choose a less extreme threshold"),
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
    values, payoff, ratio, sound = samples.values, samples.payoff, samples.weights, samples.finite
    assert ratio is not None
    if (z := float(identity_z(replace(ratio, mean=ratio.mean - 1)))) > THRESHOLDS.identity_z:
        yield _LOST_WEIGHT.about(z=in_words(z))
    if (unreached := (payoff.m2 == 0) & sound).any():
        yield _UNREACHED.about(unreached)

    def rests_on_few(moments: Moments) -> Bools:
        # One large weight that hardly moves the mean only widens the error bar.
        return (moments.effective_count < THRESHOLDS.fewest_hits) & (
            np.abs(moments.z_score) < _SHARP
        )

    # A payoff in the bulk is centred on its own mean, and needs no tilt.
    blurred = (np.abs(payoff.z_score) < _BLURRED) & (payoff.effective_count < payoff.count / 1000)
    poor = (rests_on_few(payoff) | blurred | (rests_on_few(values) & (values.m2 > 0))) & sound
    if (poor := poor & ~unreached).any():
        count = np.minimum(payoff.effective_count, values.effective_count + 1e9 * (values.m2 == 0))
        yield _POOR_TILT.about(poor, count=count[poor].min(), paths=values.count)
