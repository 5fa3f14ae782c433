"""The mixed Poisson process, whose rate Λ is drawn once for each path.

Λ is a coordinate of the path, like a latent variable, and given Λ the N event times have the
log-likelihood N log Λ − Λ · horizon. So the count's law needs no closed form, and an importance
sampler can tilt Λ.
"""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np

from malliax._core.cpu.generator import key_from
from malliax._core.types import Array, Law, Numeric
from malliax.laws.composition import widened
from malliax.laws.density import sample
from malliax.laws.given import as_law
from malliax.paths.coordinates import RATE, Group
from malliax.paths.events import Events
from malliax.paths.processes.base import GivenMarks, Horizon
from malliax.paths.processes.draw import MOST_SLOTS, Draw
from malliax.paths.processes.faults import Fault, worst
from malliax.paths.processes.intervals import Intervals, bounds_of, running_totals
from malliax.paths.processes.unbounded import TrialRun, UnboundedProcess, lacks_room

#: Draws of the rate in a trial. Few batches have a rate above the largest of so many.
_TRIAL_DRAWS = 1 << 14


class MixedPoisson(UnboundedProcess):
    """Events at a constant rate that each path draws from a law.

    Args:
        rate: A scalar law on [0, ∞). A Gamma law gives negative binomial counts.
        horizon: The end of the path, or `LongRun()`.
        marks: As for `Poisson`.

    Raises:
        ValueError: `rate` is a vector law. A run raises it if a path has over a million events.

    Example:
        >>> claims = mx.MixedPoisson(dist.Gamma(4.0, 2.0), horizon=1.0)
        >>> count = mx.Model(claims, lambda params, events: events.count)
        >>> counts = mx.sample(count, {}, paths=1e4, seed=0)
        >>> print(f"{counts.mean():.1f} {counts.var():.1f}")
        2.0 3.0
    """

    def __init__(self, rate: Law, horizon: Horizon, marks: GivenMarks = None) -> None:
        self.rate = as_law("rate", rate)
        if self.rate.shape():
            raise ValueError(f"rate must be the law of one number; got shape {self.rate.shape()}.")
        super().__init__(horizon, marks)

    @property
    def laws(self) -> dict[Group, Law]:
        return super().laws | {RATE: self.rate}

    def can_move(self, group: Group) -> bool:
        return group != RATE and super().can_move(group)

    def trial(self, most_steps: Numeric = MOST_SLOTS) -> TrialRun:
        """Size the paths from the largest of many draws of the rate. No path is simulated."""
        rates = sample(widened(self.rate), key_from(np.ones(2, np.uint32)), (_TRIAL_DRAWS,))
        means = rates * self.horizon
        return TrialRun(means.mean()[None], jnp.maximum(means.max(), 1.0), _fault(rates).max())

    def mean_intensity(self, times: Array) -> Array:
        """The constant 1, since `log_density` accounts for the path's own rate."""
        return jnp.ones(jnp.shape(times))

    def events_from(self, candidates: Events, draw: Draw) -> tuple[Events, Array | None]:
        return at_steady_rate(candidates, RATE.of(candidates)[None], draw)

    @property
    def mean_rate(self) -> Numeric:
        """The mean of the rate, as the trial estimates it."""
        return (self._trial or self.trial()).events.sum() / self.horizon

    def log_density(self, events: Events) -> Array:
        rate = RATE.of(events)
        count = events.count
        return count * jnp.log(jnp.where(count > 0, rate, 1.0)) - (rate - 1) * self.horizon

    def likelihood_terms(self, events: Events) -> list[Numeric]:
        return [self.horizon, RATE.of(events)]

    def intervals(self, events: Events, offset: Array) -> Intervals:
        rate = RATE.of(events)
        starts, ends = bounds_of(events)
        states = [jnp.full(len(ends), rate), *running_totals(events)]
        return Intervals(states, [rate * (ends - starts)])


def at_steady_rate(candidates: Events, rates: Array, draw: Draw) -> tuple[Events, Array | None]:
    """Return the events of a Poisson process at the sum of `rates`, and the path's `Fault` code.

    The events are the draw's unit Poisson process, with time divided by that sum.
    """
    rate = rates.sum()
    horizon = candidates.horizon
    gaps, usable = draw.gaps()
    ticks = jnp.cumsum(gaps)
    kept = usable & (ticks < rate * horizon)
    events = replace(candidates, times=jnp.where(kept, ticks / rate, horizon), mask=kept)
    return events, worst(_fault(rates).max(), lacks_room(ticks[-1] < rate * horizon, draw))


def _fault(rate: Array) -> Array:
    return Fault.RATE.where(~(jnp.isfinite(rate) & (rate >= 0)))
