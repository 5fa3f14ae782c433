"""Reasons to doubt an estimate that show in the moments of its samples."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from malliax._types import Array
from malliax.results.moments import Moments
from malliax.validity.concern import Concern
from malliax.validity.identity import FEWEST_HITS, IDENTITY_LIMIT, identity_z, in_words

# Means of weighted samples, in their standard errors.
_SHARP, _BLURRED = 20.0, 7.0

_NONFINITE = Concern(
    "{count:,.0f} of {paths:,} samples are non-finite (NaN or infinite).",
    (
        "make the functional, the payoff and their derivatives finite on every path, the empty "
        "one included",
        "lengthen the horizon if F is NaN because a stopping time was not reached",
    ),
)
_FEW_HITS = Concern(
    "Too few paths lie on one side of the threshold for the error bar to hold (about {hits:.0f} "
    "of {paths:,}).",
    ("use more paths", "choose a less extreme threshold"),
)
_FEW_CHANGES = Concern(
    "The payoff takes its rarer value on too few paths for the error bar to hold (about {hits:.0f} "
    "of {paths:,}).",
    ("use more paths",),
)
_ALL_EQUAL = Concern(
    "Every path gave the same sample, so the error bar of 0 says nothing about rare paths.",
    ("use more paths", "cross_check the model"),
)
_HEAVY = Concern(
    "The samples are so heavy-tailed that the standard error means little: about {count:.0f} of "
    "{paths:,} paths carry the variance.",
    ("use more paths", "bound the payoff", "use Auto()"),
)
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
_BIASED = Concern(
    "The finite-difference step leaves a bias of {size} standard errors.",
    ("use Auto()", "give FiniteDifference a smaller step"),
)
_KINKED = Concern(
    "Finite differences to the two sides disagree, so the mean has a kink or a jump within "
    "the step.",
    ("move the parameter off that point", "use FiniteDifference(scheme='forward') for one side"),
)
_UNCHECKED = Concern(
    "F is not finite at the second step that measures the bias.", ("use a smaller step",)
)


def is_heavy_tailed(moments: Moments) -> Array:
    """With a finite variance the effective count grows without limit; without one it does not."""
    needed = np.clip(moments.count**0.25 / 1.5, 4.0, 20.0)
    return (moments.effective_count < needed) & (moments.m4 > 0)


def _broken(values: Moments) -> Array:
    return (values.nonfinite > 0) | ~np.isfinite(values.variance)


def review_finiteness(values: Moments) -> Iterator[Concern]:
    if (broken := _broken(values)).any():
        yield _NONFINITE.about(broken, count=values.nonfinite.max(), paths=values.count)


def review_tails(
    values: Moments, payoff: Moments, threshold: bool, needs_hits: Array = True
) -> Iterator[Concern]:
    """Whether enough paths stand behind the error bar. `payoff` broadcasts against `values`."""
    sound, paths = ~_broken(values), values.count
    hits = np.broadcast_to(payoff.effective_count, sound.shape)
    # A method that sees a threshold from afar must show that many paths do.
    unseen = (hits < FEWEST_HITS) & (needs_hits | (values.effective_count < 3 * FEWEST_HITS))
    if (rare := unseen & payoff.is_two_valued & sound).any():
        yield (_FEW_HITS if threshold else _FEW_CHANGES).about(
            rare, hits=hits[rare].min(), paths=paths
        )
    if (heavy := (is_heavy_tailed(values) | unseen) & ~rare & sound).any():
        count = np.where(unseen, hits, values.effective_count)[heavy].min()
        bounded = np.all(payoff.is_two_valued | ~heavy)
        concern = replace(_HEAVY, remedies=("use more paths", "use Auto()")) if bounded else _HEAVY
        yield concern.about(heavy, count=count, paths=paths)


def review_tilt(
    values: Moments, payoff: Moments, usual: Array, ratio: Moments
) -> Iterator[Concern]:
    """In place of `review_tails`. `usual` is the payoff's value on all but the rare paths."""
    sound, payoff = ~_broken(values), replace(payoff, mean=payoff.mean - usual)
    if (z := float(identity_z(replace(ratio, mean=ratio.mean - 1)))) > IDENTITY_LIMIT:
        yield _LOST_WEIGHT.about(z=in_words(z))
    if (unreached := (payoff.m2 == 0) & sound).any():
        yield _UNREACHED.about(unreached)

    def rests_on_few(moments: Moments) -> Array:
        # One large weight that hardly moves the mean only widens the error bar.
        return (moments.effective_count < FEWEST_HITS) & (np.abs(moments.z_score) < _SHARP)

    # A payoff in the bulk is centred on its own mean, and needs no tilt.
    blurred = (np.abs(payoff.z_score) < _BLURRED) & (payoff.effective_count < payoff.count / 1000)
    poor = (rests_on_few(payoff) | blurred | (rests_on_few(values) & (values.m2 > 0))) & sound
    if (poor := poor & ~unreached).any():
        count = np.minimum(payoff.effective_count, values.effective_count + 1e9 * (values.m2 == 0))
        yield _POOR_TILT.about(poor, count=count[poor].min(), paths=values.count)


def review_silence(values: Moments, entries: Array, meaning: Concern | None) -> Iterator[Concern]:
    if (silent := (values.m2 == 0) & (values.mean == 0) & entries).any():
        yield (meaning or _ALL_EQUAL).about(silent)


def review_bias(values: Moments, terms: Moments) -> Iterator[Concern]:
    """`terms` holds the bias and the kink of finite differences along its second axis."""
    # A bias below rounding error is none, even where every path gives the same sample.
    error = np.maximum(values.stderr, 1e-9 * np.abs(values.mean) + 1e-150)
    bias, kink = terms[:, 0], terms[:, 1]
    size = np.abs(bias.mean) / error
    if (biased := (np.abs(bias.z_score) > 3.5) & (size > 0.5)).any():
        yield _BIASED.about(biased, size=in_words(size[biased].max()))
    if (kinked := (np.abs(kink.z_score) > 4.5) & (np.abs(kink.mean) > error) & ~biased).any():
        yield _KINKED.about(kinked)
    if (unchecked := (bias.nonfinite > 0) & (values.nonfinite == 0)).any():
        yield _UNCHECKED.about(unchecked)
