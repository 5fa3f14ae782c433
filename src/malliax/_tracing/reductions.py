"""Many sums in one loop, which shares their subexpressions and stores no term."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp

from malliax._tracing.options import has_older_emitters
from malliax._types import Array

#: The most results of one reduction. Compilation slows down long before XLA aborts, which it does
#: at 1,740.
MOST_FUSED = 128


def fused_sums(terms: Sequence[Array]) -> list[jax.Array]:
    """Sum float arrays of one shape along their last axis, many of them in each loop.

    They are summed one by one where XLA would not vectorise such a loop.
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
