"""The inverse Gaussian law, which NumPyro lacks."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpyro.distributions as dist

from malliax._types import Array


class InverseGaussian(dist.Distribution):
    """With mean `centre` and variance `centre`³ / `concentration`."""

    arg_constraints: ClassVar = dict.fromkeys(
        ("centre", "concentration"), dist.constraints.positive
    )
    support = dist.constraints.positive

    def __init__(self, centre: Array, concentration: Array) -> None:
        self.centre, self.concentration = centre, concentration
        super().__init__(jnp.broadcast_shapes(jnp.shape(centre), jnp.shape(concentration)))

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        """One of the two roots that Michael, Schucany and Haas (1976) get from a normal draw."""
        (first, second), shape = jax.random.split(key), sample_shape + self.batch_shape
        half = self.centre * jax.random.normal(first, shape) ** 2 / (2 * self.concentration)
        ratio = 1 + half + jnp.sqrt(half * (2 + half))
        larger = jax.random.uniform(second, shape) * (1 + ratio) < 1
        return self.centre * jnp.where(larger, ratio, 1 / ratio)

    def log_prob(self, value: Array, intermediates: Any = None) -> Array:
        exponent = self.concentration * (value / self.centre - 1) ** 2 / value
        return (jnp.log(self.concentration / (2 * jnp.pi)) - 3 * jnp.log(value) - exponent) / 2

    @property
    def mean(self) -> Array:
        return self.centre

    @property
    def variance(self) -> Array:
        return self.centre**3 / self.concentration
