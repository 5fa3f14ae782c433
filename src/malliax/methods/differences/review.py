"""Reasons to doubt a finite difference that show in the moments of its run."""

from collections.abc import Iterator

import numpy as np

from malliax.diagnostics.concern import Concern
from malliax.diagnostics.identity import in_words
from malliax.results.moments import Moments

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
