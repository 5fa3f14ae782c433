"""The M/G/1 queue: its workload, its waiting time and its busy period.

S is a customer's service time, which is the work over the speed, W the waiting time and B the
length of a busy period.
"""

from dataclasses import KW_ONLY, dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from malliax._core import arguments
from malliax._core.types import Array, Floats, Params
from malliax.laws.given import GivenLaw
from malliax.models import _inputs
from malliax.models._system import System, check_length
from malliax.models._workload import (
    check_settles,
    check_stable,
    clearing_time,
    greatest_excess,
    settling_time,
    work_before,
)
from malliax.models.numerics.first_passage import busy_period_cdf, passage_probability, waiting_tail
from malliax.models.numerics.scalar_law import ScalarLaw
from malliax.paths.events import Events
from malliax.paths.long_run import LongRun
from malliax.paths.model import Model
from malliax.paths.processes.poisson import Poisson


@dataclass(frozen=True, eq=False)
class MG1(System):
    """One server, first come first served, with the parameters `rate` and `speed`.

    F is the workload: the unfinished work. By PASTA, a customer's waiting time at equilibrium
    has the law of F / `speed`. Probabilities are exact to 1e-6.

    Attributes:
        rate: λ, the rate of arrivals.
        service: The law of a customer's work, or a number.
        speed: The work done in a unit of time.
        horizon: When F is read, after an empty start. Without one the queue must be stable, and
            results are those of the `LongRun`.

    Example:
        >>> queue = mx.models.MG1(rate=0.5, service=dist.Exponential(1.0))
        >>> print(f"{queue.mean_waiting_time:.3f} {queue.waiting_time_tail(2.0):.4f}")
        1.000 0.1839
    """

    rate: float
    service: GivenLaw
    _: KW_ONLY
    speed: float = 1.0
    horizon: float | None = None

    _parameters = ("rate", "speed")

    def __post_init__(self) -> None:
        self._require_positive("rate", "speed")
        self._allow_endless_horizon()
        self._set(service=_inputs.as_law("service", self.service))

    @cached_property
    def _duration(self) -> ScalarLaw:
        """The law of the service time S."""
        return _inputs.numerical(self.service).scaled(1 / self.speed)

    @property
    def load(self) -> float:
        """The load ρ = λ E[S], where S is the service time."""
        return self.rate * self._duration.mean

    def _idle_share(self) -> float:
        """Return 1 − ρ, or raise a `ValueError` if the queue is unstable."""
        remedy = "Lower rate or raise speed, or give a horizon and use transient_tail"
        check_stable(self.load, remedy)
        return 1 - self.load

    @property
    def _length(self) -> float:
        if self.horizon is not None:
            return self.horizon
        self._idle_share()
        return self._settling_time({})

    def _settling_time(self, params: Params) -> float:
        work = _inputs.numerical(self.service)
        moments = work.mean, _inputs.finite_moment("service", work, 2)
        rate, speed = self._values(params)
        return settling_time(rate, *moments, speed)

    def _process(self, params: Params, length: float | LongRun) -> Poisson:
        return Poisson(params.get("rate", self.rate), length, self.service)

    @cached_property
    def model(self) -> Model:
        """The model of the workload F, in which time runs backward from the reading.

        A parameter that is left out of `params` keeps this system's value.
        """
        length = self._length

        def process(params: Params) -> Poisson:
            if self.horizon is None:
                check_settles(self._settling_time, params)
                remedy = f"A load of {self.load:.6g} settles so slowly: lower it, or give a horizon"
                check_length(self.rate, length, remedy)
            return self._process(params, self.horizon or LongRun(_guess=length))

        def workload(params: Params, events: Events) -> Array:
            return greatest_excess(events, params.get("speed", self.speed))

        return Model(process, workload)

    def workload(self, events: Events, times: Array) -> Array:
        """Return the workload just before each of `times`, on a path whose marks are work.

        This is an observable for `time_average` and `event_average`.
        """
        return work_before(events, events.marks, self.speed, times)

    def busy_period_model(self, horizon: float) -> Model:
        """Return a model whose F is the length of a busy period.

        F is NaN, which flags the result, if the period outlasts `horizon`.
        """
        arguments.positive("horizon", horizon)

        def length(params: Params, events: Events) -> Array:
            speed = params.get("speed", self.speed)
            return clearing_time(events.latent / speed, 0.0, events, events.marks / speed)

        return Model(lambda params: self._process(params, horizon), length, latent=self.service)

    @property
    def mean_waiting_time(self) -> float:
        """E[W] = λ E[S²] / (2 (1 − ρ)) at equilibrium: the Pollaczek–Khinchine formula."""
        return self.rate * self._duration.moment(2) / (2 * self._idle_share())

    def waiting_time_tail(self, x: ArrayLike) -> Floats:
        """P(W > x) for the waiting time W at equilibrium."""
        self._idle_share()
        return waiting_tail(self._duration, self.rate, _inputs.levels("x", x))

    def workload_tail(self, x: ArrayLike) -> Floats:
        """P(F > x) at equilibrium."""
        return self.waiting_time_tail(_inputs.levels("x", x) / self.speed)

    def transient_tail(self, x: ArrayLike) -> Floats:
        """P(F > x) at the `horizon`, stable or not, or else after 12 relaxation times."""
        work = _inputs.numerical(self.service)

        def tail(level: float) -> float:
            return passage_probability(work, self.rate, self.speed, level, self._length)

        return np.vectorize(tail, [float])(_inputs.non_negative_array("x", x))[()]

    @property
    def mean_busy_period(self) -> float:
        """The mean length of a busy period, E[S] / (1 − ρ)."""
        return self._duration.mean / self._idle_share()

    def busy_period_cdf(self, t: ArrayLike) -> Floats:
        """P(B ≤ t) for the length B of a busy period. In an unstable queue its limit is below 1."""
        return busy_period_cdf(self._duration, self.rate, _inputs.levels("t", t))
