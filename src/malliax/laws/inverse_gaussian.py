"""The inverse Gaussian law, which NumPyro lacks."""

from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax.typing import ArrayLike

from malliax._types import Array


class InverseGaussian(dist.Distribution):
    """With mean `centre` and variance `centre`³ / `concentration`."""

    arg_constraints = dict.fromkeys(("centre", "concentration"), dist.constraints.positive)
    support = dist.constraints.positive

    def __init__(self, centre: Array, concentration: Array) -> None:
        self.centre, self.concentration = centre, concentration
        super().__init__(jnp.broadcast_shapes(jnp.shape(centre), jnp.shape(concentration)))

    def sample(self, key: jax.Array | None, sample_shape: tuple[int, ...] = ()) -> jax.Array:
        assert key is not None
        ratio, shape = (
            jnp.asarray(self.centre / self.concentration),
            sample_shape + self.batch_shape,
        )
        return jax.random.wald(key, ratio, shape) * self.concentration

    def log_prob(self, value: ArrayLike, intermediates: Any = None) -> jax.Array:
        exponent = self.concentration * (jnp.asarray(value) / self.centre - 1) ** 2 / value
        return (jnp.log(self.concentration / (2 * jnp.pi)) - 3 * jnp.log(value) - exponent) / 2

    @property
    def mean(self) -> jax.Array:
        return jnp.asarray(self.centre)

    @property
    def variance(self) -> jax.Array:
        return self.mean**3 / self.concentration
