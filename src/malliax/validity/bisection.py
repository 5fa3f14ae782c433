"""Finding, by bisection, where autodiff's slope does not account for a function's change.

A jump is invisible to autodiff and has probability 0 at any one point, but a whole segment
crosses it often.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from malliax._types import Array

_HALVINGS = 20
_FINE_HALVINGS = 44
_LARGEST = 1e150


def has_break(curve: Callable[[Array], Array]) -> Array:
    """Which components of `curve` jump on [0, 1], or change at a slope that autodiff misses."""

    def point(s: Array) -> Array:
        value, slope = jax.jvp(curve, (s,), (jnp.ones(()),))
        return jnp.stack([jnp.full_like(value, s), jnp.clip(value, -_LARGEST, _LARGEST), slope])

    def unexplained(left: Array, right: Array) -> Array:
        return jnp.abs(right[1] - left[1] - (right[0] - left[0]) * (left[2] + right[2]) / 2)

    def halve(step: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        # The first two steps evaluate the ends, so that `curve` is compiled only once.
        left, right, size = state
        middle = point(jnp.where(step < 2, step, (left[0, 0] + right[0, 0]) / 2))
        size = jnp.fmax(size, jnp.abs(middle[1]))
        in_left, in_right = (
            jnp.nan_to_num(unexplained(*half) / size).max()
            for half in ((left, middle), (middle, right))
        )
        keep_left = jnp.where(step < 2, step == 1, in_left >= in_right)
        return jnp.where(keep_left, left, middle), jnp.where(keep_left, middle, right), size

    blank = jnp.zeros(jax.eval_shape(point, jnp.zeros(())).shape)
    left, right, size = jax.lax.fori_loop(0, _HALVINGS + 2, halve, (blank, blank, blank[0]))
    # Across a kink the secant lies between the slopes at the two ends.
    kink = (right[0] - left[0]) * jnp.abs(right[2] - left[2]) / 2
    return unexplained(left, right) > 1.01 * kink + 1e-3 * jnp.abs(right[1] - left[1]) + 1e-9 * size


class Flip(NamedTuple):
    """The two sides of a place in [0, 1] where a signature changes."""

    sides: Array  # (2,)
    values: Array  # (2, M)
    #: Which signatures differ between the sides. None do if there was nothing to find.
    flipped: Array  # (sites,)
    #: The part of the change in each value that its slopes do not explain.
    jump: Array  # (M,)
    #: The scale of its rounding errors.
    size: Array  # (M,)


def find_flip(curve: Callable[[Array], tuple[Array, Array]], priority: Array) -> Flip:
    """Close in on a flip of the site with the most `priority` among those that flip at all.

    `curve` gives values and the sites' signatures.
    """

    def point(s: Array) -> tuple[Array, ...]:
        value, slope, signatures = jax.jvp(curve, (s,), (jnp.ones(()),), has_aux=True)
        return s, jnp.clip(value, -_LARGEST, _LARGEST), slope, signatures

    def halve(state: tuple) -> tuple:
        # The first two steps evaluate the ends, so that `curve` is compiled only once.
        step, left, right, target, start = state
        middle = point(jnp.where(step < 2, step, (left[0] + right[0]) / 2))
        differs = middle[3] != left[3]
        target = jnp.where(step == 1, jnp.argmax(jnp.where(differs, 1 + priority, 0)), target)
        is_right = jnp.where(step < 2, step == 1, differs[target])
        left = jax.tree.map(lambda old, new: jnp.where(is_right, old, new), left, middle)
        right = jax.tree.map(lambda old, new: jnp.where(is_right, new, old), right, middle)
        return step + 1, left, right, target, jnp.where(step == 0, middle[1], start)

    def unfinished(state: tuple) -> Array:
        step, left, right, *_ = state
        return (step < 2) | ((step < _FINE_HALVINGS + 2) & jnp.any(left[3] != right[3]))

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(point, jnp.zeros(())))
    _, left, right, _, start = jax.lax.while_loop(unfinished, halve, (0, blank, blank, 0, blank[1]))
    # The room is ample for a kink or a square root. Across a pole the change has the wrong sign.
    explained = (
        4 * (right[0] - left[0]) * jnp.nan_to_num(jnp.stack([left[2], right[2], 0 * left[1]]))
    )
    change = right[1] - left[1]
    jump = jnp.maximum(change - explained.max(axis=0), explained.min(axis=0) - change)
    sides, values = jnp.stack([left[0], right[0]]), jnp.stack([left[1], right[1]])
    size = jnp.fmax(jnp.abs(values).max(axis=0), jnp.abs(start))
    return Flip(sides, values, left[3] != right[3], jnp.maximum(jump, 0.0), size)
