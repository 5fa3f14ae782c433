"""Samplers of Poisson and binomial counts that are exact in float64, whatever the mean.

JAX's Poisson sampler computes in float32, and NumPyro's binomial one has a small error in its
acceptance test. So `density.sample` replaces both, and the samplers built on them, with those here.
A small mean is served by inversion with a sequential search, and a larger one by the transformed
rejection of Hörmann (1993). Log masses are written as deviances, which do not cancel at large
counts.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from malliax._core.arguments import is_traced
from malliax._core.types import Array, Law, Numeric
from malliax.laws.nesting import with_fields

#: The envelopes hold from this mean on.
_LEAST_MEAN = 10.0
#: A smaller mean gives a count beyond this with a chance far below the spacing of uniform numbers.
_MOST_STEPS = 64
#: Up to this many trials are drawn one by one, from uniform numbers that a sampler can supply.
_FEW_TRIALS = 512
# This is log k! − k log k + k from k = 1, until Stirling's series has 13 digits.
_STIRLING = np.array([math.lgamma(k + 1) - k * math.log(k) + k for k in range(1, 25)])


class _Envelope(NamedTuple):
    """The proposal of transformed rejection.

    A uniform u on (−½, ½) proposes the count ⌊(2 `tail` / (½ − |u|) + `width`) u + `centre`⌋.
    """

    centre: Array
    width: Array
    tail: Array
    #: This height, divided by the slope of that map, bounds the masses.
    height: Array


@partial(jax.jit, static_argnums=2)
def poisson(key: jax.Array, mean: Numeric, shape: tuple[int, ...]) -> jax.Array:
    """Return Poisson counts of this shape, against which the mean broadcasts."""
    mean = jax.lax.stop_gradient(jnp.asarray(mean, float))
    is_large = mean >= _LEAST_MEAN
    small = jnp.where(is_large, 0.0, mean)
    large = jnp.maximum(mean, _LEAST_MEAN)
    width = 0.931 + 2.53 * jnp.sqrt(large)
    envelope = _Envelope(
        large + 0.43, width, 0.02483 * width - 0.059, 1.1239 + 1.1328 / (width - 3.4)
    )
    found = _by_inversion(key, shape, jnp.exp(-small), lambda k: small / k)
    return _by_rejection(key, found, is_large, envelope, partial(_log_poisson, large))


@partial(jax.jit, static_argnums=3)
def binomial(key: jax.Array, trials: Numeric, chance: Numeric, shape: tuple[int, ...]) -> jax.Array:
    """Return binomial counts of this shape, against which the parameters broadcast."""
    trials = jax.lax.stop_gradient(jnp.asarray(trials, float))
    p = jax.lax.stop_gradient(jnp.minimum(chance, 1.0 - chance))
    mean = trials * p
    is_large = mean >= _LEAST_MEAN

    def log_mass(k: Array) -> jax.Array:
        # Up to a constant, since two Poisson counts are binomial given their sum.
        return _log_poisson(mean, k) + _log_poisson(trials - mean, trials - k)

    spread = jnp.sqrt(mean * (1 - p))
    width = 1.15 + 2.53 * spread
    height = (2.83 + 5.1 / width) * spread * jnp.exp(log_mass(jnp.floor(mean + p)))
    envelope = _Envelope(mean + 0.5, width, 0.0248 * width - 0.0873 + 0.01 * p, height)
    mass_of_zero = jnp.where(is_large, 1.0, jnp.exp(trials * jnp.log1p(-p)))
    found = _by_inversion(key, shape, mass_of_zero, lambda k: (trials + 1 - k) / k * p / (1 - p))
    found = _by_rejection(key, found, is_large, envelope, log_mass)
    return jnp.where(chance > 0.5, trials.astype(int) - found, found)


def _log_poisson(mean: Array, count: Array) -> jax.Array:
    """Return the Poisson log mass of `count`, which is −∞ for a negative count."""
    k = jnp.maximum(count, 1.0)
    deviance = k * jnp.log1p((k - mean) / mean) - (k - mean)
    series = jnp.log(2 * np.pi * k) / 2 + (1 / 12 - (1 / 360 - 1 / (1260 * k * k)) / (k * k)) / k
    listed = jnp.take(_STIRLING, k.astype(int) - 1, mode="clip")
    rest = jnp.where(k > len(_STIRLING), series, listed)
    return jnp.where(count > 0, -deviance - rest, jnp.where(count == 0, -mean, -jnp.inf))


def _by_inversion(
    key: jax.Array, shape: tuple[int, ...], mass_of_zero: Array, ratio: Callable[[Array], Array]
) -> jax.Array:
    """Draw counts by subtracting the masses of 0, 1, … from a uniform number until it is used up.

    `ratio(k)` is the mass of k divided by the mass of k − 1.
    """

    def goes_on(state: tuple[Any, ...]) -> jax.Array:
        k, mass, left, _ = state
        return jnp.any(left >= mass) & (k < _MOST_STEPS)

    def step(state: tuple[Any, ...]) -> tuple[Any, ...]:
        k, mass, left, count = state
        is_above = (left >= mass) & (mass > 0)
        return k + 1, mass * ratio(k), jnp.where(is_above, left - mass, -np.inf), count + is_above

    uniforms = jax.random.uniform(jax.random.fold_in(key, 0), shape)
    start = jnp.ones(()), mass_of_zero, uniforms, jnp.zeros(shape, int)
    return jax.lax.while_loop(goes_on, step, start)[3]


def _by_rejection(
    key: jax.Array,
    others: Array,
    is_wanted: Array,
    envelope: _Envelope,
    log_mass: Callable[[Array], Array],
) -> jax.Array:
    """Draw counts by transformed rejection where `is_wanted`, and return `others` elsewhere.

    The loop repeats until every entry has accepted a proposal. A pending entry holds −1.
    """
    centre, width, tail, height = envelope

    def attempt(state: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        number, found = state
        u, level = jax.random.uniform(jax.random.fold_in(key, number), (2, *found.shape))
        room = jnp.minimum(u, 1 - u)
        k = jnp.floor((2 * tail / room + width) * (u - 0.5) + centre)
        # A mean that is not finite ends the loop too.
        refused = jnp.log(level * height / (tail / room**2 + width)) >= log_mass(k)
        return number + 1, jnp.where((found < 0) & ~refused, jnp.abs(k).astype(int), found)

    start = jnp.ones((), int), jnp.where(is_wanted, -1, others)
    return jax.lax.while_loop(lambda state: jnp.any(state[1] < 0), attempt, start)[1]


def _gamma_poisson(key: jax.Array, size: Array, scale: Array, shape: tuple[int, ...]) -> jax.Array:
    first, second = jax.random.split(key)
    return poisson(second, jax.random.gamma(first, size, shape) * scale, shape)


def _beta_binomial(law: Any, key: jax.Array, shape: tuple[int, ...]) -> jax.Array:
    first, second = jax.random.split(key)
    chance = jax.random.beta(first, law.concentration1, law.concentration0, shape)
    return binomial(second, law.total_count, chance, shape)


def _beta_negative_binomial(law: Any, key: jax.Array, shape: tuple[int, ...]) -> jax.Array:
    first, second, third = jax.random.split(key, 3)
    above = jax.random.loggamma(first, law.concentration1, shape)
    below = jax.random.loggamma(second, law.concentration0, shape)
    return _gamma_poisson(third, law.n, jnp.exp(above - below), shape)


def _multinomial(law: Any, key: jax.Array, shape: tuple[int, ...]) -> jax.Array:
    """Draw each count as a binomial one, given the counts before it.

    NumPyro's sampler stores every single trial, so it is kept only for a few trials.
    """
    trials = law.total_count
    if not is_traced(trials) and np.max(trials) <= _FEW_TRIALS:
        return law.sample(key, shape[: len(shape) - len(law.batch_shape)])
    masses = jnp.moveaxis(law.probs, -1, 0)
    chances = masses / (jnp.cumsum(masses[::-1], axis=0)[::-1] + np.finfo(float).tiny)

    def step(left: jax.Array, row: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        count = binomial(row[0], left, row[1], shape)
        return left - count, count

    rows = jax.random.split(key, len(masses)), chances
    return jnp.moveaxis(jax.lax.scan(step, jnp.full(shape, trials, int), rows)[1], 0, -1)


#: By the qualified name of the NumPyro sampler that each replaces, since older releases lack some.
#: Each takes the law, a key and the whole shape of the draws.
_SAMPLERS: dict[str, Callable[[Any, jax.Array, tuple[int, ...]], jax.Array]] = {
    "Poisson.sample": lambda law, key, shape: poisson(key, law.rate, shape),
    "GammaPoisson.sample": lambda law, key, shape: _gamma_poisson(
        key, law.concentration, 1 / law.rate, shape
    ),
    "BetaBinomial.sample": _beta_binomial,
    "BetaNegativeBinomial.sample": _beta_negative_binomial,
    **dict.fromkeys(("MultinomialProbs.sample", "MultinomialLogits.sample"), _multinomial),
    **dict.fromkeys(
        ("BinomialProbs.sample", "BinomialLogits.sample"),
        lambda law, key, shape: binomial(key, law.total_count, law.probs, shape),
    ),
}


def with_exact_sampler(law: Law) -> Law:
    """Return a copy of a NumPyro count law that uses a sampler here, or any other law as is."""
    own = type(law).sample
    if not own.__module__.startswith("numpyro.") or own.__qualname__ not in _SAMPLERS:
        return law

    def sample(key: jax.Array, sample_shape: tuple[int, ...] = ()) -> jax.Array:
        return _SAMPLERS[own.__qualname__](law, key, (*sample_shape, *law.batch_shape))

    return with_fields(law, {"sample": sample})
