"""What an entry point estimates: a payoff's mean, a risk measure, or a function of those."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from malliax._core import arguments
from malliax._core.arrays import array_module
from malliax._core.pickling import HoldsFunctions
from malliax._core.pytree import pytree
from malliax._core.types import Array, Floats, Params, Payoff, PyTree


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


@pytree
class WithData:
    """A payoff of ((params, `data`), F). New values of the data compile nothing."""

    function: Callable[[tuple[Params, PyTree], Array], Array]
    data: PyTree

    def __call__(self, params: Params, value: Array) -> Array:
        return self.function((params, self.data), value)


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
class RiskMeasure(HoldsFunctions):
    """The base of `Quantile` and `Shortfall`: a function of F's law at the probabilities `p`."""

    p: Floats
    of: Callable[[Any], Any] | None

    def __init__(self, p: ArrayLike, of: Callable[[Any], Any] | None = None) -> None:
        object.__setattr__(self, "of", of if of is None else arguments.function("of", of, "F"))
        if arguments.is_traced(p):
            raise TypeError("p must be concrete: pass a number or a list of them.")
        p = arguments.real_array("p", p)
        if p.size == 0 or np.any((p <= 0) | (p >= 1)):
            raise ValueError(
                f"p must be one or more levels strictly between 0 and 1, such as 0.995; got {p}."
            )
        object.__setattr__(self, "p", p)


class Quantile(RiskMeasure):
    """The least q with P(F ≤ q) ≥ p, also called the value at risk.

    It stands in place of a payoff in `expectation`, `sensitivity`, `compare`, `minimize` and
    `differentiable`.

    Args:
        p: One level or an array of them.
        of: A function that picks one number from F, if F is a vector or a dict.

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

    It stands in place of a payoff in `expectation`, `sensitivity`, `compare`, `minimize` and
    `differentiable`.

    Args:
        p: One level or an array of them.
        of: A function that picks one number from F, if F is a vector or a dict.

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
    of a payoff in `expectation`, `sensitivity`, `compare`, `minimize` and `differentiable`.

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

    @property
    def inputs(self) -> dict[str, Payoff]:
        """The two payoffs, as the inputs of a `Statistic`."""
        return dict(vars(self))

    @staticmethod
    def function(means: Mapping[str, Array]) -> Array:
        """Return the ratio, given the means of the `inputs`."""
        return means["numerator"] / means["denominator"]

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


@dataclass(frozen=True, eq=False)
class Statistic(HoldsFunctions):
    """A smooth function of means, quantiles and parameters, such as a Fano factor.

    It stands in place of a payoff in `expectation`, `sensitivity`, `compare` and `minimize`. Its
    error bar has every covariance among the inputs.

    Attributes:
        function: A JAX function of the inputs' values, or of `(params, values)`. It returns a
            number, an array or a dict of them.
        inputs: A payoff, a `Quantile`, a `Shortfall`, a `Ratio` or a `Statistic`, or a dict of
            them. The values come in the same form.

    Raises:
        TypeError: `function` is no such function, or an input is of no such kind.

    Example:
        >>> total = mx.models.CompoundPoisson(rate=2.0, horizon=1.0, jumps=dist.Exponential(1.0))
        >>> inputs = {"mean": lambda x: x, "variance": mx.Variance()}
        >>> fano = mx.Statistic(lambda x: x["variance"] / x["mean"], inputs)
        >>> print(f"{mx.expectation(total.model, {}, fano, paths=1e5, seed=0).value:.1f}")
        2.0
    """

    function: Callable[..., Any]
    inputs: "Target"

    def __post_init__(self) -> None:
        try:
            takes_params("function", self.function)
        except TypeError:
            raise TypeError(
                "function must be a function of (values) or of (params, values), and come before "
                f"the inputs; got {self.function!r}."
            ) from None
        check_target("inputs", self.inputs)


def _two_moments(of: Callable[[Any], Any] | None, value: Any) -> dict[str, Any]:
    chosen = jax.tree.map(lambda x: jnp.asarray(x, float), value if of is None else of(value))
    return {"first": chosen, "second": jax.tree.map(jnp.square, chosen)}


def _variance(moments: Mapping[str, Any]) -> Any:
    return jax.tree.map(lambda first, second: second - first**2, *moments.values())


class Variance(Statistic):
    """The `Statistic` that is the variance of F, entry by entry.

    Args:
        of: A function of F, whose variance is taken in place of that of F.

    Example:
        >>> total = mx.models.CompoundPoisson(rate=2.0, horizon=1.0, jumps=dist.Exponential(1.0))
        >>> print(f"{mx.expectation(total.model, {}, mx.Variance(), paths=1e5, seed=0).value:.0f}")
        4
    """

    def __init__(self, of: Callable[[Any], Any] | None = None) -> None:
        of = of if of is None else arguments.function("of", of, "F")
        moments: Callable[..., Any] = partial(_two_moments, of)
        super().__init__(_variance, moments)


#: What an entry point can estimate.
Target: TypeAlias = Payoff | RiskMeasure | Ratio | Statistic | Mapping[Any, "Target"]


def check_target(name: str, target: Any) -> None:
    """Raise a `TypeError` that calls the argument `name`, unless it is a target or a dict."""
    if isinstance(target, Mapping):
        if not target:
            raise TypeError(f"{name} is an empty dict: put at least one payoff in it.")
        for key, entry in target.items():
            check_target(f"{name}[{key!r}]", entry)
    elif isinstance(target, type) and issubclass(target, RiskMeasure | Ratio | Statistic):
        raise TypeError(f"{name} is the class {target.__name__}: call it, to make an instance.")
    elif not isinstance(target, RiskMeasure | Ratio | Statistic):
        takes_params(name, target)


def takes_params(name: str, payoff: Any) -> bool:
    """Whether `payoff` needs the arguments (params, F), and cannot be called with F alone.

    Raises a `TypeError` that calls the argument `name` if it takes neither.
    """
    if isinstance(payoff, RiskMeasure | Ratio | Statistic):
        raise TypeError(
            f"{name} cannot be a {type(payoff).__name__} here, as it is no function of F. Use it "
            "in expectation, sensitivity, compare or minimize, or pass a payoff such as "
            "exceeds(u)."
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
