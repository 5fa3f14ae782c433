"""A law's own sampler as a function of uniform numbers: the last resort of `quantiles`.

A sampler is a deterministic function of the random bits that it asks for. So its program is traced,
and run again with each request answered from the given signed tails (see `quantiles`). Normal and
Gamma variates come from their quantile functions. Other bits come from the uniform number's binary
digits, which resolve each tail to 2⁻⁵².

The number of requests must be fixed. That rules out a sampler that draws inside a loop or a branch,
as rejection does, and one that uses a key twice, whose draws are not independent.
"""

from collections.abc import Callable, Hashable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from malliax._core.tracing.jaxprs import Family, Operation, Program, Value, trace
from malliax._core.types import Array, Law
from malliax.laws.density import sample
from malliax.laws.quantile_tables import normal_quantile, tabulated_coordinate, tabulated_quantile


class _Variable(NamedTuple):
    """A variable of the sampler's program.

    Attributes:
        data: Its value, or None for a random key.
        is_random: Whether the value depends on a supplied tail.
        origin: How a key was derived, by which a second use of the same key is recognised.
    """

    data: Array | None
    is_random: bool = False
    origin: Hashable = None


def traced_sampler(law: Law) -> tuple[int, Callable[[jax.Array], jax.Array]]:
    """Return how many signed tails a draw of the whole law takes, and the map to the draw.

    The map takes tails of shape (..., count), and returns draws of shape (..., *law.shape()).

    Raises:
        NotImplementedError: The sampler draws inside a loop or a branch, or uses a key twice.
    """
    program = trace(lambda key: sample(law, key), jax.eval_shape(jax.random.key, 0))

    def draw(tails: jax.Array | None, sizes: dict[Hashable, int]) -> jax.Array:
        def supply(key: _Variable, drawn: Value) -> jax.Array:
            if key.origin in sizes:
                raise NotImplementedError
            first = sum(sizes.values())
            size = sizes.setdefault(key.origin, drawn.size)
            return (jnp.zeros(size) if tails is None else tails[first:][:size]).reshape(drawn.shape)

        return jnp.asarray(_run(program, [_Variable(None, origin="key")], supply)[0].data)

    requests: dict[Hashable, int] = {}
    jax.eval_shape(lambda: draw(None, requests))
    axes = ",".join(f"d{k}" for k in range(len(law.shape())))
    return sum(requests.values()), jnp.vectorize(lambda x: draw(x, {}), signature=f"(n)->({axes})")


def _run(
    program: Program, inputs: list[_Variable], supply: Callable[[_Variable, Value], jax.Array]
) -> list[_Variable]:
    """Evaluate a program, with tails from `supply` in place of whatever it draws."""
    known = {value: _Variable(x) for value, x in program.constants.items()}
    known.update(zip(program.inputs, inputs, strict=True))

    def read(value: Value) -> _Variable:
        return known.get(value) or _Variable(value.literal, origin=repr(value.literal))

    for operation in program.operations:
        given = [*map(read, operation.inputs)]
        results = operation.outputs
        data = [x.data for x in given if x.data is not None]
        if len(data) == len(given):
            outputs = [_Variable(x, any(y.is_random for y in given)) for x in operation(*data)]
        elif variate := _variate(operation, given):
            outputs = [
                _Variable(variate(supply(given[0], results[0])).astype(results[0].dtype), True)
            ]
        elif operation.family == Family.CALL:
            outputs = _run(operation.bodies[0].program, given, supply)
        elif all(x.is_key for x in results):
            origin = (
                operation.label,
                repr(operation.settings),
                *(x.origin or object() for x in given),
            )
            outputs = [_Variable(None, origin=(origin, k)) for k in range(len(results))]
        else:
            raise NotImplementedError
        known.update(zip(results, outputs, strict=True))
    return [*map(read, program.outputs)]


def _variate(
    operation: Operation, given: list[_Variable]
) -> Callable[[jax.Array], jax.Array] | None:
    """Return the map from tails to the variates that an operation draws, or None if unknown."""
    dtype = operation.outputs[0].dtype
    if operation.family == Family.RANDOM and len(given) == len(operation.outputs) == 1:
        return lambda tails: _digits(tails) >> (64 - 8 * dtype.itemsize)
    # With a random shape, each draw would need a table of its own.
    if operation.family == Family.RANDOM_GAMMA and not given[1].is_random:
        law = dist.Gamma(shape := jnp.asarray(given[1].data, float))
        if operation.structure.in_logs:
            return lambda tails: jnp.log(shape) + tabulated_coordinate(law, tails)
        return partial(tabulated_quantile, law)
    # Should JAX rename this function, its variates are still right, as they then come from bits.
    return normal_quantile if operation.settings.get("name") == "_normal_real" else None


def _digits(tails: jax.Array) -> jax.Array:
    """Return the first 64 binary digits of the probability below each tail."""
    digits = (jnp.maximum(jnp.abs(tails), 2.0**-52) * 2.0**64).astype(jnp.uint64)
    # A float has no digits for the lowest bits, from which integers are drawn. A hash fills them.
    digits ^= jax.lax.bitcast_convert_type(tails, jnp.uint64) * np.uint64(0x9E3779B97F4A7C15) >> 52
    return jnp.where(tails > 0, ~digits, digits)
