"""The draws and the log density of a law, in float64.

The library draws from and evaluates laws through these functions. The density is NumPyro's,
corrected where that would give a wrong score: at a point mass, outside the support of a mixture's
component, for the image of a discrete law, and at a Beta law's pole at 1.
"""

import math
from functools import partial, reduce

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.typing import ArrayLike, DTypeLike

from malliax._core.precision import widen
from malliax._core.types import Array, Law
from malliax.laws.composition import (
    MIXTURES,
    components_of,
    has_independent_components,
    is_mapped,
    unwrapped,
)
from malliax.laws.counts import with_exact_sampler
from malliax.laws.joint import Joint
from malliax.laws.nesting import with_parts
from malliax.laws.support import support


def sample(law: Law, key: Array, shape: tuple[int, ...] = ()) -> jax.Array:
    """Return draws of the shape (*shape, *law.shape()). A discrete family's are integers."""
    exact = with_parts(law, with_exact_sampler)
    try:
        draws = jnp.asarray(exact.sample(jnp.asarray(key), shape))
    except NotImplementedError:
        # Some of JAX's samplers work with only one generator.
        key = jax.random.wrap_key_data(jax.random.key_data(key), impl="threefry2x32")
        draws = jnp.asarray(exact.sample(jnp.asarray(key), shape))
    base = unwrapped(law)
    is_real = isinstance(base, dist.Delta | dist.TransformedDistribution)
    return draws.astype(jnp.float64) if is_real else jnp.asarray(widen(draws))


def sample_each(law: Law, key: Array, shape: tuple[int, ...] = ()) -> jax.Array:
    """Draw as `sample` does, but from one key for each draw, derived from the draw's index.

    A longer array then begins with the same draws as a shorter one. A rejection sampler, or a
    user's own, need not have that property by itself.
    """
    keys = jax.vmap(partial(jax.random.fold_in, key))(np.arange(math.prod(shape)))
    draws = jax.vmap(partial(sample, law))(keys)
    return draws.reshape(shape + draws.shape[1:])


def type_of_draws(law: Law) -> DTypeLike:
    """Return the dtype of the draws that `sample` gives for the law."""
    return (
        jax.eval_shape(partial(sample, law), jax.random.key(0)).dtype if law.is_discrete else float
    )


def mapped(law: dist.TransformedDistribution, x: Array) -> jax.Array:
    """Apply a transformed law's maps to draws `x` of its base law."""
    return reduce(lambda y, transform: jnp.asarray(transform(y)), law.transforms, jnp.asarray(x))


def unmapped(law: dist.TransformedDistribution, x: Array) -> Array:
    """Invert `mapped`. The draws of a discrete base law are rounded back to integers."""
    for transform in reversed(law.transforms):
        x = jnp.asarray(transform.inv(x))
    return jnp.round(x).astype(int) if unwrapped(law.base_dist).is_discrete else x


def component_log_prob(law: Law, x: Array) -> jax.Array:
    """Return the log density of each component of `x`, in the shape of `x`.

    The law must have independent components. A point mass has the log density 0.
    """
    base = unwrapped(law)
    if isinstance(base, dist.Delta):
        return jnp.zeros(np.shape(x))
    if isinstance(base, Joint):
        return base.join(component_log_prob(*pair) for pair in base.split(x))
    if isinstance(base, MIXTURES):
        each = components_of(base)
        if isinstance(base, dist.MixtureSameFamily):
            logs = _log_prob_anywhere(each[0], x[..., None])
        else:
            logs = jnp.stack([_log_prob_anywhere(component, x) for component in each], axis=-1)
        return _log_sum(logs, base.mixing_distribution.probs)
    if isinstance(base, dist.FoldedDistribution):
        return _log_sum(
            jnp.stack([_log_prob_anywhere(base.base_dist, y) for y in (x, -x)], -1), 1.0
        )
    if is_mapped(base) and support(base).atomic.all():
        # A mass, unlike a density, is not stretched by the map.
        return component_log_prob(base.base_dist, unmapped(base, x))
    logs = jnp.asarray(base.log_prob(jnp.asarray(x).astype(int) if base.is_discrete else x))
    return logs + _rounded_pole(base, x) if isinstance(base, dist.Beta) else logs


def _rounded_pole(law: dist.Beta, x: Array) -> jax.Array:
    """Return zeros whose derivative is the score that is lost when a draw is rounded to 1 − ε.

    A pole of a Beta(a, b) law can put several percent of the mass within 1.5 ε of 1. A draw from
    there is censored, so its score is that of the whole mass, which is the density times ε 1.5ᵇ /
    b.
    """
    share = law.concentration0 * np.log(1.5) - jnp.log(law.concentration0)
    is_rounded = x > 1 - 1.75 * np.finfo(float).eps
    return jnp.where(is_rounded, share - jax.lax.stop_gradient(share), 0.0)


def _log_prob_anywhere(law: Law, x: Array) -> Array:
    """Return `component_log_prob`, with −∞ outside the support.

    NumPyro may give a finite number, NaN or a warning there.
    """
    bounds = support(law)
    inside = (bounds.lower <= x) & (x <= bounds.upper)
    inner = jnp.clip(1.0, *(jnp.clip(end, -1e300, 1e300) for end in (bounds.lower, bounds.upper)))
    return jnp.where(inside, component_log_prob(law, jnp.where(inside, x, inner)), -jnp.inf)


def _log_sum(logs: Array, weights: ArrayLike) -> jax.Array:
    """Return log Σ weights · exp(logs) over the last axis, differentiable at a weight of 0."""
    top = jax.lax.stop_gradient(jnp.clip(logs.max(axis=-1), -1e300, 1e300))
    return top + jnp.log(jnp.sum(weights * jnp.exp(logs - top[..., None]), axis=-1))


def log_factors(law: Law, x: Array) -> jax.Array:
    """Return the log density of each component if those are independent, else of each draw."""
    if has_independent_components(law):
        return component_log_prob(law, x)
    if isinstance(law, Joint):
        return jnp.asarray(sum(log_prob(*pair) for pair in law.split(x)))
    return jnp.asarray(law.log_prob(jnp.asarray(x).astype(int) if law.is_discrete else x))


def log_prob(law: Law, x: Array) -> jax.Array:
    """Return the log density of each draw in `x`, whose trailing axes have the law's shape."""
    draws = np.shape(x)[: np.ndim(x) - len(law.shape())]
    return jnp.reshape(log_factors(law, x), (*draws, -1)).sum(axis=-1)
