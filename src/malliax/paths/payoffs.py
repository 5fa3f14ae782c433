"""What an entry point estimates: the mean of a payoff of F, a risk measure or a ratio of means."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from malliax._core import arguments
from malliax._core.arrays import array_module
from malliax._core.pickling import HoldsFunctions
from malliax._core.pytree import pytree
from malliax._core.types import Array, Floats, Payoff


class AtLevels:
    """A payoff with an output for each of its `levels`, on axes in front of F's.

    Subclasses are pytrees whose levels are data, so a call with new levels compiles nothing.
    """

    levels: Array

    def __call__(self, value: Array) -> Array:
        return self.at(value, self.levels.reshape(self.levels.shape + (1,) * np.ndim(value)))

    def at(self, value: Array, levels: Array) -> Array:
        """Return the payoff at `levels`, which broadcast against `value`."""
        raise NotImplementedError


@pytree
class Exceeds(AtLevels):
    """The indicator payoff 1(F > level)."""

    levels: Array

    def at(self, value: Array, levels: Array) -> Array:
        return array_module(value, levels).where(value > levels, 1.0, 0.0)


@pytree
class Excess(AtLevels):
    """(F − level)⁺, the stop-loss payoff."""

    levels: Array

    def at(self, value: Array, levels: Array) -> Array:
        return array_module(value, levels).maximum(value - levels, 0.0)


def exceeds(u: ArrayLike) -> Payoff:
    """Make the payoff 1(F > u), whose mean is the probability that F exceeds u.

    Args:
        u: One level or an array of them. All levels share the paths of a run.

    Returns:
        A function of F, whose shape is that of `u` followed by that of F.

    Raises:
        TypeError: `u` is traced. To differentiate in it, write a payoff of `(params, F)`.
        ValueError: `u` is empty or holds a NaN.

    Example:
        >>> print(np.array(mx.exceeds([1.0, 2.0, 3.0])(2.5), float))
        [1. 1. 0.]
    """
    if arguments.is_traced(u):
        raise TypeError(
            "exceeds(u) needs concrete levels. To differentiate in the threshold, write the "
            "payoff as lambda params, F: F > params['u']."
        )
    levels = arguments.real_array("the level u", u, allow_infinite=True)
    if levels.size == 0:
        raise ValueError("exceeds(u) needs at least one level; u is empty.")
    return Exceeds(levels)


@dataclass(frozen=True, eq=False)
class RiskMeasure:
    """The base of `Quantile` and `Shortfall`: a function of F's law at the probabilities `p`."""

    p: Floats

    def __init__(self, p: ArrayLike) -> None:
        if arguments.is_traced(p):
            raise TypeError("p must be concrete: pass a number or a list of them.")
        p = arguments.real_array("p", p)
        if p.size == 0 or np.any((p <= 0) | (p >= 1)):
            raise ValueError(
                f"p must be one or more levels strictly between 0 and 1, such as 0.995; got {p}."
            )
        object.__setattr__(self, "p", p)


class Quantile(RiskMeasure):
    """The least q with P(F ≤ q) ≥ p, also called the value at risk. F must be a scalar.

    It stands in place of a payoff in `expectation`, `sensitivity`, `compare` and `differentiable`.

    Args:
        p: One level or an array of them.

    Raises:
        ValueError: A level is not strictly between 0 and 1.

    Example:
        >>> total = mx.models.CompoundPoisson(rate=2.0, horizon=1.0, jumps=dist.Exponential(1.0))
        >>> level = mx.expectation(total.model, {}, mx.Quantile(0.8), paths=1e4, seed=0)
        >>> print(f"{level.value:.1f}")
        3.4
    """


class Shortfall(RiskMeasure):
    """The mean of F over its top share 1 − p: the expected shortfall, or tail value at risk.

    It stands in place of a payoff in `expectation`, `sensitivity`, `compare` and `differentiable`.
    F must be a scalar.

    Args:
        p: One level or an array of them.

    Raises:
        ValueError: A level is not strictly between 0 and 1.

    Example:
        >>> total = mx.models.CompoundPoisson(rate=2.0, horizon=1.0, jumps=dist.Exponential(1.0))
        >>> worst = mx.expectation(total.model, {}, mx.Shortfall(0.8), paths=1e4, seed=0)
        >>> print(f"{worst.value:.1f}")
        5.2
    """


@dataclass(frozen=True, eq=False)
class Ratio(HoldsFunctions):
    """The quantity E[numerator(F)] / E[denominator(F)].

    Averages per customer, long-run rates and conditional means have this form. It stands in place
    of a payoff in `expectation`, `sensitivity`, `compare` and `differentiable`.

    Attributes:
        numerator: A JAX function of F or of `(params, F)`.
        denominator: Another, whose shape broadcasts against the numerator's.

    Raises:
        TypeError: A side is not such a function.

    Example:
        >>> total = mx.models.CompoundPoisson(rate=2.0, horizon=1.0, jumps=dist.Exponential(1.0))
        >>> given_any = mx.Ratio(lambda x: x * (x > 0), lambda x: x > 0)  # E[F | F > 0]
        >>> print(f"{mx.expectation(total.model, {}, given_any, paths=1e4, seed=0).value:.1f}")
        2.3
    """

    numerator: Payoff
    denominator: Payoff

    def __post_init__(self) -> None:
        takes_params("numerator", self.numerator)
        takes_params("denominator", self.denominator)

    def _sides(self, params: Any, value: Array) -> Array:
        """Return the numerator and the denominator as the two rows of one payoff."""
        sides = [with_params(name, x)(params, value) for name, x in vars(self).items()]
        try:
            return jnp.stack(jnp.broadcast_arrays(*map(jnp.asarray, sides)))
        except (TypeError, ValueError) as error:
            raise ValueError(
                "A Ratio's numerator and denominator must each return a number or one array, in "
                f"shapes that broadcast: {error}"
            ) from error


#: What an entry point can estimate.
Target: TypeAlias = Payoff | RiskMeasure | Ratio


def takes_params(name: str, payoff: Any) -> bool:
    """Whether `payoff` needs the arguments (params, F), and cannot be called with F alone.

    Raises a `TypeError` that calls the argument `name` if it takes neither.
    """
    if isinstance(payoff, RiskMeasure | Ratio):
        raise TypeError(
            f"{name} cannot be a {type(payoff).__name__} here, as it is no function of F. Use it "
            "in expectation, sensitivity, compare or differentiable, or pass a payoff "
            "such as exceeds(u)."
        )
    try:
        arguments.function(name, payoff, "F")
    except TypeError:
        remedy = " or of (F), such as exceeds(2.0)"
        return arguments.function(name, payoff, "params", "F", remedy=remedy) is payoff
    return False


def with_params(name: str, payoff: Any) -> Callable[[Any, Array], Array]:
    """Return a payoff of F or of (params, F) as a function of (params, F)."""
    return payoff if takes_params(name, payoff) else lambda _, value: payoff(value)
