"""Keeping the ties between a model's data and the 32-bit numbers that its functions close over.

Data are widened to their shortest decimals. JAX would widen a function's own constants digit for
digit in binary, so that a mark of 0.1 would fall below a limit of 0.1 from the same array.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from malliax._core.precision import is_floating, is_narrow, shortest_decimal, widen
from malliax._core.tracing.jaxprs import Family, Operation, Program

# The operations whose outcome shows a tie, by the names of their primitives.
_COMPARISONS = {x: getattr(jax.lax, x) for x in ("eq", "ne", "ge", "gt", "le", "lt", "sub", "div")}


def with_decimal_ties(program: Program) -> Program:
    """Return the program with its narrow floats widened as data are, if it closes over any.

    Any derivatives must have been taken already, since rounding has the derivative 0.
    """
    operations = list(program.walk())
    calls = (x.bodies[0].program for x in operations if x.family == Family.CALL)
    constants = (value for x in (program, *calls) for value in x.constants.values())
    if any(is_narrow(x) and is_floating(x) for x in constants) or any(map(_tied, operations)):
        return program.substituted(lambda x: _widening(x) or _tied(x), repeat=False)
    return program


def _widening(operation: Operation) -> Callable[..., jax.Array] | None:
    """Replace a conversion from a narrower float to float64 by `shortest_decimal`."""
    if operation.family != Family.CONVERT or operation.outputs[0].dtype != np.float64:
        return None
    given = operation.inputs[0].dtype
    return shortest_decimal if jnp.issubdtype(given, jnp.floating) and given.itemsize < 8 else None


def _tied(operation: Operation) -> Callable[..., jax.Array] | None:
    """Replace a comparison with a literal that may be a float32 scalar, widened by JAX in tracing.

    The replacement treats the scalar's shortest decimal as equal to it. Differences and quotients
    count as comparisons.
    """
    if operation.label not in _COMPARISONS:
        return None
    scalars = (x.literal for x in operation.inputs if x.dtype == np.float64 and not x.shape)
    for exact in (float(x) for x in scalars if x is not None):
        with np.errstate(over="ignore"):
            narrow = np.float32(exact)
        if float(narrow) == exact and (decimal := widen(narrow)) != exact:
            return partial(_compare, _COMPARISONS[operation.label], exact, decimal)
    return None


def _compare(
    comparison: Callable[..., jax.Array], exact: float, decimal: float, *sides: jax.Array
) -> jax.Array:
    # The number may also have been a float64 all along, so both of its readings are a tie.
    return comparison(*(jnp.where(x == decimal, exact, x) for x in sides))
