"""Stand-ins for the operations that XLA runs slowly on a CPU, put in after differentiation."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from malliax._tracing.jaxprs import shapes_of
from malliax._types import Array

# A smaller array does not repay the longer compilation.
_FEWEST_ENTRIES = 1 << 14
_ROOT_HALF = np.float64(np.sqrt(0.5)).view(np.int64)


def _log(x: Array, **_: Any) -> Array:
    """Within 2 units in the last place. XLA calls the C library, one number at a time."""
    bits = jax.lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - _ROOT_HALF) >> 52
    mantissa = jax.lax.bitcast_convert_type(bits - (exponent << 52), jnp.float64)
    # log m = 2 artanh((m − 1) / (m + 1)), for m between √½ and √2.
    ratio = (mantissa - 1) / (mantissa + 1)
    series: Array = 0.0
    for power in range(21, 0, -2):
        series = series * (ratio * ratio) + 2 / power
    value = jnp.where(x < np.inf, exponent * np.log(2) + ratio * series, x)
    return jnp.where(x > 0, value, jnp.where(x == 0, -np.inf, np.nan))


def _cumsum(x: Array, *, axis: int, reverse: bool) -> Array:
    return jax.lax.associative_scan(jnp.add, x, reverse, axis)


def _log1p(x: Array, **_: Any) -> Array:
    near = 1 + x
    # The second term restores what rounding 1 + x has lost.
    return _log(near) + jnp.where((near > 0) & (near < np.inf), (x - (near - 1)) / near, 0.0)


def _gamma(keys: Array, shape: Array, *, log_space: bool) -> Array:
    """Marsaglia and Tsang's method on the whole array at once. JAX loops over its entries."""
    boosted = jnp.where(shape < 1, shape + 1, shape)
    d = boosted - 1 / 3

    def draws(sampler: Callable[..., Array], number: Array) -> Array:
        each = jax.vmap(
            lambda key: sampler(jax.random.fold_in(key, number), shape.shape[keys.ndim :])
        )
        return each(keys.ravel()).reshape(shape.shape)

    def attempt(state: tuple[Array, Array]) -> tuple[Array, Array]:
        number, found = state
        z, u = draws(jax.random.normal, number), draws(jax.random.uniform, number + 1)
        cube = (1 + z / jnp.sqrt(9 * d)) ** 3
        refused = (cube <= 0) | (jnp.log(u) > z * z / 2 + d * (1 - cube + jnp.log(cube)))
        return number + 2, jnp.where((found < 0) & ~refused, d * cube, found)

    found = jax.lax.while_loop(lambda x: jnp.any(x[1] < 0), attempt, (1, -jnp.ones_like(shape)))[1]
    log_factor = jnp.where(shape < 1, jnp.log1p(-draws(jax.random.uniform, 0)) / shape, 0.0)
    return jnp.log(found) + log_factor if log_space else found * jnp.exp(log_factor)


StandIns: TypeAlias = Mapping[str, Callable[..., Array]]

#: The sampler must be the same in every program, so that paths made again are coupled.
_EXACTLY_THE_SAME = {"random_gamma"}
ALWAYS: StandIns = {"cumsum": _cumsum, "random_gamma": _gamma}
#: These gain only with the emitters that vectorise operations on bits.
ELEMENTWISE: StandIns = {**ALWAYS, "log": _log, "log1p": _log1p}


def faster(jaxpr: core.Jaxpr, stand_ins: StandIns) -> core.Jaxpr:
    return jaxpr.replace(eqns=[_replaced(equation, stand_ins) for equation in jaxpr.eqns])


def _replaced(equation: Any, stand_ins: StandIns) -> Any:
    name = equation.primitive.name
    if name in stand_ins and (result := equation.outvars[0].aval).dtype == np.float64:
        if result.size < _FEWEST_ENTRIES and name not in _EXACTLY_THE_SAME:
            return equation
        stand_in = jax.jit(functools.partial(stand_ins[name], **equation.params))
        (equation_for_it,) = jax.make_jaxpr(stand_in)(*shapes_of(equation.invars)).eqns
        equation = equation_for_it.replace(invars=equation.invars, outvars=equation.outvars)

    def inside(value: Any) -> Any:
        if isinstance(value, core.ClosedJaxpr):
            return core.ClosedJaxpr(faster(value.jaxpr, stand_ins), value.consts)
        return value

    return equation.replace(params={key: inside(value) for key, value in equation.params.items()})
