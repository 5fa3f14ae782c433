"""Central moments up to the fourth, which can be merged without losing precision.

Each batch keeps its mean and Σ (x − mean)ᵏ. Two batches are merged by expanding those sums about
the common mean, which is the pairwise form of Welford's update. Raw powers would cancel wherever
the mean is large beside the spread.

Quasi-random paths are not independent, but their replicates are. With D_r the sum of the centred
samples of replicate r, the variance of the mean of N samples is then about Σ D_r² / N².
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from malliax._core.types import Array, Bools, Floats, Ints

#: Replicates that are kept apart. Any further one is pooled with one of these.
REPLICATES = 64
#: Independent paths may be dealt into this many replicates, which give an error bar to about 2%.
MOST_REPLICATES = 1024


def replicates_for(entries: int) -> int:
    """Return how many replicates to deal: a power of 2 that keeps their sums small."""
    return int(
        np.clip(1 << ((1 << 19) // int(entries)).bit_length() >> 1, REPLICATES, MOST_REPLICATES)
    )


class Replicates(NamedTuple):
    """Each replicate's number of samples and centred sums, with replicates on the last axis.

    Attributes:
        least: A floor on the variance of the mean, for what the replicates cannot show.
    """

    sizes: Floats
    sums: Floats
    least: Floats

    @classmethod
    @np.errstate(all="ignore")
    def of(
        cls, samples: Floats, mean: Floats, replicate: Ints, size: int = REPLICATES
    ) -> "Replicates":
        """Return the replicates of samples of shape (rows, N), given each sample's replicate."""
        columns = np.arange(len(replicate) + 1)
        members = sparse.csc_array(
            (np.ones(len(replicate)), replicate, columns), (size, len(replicate))
        )
        return cls(members.sum(axis=1), (members @ (samples.T - mean)).T, np.zeros(mean.shape))

    @classmethod
    def with_noise(cls, noise: Floats) -> "Replicates":
        """Return replicates of equal size that have this `noise`."""
        size = len(noise)
        sums = np.moveaxis(noise, 0, -1) * np.sqrt(size * (size - 3))
        return cls(np.ones(size), sums, np.zeros(noise.shape[1:]))

    @property
    def noise(self) -> Floats:
        """Each replicate's share of the mean's error, with replicates on the first axis.

        It is widened by the variance of Student's law, since few replicates estimate the error.
        """
        count = self.sizes.sum()
        effective = count**2 / np.sum(self.sizes**2)
        return np.moveaxis(self.sums, -1, 0) / count * np.sqrt(effective / max(effective - 3, 1.0))

    @property
    @np.errstate(all="ignore")
    def variance(self) -> Floats:
        """The variance of the mean of all the samples."""
        return np.maximum(np.sum(self.noise**2, axis=0), self.least)

    @np.errstate(all="ignore")
    def scaled_to(self, variance: Floats) -> "Replicates":
        """Return the replicates of an estimate that errs in proportion, and has this variance."""
        scale = np.where(self.variance > 0, np.sqrt(variance / self.variance), 0.0)
        return Replicates(self.sizes, np.nan_to_num(scale)[..., None] * self.sums, variance)

    def arranged(self, function: Callable[[Floats], Floats]) -> "Replicates":
        """Apply `function`, which acts on the leading axes, to the replicates' arrays."""
        return Replicates(self.sizes, function(self.sums), function(self.least))


@dataclass(frozen=True)
class Moments:
    """The mean and the sums of centred powers `m2`, `m3`, `m4` of `count` samples.

    A non-finite sample is counted in `nonfinite` and makes the moments of its column NaN.

    Attributes:
        replicates: None if the samples are independent.
    """

    count: int
    mean: Floats
    m2: Floats
    m3: Floats
    m4: Floats
    nonfinite: Floats
    replicates: Replicates | None = None

    @classmethod
    @np.errstate(all="ignore")
    def of(cls, samples: Floats) -> "Moments":
        """Return the moments of the samples along their last axis."""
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
        """Return the moments of both sets of samples, by recentring each set on the common mean."""
        count = self.count + other.count
        gap = other.mean - self.mean
        first = self._about(-gap * other.count / count)
        second = other._about(gap * self.count / count)
        m2, m3, m4 = (a + b for a, b in zip(first, second, strict=True))
        mean = self.mean + gap * other.count / count
        replicates = None
        if (ours := self.replicates) and (theirs := other.replicates):
            shift = gap[..., None] * (theirs.sizes * self.count - ours.sizes * other.count) / count
            replicates = ours._replace(
                sizes=ours.sizes + theirs.sizes, sums=ours.sums + theirs.sums + shift
            )
        return Moments(count, mean, m2, m3, m4, self.nonfinite + other.nonfinite, replicates)

    def _about(self, offset: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the sums of powers about the point that lies `offset` below the mean."""
        square = self.count * offset * offset
        return (
            self.m2 + square,
            self.m3 + offset * (3 * self.m2 + square),
            self.m4 + offset * (4 * self.m3 + offset * (6 * self.m2 + square)),
        )

    def __getitem__(self, index: Array | slice | tuple[Array | slice, ...] | None) -> "Moments":
        mean, m2, m3, m4, nonfinite = (part[index] for part in self.arrays)
        replicates = self.replicates and self.replicates.arranged(lambda x: x[index])
        return Moments(self.count, mean, m2, m3, m4, nonfinite, replicates)

    def with_floor(self, m2: Floats | float) -> "Moments":
        """Return the moments with an error bar that rests on at least this sum of squares."""
        replicates = self.replicates
        if replicates:
            replicates = replicates._replace(least=np.maximum(replicates.least, m2 / self.count**2))
        return replace(self, m2=np.maximum(self.m2, m2), replicates=replicates)

    @np.errstate(all="ignore")
    def with_least_effect(self, design_effect: float) -> "Moments":
        """Return the moments with a floor under the error bar, for what all replicates may miss.

        The floor is the share `design_effect` of the variance, or else two more paths like the
        largest. A skewed sample has too small a mean, and too small a spread, just when it lacks
        such paths.
        """
        return self.with_floor(np.fmax(design_effect * self.m2, 4 * self.m4 / self.m2))

    @property
    def arrays(self) -> tuple[Floats, ...]:
        return self.mean, self.m2, self.m3, self.m4, self.nonfinite

    @property
    def variance(self) -> Floats:
        return self.m2 / (self.count - 1)

    @property
    def stderr(self) -> Floats:
        return np.sqrt(self.replicates.variance if self.replicates else self.variance / self.count)

    @property
    @np.errstate(all="ignore")
    def design_effect(self) -> Floats:
        """The variance of the mean, over what independent samples would give."""
        if self.replicates is None:
            return np.ones(np.shape(self.m2))
        return np.where(self.m2 > 0, self.stderr**2 * self.count / self.variance, 1.0)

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
    def bulk_spread(self) -> Floats:
        """The standard deviation over the root of the kurtosis: p for a rare event of chance p."""
        return np.sqrt(self.variance * self.effective_count / self.count)

    @property
    @np.errstate(all="ignore")
    def is_two_valued(self) -> Bools:
        """Whether samples take at most two values: only then is kurtosis = skewness² + 1."""
        gap = self.m4 - self.m3 * (self.m3 / self.m2) - self.m2**2 / self.count
        return (self.m2 == 0) | (np.abs(gap) <= 1e-12 * self.m4)
