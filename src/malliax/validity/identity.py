"""The identity check: terms that have mean 0 if a method is valid."""

import jax
import jax.numpy as jnp
import numpy as np

from malliax._types import Array
from malliax.results.moments import Moments

#: Standard errors by which a zero-mean column may miss 0. Chance does so 7 times in a million.
IDENTITY_LIMIT = 4.5
#: Fewer paths than this behind an error bar leave it a guess.
FEWEST_HITS = 10


def distance_from_zero(mean: Array, m2: Array, m4: Array, count: int, hits: float) -> Array:
    """|z|, from sums of centred powers, or 0 where fewer than `hits` samples carry the variance.

    For NumPy or JAX arrays.
    """
    xp = jnp if isinstance(mean, jax.Array) else np
    supported = (m2 * m2 >= hits * m4) & (mean != 0)
    return xp.where(supported, xp.nan_to_num(count * xp.abs(mean) / xp.sqrt(m2), posinf=xp.inf), 0)


@np.errstate(all="ignore")
def identity_z(moments: Moments) -> Array:
    return distance_from_zero(moments.mean, moments.m2, moments.m4, moments.count, FEWEST_HITS)


def in_words(z: float) -> str:
    return f"{z:.1f}" if z < 1000 else "over 1,000"
