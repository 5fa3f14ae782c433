"""Finding, by bisection, where autodiff's slope does not account for a function's change.

A jump is invisible to autodiff and has probability 0 at any one point, but a whole segment
crosses it often. The searches here halve the segment [0, 1], and differ in the half that they
keep: the one in which a known switch flips, or the one that the slopes explain least.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from malliax._core.types import Array, Numeric, PyTree


class BisectionTuning(NamedTuple):
    #: Without a switch to follow, the unexplained change must stay above rounding error.
    blind_halvings: int = 20
    #: A switch can be followed nearly to the resolution of a float64.
    guided_halvings: int = 44
    #: Values are clipped here, so that their differences and products stay finite.
    largest: float = 1e150
    #: A change counts as a jump beyond this many times what the slopes at the two sides explain.
    #: That is ample for a kink or a square root.
    slope_margin: float = 4.0
    #: A rise below this share of the value may be the rounding error of a float32.
    rounding: float = 1e-6
    #: The same for a jump in float64, which has lost a few digits to the model's own operations.
    fine_rounding: float = 1e-11
    #: After a blind search, these shares of the last change and of the value are curvature and
    #: rounding error.
    blind_tolerance: tuple[float, float] = (1e-3, 1e-9)


TUNING = BisectionTuning()


class _Point(NamedTuple):
    place: Array
    value: Array
    slope: Array
    signatures: Array


def _bisect(
    curve: Callable[[Array], tuple[Array, Array]],
    lies_left: Callable[[Array, _Point, _Point, _Point, PyTree], tuple[Array, PyTree]],
    unfinished: Callable[[Array, _Point, _Point], Array],
    memory: Callable[[_Point], PyTree],
) -> tuple[_Point, _Point, PyTree]:
    """The two ends of the last segment, and what `lies_left` has remembered.

    `lies_left(step, left, middle, right, memory)` chooses the half to keep. The steps −2 and −1
    evaluate the ends of [0, 1], so that `curve` is compiled only once.
    """

    def point(s: Array) -> _Point:
        value, slope, signatures = jax.jvp(curve, (s,), (jnp.ones(()),), has_aux=True)
        return _Point(s, jnp.clip(value, -TUNING.largest, TUNING.largest), slope, signatures)

    def halve(state: PyTree) -> PyTree:
        step, left, right, remembered = state
        middle = point(jnp.where(step < 0, step + 2, (left.place + right.place) / 2))
        is_left, remembered = lies_left(step, left, middle, right, remembered)
        is_left = jnp.where(step < 0, step == -1, is_left)
        ends = jax.tree.map(lambda *x: jnp.where(is_left, *x), (left, middle), (middle, right))
        return step + 1, *ends, remembered

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(point, jnp.zeros(())))
    start: PyTree = -2, blank, blank, memory(blank)
    return jax.lax.while_loop(lambda x: (x[0] < 0) | unfinished(*x[:3]), halve, start)[1:]


def has_break(curve: Callable[[Array], Array], halvings: int = TUNING.blind_halvings) -> Array:
    """Which components of `curve` jump on [0, 1], or change at a slope that autodiff misses."""

    def unexplained(left: _Point, right: _Point) -> Array:
        trapezoid = (right.place - left.place) * (left.slope + right.slope) / 2
        return jnp.abs(right.value - left.value - trapezoid)

    def lies_left(
        step: Array, left: _Point, middle: _Point, right: _Point, size: Array
    ) -> tuple[Array, Array]:
        size = jnp.fmax(size, jnp.abs(middle.value))
        halves = unexplained(left, middle), unexplained(middle, right)
        in_left, in_right = (jnp.nan_to_num(x / size).max() for x in halves)
        return in_left >= in_right, size

    left, right, size = _bisect(
        lambda s: (curve(s), jnp.zeros(0)), lies_left, lambda x, *_: x < halvings, lambda x: x.value
    )
    # Across a kink the secant lies between the slopes at the two ends.
    kink = (right.place - left.place) * jnp.abs(right.slope - left.slope) / 2
    of_change, of_value = TUNING.blind_tolerance
    rounding = of_change * jnp.abs(right.value - left.value) + of_value * size
    return unexplained(left, right) > 1.01 * kink + rounding


class Rise(NamedTuple):
    """A change on [0, 1] that the slopes at its two sides do not explain: a ramp or a jump."""

    #: Its size, or 0 if there is none.
    height: Array  # (M,)
    #: The size of the slope at 0, and the greatest that the search met.
    first_slope: Array  # (M,)
    steepest: Array  # (M,)
    #: Whether a quarter of it was still unexplained after the last halving.
    is_jump: Array  # (M,)


def find_rise(
    curve: Callable[[Array], Array], halvings: int, margin: float, least: Numeric = 0.0
) -> Rise:
    """Halve [0, 1] while a secant of `curve` lies outside the slopes at its ends.

    It lies between them across a kink or a bend, so most searches end with those two evaluations.
    They may be exceeded by `margin` times their size, and a change below `least` is ignored.
    """

    def unexplained(left: _Point, right: _Point) -> Array:
        slopes = (right.place - left.place) * jnp.stack([left.slope, right.slope])
        change = right.value - left.value
        gap = jnp.maximum(change - slopes.max(axis=0), slopes.min(axis=0) - change)
        gap -= margin * jnp.abs(slopes).max(axis=0)
        rounding = TUNING.rounding * jnp.maximum(jnp.abs(left.value), jnp.abs(right.value))
        return jnp.where(gap > rounding + least, gap, 0.0)

    def lies_left(
        step: Array, left: _Point, middle: _Point, right: _Point, rise: Rise
    ) -> tuple[Array, Rise]:
        height = jnp.where(step < 0, 0.0, jnp.maximum(rise.height, unexplained(left, right)))
        halves = unexplained(left, middle), unexplained(middle, right)
        in_left, in_right = (jnp.where(height > 0, x / height, 0.0).max() for x in halves)
        slope = jnp.abs(middle.slope)
        first, steepest = (
            jnp.where(step == -2, slope, rise.first_slope),
            jnp.fmax(rise.steepest, slope),
        )
        return in_left >= in_right, Rise(height, first, steepest, rise.is_jump)

    left, right, rise = _bisect(
        lambda s: (curve(s), jnp.zeros(0)),
        lies_left,
        lambda step, *ends: (step < halvings) & unexplained(*ends).any(),
        lambda x: Rise(x.value, x.value, x.value, x.value > 0),
    )
    return rise._replace(is_jump=unexplained(left, right) > rise.height / 4)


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


def find_flip(
    curve: Callable[[Array], tuple[Array, Array]], priority: Array, halvings: int | None = None
) -> Flip:
    """Close in on a flip of the site with the most `priority` among those that flip at all.

    `curve` gives values, and for each site a signature that changes when its outcome does.
    """

    def lies_left(
        step: Array, left: _Point, middle: _Point, right: _Point, memory: tuple[Array, Array]
    ) -> tuple[Array, tuple[Array, Array]]:
        (target, start), differs = memory, middle.signatures != left.signatures
        target = jnp.where(step == -1, jnp.argmax(jnp.where(differs, 1 + priority, 0)), target)
        return differs[target], (target, jnp.where(step == -2, middle.value, start))

    def unfinished(step: Array, left: _Point, right: _Point) -> Array:
        differs = jnp.any(left.signatures != right.signatures)
        return differs & (step < (halvings or TUNING.guided_halvings))

    left, right, (_, start) = _bisect(curve, lies_left, unfinished, lambda x: (0, x.value))
    # Across a pole the change has the wrong sign, so each sign has its own allowance.
    slopes = jnp.nan_to_num(jnp.stack([left.slope, right.slope, 0 * left.value]))
    explained = TUNING.slope_margin * (right.place - left.place) * slopes
    change = right.value - left.value
    jump = jnp.maximum(change - explained.max(axis=0), explained.min(axis=0) - change)
    sides, values = jnp.stack([left.place, right.place]), jnp.stack([left.value, right.value])
    size = jnp.fmax(jnp.abs(values).max(axis=0), jnp.abs(start))
    return Flip(sides, values, left.signatures != right.signatures, jnp.maximum(jump, 0.0), size)
