"""The self-exciting process with an exponential kernel."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from malliax import _arguments
from malliax._tracing.compiler import Compiled
from malliax._types import Array, Law
from malliax.events import Events
from malliax.processes.base import Process

#: The most events that a path is given room for.
MOST_EVENTS = 1_000_000
# A path outgrows its room with a chance below exp(−this).
_UNLIKELY = 32.0
_EXPONENTS = np.geomspace(1e-7, 30.0, 128)
_STEPS = np.diff(np.linspace(0.0, 1.0, 257) ** 2)


class Hawkes(Process):
    """Events at the rate `rate + excitation · Σ exp(−decay · (t − tᵢ))`, from an empty start.

    Each event has `excitation / decay` children on average, and may have 1 or more. Sampling is
    exact. Parameters are refused if a path could have over a million events. Marks do not affect
    the intensity.
    """

    is_poisson = False
    is_clocked = True

    def __init__(
        self, rate: Array, excitation: Array, decay: Array, horizon: Array, marks: Law | None = None
    ) -> None:
        self.rate = _arguments.positive("rate", rate)
        self.excitation = _arguments.non_negative("excitation", excitation)
        self.decay = _arguments.positive("decay", decay)
        super().__init__(horizon, marks)

    @property
    def bound(self) -> Array:
        scaled = (self.horizon * x for x in (self.rate, self.excitation, self.decay))
        return _greatest_compensator(*scaled) / self.horizon

    @property
    def is_valid(self) -> Array:
        return (self.horizon > 0) & (self.rate > 0) & (self.excitation >= 0) & (self.decay > 0)

    @property
    def settings(self) -> list[Array]:
        return [self.horizon, self.excitation, self.decay]

    def mean_intensity(self, times: Array) -> Array:
        """That of the events without a parent. `log_density` accounts for the rest."""
        return jnp.full(jnp.shape(times), self.rate, float)

    def expected_events(self) -> float:
        growth = np.minimum((self.excitation - self.decay) * self.horizon, 700.0)
        # (exp(x) − 1 − x) / x², which is ½ at criticality.
        children = self.excitation * self.horizon * special.hyp1f1(1, 3, growth) / 2
        mean = float(self.rate * self.horizon * (1 + children))
        if not self.bound * self.horizon <= MOST_EVENTS:
            raise ValueError(
                f"This Hawkes process has {mean:.3g} events a path on average, and could have more "
                f"than the limit of {MOST_EVENTS:,}. Lower excitation / decay, now "
                f"{self.excitation / self.decay:.3g}, or shorten the horizon."
            )
        return mean

    def times_on(self, clock: Array, mask: Array) -> tuple[Array, Array]:
        def step(
            state: tuple[Array, ...], slot: tuple[Array, Array]
        ) -> tuple[tuple[Array, ...], Array]:
            (time, level, used), (tick, is_real) = state, slot
            is_real &= time <= self.horizon
            gap = self._wait(level, jnp.where(is_real, tick - used, 0.0))
            after = time + gap, level * jnp.exp(-self.decay * gap) + self.excitation, tick
            state = tuple(jnp.where(is_real, *x) for x in zip(after, state, strict=True))
            return state, state[0]

        (last, level, used), times = jax.lax.scan(step, (jnp.zeros(()),) * 3, (clock, mask))
        left = jnp.maximum(self.horizon - last, 0.0)
        rest = self.rate * left - level * jnp.expm1(-self.decay * left) / self.decay
        return times, jnp.where(last > self.horizon, 0.0, used + rest)

    def _wait(self, level: Array, amount: Array) -> Array:
        """The time in which the compensator grows by `amount`. Newton's steps rise to it."""
        stored = level / self.decay

        def improved(state: tuple[Array, Array]) -> tuple[Array, Array]:
            gap, faded = state[0], jnp.expm1(-self.decay * state[0])
            change = (amount - self.rate * gap + stored * faded) / (self.rate + level * (1 + faded))
            return gap + change, change

        first = jnp.maximum(amount / (self.rate + level), (amount - stored) / self.rate)
        return jax.lax.while_loop(lambda x: x[1] > 1e-7 * x[0], improved, (first, first))[0]

    def log_density(self, events: Events) -> Array:
        def step(level: Array, gap: Array) -> tuple[Array, Array]:
            level *= jnp.exp(-self.decay * gap)
            return level + self.excitation, level

        gaps = jnp.where(events.mask, jnp.diff(events.times, prepend=0.0), 0.0)
        levels = jax.lax.scan(step, jnp.zeros(()), gaps)[1]
        spent = -jnp.expm1(-self.decay * (events.horizon - events.times)) / self.decay
        return events.sum(jnp.log(self.rate + levels) - self.excitation * spent)


@Compiled
def _greatest_compensator(rate: Array, excitation: Array, decay: Array) -> Array:
    """Chernoff's bound for a horizon of 1, from the equation for E[exp(a · compensator)]."""

    def step(state: tuple[Array, Array], length: Array) -> tuple[tuple[Array, Array], None]:
        y, total = state
        # An exponential step is exact for the linear part, however fast the decay is.
        drift = excitation * (jnp.expm1(y) + _EXPONENTS) - decay * y
        growth = jnp.minimum((excitation * jnp.exp(y) - decay) * length, 50.0)
        factor = jnp.where(jnp.abs(growth) > 1e-9, jnp.expm1(growth) / growth, 1.0)
        y = jnp.minimum(y + drift * length * factor, 100.0)
        return (y, total + length * jnp.expm1(y)), None

    (_, total), _ = jax.lax.scan(step, (jnp.zeros(len(_EXPONENTS)),) * 2, _STEPS)
    return rate + jnp.min((rate * total + _UNLIKELY) / _EXPONENTS)
