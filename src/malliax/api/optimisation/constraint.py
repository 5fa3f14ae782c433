"""`Constraint`, which bounds a target for `minimize`."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from malliax._core import arguments
from malliax._core.types import Floats
from malliax.paths.payoffs import Target, check_target


def read_limits(name: str, low: Any, high: Any) -> tuple[Floats, Floats]:
    """Return the lower and upper limits of the argument `name`, with an infinity for None."""
    low, high = (
        arguments.real_array(name, default if x is None else x, allow_infinite=True)
        for x, default in ((low, -np.inf), (high, np.inf))
    )
    if np.any((low > high) | (low == np.inf) | (high == -np.inf)):
        raise ValueError(f"{name} must have low ≤ high; got low={low} and high={high}.")
    return low, high


@dataclass(frozen=True, eq=False)
class Constraint:
    """The demand `low` ≤ `target` ≤ `high`, for `minimize`.

    Attributes:
        target: A payoff, whose mean is bounded, or a `Quantile`, a `Shortfall`, a `Ratio` or a
            `Statistic`. A payoff `(params, F)` that ignores F bounds the parameters alone.
        low: A number, or an array that broadcasts to the target's shape. None is no bound.
        high: The same. If it equals `low`, the constraint is an equation.

    Raises:
        TypeError: `target` is of no such kind.
        ValueError: There is no bound, or `low` exceeds `high`.

    Example:
        >>> rarely_large = mx.Constraint(mx.exceeds(8.0), high=0.01)
        >>> within_budget = mx.Constraint(lambda params, f: params["stock"].sum(), high=100.0)
    """

    target: Target
    low: ArrayLike | None = None
    high: ArrayLike | None = None

    def __post_init__(self) -> None:
        check_target("target", self.target)
        if self.low is None and self.high is None:
            raise ValueError("A Constraint needs low=, high= or both.")
        read_limits("A Constraint", self.low, self.high)
