"""Ruin of an insurance reserve in the Cramér–Lundberg model.

The reserve at time t is `reserve` + `premium` · t, less a compound Poisson sum of claims. Ruin is
its first passage below 0.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from malliax._core import arguments
from malliax._core.arrays import array_module
from malliax._core.types import Array, Params
from malliax.laws.given import GivenLaw
from malliax.models import _inputs
from malliax.models._system import MOST_EVENTS, System
from malliax.models._workload import check_settles, greatest_excess, settling_time
from malliax.models.numerics.first_passage import passage_probability
from malliax.paths.events import Events
from malliax.paths.long_run import LongRun
from malliax.paths.model import Model
from malliax.paths.processes.poisson import Poisson

#: The share of the ruin probability that an endless horizon's model may leave out. It takes about
#: 10⁸ ruined paths to see.
_LEFT_OUT = 1e-4


@dataclass(frozen=True, eq=False)
class InsuranceReserve(System):
    """An insurer's reserve in the Cramér–Lundberg model.

    F is the greatest deficit up to `horizon`, so ruin is the payoff `exceeds(0.0)`. The parameters
    are `rate`, `premium` and `reserve`.

    Attributes:
        rate: λ, the rate of claims.
        claims: The law of a claim, or a number.
        premium: The income in a unit of time.
        reserve: The capital at time 0.
        horizon: Without one, or with an infinite one, ruin may come at any time. Results are then
            those of the `LongRun`.

    Example:
        >>> insurer = mx.models.InsuranceReserve(1.0, dist.Exponential(1.0), 2.0, reserve=2.0)
        >>> print(f"{insurer.ruin_probability:.4f}")
        0.1839
    """

    rate: float
    claims: GivenLaw
    premium: float
    reserve: float
    horizon: float | None = None

    _parameters = ("rate", "premium", "reserve")

    def __post_init__(self) -> None:
        self._require_positive("rate", "premium")
        self._allow_endless_horizon()
        self._set(
            claims=_inputs.as_law("claims", self.claims),
            reserve=arguments.non_negative("reserve", self.reserve),
        )

    def _least_scale(self, name: str) -> float:
        return _inputs.numerical(self.claims).typical * (name == "reserve")

    def _settling_time(self, params: Params) -> float:
        """Return the time by which any ruin through many ordinary claims has come."""
        rate, premium, reserve = self._values(params)
        claims = _inputs.numerical(self.claims)
        relaxing = settling_time(rate, claims.mean, claims.moment(2), premium)
        gain = premium - rate * claims.mean
        return relaxing + 2 * reserve / array_module(gain).maximum(gain, 1e-100)

    @cached_property
    def _length(self) -> float:
        """The length of a simulated path: the horizon, or a time after which ruin is negligible."""
        if self.horizon is not None:
            return self.horizon
        claims = _inputs.numerical(self.claims)
        gain = self.premium - self.rate * claims.mean
        if not gain > 0:
            raise ValueError(
                "Ruin is certain, as premium does not cover the mean claims. Give a horizon."
            )
        shortest = min(self._settling_time({}), 2 * MOST_EVENTS / self.rate)
        lengths = shortest * 1.5 ** np.arange(40)
        # One huge claim can bring ruin long after that.
        later = self.rate / gain * claims.mean_excess(self.reserve + gain * np.append(0.0, lengths))
        enough = later[1:] <= _LEFT_OUT * max(later[0], self.ruin_probability)
        if not enough.any() or self.rate * lengths[enough.argmax()] > MOST_EVENTS:
            raise ValueError(
                "Ruin may come too late to simulate, as claims has a heavy tail or premium barely "
                "covers it. Give a horizon."
            )
        return float(lengths[enough.argmax()])

    @cached_property
    def model(self) -> Model:
        """The model of the greatest deficit F, which is positive if ruin occurs.

        A parameter that is left out of `params` keeps this system's value.
        """
        length = self._length

        def deficit(params: Params, events: Events) -> Array:
            worst = greatest_excess(events, params.get("premium", self.premium))
            return worst - params.get("reserve", self.reserve)

        def process(params: Params) -> Poisson:
            if self.horizon is None:
                check_settles(self._settling_time, params)
            horizon = self.horizon or LongRun(_guess=length)
            return Poisson(params.get("rate", self.rate), horizon, self.claims)

        return Model(process, deficit)

    @property
    def ruin_probability(self) -> float:
        """P(F > 0), to 1e-6. Without a horizon it is the tail of a queue's waiting time."""
        claims = _inputs.numerical(self.claims)
        horizon = self.horizon or np.inf
        return passage_probability(claims, self.rate, self.premium, self.reserve, horizon)
