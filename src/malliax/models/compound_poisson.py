"""The compound Poisson sum, with its transform, its moments and its distribution function.

With λT expected events, log E[exp(−sF)] = λT (E[exp(−s · scale · ξ)] − 1).
"""

from dataclasses import dataclass
from functools import cached_property
from math import comb

import numpy as np
from numpy.typing import ArrayLike

from malliax._core import arguments
from malliax._core.types import Floats
from malliax.laws.given import GivenLaw
from malliax.models import _inputs
from malliax.models._system import System
from malliax.models.numerics.compound import compound_cdf, compound_transform
from malliax.models.numerics.scalar_law import ScalarLaw
from malliax.paths.model import Additive, Model
from malliax.paths.processes.poisson import Poisson


@dataclass(frozen=True, eq=False)
class CompoundPoisson(System):
    """The compound Poisson sum F = `scale` · Σ ξ_i, with the parameters `rate` and `scale`.

    Probabilities are exact to 1e-6.

    Attributes:
        rate: λ, the rate of the events.
        horizon: The time up to which the jumps are added.
        jumps: The law of ξ, which may have either sign.
        scale: A factor on every jump.

    Example:
        >>> total = mx.models.CompoundPoisson(rate=2.0, horizon=1.0, jumps=dist.Exponential(1.0))
        >>> print(f"{total.tail(2.0):.4f}", total.cumulant(2))
        0.3965 4.0
    """

    rate: float
    horizon: float
    jumps: GivenLaw
    scale: float = 1.0

    _parameters = ("rate", "scale")

    def __post_init__(self) -> None:
        self._require_positive("rate", "horizon", "scale")
        self._set(jumps=_inputs.as_law("jumps", self.jumps, signed=True))

    @cached_property
    def model(self) -> Model:
        """The model of F = `scale` · Σ ξ_i.

        A parameter that is left out of `params` keeps this system's value.
        """
        return Model(
            lambda params: Poisson(params.get("rate", self.rate), self.horizon, self.jumps),
            Additive(lambda params, time, mark: params.get("scale", self.scale) * mark),
        )

    @cached_property
    def _jumps(self) -> ScalarLaw:
        return _inputs.numerical(self.jumps).scaled(self.scale)

    def transform(self, s: ArrayLike) -> Floats:
        """E[exp(−sF)] for s ≥ 0, which is `inf` where the negative jumps make it diverge."""
        rates = _inputs.non_negative_array("s", s)
        return compound_transform(self._jumps, self.rate * self.horizon, rates)

    def cumulant(self, order: int) -> float:
        """F's cumulant λ T E[(scale · ξ)^order]: the mean for order 1, and the variance for 2."""
        order = arguments.whole_number("order", order, least=1)
        if np.isnan(moment := self._jumps.moment(order)):
            raise ValueError(f"jumps has no moment of order {order}: both its tails are too heavy.")
        return self.rate * self.horizon * moment

    def moment(self, order: int) -> float:
        """E[F^order], by the recursion from the cumulants."""
        order = arguments.whole_number("order", order, least=0)
        moments = [1.0]
        if order and np.isinf(highest := self.cumulant(order)):
            return highest
        cumulants = [self.cumulant(k + 1) for k in range(order)]
        for n in range(order):
            terms = (comb(n, k) * cumulants[k] * moments[n - k] for k in range(n + 1))
            moments.append(sum(terms))
        return moments[-1]

    def cdf(self, u: ArrayLike) -> Floats:
        """P(F ≤ u)."""
        return compound_cdf(self._jumps, self.rate * self.horizon, _inputs.levels("u", u))

    def tail(self, u: ArrayLike) -> Floats:
        """P(F > u)."""
        return 1 - self.cdf(u)
