"""Reasons to doubt an estimate that show in the moments of its samples."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from malliax._types import Array
from malliax.results.moments import Moments

#: Standard errors by which a zero-mean column may miss 0. Chance does so 7 times in a million.
IDENTITY_LIMIT = 4.5
#: Fewer paths than this on one side of a threshold leave the error bar a guess.
FEWEST_HITS = 10

STUCK = (
    "F depends on the parameter on paths where it does not move along the chosen direction "
    "(v·∇F = 0), so the weight misses them. Use a direction that moves F, such as "
    "Malliavin(Marks()), or Auto()."
)
IDENTITY_FAILS = (
    "The identity check fails: on smooth test payoffs the weight disagrees with pathwise "
    "autodiff by {z:.1f} standard errors, so it is not valid for this model. Use Auto(), another "
    "direction, or FiniteDifference()."
)
_SCORE_FAILS = (
    "The score of the law has a mean {z:.1f} standard errors from 0, so the law's density is not "
    "smooth in the parameter. Move the parameter into the functional, or use FiniteDifference()."
)
_NONFINITE = (
    "{count:,.0f} of {paths:,} samples are non-finite (NaN or infinite). Make the functional, the "
    "payoff and their derivatives finite on every path, the empty one included. If F is NaN "
    "because a stopping time was not reached, lengthen the horizon."
)
_FEW_HITS = (
    "Too few paths lie on one side of the threshold for the error bar to hold (about {hits:.0f} "
    "of {paths:,}). Use more paths or a less extreme threshold."
)
_ALL_EQUAL = (
    "Every path gave the same sample, so the error bar of 0 says nothing about rare paths. Use "
    "more paths, or cross_check the model."
)
_HEAVY = (
    "The samples are so heavy-tailed that the standard error means little: about {count:.0f} of "
    "{paths:,} paths carry the variance. Use more paths; if that does not help, bound the payoff, "
    "or use Auto() or a direction in which F always moves, such as Malliavin(Covariance())."
)
_BIASED = (
    "The finite-difference step leaves a bias of about {size:.1f} standard errors. Use a smaller "
    "step, or an unbiased estimator such as Auto()."
)


@dataclass(frozen=True)
class Concern:
    """A warning, and which of an estimate's entries it is about."""

    message: str
    entries: Array = True


def is_heavy_tailed(moments: Moments) -> Array:
    """With a finite variance the effective count grows without limit; without one it does not."""
    needed = np.clip(moments.count**0.25 / 1.5, 4.0, 20.0)
    return (moments.effective_count < needed) & (moments.m2 > 0)


def identity_z(moments: Moments) -> Array:
    """The size of each zero-mean column's z-score, or 0 where too few samples support one."""
    supported = (moments.effective_count >= FEWEST_HITS) | (moments.m2 == 0)
    return np.where(supported, np.abs(np.nan_to_num(moments.z_score)), 0.0)


def review(columns: Mapping[str, Moments], *, only_finiteness: bool = False) -> Iterator[Concern]:
    """Check one estimate's columns.

    `values` holds its samples and `payoff` those of h(F), which broadcast against them. An
    estimator may add `identity` and `score`, whose means must be 0; `stuck`, which must be 0; and
    `bias`, whose mean estimates the bias of `values`.
    """
    values, paths = columns["values"], columns["values"].count
    broken = (values.nonfinite > 0) | ~np.isfinite(values.variance)
    if broken.any():
        yield Concern(_NONFINITE.format(count=values.nonfinite.max(), paths=paths), broken)
    if only_finiteness:
        return
    if "stuck" in columns and np.any(columns["stuck"].mean > 0):
        yield Concern(STUCK)
        return
    for name, message in (("identity", IDENTITY_FAILS), ("score", _SCORE_FAILS)):
        if name in columns and (z := identity_z(columns[name]).max()) > IDENTITY_LIMIT:
            yield Concern(message.format(z=z))

    hits = np.broadcast_to(columns["payoff"].effective_count, broken.shape)
    rare = (hits < FEWEST_HITS) & columns["payoff"].is_two_valued & ~broken
    if rare.any():
        yield Concern(_FEW_HITS.format(hits=hits[rare].min(), paths=paths), rare)
    heavy = (is_heavy_tailed(values) | (hits < FEWEST_HITS)) & ~rare & ~broken
    if heavy.any():
        count = np.minimum(values.effective_count, hits)[heavy].min()
        yield Concern(_HEAVY.format(count=count, paths=paths), heavy)
    silent = (values.m2 == 0) & (values.mean == 0) & ~rare
    if silent.any():
        yield Concern(_ALL_EQUAL, silent)
    if "bias" in columns:
        yield from _review_bias(values, columns["bias"])


def _review_bias(values: Moments, bias: Moments) -> Iterator[Concern]:
    # A bias below rounding error is none, even where every path gives the same sample.
    size = np.abs(bias.mean) / np.maximum(values.stderr, 1e-9 * np.abs(values.mean) + 1e-150)
    biased = (np.abs(bias.z_score) > 3.5) & (size > 0.5)
    if biased.any():
        yield Concern(_BIASED.format(size=size[biased].max()), biased)
    unchecked = (bias.nonfinite > 0) & (values.nonfinite == 0)
    if unchecked.any():
        message = "F is not finite at the second step that measures the bias. Use a smaller step."
        yield Concern(message, unchecked)
