"""The delta method, which gives its error bar to every function of means.

Let X₁, …, X_K be the means of K samples that each path gives. To first order, g(X₁, …, X_K) errs as
the mean over the paths of one linearised sample, Σ ∂ₖg Xₖ, which is the influence function of g.
Its variance follows from the samples' covariances, or from their replicates if the paths are
quasi-random. The approximation needs g to be nearly linear across the means' error bars, which
each caller checks, and it leaves a bias of order 1 / paths.

Ratios, the derivatives of quantiles, and shortfalls are all such functions.
"""

import functools
import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from malliax._core.types import Floats
from malliax.results.moments import Moments, Replicates

#: Beyond this relative error of its denominator, a quotient is too far from linear.
NOISIEST_DENOMINATOR = 0.1

#: The covariance of one path's samples, for pairs of places in a list of means. A pair that is
#: left out is uncorrelated.
Covariances: TypeAlias = Mapping[tuple[int, int], Floats]


class SampleMean(NamedTuple):
    """The mean of one sample for each path, with all that its error bar needs.

    The arrays broadcast against each other.

    Attributes:
        value: The mean.
        variance: The variance of one path's sample.
        paths: The number of paths.
        bias: A bound on the bias of `value`, such as that of a finite difference.
        nonfinite: How many samples were NaN or infinite.
        replicates: The sums over each replicate of quasi-random paths, or None for independent
            paths.
        bulk_spread: `Moments.bulk_spread` of the samples, or 0 if their kurtosis is unknown.
    """

    value: Floats
    variance: Floats
    paths: int
    bias: Floats | float = 0.0
    nonfinite: Floats | int = 0
    replicates: Replicates | None = None
    bulk_spread: Floats | float = 0.0

    @classmethod
    def of(cls, moments: Moments, bias: Floats | float = 0.0) -> "SampleMean":
        """Return the mean of the samples that have these moments."""
        return cls(
            moments.mean,
            moments.variance,
            moments.count,
            bias,
            moments.nonfinite,
            moments.replicates,
            moments.bulk_spread,
        )

    @property
    def moments(self) -> Moments:
        """The first two moments of the samples. The higher ones are unknown, and are given as 0."""
        zeros = np.zeros(self.value.shape)
        squares = self.variance * (self.paths - 1)
        return Moments(
            self.paths, self.value, squares, zeros, zeros, self.nonfinite + zeros, self.replicates
        )


def products_of_pairs(samples: Sequence[Any]) -> list[Any]:
    """Return the product of each pair of samples. A run keeps their means for `covariances_of`."""
    return [x * y for x, y in itertools.combinations(samples, 2)]


def covariances_of(means: Sequence[SampleMean], products: Sequence[Moments]) -> Covariances:
    """Return the covariance of each pair of samples, from the moments of `products_of_pairs`."""
    pairs = itertools.combinations(range(len(means)), 2)
    return {
        (i, j): (x.mean - means[i].value * means[j].value) * x.count / (x.count - 1)
        for (i, j), x in zip(pairs, products, strict=True)
    }


@np.errstate(all="ignore")
def delta_method(
    function: Callable[..., Any],
    means: Sequence[SampleMean],
    covariances: Covariances | None = None,
) -> SampleMean:
    """Return `function` of the means, as the mean of its linearised sample.

    `function` takes one array for each mean, acts entry by entry, and uses arithmetic alone.
    """
    values = [x.value for x in means]
    slopes = [_slope(function, values, k) for k in range(len(means))]
    terms = list(zip(slopes, means, strict=True))
    variance = sum(slope**2 * x.variance for slope, x in terms)
    for (i, j), covariance in (covariances or {}).items():
        variance = variance + 2 * slopes[i] * slopes[j] * covariance
    return SampleMean(
        value=function(*values),
        variance=np.maximum(variance, 0.0),
        paths=means[0].paths,
        bias=sum(np.abs(slope) * x.bias for slope, x in terms),
        nonfinite=functools.reduce(np.maximum, (np.asarray(x.nonfinite) for x in means)),
        replicates=_linearised_replicates(slopes, [x.replicates for x in means]),
    )


def _slope(function: Callable[..., Any], values: Sequence[Floats], k: int) -> Floats:
    """Return the derivative in argument k. A complex step is exact and compiles nothing."""
    step = np.finfo(float).eps * np.where(values[k] == 0, 1.0, np.abs(values[k]))
    moved = [x + 1j * step if j == k else x for j, x in enumerate(values)]
    return np.imag(function(*moved)) / step


def _linearised_replicates(
    slopes: Sequence[Floats], parts: Sequence[Replicates | None]
) -> Replicates | None:
    """Return the replicates of the linearised sample, or None unless every mean has replicates."""
    terms = [(slope, part) for slope, part in zip(slopes, parts, strict=True) if part]
    if len(terms) < len(parts):
        return None
    sums = functools.reduce(np.add, (slope[..., None] * x.sums for slope, x in terms))
    least = functools.reduce(np.add, (slope**2 * x.least for slope, x in terms))
    return Replicates(terms[0][1].sizes, sums, least)
