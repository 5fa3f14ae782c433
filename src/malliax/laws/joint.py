"""Vector laws made of independent scalar laws of different families."""

from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax.typing import ArrayLike

from malliax._types import Array, Law
from malliax.laws.given import GivenLaw, as_law


class Joint(dist.Distribution):
    """Independent scalar laws side by side, as one vector law.

    `Joint(dist.Exponential(1.0), dist.Uniform(0.0, 2.0))` gives each event two marks. The
    components may be continuous, discrete or numbers; the vector holds floats.
    """

    pytree_data_fields = ("components",)
    support = dist.constraints.real_vector

    def __init__(self, *components: GivenLaw) -> None:
        self.components = tuple(as_law("Each of Joint's components", x) for x in components)
        if not components or any(law.shape() != () for law in self.components):
            raise TypeError(f"Joint takes one or more scalar laws; got {components!r}.")
        super().__init__(event_shape=(len(components),), validate_args=False)

    def sample(self, key: jax.Array | None, sample_shape: tuple[int, ...] = ()) -> jax.Array:
        assert key is not None
        keys = jax.random.split(key, len(self.components))
        draws = [law.sample(k, sample_shape) for law, k in zip(self.components, keys, strict=True)]
        return jnp.stack(draws, axis=-1).astype(float)

    def component_log_prob(self, value: Array) -> jax.Array:
        """Return the log density of each component. That of a constant counts as 0."""

        def one(law: Law, x: Array) -> ArrayLike:
            if isinstance(law, dist.Delta):
                return jnp.zeros_like(x)
            return law.log_prob(x.astype(int) if law.is_discrete else x)

        return jnp.stack([one(law, value[..., k]) for k, law in enumerate(self.components)], -1)

    def log_prob(self, value: ArrayLike, intermediates: Any = None) -> jax.Array:
        return self.component_log_prob(jnp.asarray(value)).sum(axis=-1)

    @property
    def mean(self) -> jax.Array:
        return jnp.stack([law.mean for law in self.components])

    @property
    def variance(self) -> jax.Array:
        return jnp.stack([law.variance for law in self.components])
