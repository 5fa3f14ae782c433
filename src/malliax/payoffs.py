"""Ready-made payoffs."""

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
            "exceeds(u) needs concrete levels. To differentiate in the threshold, subtract "
            "params['u'] in the functional and use exceeds(0.0)."
        )
    levels = _arguments.real_array("the level u", u, allow_infinite=True)
    if levels.size == 0:
        raise ValueError("exceeds(u) needs at least one level; u is empty.")
    return Exceeds(levels)
