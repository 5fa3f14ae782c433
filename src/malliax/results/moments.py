"""Central moments that can be merged without losing precision."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from malliax._types import Array, Floats


def _numpy_sums(terms: Sequence[Array]) -> Sequence[Array]:
    return [term.sum(axis=-1) for term in terms]


def central_sums(
    samples: Array, used: Array, sums: Callable[[Sequence[Array]], Sequence[Array]] = _numpy_sums
) -> list[Array]:
    """The fields of `Moments` after `count`, over the `used` part of the last axis.

    For NumPy or JAX arrays; `sums` adds up each of several arrays along that axis.
    """
    xp = samples.__array_namespace__()
    # Shifting by a sample first makes a constant column's variance exactly 0.
    origin = samples[..., xp.argmax(used)]
    shifted = xp.where(used, samples - origin[..., None], 0.0)
    total, nonfinite = sums([shifted, xp.where(used & ~xp.isfinite(samples), 1.0, 0.0)])
    offset = total / used.sum()
    centred = xp.where(used, samples - origin[..., None] - offset[..., None], 0.0)
    squares = centred * centred
    mean = xp.where(xp.isfinite(offset), origin + offset, xp.nan)
    return [mean, *sums([squares, squares * centred, squares * squares]), nonfinite]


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
        return cls(samples.shape[-1], *central_sums(samples, np.ones(samples.shape[-1], bool)))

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

    def __getitem__(self, index: Array) -> "Moments":
        parts = (self.mean, self.m2, self.m3, self.m4, self.nonfinite)
        return Moments(self.count, *(part[index] for part in parts))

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
        """About how many samples carry the variance: k for k rare hits, near 1 for one outlier."""
        return np.where(self.m4 > 0, self.m2 * (self.m2 / self.m4), 0.0)

    @property
    @np.errstate(all="ignore")
    def is_two_valued(self) -> Array:
        """Whether samples take at most two values: only then is kurtosis = skewness² + 1."""
        gap = self.m4 - self.m3 * (self.m3 / self.m2) - self.m2**2 / self.count
        return (self.m2 == 0) | (np.abs(gap) <= 1e-12 * self.m4)
