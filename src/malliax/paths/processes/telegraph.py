"""The doubly stochastic Poisson process with a random telegraph intensity (Picinbono 2014).

It is simulated by thinning, with the signal drawn only at the candidates' times. Its likelihood is
that of a Markov-modulated Poisson process with two states.
"""

import jax
import jax.numpy as jnp

from malliax._core import arguments
from malliax._core.arrays import array_module
from malliax._core.types import Array, Carry, Numeric
from malliax.paths.events import Events
from malliax.paths.processes.base import GivenMarks, Horizon, Process


class TelegraphPoisson(Process):
    """Events at the rate `rate · (1 + depth · B(t))` (Picinbono 2014, equation 2).

    The stationary signal B takes the values ±1 and changes sign at the events of a Poisson
    process of rate `switch_rate` (ν). Sampling is exact. B is hidden from the functional, and is
    averaged out of the likelihood, which is therefore smooth in the event times.

    Args:
        rate: The mean rate of the events.
        depth: The relative swing of the rate, in [−1, 1].
        switch_rate: The rate at which B changes sign.
        horizon: The end of the path, or `LongRun()`.
        marks: As for `Poisson`.

    Raises:
        ValueError: An argument is out of its range.

    Example:
        >>> bursts = mx.TelegraphPoisson(rate=2.0, depth=0.8, switch_rate=0.2, horizon=1.0)
        >>> count = mx.Model(bursts, lambda params, events: events.count)
        >>> print(f"{mx.sample(count, {}, paths=1e4, seed=0).mean():.1f}")
        2.0
    """

    def __init__(
        self,
        rate: Numeric,
        depth: Numeric,
        switch_rate: Numeric,
        horizon: Horizon,
        marks: GivenMarks = None,
    ) -> None:
        self.rate = arguments.positive("rate", rate)
        self.depth = arguments.number("depth", depth)
        if not arguments.is_traced(self.depth) and not -1 <= self.depth <= 1:
            raise ValueError(f"depth must lie in [-1, 1] to keep the intensity ≥ 0; got {depth}.")
        self.switch_rate = arguments.positive("switch_rate", switch_rate)
        super().__init__(horizon, marks)

    @property
    def bound(self) -> Numeric:
        return self.rate * (1 + array_module(self.depth).abs(self.depth))

    @property
    def is_valid(self) -> Numeric:
        return jnp.array([super().is_valid, jnp.abs(self.depth) <= 1, self.switch_rate > 0]).all()

    def mean_intensity(self, times: Array) -> Array:
        return jnp.full(jnp.shape(times), self.rate, float)

    def intensity_at(self, times: Array, key: Array) -> Array:
        # Only the parity of the switches between two candidates matters, so none is stored.
        gaps = jnp.diff(times, prepend=-jnp.inf)
        odd = jax.random.uniform(key, times.shape) < -jnp.expm1(-2 * self.switch_rate * gaps) / 2
        return self.rate * (1 + self.depth * (1 - 2 * (jnp.cumsum(odd) % 2)))

    def log_density(self, events: Events) -> Array:
        """Run the forward filter of the hidden signal B, whose state is E[B | the events so far].

        Each event contributes the log of the filtered intensity, and each gap the log probability
        that it is empty, less the part that is due to the mean rate.
        """
        swing = self.rate * self.depth
        nu = self.switch_rate
        root = jnp.sqrt(nu**2 + swing**2)

        def wait(signal: Array, gap: Array) -> tuple[Array, Array]:
            """Return the filter's state after an empty gap, and the gap's term of the density."""
            # cosh and sinh of root · gap, scaled by exp(−root · gap) so that neither overflows.
            sinh = -jnp.expm1(-2 * root * gap) / 2
            cosh = 1 - sinh
            mass = cosh + sinh * (nu - swing * signal) / root
            signed_mass = cosh * signal - sinh * (swing + nu * signal) / root
            return _over_positive(signed_mass, mass), jnp.log(mass) + (root - nu) * gap

        def step(state: Carry, slot: tuple[Array, Array]) -> tuple[Carry, Array]:
            signal, previous = state
            time, is_event = slot
            time = jnp.where(is_event, time, previous)
            signal, log_silence = wait(signal, time - previous)
            lift = 1 + self.depth * signal
            signal = jnp.where(is_event, _over_positive(signal + self.depth, lift), signal)
            return (signal, time), log_silence + jnp.where(is_event, jnp.log(self.rate * lift), 0)

        zero = jnp.zeros(())
        (signal, last), logs = jax.lax.scan(step, (zero, zero), (events.times, events.mask))
        return logs.sum() + wait(signal, events.horizon - last)[1]


def _over_positive(x: Array, y: Array) -> Array:
    """Return x / y for y > 0, in a form that the analysis of a model does not search for poles."""
    return x * jnp.exp(-jnp.log(y))
