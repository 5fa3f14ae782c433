"""Vector laws made of independent scalar laws of different families."""

from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist

from malliax._types import Array, Law


class Joint(dist.Distribution):
    """Independent scalar laws side by side, as one vector law.

    `Joint(dist.Exponential(1.0), dist.Uniform(0.0, 2.0))` gives each event two marks. The
    components may be continuous, discrete or `Delta`; the vector holds floats.
    """

    pytree_data_fields = ("components",)
    support = dist.constraints.real_vector

    def __init__(self, *components: Law) -> None:
        if not components or not all(
            isinstance(law, dist.Distribution) and law.shape() == () for law in components
        ):
            raise TypeError(f"Joint takes one or more scalar NumPyro laws; got {components!r}.")
        self.components = components
        super().__init__(event_shape=(len(components),), validate_args=False)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        keys = jax.random.split(key, len(self.components))
        draws = [law.sample(k, sample_shape) for law, k in zip(self.components, keys, strict=True)]
        return jnp.stack(draws, axis=-1).astype(float)

    def log_prob(self, value: Array, intermediates: Any = None) -> Array:
        def one(law: Law, x: Array) -> Array:
            if isinstance(law, dist.Delta):
                return jnp.zeros_like(x)
            return law.log_prob(x.astype(int) if law.is_discrete else x)

        return sum(one(law, value[..., k]) for k, law in enumerate(self.components))

    @property
    def mean(self) -> Array:
        return jnp.stack([law.mean for law in self.components])

    @property
    def variance(self) -> Array:
        return jnp.stack([law.variance for law in self.components])
