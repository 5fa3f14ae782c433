"""Finite-time ruin of an insurance reserve."""

from dataclasses import dataclass
from functools import cached_property

from malliax import _arguments
from malliax._types import Array, Law, Params
from malliax.events import Events
from malliax.model import Model
from malliax.models import _inputs
from malliax.models._system import System
from malliax.models._workload import greatest_excess
from malliax.numerics.first_passage import passage_probability
from malliax.processes.poisson import Poisson


@dataclass(frozen=True, eq=False)
class InsuranceReserve(System):
    """A `reserve` that grows at the rate `premium`, and pays `claims` that arrive at `rate`.

    F is the greatest deficit up to `horizon`, so ruin is the payoff `exceeds(0.0)`. The parameters
    are `rate`, `premium` and `reserve`.
    """

    rate: float
    claims: Law
    premium: float
    reserve: float
    horizon: float

    def __post_init__(self) -> None:
        self._require_positive("rate", "premium", "horizon")
        self._set(
            claims=_inputs.as_law("claims", self.claims),
            reserve=_arguments.non_negative("reserve", self.reserve),
        )

    def _parameter_names(self) -> tuple[str, ...]:
        return ("rate", "premium", "reserve")

    @cached_property
    def model(self) -> Model:
        """A parameter that is left out of `params` keeps this system's value."""

        def deficit(params: Params, events: Events) -> Array:
            worst = greatest_excess(events, params.get("premium", self.premium))
            return worst - params.get("reserve", self.reserve)

        return Model(
            lambda p: Poisson(p.get("rate", self.rate), self.horizon, self.claims), deficit
        )

    @property
    def ruin_probability(self) -> float:
        """P(F > 0) by Seal's formulas, to 1e-6."""
        claims = _inputs.numerical(self.claims)
        return passage_probability(claims, self.rate, self.premium, self.reserve, self.horizon)
