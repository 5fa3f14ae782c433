"""The homogeneous Poisson process.

The candidates of a draw already are such a process. They are thinned only in a coupled draw, which
serves several rates.
"""

import jax.numpy as jnp
import numpy as np

from malliax._core import arguments
from malliax._core.types import Array, Floats, Numeric
from malliax.laws.given import is_law
from malliax.paths.events import Events
from malliax.paths.processes.base import GivenMarks, Horizon, PoissonProcess
from malliax.paths.processes.draw import Draw


class Poisson(PoissonProcess):
    """Events at a constant rate on `[0, horizon]`, each with an independent mark.

    Args:
        rate: λ, the mean number of events in a unit of time.
        horizon: The end of the path, or `LongRun()`.
        marks: A NumPyro distribution, a law of `scipy.stats`, an `Empirical` or a number, or a
            function from an event's time to such a law. Without it every mark is 1.

    Raises:
        TypeError: `rate` is a function or a law, or `marks` is not a law.
        ValueError: `rate` is negative, or `horizon` is not positive.

    Example:
        >>> process = mx.Poisson(rate=2.0, horizon=1.0, marks=dist.Exponential(1.0))
        >>> total = mx.Model(process, lambda params, events: events.sum(events.marks))
        >>> print(f"{mx.sample(total, {}, paths=1e4, seed=0).mean():.1f}")
        2.0
    """

    def __init__(self, rate: Numeric, horizon: Horizon, marks: GivenMarks = None) -> None:
        if is_law(rate):
            raise TypeError(
                "rate must be one number, and this is a law. For a rate that is drawn once for "
                "each path, use MixedPoisson(rate, horizon, marks)."
            )
        if callable(rate) or np.ndim(rate) > 0:
            raise TypeError(
                "rate must be one number. For a rate that varies in time, use "
                "NonHomogeneousPoisson(intensity, horizon); for one that depends on params, give "
                "Model a function params -> Poisson(...)."
            )
        self.rate = arguments.non_negative("rate", rate)
        super().__init__(horizon, marks)

    def __repr__(self) -> str:
        return f"Poisson(rate={self.rate}, horizon={self.horizon}, marks={self.marks})"

    @property
    def bound(self) -> Numeric:
        return self.rate

    def mean_intensity(self, times: Array) -> Array:
        return jnp.full(jnp.shape(times), self.rate, float)

    @property
    def constant_rate(self) -> Numeric:
        return self.rate

    def expected_events(self) -> float:
        return float(self.rate * self.horizon)

    def events_from(self, candidates: Events, draw: Draw) -> tuple[Events, None]:
        return super().events_from(candidates, draw)[0] if draw.coupled else candidates, None

    def count(self, events: Events, draw: Draw) -> Array:
        return events.count if draw.coupled else draw.count

    def thinning_ceiling(self, fractions: Floats) -> None:
        return None
