"""Difference quotients, their Richardson extrapolation, and the terms that measure their bias.

Let g(x) = E[h(F)] at θ + x. The central quotient D(δ) = (g(δ) − g(−δ)) / 2δ has an error that is a
series in δ², and the one-sided D(δ) = (g(δ) − g(0)) / δ has one in δ. With p = 2 or 1 for these,
Richardson extrapolation cancels the first term:

    R(δ) = (2ᵖ D(δ) − D(2δ)) / (2ᵖ − 1).

The same rule at a wider step measures the bias that is left. Both assume that g is smooth across
all the points. A central quotient is blind to a kink at θ, where it gives the mean of the two
slopes, so the even part (g(δ) + g(−δ) − 2 g(0)) / 2δ is extrapolated to δ = 0 as well. That limit
is half the gap between the slopes.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from malliax._types import Floats

#: The terms of a scheme, as rows of `Scheme.weights`.
ESTIMATE, BIAS, KINK = range(3)
#: The widest point of a scheme, in steps.
SPAN = 4.0


@dataclass(frozen=True)
class Scheme:
    """A rule for a step of 1. A negative step turns a one-sided rule backwards."""

    central: bool
    extrapolated: bool
    #: The multiple of the step at which a rule that is not extrapolated measures its bias.
    second_step: float = SPAN

    @property
    def name(self) -> str:
        if self.extrapolated:
            return "extrapolated central" if self.central else "extrapolated one-sided"
        return "central" if self.central else "forward"

    @property
    def order(self) -> int:
        """The power of the step in the bias, if the mean is smooth."""
        return (1 + self.central) * (1 + self.extrapolated)

    @cached_property
    def points(self) -> Floats:
        """Where it reads the payoff besides at θ, in steps."""
        multiples = [1.0, 2.0, SPAN] if self.extrapolated else [1.0, self.second_step]
        return np.outer([1.0, -1.0] if self.central else [1.0], multiples).ravel()

    @cached_property
    def weights(self) -> Floats:
        """The three terms, as weights on the payoff's changes from θ to each of the `points`."""
        points = self.points
        multiples = points[points > 0]
        even = (np.abs(points) == multiples[:, None]) / ((1 + self.central) * np.abs(points))
        quotients = even * np.sign(points)
        if self.extrapolated:
            gain = 2 ** (1 + self.central)
            near, far = (gain * quotients[:-1] - quotients[1:]) / (gain - 1)
            # A smooth mean gives 15 for a central rule. The margin is for one that is less so.
            bias = (far - near) / (8 if self.central else 3)
        else:
            near, far = quotients
            bias = (far - near) / (self.second_step**self.order - 1)
        # Without a kink, the even part is a series in the odd powers of the step.
        powers = multiples[:, None] ** np.array([0, 1, 3])[: len(multiples)]
        return np.array([near, bias, self.central * np.linalg.solve(powers, even)[0]])

    @cached_property
    def jump_weight(self) -> float:
        """What a jump of 1 within the first step adds to a sample."""
        return float(self.weights[ESTIMATE, self.points > 0].sum())


CENTRAL, ONE_SIDED = Scheme(True, True), Scheme(False, True)
