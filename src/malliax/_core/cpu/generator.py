"""SplitMix64 as a JAX generator, which a CPU runs five times as fast as Threefry.

It is the generator of Steele, Lea and Flood (2014): a counter, scrambled by two multiplications.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import random
from jax.typing import ArrayLike

_Word = np.uint64
_STRIDE = _Word(0x9E3779B97F4A7C15)


def _scrambled(z: Array) -> Array:
    z = (z ^ (z >> _Word(30))) * _Word(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> _Word(27))) * _Word(0x94D049BB133111EB)
    return z ^ (z >> _Word(31))


def _state(data: Array) -> Array:
    return (data[0].astype(_Word) << _Word(32)) | data[1].astype(_Word)


def _data(state: Array) -> Array:
    return jnp.stack([state >> _Word(32), state], axis=-1).astype(jnp.uint32)


def _words(data: Array, shape: tuple[int, ...]) -> Array:
    counter = jax.lax.iota(_Word, math.prod(shape)).reshape(shape) + _Word(1)
    return _scrambled(_state(data) + _STRIDE * counter)


_SPLITMIX = random.define_prng_impl(
    key_shape=(2,),
    seed=lambda seed: _data(_scrambled(seed.astype(_Word))),
    split=lambda data, shape: _data(_words(data, shape)),
    random_bits=lambda data, bits, shape: (_words(data, shape) >> _Word(64 - bits)).astype(
        f"uint{bits}"
    ),
    # Counting backwards keeps these states apart from those that `split` gives.
    fold_in=lambda data, number: _data(
        _scrambled(_state(data) - _STRIDE * jnp.asarray(number, _Word))
    ),
    name="splitmix64",
    tag="mix",
)


def key_from(words: ArrayLike) -> Array:
    """Return a SplitMix64 key made of two random 32-bit words. 64-bit types must be on."""
    return jax.random.wrap_key_data(jnp.asarray(words), impl=_SPLITMIX)


def uniforms_at(key: ArrayLike, number: ArrayLike, count: int) -> list[Array]:
    """Return the `number`-th group of `count` uniform numbers in [0, 1) from a SplitMix64 key.

    The counter is set directly, which in a loop is faster than deriving a key for each iteration.
    """
    first = _state(jax.random.key_data(key)) + _STRIDE * (_Word(count) * jnp.asarray(number, _Word))
    words = (_scrambled(first + _Word((k + 1) * int(_STRIDE) % 2**64)) for k in range(count))
    one = np.float64(1).view(_Word)
    return [jax.lax.bitcast_convert_type(x >> _Word(12) | one, np.float64) - 1 for x in words]
