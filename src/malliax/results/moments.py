"""Central moments up to the fourth, which can be merged without losing precision.

Each batch keeps its mean and Σ (x − mean)ᵏ. Two batches are merged by expanding those sums about
the common mean, which is the pairwise form of Welford's update. Raw powers would cancel wherever
the mean is large beside the spread.
"""

from dataclasses import dataclass

import numpy as np

from malliax._types import Array, Bools, Floats


@dataclass(frozen=True)
class Moments:
    """The mean and the sums of centred powers `m2`, `m3`, `m4` of `count` samples.

    A non-finite sample is counted in `nonfinite` and makes the moments of its column NaN.
    """

    count: int
    mean: Floats
    m2: Floats
    m3: Floats
    m4: Floats
    nonfinite: Floats

    @classmethod
    @np.errstate(all="ignore")
    def of(cls, samples: Floats) -> "Moments":
        """The moments along the last axis."""
        # Shifting by a sample first makes a constant column's variance exactly 0.
        origin = samples[..., 0]
        centred = np.subtract(samples, origin[..., None], dtype=float, order="C")
        offset = centred.mean(axis=-1)
        finite = np.isfinite(offset)
        centred -= offset[..., None]
        squares = centred * centred
        return cls(
            samples.shape[-1],
            np.where(finite, origin + offset, np.nan),
            squares.sum(axis=-1),
            np.einsum("...n,...n->...", squares, centred),
            np.einsum("...n,...n->...", squares, squares),
            np.zeros(offset.shape) if finite.all() else np.sum(~np.isfinite(samples), axis=-1),
        )

    @np.errstate(all="ignore")
    def merge(self, other: "Moments") -> "Moments":
        """The moments of both sets of samples, by recentring each on the common mean."""
        count = self.count + other.count
        gap = other.mean - self.mean
        first = self._about(-gap * other.count / count)
        second = other._about(gap * self.count / count)
        m2, m3, m4 = (a + b for a, b in zip(first, second, strict=True))
        mean = self.mean + gap * other.count / count
        return Moments(count, mean, m2, m3, m4, self.nonfinite + other.nonfinite)

    def _about(self, offset: Floats) -> tuple[Floats, Floats, Floats]:
        """The sums of powers about the point `offset` below the mean."""
        square = self.count * offset * offset
        return (
            self.m2 + square,
            self.m3 + offset * (3 * self.m2 + square),
            self.m4 + offset * (4 * self.m3 + offset * (6 * self.m2 + square)),
        )

    def __getitem__(self, index: Array | slice | None) -> "Moments":
        return Moments(self.count, *(part[index] for part in self.arrays))

    def where(self, condition: Array, other: "Moments") -> "Moments":
        pairs = zip(self.arrays, other.arrays, strict=True)
        return Moments(self.count, *(np.where(condition, *pair) for pair in pairs))

    @property
    def arrays(self) -> tuple[Floats, ...]:
        return self.mean, self.m2, self.m3, self.m4, self.nonfinite

    @property
    def variance(self) -> Floats:
        return self.m2 / (self.count - 1)

    @property
    def stderr(self) -> Floats:
        return np.sqrt(self.variance / self.count)

    @property
    @np.errstate(all="ignore")
    def z_score(self) -> Floats:
        """The mean in standard errors; 0 for a column of zeros."""
        return np.where(self.mean == 0, 0.0, self.mean / self.stderr)

    @property
    @np.errstate(all="ignore")
    def effective_count(self) -> Floats:
        """About how many samples carry the variance: k for k rare hits, near 1 for one outlier.

        It is the effective sample size of the squared deviations: the count over the kurtosis.
        """
        return np.where(self.m4 > 0, self.m2 * (self.m2 / self.m4), 0.0)

    @property
    @np.errstate(all="ignore")
    def is_two_valued(self) -> Bools:
        """Whether samples take at most two values: only then is kurtosis = skewness² + 1."""
        gap = self.m4 - self.m3 * (self.m3 / self.m2) - self.m2**2 / self.count
        return (self.m2 == 0) | (np.abs(gap) <= 1e-12 * self.m4)
