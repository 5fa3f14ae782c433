"""Replacements for the operations that XLA runs slowly on a CPU.

They are put in after differentiation, so they need no derivatives of their own.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from malliax._tracing.jaxprs import Family, Operation, Program


class ReplacementTuning(NamedTuple):
    #: A smaller array does not repay the longer compilation.
    fewest_entries: int = 1 << 14


TUNING = ReplacementTuning()

_ROOT_HALF = np.float64(np.sqrt(0.5)).view(np.int64)


def _log(x: jax.Array) -> jax.Array:
    """Within 2 units in the last place. XLA calls the C library, one number at a time."""
    bits = jax.lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - _ROOT_HALF) >> 52
    mantissa = jax.lax.bitcast_convert_type(bits - (exponent << 52), jnp.float64)
    # log m = 2 artanh((m − 1) / (m + 1)), for m between √½ and √2.
    ratio = (mantissa - 1) / (mantissa + 1)
    series = jnp.zeros(())
    for power in range(21, 0, -2):
        series = series * (ratio * ratio) + 2 / power
    value = jnp.where(x < np.inf, exponent * np.log(2) + ratio * series, x)
    return jnp.where(x > 0, value, jnp.where(x == 0, -np.inf, np.nan))


def _cumsum(x: jax.Array, *, axis: int, reverse: bool) -> jax.Array:
    return jax.lax.associative_scan(jnp.add, x, reverse, axis)


def _log1p(x: jax.Array) -> jax.Array:
    near = 1 + x
    # The second term restores what rounding 1 + x has lost.
    return _log(near) + jnp.where((near > 0) & (near < np.inf), (x - (near - 1)) / near, 0.0)


def _gamma(keys: jax.Array, shape: jax.Array, *, in_logs: bool) -> jax.Array:
    """Marsaglia and Tsang's rejection method on the whole array at once, where JAX would loop.

    With d = shape − ⅓ and a normal z, it proposes d (1 + z / √(9d))³. A shape a below 1 uses
    Gamma(a) = Gamma(a + 1) · U^(1/a).
    """
    boosted = jnp.where(shape < 1, shape + 1, shape)
    d = boosted - 1 / 3

    def draws(sampler: Callable[..., jax.Array], number: jax.Array) -> jax.Array:
        each = jax.vmap(
            lambda key: sampler(jax.random.fold_in(key, number), shape.shape[keys.ndim :])
        )
        return each(keys.ravel()).reshape(shape.shape)

    def attempt(state: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        number, found = state
        z, u = draws(jax.random.normal, number), draws(jax.random.uniform, number + 1)
        cube = (1 + z / jnp.sqrt(9 * d)) ** 3
        refused = (cube <= 0) | (jnp.log(u) > z * z / 2 + d * (1 - cube + jnp.log(cube)))
        return number + 2, jnp.where((found < 0) & ~refused, d * cube, found)

    found = jax.lax.while_loop(lambda x: jnp.any(x[1] < 0), attempt, (1, -jnp.ones_like(shape)))[1]
    log_factor = jnp.where(shape < 1, jnp.log1p(-draws(jax.random.uniform, 0)) / shape, 0.0)
    return jnp.log(found) + log_factor if in_logs else found * jnp.exp(log_factor)


def faster(program: Program, elementwise: bool) -> Program:
    """The program with its slow float64 operations replaced.

    The logarithms gain only in an `elementwise` program, where XLA vectorises operations on bits.
    """

    def replacement(operation: Operation) -> Callable[..., jax.Array] | None:
        if not operation.outputs or operation.outputs[0].dtype != np.float64:
            return None
        structure = operation.structure
        is_large = operation.outputs[0].size >= TUNING.fewest_entries
        match operation.family:
            # At every size, since paths that are made again must get the same draws.
            case Family.RANDOM_GAMMA:
                return partial(_gamma, in_logs=structure.in_logs)
            case Family.CUMULATIVE_SUM if is_large:
                return partial(_cumsum, axis=structure.axis, reverse=structure.reverse)
            case Family.LOG | Family.LOG1P if is_large and elementwise:
                return _log if operation.family == Family.LOG else _log1p
        return None

    return program.substituted(replacement)
