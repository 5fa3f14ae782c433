"""The delta method for a function that mixes many estimates, with every covariance among them.

Products of samples, as `delta` keeps for a few means, would grow as the square of their number. So
the paths of a run are dealt at random into up to 1,024 replicates, or have them already if they are
quasi-random. Each replicate's share of the error is one row of `noise`, and the covariance of the
estimates is noiseᵀ noise. A function passes each row on by its derivative along that row, which is
the infinitesimal jackknife. Replicates of two runs pair up if the runs share their paths, and are
independent otherwise, so the estimates of several runs join in the same way.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from malliax._core.types import Bools, Floats
from malliax.results.estimate import Estimate, Sensitivities
from malliax.results.moments import REPLICATES

#: A function that acts on each row of its argument, whose first axis is a batch.
Batched: TypeAlias = Callable[[Floats], Floats]


class JointTuning(NamedTuple):
    #: The random errors at which a function is tested for being smooth.
    errors: int = 32
    #: The share of the error bar that a function's third-order term may reach. A quotient reaches
    #: it once its denominator is uncertain by a tenth.
    third_order: float = 0.25


TUNING = JointTuning()


def random_signs(seed: int, *shape: int) -> Floats:
    """Return an array of −1 and 1 that is the same for one `seed`."""
    return np.random.default_rng(seed).choice([-1.0, 1.0], shape)


class JointEstimate(NamedTuple):
    """An array of estimates, and the `noise` of each replicate, with replicates on a first axis."""

    value: Floats
    noise: Floats

    @classmethod
    @np.errstate(all="ignore")
    def of(cls, estimate: Estimate, seed: int) -> "JointEstimate":
        """Return an estimate's noise, scaled or filled up so that it gives the same error bar.

        What the replicates do not show, such as a bias, becomes independent noise from `seed`.
        """
        shape = np.shape(estimate.value)
        noise = np.zeros((REPLICATES, *shape)) if estimate._noise is None else estimate._noise
        shown = np.sum(noise**2, axis=0)
        rest = np.sqrt(np.maximum(estimate.stderr**2 - shown, 0.0) / len(noise))
        noise = noise + rest * random_signs(seed, *noise.shape)
        scale = estimate.stderr / np.linalg.norm(noise, axis=0)
        return cls(np.asarray(estimate.value), np.where(noise == 0, 0.0, scale * noise))

    @classmethod
    def concatenated(cls, parts: Sequence["JointEstimate"], axis: int) -> "JointEstimate":
        """Join estimates along an `axis` of their values, which is counted from the end."""
        rows = min(len(x.noise) for x in parts)
        noise = np.concatenate([x.pooled(rows).noise for x in parts], axis)
        return cls(np.concatenate([x.value for x in parts], axis), noise)

    @property
    def stderr(self) -> Floats:
        return np.linalg.norm(self.noise, axis=0)

    def pooled(self, rows: int) -> "JointEstimate":
        """Return the estimate with only so many replicates, which must divide their number."""
        return self._replace(noise=self.noise.reshape(-1, rows, *self.value.shape).sum(axis=0))

    @np.errstate(all="ignore")
    def mapped(self, function: Batched) -> "JointEstimate":
        """Return a function of the estimates, with its noise to first order."""
        value = function(self.value[None])[0]
        ahead, behind = (function(self.value + side * self.noise) for side in (1, -1))
        return JointEstimate(value, (ahead - behind) / 2)

    @np.errstate(all="ignore")
    def nonlinearity(
        self, function: Batched, result: "JointEstimate", rounding: Floats
    ) -> tuple[Floats, Bools]:
        """Return the second-order error of the `result` of `mapped`, and where even that fails.

        Both come from the function's values at random errors of the size that the estimates have.
        The second-order error matters where the function is stationary, as a square is at 0.
        `rounding` is the error of the function's arithmetic.
        """
        errors = np.tensordot(random_signs(0, TUNING.errors, len(self.noise)), self.noise, 1)
        far_behind, behind, ahead, far_ahead = (
            function(self.value + k * errors) - result.value for k in (-2, -1, 1, 2)
        )
        second, third = (
            np.sqrt(np.mean(x**2, axis=0)) / 2
            for x in (ahead + behind, far_ahead - far_behind - 2 * (ahead - behind))
        )
        allowed = TUNING.third_order * np.hypot(result.stderr, second)
        return second, ~(third <= allowed + 16 * rounding)


def rows_of(result: Estimate | Sensitivities) -> list[Estimate]:
    """Return the estimate of a result's value, and then that of each of its derivatives."""
    if isinstance(result, Estimate):
        return [result]
    assert result.baseline is not None
    return [result.baseline, *result.values()]


def table_of(result: Estimate | Sensitivities, seed: int) -> JointEstimate:
    """Return a result as (1 + P, H): its values, and then their derivatives in each component."""
    parts, size = [], np.size(rows_of(result)[0].value)
    for k, estimate in enumerate(rows_of(result)):
        value, noise = JointEstimate.of(estimate, seed + k)
        parts.append(
            JointEstimate(value.reshape(size, -1).T, noise.reshape(len(noise), size, -1).mT)
        )
    return JointEstimate.concatenated(parts, axis=-2)


def field_table(result: Estimate | Sensitivities, name: str) -> Floats:
    """Return one array field of a result's estimates, in the layout of `table_of`."""
    size = np.size(rows_of(result)[0].value)
    each = (np.broadcast_to(getattr(x, name), np.shape(x.value)) for x in rows_of(result))
    return np.concatenate([x.reshape(size, -1).T for x in each])
