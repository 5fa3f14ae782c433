"""The self-exciting (Hawkes) process with an exponential kernel.

It is simulated by a random time change: the candidates are a unit Poisson process on the clock of
the compensator Λ(t) = ∫ λ, and event i lies where Λ reaches the i-th candidate. The draw must cover
that clock up to Λ(horizon), which is random, so `bound` comes from a Chernoff bound on it.

In this module a *level* is the excited part of the intensity, λ(t) − rate.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from malliax._core import arguments
from malliax._core.compiling.compiler import Compiled
from malliax._core.precision import in_float64
from malliax._core.roots import newton
from malliax._core.types import Array, Carry, Floats, Numeric
from malliax.paths.events import Events
from malliax.paths.processes.base import GivenMarks, Horizon, Process, compacted
from malliax.paths.processes.draw import MOST_SLOTS, Draw
from malliax.paths.processes.intervals import Intervals, bounds_of, running_totals


class HawkesTuning(NamedTuple):
    #: A path outgrows its draw with a chance below exp(−this) ≈ 1e-14, which no run will meet.
    log_overflow: float = 32.0
    #: Chernoff's bound holds at any exponent, and the best of this grid is taken.
    exponents: Floats = np.geomspace(1e-7, 30.0, 128)
    #: The steps that solve the bound's differential equation, short at the start where it is stiff.
    time_steps: Floats = np.diff(np.linspace(0.0, 1.0, 257) ** 2)
    #: Newton's method converges quadratically, so after a relative step this small it is exact.
    newton_tolerance: float = 1e-7


TUNING = HawkesTuning()


class Hawkes(Process):
    """Events at the rate `rate + excitation · Σ exp(−decay · (t − tᵢ))`, from an empty start.

    Each event has `excitation / decay` children on average, and may have 1 or more. Sampling is
    exact. Parameters are refused if a path could have over a million events. Marks do not affect
    the intensity.

    Args:
        rate: The rate of the events that have no parent.
        excitation: The jump of the intensity at each event.
        decay: The rate at which that jump fades.
        horizon: The end of the path, or `LongRun()`.
        marks: As for `Poisson`.

    Raises:
        ValueError: `excitation` is negative, or `rate`, `decay` or `horizon` is not positive.

    Example:
        >>> bursts = mx.Hawkes(rate=1.0, excitation=1.0, decay=2.0, horizon=2.0)
        >>> count = mx.Model(bursts, lambda params, events: events.count)
        >>> print(f"{mx.sample(count, {}, paths=1e4, seed=0).mean():.1f}")
        3.1
    """

    truncation_probability = float(np.exp(-TUNING.log_overflow))
    is_clocked = True

    def __init__(
        self,
        rate: Numeric,
        excitation: Numeric,
        decay: Numeric,
        horizon: Horizon,
        marks: GivenMarks = None,
    ) -> None:
        self.rate = arguments.positive("rate", rate)
        self.excitation = arguments.non_negative("excitation", excitation)
        self.decay = arguments.positive("decay", decay)
        super().__init__(horizon, marks)

    @property
    @in_float64
    def bound(self) -> Numeric:
        scaled = (self.horizon * x for x in (self.rate, self.excitation, self.decay))
        return _greatest_compensator(*scaled) / self.horizon

    @property
    def is_valid(self) -> Numeric:
        return (self.horizon > 0) & (self.rate > 0) & (self.excitation >= 0) & (self.decay > 0)

    def mean_intensity(self, times: Array) -> Array:
        """The rate of the events without a parent. `log_density` accounts for the rest."""
        return jnp.full(jnp.shape(times), self.rate, float)

    @in_float64
    def expected_events(self) -> float:
        growth = np.minimum((self.excitation - self.decay) * self.horizon, 700.0)
        # (exp(x) − 1 − x) / x², which is ½ at criticality.
        children = self.excitation * self.horizon * special.hyp1f1(1, 3, growth) / 2
        mean = float(self.rate * self.horizon * (1 + children))
        if not self.bound * self.horizon <= MOST_SLOTS:
            raise ValueError(
                f"This Hawkes process has {mean:.3g} events a path on average, and could have more "
                f"than the limit of {MOST_SLOTS:,}. Lower excitation / decay, now "
                f"{self.excitation / self.decay:.3g}, or shorten the horizon."
            )
        return mean

    def events_from(self, candidates: Events, draw: Draw) -> tuple[Events, Array]:
        end = draw.mean
        mask = candidates.mask
        if draw.half is not None:
            level = draw.thinning_levels()
            end = end / 2
            mask = mask & (level >= 0) & (level < 0.5)
        times, needed = self._inverse_compensator(end * draw.time_fractions(), mask)
        kept = mask & (times <= candidates.horizon)
        events = replace(candidates, times=jnp.where(kept, times, candidates.horizon), mask=kept)
        # A weighted sampler may make such paths common, but their weight is as small as their
        # chance was.
        overflows = (needed > end) & (draw.weight is None)
        return events if draw.half is None else compacted(events, draw), overflows

    def thinning_ceiling(self, fractions: Floats) -> None:
        return None

    def _inverse_compensator(self, clock: Array, mask: Array) -> tuple[Array, Array]:
        """Return the times at which the compensator reaches the ticks of `clock` in `mask`.

        The second result is the compensator at the horizon if the ticks ran out before then, and
        else 0.
        """

        def step(state: Carry, slot: tuple[Array, Array]) -> tuple[Carry, Array]:
            time, level, used = state
            tick, is_real = slot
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
        """Return the time in which the compensator grows by `amount`, from this `level`.

        The compensator is concave between events, so Newton's method converges from a lower bound.
        """
        stored = level / self.decay

        def excess(gap: jax.Array) -> tuple[jax.Array, jax.Array]:
            faded = jnp.expm1(-self.decay * gap)
            return self.rate * gap - stored * faded - amount, (1 + faded) * level + self.rate

        first = jnp.maximum(amount / (self.rate + level), (amount - stored) / self.rate)
        return newton(excess, first, rtol=TUNING.newton_tolerance).place

    def log_density(self, events: Events) -> Array:
        """Return Σᵢ log λ(tᵢ), less the integral of the excited part of the intensity."""

        def step(level: jax.Array, gap: jax.Array) -> tuple[jax.Array, jax.Array]:
            level *= jnp.exp(-self.decay * gap)
            return level + self.excitation, level

        gaps = jnp.where(events.mask, jnp.diff(events.times, prepend=0.0), 0.0)
        levels = jax.lax.scan(step, jnp.zeros(()), gaps)[1]
        spent = -jnp.expm1(-self.decay * (events.horizon - events.times)) / self.decay
        return events.sum(jnp.log(self.rate + levels) - self.excitation * spent)

    def intervals(self, events: Events, offset: Array) -> Intervals:
        def step(level: jax.Array, slot: tuple[Array, Array]) -> tuple[jax.Array, jax.Array]:
            return level * (1 - slot[0]) + self.excitation * slot[1], level

        starts, ends = bounds_of(events)
        faded = -jnp.expm1(self.decay * (starts - ends))
        own = events.mask & (events.kinds == 0)
        levels = jax.lax.scan(step, jnp.zeros(()), (faded, own))[1]
        compensators = self.rate * (ends - starts) + levels * faded / self.decay
        return Intervals([levels, *running_totals(events)], [compensators])


@Compiled
def _greatest_compensator(rate: Array, excitation: Array, decay: Array) -> Array:
    """Return a value that Λ(1) exceeds with a chance below exp(−`log_overflow`).

    By the branching structure, log E[exp(a Λ(1))] = rate · (a + ∫ (exp(y) − 1) dt), where y(0) = 0
    and y′ = excitation · (exp(y) − 1 + a) − decay · y. Chernoff's bound is minimised over a grid of
    a.
    """

    def step(state: Carry, length: Array) -> tuple[Carry, None]:
        y, total = state
        # An exponential step is exact for the linear part, however fast the decay is.
        drift = excitation * (jnp.expm1(y) + TUNING.exponents) - decay * y
        growth = jnp.minimum((excitation * jnp.exp(y) - decay) * length, 50.0)
        factor = jnp.where(jnp.abs(growth) > 1e-9, jnp.expm1(growth) / growth, 1.0)
        y = jnp.minimum(y + drift * length * factor, 100.0)
        return (y, total + length * jnp.expm1(y)), None

    (_, total), _ = jax.lax.scan(step, (jnp.zeros(len(TUNING.exponents)),) * 2, TUNING.time_steps)
    return rate + jnp.min((rate * total + TUNING.log_overflow) / TUNING.exponents)
