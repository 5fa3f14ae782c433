"""Forward derivatives for functions that use `jax.custom_vjp`.

The estimators differentiate in forward mode, which a `custom_vjp` forbids. Its rule is therefore
set aside, and its body is differentiated and checked like any other code.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from malliax._core.tracing.jaxprs import Family, Operation, trace
from malliax._core.types import PyTree


def without_reverse_rules(function: Callable[..., PyTree], *args: PyTree) -> PyTree:
    """Return `function(*args)`, computed with each `custom_vjp` replaced by its body."""
    return trace(lambda: function(*args)).substituted(_body)()


def _body(operation: Operation) -> Callable[..., list[jax.Array]] | None:
    if operation.family != Family.REVERSE_RULE:
        return None
    # Without a copy, JAX would drop an output that is just an input.
    return lambda *inputs: [jnp.copy(x) for x in operation.bodies[0].program(*inputs)]
