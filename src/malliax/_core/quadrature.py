"""The integral of a function over adjoining intervals, by an adaptive Lobatto–Kronrod rule.

It serves for integrals along a path, inside a traced program. The function may differ from one
interval to the next, and may jump inside one. Pieces are taken from left to right. Each is halved
until the 4-point Lobatto rule and its 7-point Kronrod extension agree on it, and the next piece is
tried at twice its length. Both rules read the ends of a piece, so they miss no step in it.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from malliax._core.tracing.dependence import numerical_choice
from malliax._core.types import Array, Carry, Numeric


class QuadratureTuning(NamedTuple):
    #: The gap between the two rules that a piece may have, as a share of the absolute integral so
    #: far. The finer rule is far more accurate wherever the function is smooth.
    tolerance: float = 1e-7
    #: The longest and the shortest piece, as shares of the span. The first lets the points meet a
    #: window of a thousandth of it, and the second ends the search at a jump or a pole.
    pieces: tuple[float, float] = (2.0**-8, 2.0**-40)


TUNING = QuadratureTuning()
# The ends are drawn in a little, so that a jump or a pole at one of them is not read.
_POINTS = (1 + (1 - 1e-12) * np.array([-1, -((2 / 3) ** 0.5), -(0.2**0.5), 0])) / 2
_POINTS = np.concatenate([_POINTS, 1 - _POINTS[-2::-1]])
_KRONROD = np.array([77, 432, 625, 672, 625, 432, 77]) / 2940
_LOBATTO = np.array([1, 0, 5, 0, 5, 0, 1]) / 12


def piecewise_integral(
    function: Callable[[Array, Array], Array], starts: Array, ends: Array, span: Numeric
) -> jax.Array:
    """Return Σᵢ ∫ `function(i, t)` dt, each integral from `starts[i]` to `ends[i]`.

    `span` is the length of a range that holds all the intervals, and sets the limits on a piece's
    length. The result has derivatives in forward mode, with the pieces held at their shares of each
    interval.
    """

    def advance(carry: Carry) -> Carry:
        index, done, tried, total, mass = carry
        start = jnp.asarray(starts)[index]
        length = jnp.asarray(ends - starts)[index]
        share = _next_share(done, tried, length, span)
        values = [function(index, start + length * (done + share * x)) for x in _POINTS]
        fine, coarse = (
            length * share * sum(w * x for w, x in zip(rule, values, strict=True) if w)
            for rule in (_KRONROD, _LOBATTO)
        )
        counts, is_tiny, ends_interval, done, tried, mass = _verdict(
            fine, coarse, done, share, length, span, mass
        )
        # The shortest piece may have a pole at an end, so it is read at its middle alone.
        piece = jnp.where(is_tiny, length * share * values[3], fine)
        return index + ends_interval, done, tried, total + jnp.where(counts, piece, 0.0), mass

    nothing = jnp.zeros(jax.eval_shape(function, jnp.int32(0), jnp.zeros(())).shape)
    first: Carry = jnp.int32(0), jnp.zeros(()), jnp.ones(()), nothing, nothing
    return jax.lax.while_loop(lambda carry: _is_below(carry[0], len(starts)), advance, first)[3]


_is_below = numerical_choice(jnp.less)


@numerical_choice
def _next_share(done: Array, tried: Array, length: Array, span: Array) -> Array:
    """Return the next piece's length as a share of its interval, once `done` is covered."""
    longest = jnp.where(length > 0, TUNING.pieces[0] * span / length, 1.0)
    return jnp.minimum(jnp.minimum(tried, 1 - done), longest)


@numerical_choice
def _verdict(
    fine: Array, coarse: Array, done: Array, share: Array, length: Array, span: Array, mass: Array
) -> tuple[Array, ...]:
    """Judge one piece by its two estimates.

    Returns whether the piece is added, whether it has the least length and whether it ends its
    interval. Then follow the new share done, the next share to try, and the absolute integral so
    far.
    """
    is_rough = jnp.any(jnp.abs(fine - coarse) > TUNING.tolerance * (mass + jnp.abs(fine)))
    is_tiny = ~(share * length > TUNING.pieces[1] * span)
    is_taken = ~is_rough | is_tiny
    is_last = is_taken & ~(share < 1 - done)
    return (
        is_taken & (length > 0),
        is_tiny,
        is_last,
        jnp.where(is_last, 0.0, done + is_taken * share),
        jnp.where(is_last, 1.0, jnp.where(is_taken, 2 * share, share / 2)),
        mass + jnp.where(is_taken & ~is_tiny, jnp.abs(fine), 0.0),
    )
