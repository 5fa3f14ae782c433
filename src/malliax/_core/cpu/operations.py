"""Replacements for the operations that XLA runs slowly on a CPU.

`Compiled` applies `faster` to each program after all derivatives have been taken, so the
replacements need no derivatives of their own. The streamed paths and the sums of a batch also call
some functions here directly.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from malliax._core.cpu.options import has_older_emitters
from malliax._core.tracing.jaxprs import Family, Operation, Program, Substitution, trace
from malliax._core.types import Array, PyTree

#: The most results of one reduction. Compilation slows down long before XLA aborts, which it does
#: at 1,740.
MOST_FUSED = 128


def fused_sums(terms: Sequence[Array]) -> list[jax.Array]:
    """Sum float arrays of one shape along their last axis, many of them in each loop.

    One loop shares the terms' common subexpressions, and stores no term. The arrays are summed one
    by one on releases of XLA that would not vectorise such a loop.
    """
    if not has_older_emitters():
        return [jnp.sum(x, axis=-1) for x in terms]

    def add(first: list[jax.Array], second: list[jax.Array]) -> list[jax.Array]:
        return [a + b for a, b in zip(first, second, strict=True)]

    sums: list[jax.Array] = []
    for start in range(0, len(terms), MOST_FUSED):
        group = list(terms[start : start + MOST_FUSED])
        sums += jax.lax.reduce(group, [0.0] * len(group), add, (group[0].ndim - 1,))
    return sums


class ReplacementTuning(NamedTuple):
    #: A smaller array does not repay the longer compilation.
    fewest_entries: int = 1 << 14
    #: Running sums compile to many operations, which only the larger batches of a large run repay.
    running_sum_factor: int = 9
    #: Sums of at least this many terms are taken side by side, along an axis up to this long.
    fewest_terms: int = 32
    most_rows: int = 8


TUNING = ReplacementTuning()

_ROOT_HALF = np.float64(np.sqrt(0.5)).view(np.int64)


def fast_log(x: jax.Array, less_one: jax.Array | None = None) -> jax.Array:
    """Return log x for float64, within 2 units in the last place, by vectorisable operations.

    XLA's own logarithm calls the C library, one number at a time. With x = 2ᵉ (1 + f) and 1 + f
    between √½ and √2, log(1 + f) = 2 artanh s for s = f / (2 + f). The series' leading term 2s is
    written as f − sf, whose larger part has no rounding error. `less_one` is x − 1, if that is
    known more exactly than x is.
    """
    bits = jax.lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - _ROOT_HALF) >> 52
    f = jax.lax.bitcast_convert_type(bits - (exponent << 52), jnp.float64) - 1
    f = f if less_one is None else jnp.where(exponent == 0, less_one, f)
    s = f / (2 + f)
    series = jnp.zeros(())
    for power in range(21, 1, -2):
        series = (series + 2 / power) * (s * s)
    value = jnp.where(x < np.inf, exponent * np.log(2) + (f - s * (f - series)), x)
    return jnp.where(x > 0, value, jnp.where(x == 0, -np.inf, np.nan))


def _log1p(x: jax.Array) -> jax.Array:
    # The usual correction by x − ((1 + x) − 1) would not do, since XLA simplifies it to 0.
    return fast_log(1 + x, less_one=x)


def _power(x: jax.Array, y: jax.Array) -> jax.Array:
    """Return xʸ as exp(y log x), which loses a digit. The exponents 0, 1 and 2 are exact."""
    x, y = jnp.broadcast_arrays(x, y.astype(x.dtype))
    size = jnp.exp(y * fast_log(jnp.abs(x)))
    is_whole, is_even = jnp.floor(y) == y, 2 * jnp.floor(y / 2) == y
    value = jnp.where(x < 0, jnp.where(is_even, size, jnp.where(is_whole, -size, np.nan)), size)
    return jnp.where(y == 0, 1.0, jnp.where(y == 1, x, jnp.where(y == 2, x * x, value)))


def with_fast_powers(function: Callable[..., PyTree], logs: bool = False) -> Callable[..., PyTree]:
    """Return the function with vectorised real powers, and with `logs` vectorised logarithms too.

    The result must not be differentiated.
    """

    def replacement(operation: Operation) -> Callable[..., jax.Array] | None:
        if operation.family == Family.LOG and logs:
            return fast_log if operation.outputs[0].dtype == np.float64 else None
        is_power = operation.family == Family.REAL_POWER and len(operation.inputs) == 2
        return _power if is_power and operation.outputs[0].dtype == np.float64 else None

    return partial(_call_with, replacement, function)


def computed_once(x: PyTree) -> PyTree:
    """Return `x` unchanged, in a form that XLA computes once and keeps in memory.

    XLA repeats cheap operations in each loop that reads their result, however many they are, but it
    repeats no division.
    """
    return x / jnp.where(x == np.inf, 2.0, 1.0) if isinstance(x, jax.Array) else x


def with_strong_zeros(pull_back: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """Return the reverse pass with 0 × ∞ = 0, so that a branch which is not taken adds no NaN."""

    def replacement(operation: Operation) -> Callable[..., jax.Array] | None:
        if operation.family == Family.MULTIPLY:
            return lambda x, y: jnp.where((x == 0) | (y == 0), 0, x * y)
        if operation.family == Family.DIVIDE and operation.outputs[0].is_float:
            return lambda x, y: jnp.where(x == 0, 0, x / y)
        return None

    return partial(_call_with, replacement, pull_back)


def _call_with(
    replacement: Substitution, function: Callable[..., PyTree], *arguments: PyTree
) -> PyTree:
    program = trace(function, *arguments).substituted(replacement, repeat=False)
    return program(*jax.tree.leaves(arguments))


def _cumsum(x: jax.Array, *, axis: int, reverse: bool) -> jax.Array:
    return jax.lax.associative_scan(jnp.add, x, reverse, axis)


def _short_axis(operation: Operation) -> int | None:
    """For a long sum over the last axis, return another axis with only a few rows, if any.

    Such rows, one for each parameter for example, tend to share most of their work.
    """
    *outer, terms = operation.inputs[0].shape or (0,)
    is_last = operation.accumulation and operation.accumulation.axes == (len(outer),)
    if not (is_last and terms >= TUNING.fewest_terms and has_older_emitters()):
        return None
    short = [k for k, rows in enumerate(outer) if 1 < rows <= TUNING.most_rows]
    # A lone axis is that of the paths, which share nothing.
    return short[-1] if short and len(outer) > 1 else None


def _sum_rows(x: jax.Array, *, axis: int) -> jax.Array:
    """Sum all the rows along `axis` in one loop, lest XLA recompute what they share."""
    rows = [jax.lax.index_in_dim(x, k, axis, keepdims=False) for k in range(x.shape[axis])]
    return jnp.stack(fused_sums(rows), axis)


def _gamma(keys: jax.Array, shape: jax.Array, *, in_logs: bool) -> jax.Array:
    """Draw Gamma variates by Marsaglia and Tsang's rejection method, on the whole array at once.

    JAX would loop over the entries. With d = shape − ⅓ and a normal z, the proposal is d (1 + z /
    √(9d))³. A shape a below 1 uses Gamma(a) = Gamma(a + 1) · U^(1/a).
    """
    boosted = jnp.where(shape < 1, shape + 1, shape)
    d = boosted - 1 / 3

    def draws(sampler: Callable[..., jax.Array], number: jax.Array | int) -> jax.Array:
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

    start = jnp.array(1), -jnp.ones_like(shape)
    found = jax.lax.while_loop(lambda x: jnp.any(x[1] < 0), attempt, start)[1]
    log_factor = jnp.where(shape < 1, jnp.log1p(-draws(jax.random.uniform, 0)) / shape, 0.0)
    return jnp.log(found) + log_factor if in_logs else found * jnp.exp(log_factor)


def faster(
    program: Program, elementwise: bool, fewest_entries: int = TUNING.fewest_entries
) -> Program:
    """Return the program with its slow float64 operations replaced.

    Most replacements apply only to arrays with at least `fewest_entries`. The logarithms gain only
    in an `elementwise` program, where XLA vectorises operations on bits. They must stay out of a
    functional, where a last digit can put an atom across a threshold.
    """

    def replacement(operation: Operation) -> Callable[..., jax.Array] | None:
        if not operation.outputs or operation.outputs[0].dtype != np.float64:
            return None
        structure = operation.structure
        size = max(x.size for x in operation.inputs + operation.outputs)
        is_large = size >= fewest_entries
        match operation.family:
            # At every size, since paths that are made again must get the same draws.
            case Family.RANDOM_GAMMA:
                return partial(_gamma, in_logs=structure.in_logs)
            case Family.CUMULATIVE_SUM if size >= TUNING.running_sum_factor * fewest_entries:
                return partial(_cumsum, axis=structure.axis, reverse=structure.reverse)
            case Family.SUM if (
                is_large and not elementwise and (axis := _short_axis(operation)) is not None
            ):
                return partial(_sum_rows, axis=axis)
            case Family.LOG | Family.LOG1P if is_large and elementwise:
                return fast_log if operation.family == Family.LOG else _log1p
        return None

    return program.substituted(replacement)
