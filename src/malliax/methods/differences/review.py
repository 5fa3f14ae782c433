"""Testing the step of a finite difference on the main run, which has more paths than the pilot.

Three kinds of term have a mean of 0 if the mean payoff is smooth across the step: the bias, the gap
between the two one-sided slopes, and the gap between the estimate and a quotient at a narrow step.
Each gets a z-test. A term that fails also says how narrow the step of another run must be.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from malliax._core.types import Bools, Floats
from malliax.results.concern import Concern
from malliax.results.moments import Moments
from malliax.results.review import THRESHOLDS, in_words


class ReviewTuning(NamedTuple):
    #: The narrow steps, as shares of the step. A feature of any width down to the last shows at
    #: one of them with about two thirds of the best z-score. Narrower ones would meet few jumps.
    narrow_steps: tuple[float, ...] = (1 / 8, 1 / 64, 1 / 512)
    #: A bias is flagged if its z-score is above the first number, and it exceeds the second times
    #: the estimate's standard error. A smaller one is safely part of the error bar.
    bias_z: float = 3.5
    tolerated_bias: float = 0.5
    #: The z-score for a narrow step. Its variance is overstated, so chance reaches it less often
    #: than once in 10,000 runs.
    narrow_z: float = 4.0
    #: The factor on a step whose run has failed. It cuts a fourth-order bias forty times.
    shrink: float = 0.4
    #: The standard errors that a kink may amount to after the step has shrunk.
    tolerated_kink: float = 1.5
    #: A relative error below this is rounding, even where every path gives the same sample.
    rounding: float = 1e-9


TUNING = ReviewTuning()

_BIASED = Concern(
    "The finite-difference step leaves a bias of {size} standard errors.",
    ("use Auto()", "give FiniteDifference a smaller step"),
)
_KINKED = Concern(
    "Finite differences to the two sides disagree, so the mean has a kink or a jump within "
    "the step.",
    ("move the parameter off that point", "use FiniteDifference(scheme='forward') for one side"),
)
_CONTRADICTED = Concern(
    "Finite differences at a much narrower step disagree with the estimate, so the mean has a "
    "feature that is narrower than the step.",
    ("use Auto()", "give FiniteDifference a smaller step"),
)
_UNCHECKED = Concern(
    "F is not finite at the other steps that measure the bias.", ("use a smaller step",)
)


class _FailedTests(NamedTuple):
    """The size of each term that fails its test, and 0 for one that passes."""

    #: The bias and the kink are in standard errors of the estimate, with shape (P, H).
    bias: Floats
    kink: Floats
    #: Each narrow step's gap is in its own standard errors, with shape (P, narrow steps, H).
    narrow: Floats


@np.errstate(all="ignore")
def _failed_tests(values: Moments, terms: Moments) -> _FailedTests:
    """Test the terms of `Sample.bias`, given their moments and those of the estimate."""
    error = np.maximum(values.stderr, TUNING.rounding * np.abs(values.mean))[:, None]
    z, size = np.abs(terms.z_score), np.abs(terms.mean) / error
    biased = (z[:, 0] > TUNING.bias_z) & (size[:, 0] > TUNING.tolerated_bias)
    kinked = (z[:, 1] > THRESHOLDS.identity_z) & (size[:, 1] > 1) & ~biased
    # A narrow step may meet too few jumps to show its own variance, which grows as 1 / step.
    ratios = np.array(TUNING.narrow_steps)[: z.shape[1] - 2, None]
    narrow = np.minimum(z[:, 2:], size[:, 2:] * np.sqrt(ratios / len(TUNING.narrow_steps)))
    return _FailedTests(
        np.where(biased, size[:, 0], 0.0),
        np.where(kinked, size[:, 1], 0.0),
        np.where(narrow > TUNING.narrow_z, narrow, 0.0),
    )


def review_bias(values: Moments, terms: Moments) -> Iterator[Concern]:
    """Yield the reasons to doubt a run, from the moments of the estimate and of `Sample.bias`."""
    bias, kink, narrow = _failed_tests(values, terms)
    if bias.any():
        yield _BIASED.about(bias > 0, size=in_words(bias.max()))
    if kink.any():
        yield _KINKED.about(kink > 0)
    if (contradicted := (narrow.sum(axis=1) > 0) & (bias + kink == 0)).any():
        yield _CONTRADICTED.about(contradicted)
    if (unchecked := (terms.nonfinite.sum(axis=1) > 0) & (values.nonfinite == 0)).any():
        yield _UNCHECKED.about(unchecked)


def is_kinked(values: Moments, terms: Moments) -> Bools:
    """Return, for each component of θ, whether the slopes to the two sides differ."""
    return np.asarray(_failed_tests(values, terms).kink.any(axis=1))


def shrink_factors(values: Moments, terms: Moments) -> Floats:
    """Return the factor by which to shrink each component's step after a failed run.

    A slightly smaller step would often pass with the same error, since its tests are weaker.
    """
    _, kink, narrow = _failed_tests(values, terms)
    # A kink's size does not fall with the step, so the error bar must grow to cover it.
    factors = np.minimum(TUNING.shrink, (TUNING.tolerated_kink / np.maximum(kink, 1.0)) ** 2)
    if narrow.any():
        # The narrow step with the clearest evidence is about as wide as the feature.
        clearest = np.array(TUNING.narrow_steps)[narrow.argmax(axis=1)]
        factors = np.minimum(factors, np.where(narrow.any(axis=1), clearest / 2, 1.0))
    return np.asarray(factors.min(axis=1))
