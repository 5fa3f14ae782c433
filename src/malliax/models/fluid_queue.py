"""The fluid queue with an on-off source (Mazumdar's lecture on Palm probabilities).

Q is the buffer's content, and A the fluid that has arrived. On a clock that runs only while the
source is off, each on period is a jump of Q, so Q is the workload of an M/G/1 queue.
"""

from dataclasses import dataclass
from functools import cached_property

import jax.numpy as jnp

from malliax._core.types import Array, Params
from malliax.laws.given import GivenLaw
from malliax.models import _inputs
from malliax.models._system import System, check_length
from malliax.models._workload import check_settles, check_stable, settling_time, work_after
from malliax.paths.events import Events
from malliax.paths.long_run import LongRun
from malliax.paths.model import Model
from malliax.paths.processes.poisson import Poisson


@dataclass(frozen=True, eq=False)
class FluidQueue(System):
    """A buffer that is fed by an on-off source, with the parameters `peak`, `drain` and `off_mean`.

    The queue must be stable. The models count time only while the source is off, so that on periods
    are Poisson events. They measure the second half of each path, in the `LongRun`.

    Attributes:
        peak: The rate of inflow while the source is on.
        drain: The rate of outflow.
        on: The law of an on period, or a number.
        off_mean: The mean of an off period, which is exponential.

    Example:
        >>> queue = mx.models.FluidQueue(3.0, 1.5, on=dist.Uniform(0.0, 2.0), off_mean=2.0)
        >>> print(f"{queue.mean_content:.3f}")
        1.333
    """

    peak: float
    drain: float
    on: GivenLaw
    off_mean: float

    _parameters = ("peak", "drain", "off_mean")

    def __post_init__(self) -> None:
        self._require_positive("peak", "drain", "off_mean")
        self._set(on=_inputs.as_law("on", self.on))
        if self.peak <= self.drain:
            raise ValueError(
                f"peak must exceed drain={self.drain}, or nothing queues; got {self.peak}."
            )
        check_stable(self.load, "Raise drain or off_mean, or lower peak")

    def _on_moment(self, power: int) -> float:
        return _inputs.finite_moment("on", _inputs.numerical(self.on), power)

    @property
    def input_rate(self) -> float:
        """λ_A, the mean rate of inflow."""
        return self.peak * self._on_moment(1) / (self._on_moment(1) + self.off_mean)

    @property
    def load(self) -> float:
        """ρ = λ_A / drain."""
        return self.input_rate / self.drain

    @property
    def mean_content(self) -> float:
        """E[Q], by the fluid Pollaczek–Khinchine formula."""
        excess = self.peak - self.input_rate
        cycle = self._on_moment(1) + self.off_mean
        residual = self._on_moment(2) / (2 * cycle)
        return excess * residual * (excess / (self.drain - self.input_rate) - 1)

    @property
    def mean_content_seen_by_fluid(self) -> float:
        """E_A[Q], the mean over arriving fluid. Little's law says that E[Q] = ρ E_A[Q]."""
        rise = self.peak - self.drain
        mean = self._on_moment(1)
        square = self._on_moment(2)
        at_start = rise**2 * square / (2 * (self.drain * self.off_mean - rise * mean))
        return at_start + rise * square / (2 * mean)

    def _settling_time(self, params: Params) -> float:
        peak, drain, off_mean = self._values(params)
        mean, square = ((peak - drain) ** power * self._on_moment(power) for power in (1, 2))
        return settling_time(1 / off_mean, mean, square, drain)

    @cached_property
    def _window(self) -> float:
        """Twelve relaxation times on the clock of the off periods, to which integrals refer."""
        return self._settling_time({})

    def _process(self, params: Params) -> Poisson:
        check_settles(self._settling_time, params)
        cause = f"A load of {self.load:.6g} settles so slowly: lower it"
        check_length(1 / self.off_mean, 2 * self._window, cause)
        horizon = LongRun(_guess=2 * self._window)
        return Poisson(1 / params.get("off_mean", self.off_mean), horizon, self.on)

    def _integrals(self, params: Params, events: Events) -> Array:
        """Return (∫ Q dt, ∫ dt, ∫ Q dA, ∫ dA) over a path's second half, scaled to `_window`."""
        peak, drain = params.get("peak", self.peak), params.get("drain", self.drain)
        rises = (peak - drain) * events.marks
        after = work_after(events, rises, drain)
        while_on = events.marks * (after - rises / 2)
        # Draining undoes the jumps of Q², which at equilibrium gives the area under it.
        while_off = (after**2 - (after - rises) ** 2) / (2 * drain)
        measured = events.mask & (events.times > events.horizon / 2)
        parts = jnp.stack(
            [while_on + while_off, events.marks, peak * while_on, peak * events.marks]
        )
        totals = jnp.where(measured, parts, 0.0).sum(axis=1) * 2 * self._window / events.horizon
        return totals + jnp.array([0, self._window, 0, 0])

    @cached_property
    def integrals_model(self) -> Model:
        """The model of F = (∫ Q dt, ∫ dt, ∫ Q dA, ∫ dA) over the measured time, for a `Ratio`."""
        return Model(self._process, self._integrals)

    @cached_property
    def model(self) -> Model:
        """The model of F = ∫ Q dt over the measured time's mean length, so that E[F] = E[Q]."""

        def average(params: Params, events: Events) -> Array:
            stretch = 1 + self._on_moment(1) / params.get("off_mean", self.off_mean)
            return self._integrals(params, events)[0] / (self._window * stretch)

        return Model(self._process, average)
