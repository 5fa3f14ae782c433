"""Equilibrium for a shot noise, reached by starting so early that nothing before is felt."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from malliax import _arguments
from malliax._precision import in_float64
from malliax._types import Array

#: The decay · age at which an exponential pulse is below rounding error.
MEMORY = 40.0
_SLOWEST = 1 / 3
_LONGEST_MEMORY = 1e4


@in_float64
def memory_of(shape: Callable[[Array], Array]) -> float:
    """Like `MEMORY`, three times the age beyond which a pulse has 1e-6 of its area left."""
    ages = np.geomspace(1e-3, 100 * _LONGEST_MEMORY, 4096)
    areas = np.abs(np.asarray(jax.vmap(shape)(ages))) * ages
    left = np.cumsum(areas[::-1])[::-1] / areas.sum()
    memory = ages[np.argmax(left < 1e-6)] / _SLOWEST
    if not left[-1] < 1e-6 or memory > _LONGEST_MEMORY:
        raise ValueError(
            "shape fades too slowly, or is not finite, for equilibrium: give a horizon."
        )
    return float(memory)


def check_memory(ratio: Array) -> None:
    """Refuse a concrete decay that is too small a `ratio` of the system's own."""
    if not _arguments.is_traced(ratio) and np.any(np.asarray(ratio) < _SLOWEST):
        raise ValueError(
            "params['decay'] is below a third of the system's, so its model is too short to reach "
            "equilibrium. Build the system with the smaller decay."
        )


def guard_memory(ratio: Array) -> Array:
    """0, or NaN where `check_memory` would refuse. Being smooth, it starts no search for jumps."""
    return 0 * jnp.sqrt(ratio - _SLOWEST)
