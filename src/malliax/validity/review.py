"""Reasons to doubt an estimate that show in the moments of its samples."""

from collections.abc import Iterator

import numpy as np

from malliax._types import Array
from malliax.results.moments import Moments
from malliax.validity.concern import Concern
from malliax.validity.identity import FEWEST_HITS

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
_ALL_EQUAL = Concern(
    "Every path gave the same sample, so the error bar of 0 says nothing about rare paths.",
    ("use more paths", "cross_check the model"),
)
_HEAVY = Concern(
    "The samples are so heavy-tailed that the standard error means little: about {count:.0f} of "
    "{paths:,} paths carry the variance.",
    ("use more paths", "bound the payoff", "use Auto()"),
)
_BIASED = Concern(
    "The finite-difference step leaves a bias of about {size:.1f} standard errors.",
    ("use a smaller step", "use Auto()"),
)
_UNCHECKED = Concern(
    "F is not finite at the second step that measures the bias.", ("use a smaller step",)
)


def is_heavy_tailed(moments: Moments) -> Array:
    """With a finite variance the effective count grows without limit; without one it does not."""
    needed = np.clip(moments.count**0.25 / 1.5, 4.0, 20.0)
    return (moments.effective_count < needed) & (moments.m2 > 0)


def _broken(values: Moments) -> Array:
    return (values.nonfinite > 0) | ~np.isfinite(values.variance)


def review_finiteness(values: Moments) -> Iterator[Concern]:
    if (broken := _broken(values)).any():
        yield _NONFINITE.about(broken, count=values.nonfinite.max(), paths=values.count)


def review_tails(values: Moments, payoff: Moments) -> Iterator[Concern]:
    """Whether enough paths stand behind the error bar. `payoff` broadcasts against `values`."""
    sound, paths = ~_broken(values), values.count
    hits = np.broadcast_to(payoff.effective_count, sound.shape)
    rare = (hits < FEWEST_HITS) & payoff.is_two_valued & sound
    if rare.any():
        yield _FEW_HITS.about(rare, hits=hits[rare].min(), paths=paths)
    heavy = (is_heavy_tailed(values) | (hits < FEWEST_HITS)) & ~rare & sound
    if heavy.any():
        count = np.minimum(values.effective_count, hits)[heavy].min()
        yield _HEAVY.about(heavy, count=count, paths=paths)
    if (silent := (values.m2 == 0) & (values.mean == 0) & ~rare).any():
        yield _ALL_EQUAL.about(silent)


def review_bias(values: Moments, bias: Moments) -> Iterator[Concern]:
    # A bias below rounding error is none, even where every path gives the same sample.
    size = np.abs(bias.mean) / np.maximum(values.stderr, 1e-9 * np.abs(values.mean) + 1e-150)
    if (biased := (np.abs(bias.z_score) > 3.5) & (size > 0.5)).any():
        yield _BIASED.about(biased, size=size[biased].max())
    if (unchecked := (bias.nonfinite > 0) & (values.nonfinite == 0)).any():
        yield _UNCHECKED.about(unchecked)
