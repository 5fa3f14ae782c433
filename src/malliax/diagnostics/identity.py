"""The identity check: a z-test on terms whose mean is 0 if, and only if, a method is valid.

Examples are the score, and the difference between a Malliavin weight and pathwise autodiff on a
smooth payoff. The test assumes that many samples carry each term's variance, and is skipped where
few do.
"""

from typing import NamedTuple

import numpy as np

from malliax._arrays import array_module
from malliax._types import Array, Floats
from malliax.results.moments import Moments


class Thresholds(NamedTuple):
    """The limits of the tests on moments, here and in `review`."""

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
    """|z| from sums of centred powers, or 0 where fewer than `hits` samples carry the variance."""
    xp = array_module(mean)
    supported = (m2 * m2 >= hits * m4) & (mean != 0)
    return xp.where(supported, xp.nan_to_num(count * xp.abs(mean) / xp.sqrt(m2), posinf=xp.inf), 0)


@np.errstate(all="ignore")
def identity_z(moments: Moments) -> Floats:
    """How many standard errors each mean lies from 0, where that can be judged."""
    sums = moments.mean, moments.m2, moments.m4
    z = distance_from_zero(*sums, moments.count, THRESHOLDS.fewest_hits)
    # The variance of a few replicates is doubled, so that chance passes the limit no more often.
    return np.asarray(z) / np.sqrt(np.minimum(2 * moments.design_effect, 1.0))


def in_words(z: float) -> str:
    """A z-score as a warning shows it."""
    return f"{z:.1f}" if z < 1000 else "over 1,000"
