"""The public law of a vector whose components are independent and of different families.

Most functions of this package treat a `Joint` by recursion: they `split` a draw among the
components, and `join` the components' results.
"""

import math
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.typing import ArrayLike

from malliax._core.types import Array, Law
from malliax.laws.given import GivenLaw, as_law


class Joint(dist.Distribution):
    """Independent laws side by side, as one vector law for marks or for a latent variable.

    Args:
        *components: Continuous or discrete laws, or numbers. A component that is itself a vector
            law takes as many places as it has entries. The vector holds floats.

    Raises:
        TypeError: There is no component, or one is neither a scalar nor a vector law.

    Example:
        >>> two_marks = mx.Joint(dist.Exponential(0.5), dist.Uniform(0.0, 2.0))
        >>> print(two_marks.mean)
        [2. 1.]
    """

    pytree_data_fields = ("components",)
    support = dist.constraints.real_vector

    def __init__(self, *components: GivenLaw) -> None:
        self.components = tuple(as_law("Each of Joint's components", x) for x in components)
        if not components or any(len(law.shape()) > 1 for law in self.components):
            raise TypeError(f"Joint takes one or more scalar or vector laws; got {components!r}.")
        super().__init__(event_shape=(sum(self._sizes),), validate_args=False)

    @property
    def _sizes(self) -> list[int]:
        return [math.prod(law.shape()) for law in self.components]

    def split(self, value: Array) -> list[tuple[Law, Array]]:
        """Return each component with its own part of the draws `value`."""
        starts = np.cumsum([0, *self._sizes]).tolist()
        return [
            (law, value[..., slice(start, stop) if law.shape() else start])
            for law, start, stop in zip(self.components, starts, starts[1:], strict=False)
        ]

    def join(self, parts: Iterable[ArrayLike], xp: Any = jnp) -> jax.Array:
        """Return the vectors that have these parts, one for each component."""
        pairs = zip(self.components, map(xp.asarray, parts), strict=True)
        return xp.concatenate([x if law.shape() else x[..., None] for law, x in pairs], axis=-1)

    def sample(self, key: jax.Array | None, sample_shape: tuple[int, ...] = ()) -> jax.Array:
        assert key is not None
        pairs = zip(self.components, jax.random.split(key, len(self.components)), strict=True)
        return self.join(law.sample(k, sample_shape) for law, k in pairs).astype(float)

    def component_log_prob(self, value: Array) -> jax.Array:
        """Return each component's log density, on a last axis. A constant's counts as 0."""

        def one(law: Law, x: Array) -> jax.Array:
            if isinstance(law, dist.Delta):
                return jnp.zeros(value.shape[:-1])
            logs = jnp.asarray(law.log_prob(x.astype(int) if law.is_discrete else x))
            return logs.sum(axis=-1) if law.batch_shape else logs

        return jnp.stack([one(*pair) for pair in self.split(value)], axis=-1)

    def log_prob(self, value: ArrayLike, intermediates: Any = None) -> jax.Array:
        return self.component_log_prob(jnp.asarray(value)).sum(axis=-1)

    @property
    def mean(self) -> jax.Array:
        return self.join(law.mean for law in self.components)

    @property
    def variance(self) -> jax.Array:
        return self.join(law.variance for law in self.components)
