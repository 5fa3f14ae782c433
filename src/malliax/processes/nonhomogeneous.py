"""The Poisson process with an intensity that varies in time."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from malliax import _arguments
from malliax._types import Array, Numeric
from malliax.processes.base import GRID, PoissonProcess

# The default bound leaves this much room for a peak between the points of the grid.
_HEADROOM = 1.05


class NonHomogeneousPoisson(PoissonProcess):
    """Events at the rate `intensity(t)` on `[0, horizon]`, sampled by thinning.

    Args:
        intensity: A JAX function of one time.
        horizon: The end of the path.
        marks: As for `Poisson`.
        bound: An upper bound of the intensity. The default is 5% above its largest value on a
            grid of 4,097 times. An intensity outside `[0, bound]`, on that grid or at any
            sampled time, raises a `ValueError`.
    """

    def __init__(
        self,
        intensity: Callable[[Array], Numeric],
        horizon: Numeric,
        marks: object = None,
        *,
        bound: Numeric | None = None,
    ) -> None:
        self.intensity = _arguments.function("intensity", intensity, "t")
        self._bound = None if bound is None else _arguments.positive("bound", bound)
        super().__init__(horizon, marks)

    @property
    def bound(self) -> Numeric:
        if self._bound is not None:
            return self._bound
        return _HEADROOM * jnp.max(self.mean_intensity(self.horizon * GRID))

    def mean_intensity(self, times: Array) -> Array:
        values = jax.vmap(lambda time: jnp.asarray(self.intensity(time), float))(jnp.ravel(times))
        if values.ndim != 1:
            raise ValueError(f"intensity(t) must be one number; got shape {values.shape[1:]}.")
        return values.reshape(jnp.shape(times))
