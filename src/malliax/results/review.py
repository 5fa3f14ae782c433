"""Tests on the moments of a run, which say whether its estimate and its error bar can be trusted.

The identity check is a z-test on terms whose mean is 0 if, and only if, a method is valid. Examples
are the score, and the difference between a Malliavin weight and pathwise autodiff on a smooth
payoff. The test is skipped where few samples carry a term's variance.

The other tests ask whether enough paths stand behind an error bar. Their measure is the effective
count (Σd²)² / Σd⁴ of the centred samples d, which is the number of paths over the kurtosis. It is k
if k rare hits carry the variance, and near 1 if one outlier does.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from malliax._core.arrays import array_module
from malliax._core.types import Array, Bools, Floats
from malliax.results.concern import Concern
from malliax.results.moments import Moments


class Thresholds(NamedTuple):
    """The limits of the tests on moments."""

    #: Standard errors by which a zero-mean term may miss 0. Chance does so 7 times in a million,
    #: which keeps false alarms rare even over many parameters and terms.
    identity_z: float = 4.5
    #: With fewer paths than this behind it, a variance is uncertain by a third or more, and the
    #: normal approximation of the error bar is a guess.
    fewest_hits: int = 10
    #: With this many, a 95% interval covers about as often as it should.
    enough_hits: int = 30
    #: The effective count that a light tail must show is the fourth root of the paths over the
    #: first number, kept between the others. A variance that is infinite stays below that.
    light_tail: tuple[float, float, float] = (1.5, 4.0, 20.0)


THRESHOLDS = Thresholds()


def distance_from_zero(mean: Array, m2: Array, m4: Array, count: int, hits: float) -> Array:
    """Return |z| from sums of centred powers, or 0 where fewer than `hits` samples carry the
    variance. The sums may be traced.
    """
    xp = array_module(mean)
    supported = (m2 * m2 >= hits * m4) & (mean != 0)
    return xp.where(supported, xp.nan_to_num(count * xp.abs(mean) / xp.sqrt(m2), posinf=xp.inf), 0)


@np.errstate(all="ignore")
def identity_z(moments: Moments) -> Floats:
    """Return how many standard errors each mean lies from 0, or 0 with too few samples."""
    sums = moments.mean, moments.m2, moments.m4
    z = distance_from_zero(*sums, moments.count, THRESHOLDS.fewest_hits)
    # The variance of a few replicates is doubled, so that chance passes the limit no more often.
    return np.asarray(z) / np.sqrt(np.minimum(2 * moments.design_effect, 1.0))


def in_words(z: float) -> str:
    """Return a z-score as a warning shows it."""
    return f"{z:.1f}" if z < 1000 else "over 1,000"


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


class Samples(NamedTuple):
    """The moments that a sampler's review reads. All broadcast against `values`."""

    #: Of the samples whose mean is the estimate.
    values: Moments
    #: Of the weighted payoff, less its baseline.
    payoff: Moments
    #: Of the paths' weights, if they have any.
    weights: Moments | None
    #: Whether the payoff is `exceeds`, which lets a message speak of its threshold.
    is_threshold: bool = False
    #: Which entries learn of a threshold only from the paths that fall on each side of it.
    needs_hits: Bools | bool = True

    @property
    def finite(self) -> Bools:
        return (self.values.nonfinite == 0) & np.isfinite(self.values.variance)


def is_heavy_tailed(moments: Moments) -> Bools:
    """Return whether the effective count is too small for a law with a finite variance.

    With a finite variance the count grows without limit as the paths do, and without one it does
    not. So the count that is demanded grows slowly with the paths.
    """
    divisor, least, most = THRESHOLDS.light_tail
    needed = np.clip(moments.count**0.25 / divisor, least, most)
    return (moments.effective_count < needed) & (moments.m4 > 0)


def review_finiteness(values: Moments) -> Iterator[Concern]:
    """Yield a concern about entries with a non-finite sample, or whose variance overflows."""
    if (broken := (values.nonfinite > 0) | ~np.isfinite(values.variance)).any():
        yield _NONFINITE.about(broken, count=values.nonfinite.max(), paths=values.count)


def review_tails(samples: Samples) -> Iterator[Concern]:
    """Yield a concern where an event is too rare, or a tail too heavy, for unweighted paths."""
    values, payoff, finite = samples.values, samples.payoff, samples.finite
    hits = np.broadcast_to(payoff.effective_count, finite.shape)
    # A method that needs no hits, such as projection, still needs many paths to carry its variance.
    blind = samples.needs_hits | (values.effective_count < THRESHOLDS.enough_hits)
    unseen = (hits < THRESHOLDS.fewest_hits) & blind
    if (rare := unseen & payoff.is_two_valued & finite).any():
        concern = _FEW_HITS if samples.is_threshold else _FEW_CHANGES
        yield concern.about(rare, hits=hits[rare].min(), paths=values.count)
    if (heavy := (is_heavy_tailed(values) | unseen) & ~rare & finite).any():
        count = np.where(unseen, hits, values.effective_count)[heavy].min()
        bounded = np.all(payoff.is_two_valued | ~heavy)
        concern = replace(_HEAVY, remedies=("use more paths", "use Auto()")) if bounded else _HEAVY
        yield concern.about(heavy, count=count, paths=values.count)


def review_zeros(values: Moments, entries: Bools, meaning: Concern | None) -> Iterator[Concern]:
    """Yield a concern about those `entries` whose samples were all 0.

    A method may give that case its own `meaning`.
    """
    if (zero := (values.m2 == 0) & (values.mean == 0) & entries).any():
        yield (meaning or _ALL_EQUAL).about(zero)
