"""The homogeneous Poisson process."""

import jax.numpy as jnp
import numpy as np

from malliax import _arguments
from malliax._types import Array, Law
from malliax.processes.base import Process


class Poisson(Process):
    """Events at a constant `rate` (λ) on `[0, horizon]`.

    `marks` is a NumPyro distribution, a frozen `scipy.stats` law, an `Empirical` or a number.
    Without it every mark is 1.
    """

    is_homogeneous = True

    def __init__(self, rate: Array, horizon: Array, marks: Law | None = None) -> None:
        if callable(rate) or np.ndim(rate) > 0:
            raise TypeError(
                "rate must be one number. For a rate that varies in time, use "
                "NonHomogeneousPoisson(intensity, horizon); for one that depends on params, give "
                "Model a function params -> Poisson(...)."
            )
        self.rate = _arguments.non_negative("rate", rate)
        super().__init__(horizon, marks)

    def __repr__(self) -> str:
        return f"Poisson(rate={self.rate}, horizon={self.horizon}, marks={self.marks})"

    @property
    def bound(self) -> Array:
        return self.rate

    def mean_intensity(self, times: Array) -> Array:
        return jnp.full(jnp.shape(times), self.rate, float)
