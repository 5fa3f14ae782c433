"""The Poisson process with an intensity that varies in time."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np

from malliax import _arguments
from malliax._precision import in_float64
from malliax._types import Array, Floats, Numeric
from malliax.events import Events
from malliax.processes.base import GRID, PoissonProcess
from malliax.processes.draw import Draw
from malliax.processes.envelope import TUNING, Envelope, may_have_pole


class NonHomogeneousPoisson(PoissonProcess):
    """Events at the rate `intensity(t)` on `[0, horizon]`, sampled by thinning.

    Args:
        intensity: A JAX function of one time. It may have integrable poles, such as t^(−0.3), and
            is then thinned from a staircase above it, unless `bound` is given.
        horizon: The end of the path.
        marks: As for `Poisson`.
        bound: An upper bound of the intensity. The default is 5% above its largest value on a
            grid of 4,097 times. An intensity outside `[0, bound]`, on that grid or at any
            sampled time, raises a `ValueError`.

    Example:
        >>> rising = mx.NonHomogeneousPoisson(lambda t: 2 * t, horizon=2.0)
        >>> count = mx.Model(rising, lambda params, events: events.count)
        >>> print(f"{mx.sample(count, {}, paths=1e4, seed=0).mean():.1f}")
        4.0
    """

    def __init__(
        self,
        intensity: Callable[[Array], Numeric],
        horizon: Numeric,
        marks: object = None,
        *,
        bound: Numeric | None = None,
    ) -> None:
        remedy = " alone. To read parameters, give Model a function params -> process"
        self.intensity = _arguments.function("intensity", intensity, "t", remedy=remedy)
        self._bound = None if bound is None else _arguments.positive("bound", bound)
        super().__init__(horizon, marks)

    @cached_property
    def is_clocked(self) -> bool:  # type: ignore[override]
        return self._bound is None and may_have_pole(self.intensity)

    def _envelope(self) -> Envelope | None:
        if not self.is_clocked:
            return None
        return Envelope.of(lambda fractions: self.mean_intensity(self.horizon * fractions))

    @property
    def bound(self) -> Numeric:
        if self._bound is not None:
            return self._bound
        if envelope := self._envelope():
            return envelope.areas[-1]
        return TUNING.headroom * jnp.max(self.mean_intensity(self.horizon * GRID))

    def mean_intensity(self, times: Array) -> Array:
        values = jax.vmap(lambda time: jnp.asarray(self.intensity(time), float))(jnp.ravel(times))
        if values.ndim != 1:
            raise ValueError(f"intensity(t) must be one number; got shape {values.shape[1:]}.")
        return values.reshape(jnp.shape(times))

    def spread_times(self, chances: Array, kind: Array | int = 0) -> tuple[Array, Numeric]:
        envelope = self._envelope()
        return envelope.quantiles(jnp.asarray(chances)) if envelope else (chances, 1.0)

    def intensity_at(self, times: Array, key: Array | None = None) -> Array:
        """On the candidates' own clock, on which they are uniform."""
        if not self.is_clocked:
            return self.mean_intensity(times)
        fractions, density = self.spread_times(times / self.horizon)
        return self.mean_intensity(self.horizon * fractions) / density

    def events_from(self, candidates: Events, draw: Draw) -> tuple[Events, Array | None]:
        events, fault = super().events_from(candidates, draw)
        if not self.is_clocked:
            return events, fault
        times = self.horizon * self.spread_times(events.times / self.horizon)[0]
        return replace(events, times=jnp.where(events.mask, times, events.times)), fault

    def thinning_ceiling(self, fractions: Floats) -> Floats | None:
        return np.asarray(self.intensity_at(float(self.horizon) * fractions) / self.bound)

    @in_float64
    def expected_events(self) -> float:
        if not (envelope := self._envelope()):
            return super().expected_events()
        horizon, edges = float(self.horizon), np.asarray(envelope.edges)
        middles = (edges[1:] + edges[:-1]) / 2
        times = horizon * np.append(middles, GRID)
        intensities = np.asarray(self.mean_intensity(times))
        self.check_intensities(times, intensities)
        is_cut = envelope.is_within(middles).any(axis=1)
        counts = np.where(is_cut, 0.0, intensities[: len(middles)]) * np.diff(edges) * horizon
        unresolved = counts @ envelope.is_within(middles, 1000.0)
        if not unresolved.max() <= TUNING.unresolved * counts.sum():
            raise ValueError(
                f"intensity has a pole at t = {horizon * envelope.centres[unresolved.argmax()]:g} "
                "whose integral is infinite, or so nearly so that floats cannot tell its events' "
                "times apart. Floats are finest at t = 0, so put the pole there, or round it off, "
                "as in (t + c) ** -p."
            )
        return float(counts.sum())

    def check_intensities(self, times: Floats, intensities: Floats) -> None:
        if envelope := self._envelope():
            # At a pole itself the formula may give anything.
            fractions = times / float(self.horizon)
            kept = ~envelope.is_within(fractions, 2.0).any(axis=1)
            step = np.searchsorted(envelope.edges[1:-1], fractions[kept], "right")
            times, intensities = times[kept], intensities[kept]
            is_covered = intensities <= envelope.heights[step]
            intensities = np.where(is_covered, np.minimum(intensities, self.bound), intensities)
        super().check_intensities(times, intensities)
