"""Ready-made payoffs."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from malliax import _arguments
from malliax._pytree import pytree
from malliax._types import Array, Payoff


@pytree
class Exceeds:
    """A pytree, so that new levels reuse the compiled program."""

    levels: Array

    def __call__(self, value: Array) -> Array:
        levels = self.levels.reshape(self.levels.shape + (1,) * np.ndim(value))
        return jnp.where(value > levels, 1.0, 0.0)


def exceeds(u: Array) -> Payoff:
    """The payoff 1(F > u), for one level or an array of them.

    Its shape is that of `u` followed by that of F.
    """
    if _arguments.is_traced(u):
        raise TypeError(
            "exceeds(u) needs concrete levels. To differentiate in the threshold, write the "
            "payoff as lambda params, F: F > params['u']."
        )
    levels = _arguments.real_array("the level u", u, allow_infinite=True)
    if levels.size == 0:
        raise ValueError("exceeds(u) needs at least one level; u is empty.")
    return Exceeds(levels)


def takes_params(name: str, payoff: Any) -> bool:
    """Whether it is a function of (params, F). One that can be called with F alone is not."""
    try:
        _arguments.function(name, payoff, "F")
    except TypeError:
        remedy = " or of (F), such as exceeds(2.0)"
        return _arguments.function(name, payoff, "params", "F", remedy=remedy) is payoff
    return False


def with_params(name: str, payoff: Any) -> Callable[[Any, Array], Array]:
    """Either kind of payoff as a function of (params, F)."""
    return payoff if takes_params(name, payoff) else lambda _, value: payoff(value)
