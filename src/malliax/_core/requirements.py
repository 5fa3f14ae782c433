"""Conditions that a ready-made model puts on its parameters, which may be traced.

A traced value cannot raise an error. Most programs need no check, as they run at parameters that
were checked while concrete. One that runs at others collects the conditions, and tests them itself.
"""

import contextvars
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from malliax._core.arguments import is_traced
from malliax._core.types import Array, PyTree

_collected = contextvars.ContextVar[list[Array] | None]("requirements", default=None)


def require(params: PyTree, condition: Callable[[], ArrayLike], message: str) -> None:
    """Raise a `ValueError` with the message, unless every entry of `condition()` is true.

    If `params` is traced, nothing is raised, and an enclosing `meets_requirements` collects the
    condition.
    """
    if not is_traced(params):
        if not np.all(condition()):
            raise ValueError(message)
    elif (collected := _collected.get()) is not None:
        # What the condition computes from the model's own constants must stay concrete.
        with jax.ensure_compile_time_eval():
            collected.append(jnp.all(condition()))


def meets_requirements(build: Callable[[], object]) -> jax.Array:
    """Call `build`, and return whether all that it `require`s of traced parameters holds."""
    collected: list[Array] = []
    token = _collected.set(collected)
    try:
        build()
    finally:
        _collected.reset(token)
    return jnp.array(collected, bool).all()
