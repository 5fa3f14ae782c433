"""Bisection of a curve on [0, 1], towards a change that autodiff's slopes do not explain.

There is one loop, and there are three rules for the half that it keeps: `find_flip`, `find_rise`
and `find_break`. Each returns a `Bracket`. All are traced, and are mapped over paths or segments.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from malliax._core.types import Array, Bools, Numeric, PyTree
from malliax.engine.facts.jumps.tolerances import TOLERANCES

#: From a place in [0, 1] to M values.
Curve = Callable[[Array], Array]
#: From a place in [0, 1] to M values, and to the signatures of S sites, as `Watched` gives them.
WatchedCurve = Callable[[Array], tuple[Array, Array]]


class Bracket(NamedTuple):
    """The last segment of a bisection, and what it shows of each of the curve's M values."""

    #: Whether the value jumps within the segment.
    jumps: Array  # (M,)
    #: The size of the change that the slopes do not explain, or 0 if there is none.
    height: Array  # (M,)
    #: The ends of the segment, and the values there.
    sides: Array  # (2,)
    values: Array  # (2, M)
    #: The sites whose outcomes differ between the ends.
    flipped: Array  # (S,)
    #: The absolute slope at 0, and the greatest that the bisection met.
    first_slope: Array  # (M,)
    steepest: Array  # (M,)


class _Point(NamedTuple):
    place: Array
    value: Array
    slope: Array
    signatures: Array


class _Search(NamedTuple):
    """The state of a bisection. The steps −2 and −1 evaluate the ends, and the halvings follow."""

    step: Array
    left: _Point
    right: _Point
    #: The point at 0.
    first: _Point
    #: The greatest absolute value and slope so far.
    largest: Array
    steepest: Array
    #: What the rule carries from one step to the next.
    memory: PyTree

    @property
    def width(self) -> Array:
        return self.right.place - self.left.place

    @property
    def change(self) -> Array:
        return self.right.value - self.left.value

    @property
    def flipped(self) -> Array:
        return self.left.signatures != self.right.signatures

    def bracket(self, jumps: Array, height: Array) -> Bracket:
        return Bracket(
            jumps,
            height,
            sides=jnp.stack([self.left.place, self.right.place]),
            values=jnp.stack([self.left.value, self.right.value]),
            flipped=self.flipped,
            first_slope=jnp.abs(self.first.slope),
            steepest=self.steepest,
        )


def _bisect(
    curve: WatchedCurve,
    keeps_left: Callable[[_Search, _Point], tuple[Array, PyTree]],
    unfinished: Callable[[_Search], Array],
    first_memory: Callable[[Array], PyTree] = lambda zeros: None,
) -> _Search:
    """Halve [0, 1] while the search is `unfinished`, and return its last state.

    The ends are evaluated inside the loop too, so that `curve` is compiled only once.

    Args:
        keeps_left: Given the midpoint, whether to keep the left half, and the rule's new memory.
        first_memory: Makes that memory from zeros in the shape of the values.
    """

    def point(s: Array) -> _Point:
        value, slope, signatures = jax.jvp(curve, (s,), (jnp.ones(()),), has_aux=True)
        value = jnp.clip(value, -TOLERANCES.largest, TOLERANCES.largest)
        return _Point(s, value, slope, signatures)

    def either(condition: Numeric, one: PyTree, other: PyTree) -> PyTree:
        return jax.tree.map(lambda *x: jnp.where(condition, *x), one, other)

    def halve(search: _Search) -> _Search:
        step, left, right, *_ = search
        middle = point(jnp.where(step < 0, step + 2, (left.place + right.place) / 2))
        search = search._replace(
            first=either(step == -2, middle, search.first),
            largest=jnp.fmax(search.largest, jnp.abs(middle.value)),
            steepest=jnp.fmax(search.steepest, jnp.abs(middle.slope)),
        )
        is_left, memory = keeps_left(search, middle)
        is_left = jnp.where(step < 0, step == -1, is_left)
        left, right = either(is_left, (left, middle), (middle, right))
        return search._replace(step=step + 1, left=left, right=right, memory=memory)

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(point, jnp.zeros(())))
    zeros = blank.value
    start = _Search(jnp.asarray(-2), blank, blank, blank, zeros, zeros, first_memory(zeros))
    return jax.lax.while_loop(lambda x: (x.step < 0) | unfinished(x), halve, start)


def _without_sites(curve: Curve) -> WatchedCurve:
    return lambda s: (curve(s), jnp.zeros(0))


def _excess(change: Array, explained: Array) -> Array:
    """How far each `change` lies outside the range of the rows of `explained`. Inside it is < 0."""
    return jnp.maximum(change - explained.max(axis=0), explained.min(axis=0) - change)


def find_flip(
    curve: WatchedCurve, priority: Array, precise: Bools, halvings: int = TOLERANCES.flip_halvings
) -> Bracket:
    """Close in on a place where one site changes its outcome, and measure the jump there.

    Following the site finds a jump however small it is beside the smooth change. If no site differs
    between 0 and 1, the search ends at once, and nothing is `flipped`.

    Args:
        priority: For each site. Among those that flip, the one with the most is followed.
        precise: The sites at whose flips the values are accurate to a float64.
    """

    def keeps_left(search: _Search, middle: _Point) -> tuple[Array, Array]:
        differs = middle.signatures != search.left.signatures
        preferred = jnp.argmax(jnp.where(differs, 1 + priority, 0))
        followed = jnp.where(search.step == -1, preferred, search.memory)
        return differs[followed], followed

    last = _bisect(curve, keeps_left, lambda x: x.flipped.any() & (x.step < halvings), lambda _: 0)
    left, right = last.left, last.right
    # Across a pole the change has the wrong sign, so each sign has its own allowance.
    slopes = jnp.nan_to_num(jnp.stack([left.slope, right.slope, 0 * left.value]))
    height = jnp.maximum(_excess(last.change, TOLERANCES.flip_margin * last.width * slopes), 0.0)
    size = jnp.maximum(jnp.abs(left.value), jnp.abs(right.value))
    size = jnp.fmax(size, jnp.abs(last.first.value))
    rounding = jnp.where(
        jnp.any(last.flipped & precise), TOLERANCES.fine_rounding, TOLERANCES.coarse_rounding
    )
    return last.bracket(height > rounding * size, height)


def find_rise(curve: Curve, halvings: int, margin: float, least: Numeric = 0.0) -> Bracket:
    """Close in on a jump or a ramp, for as long as a secant lies outside the slopes at its ends.

    Across a kink or a bend the secant lies between those slopes, so most searches end after two
    evaluations. The `height` is the largest unexplained change on the way. It counts as a jump if a
    quarter of it is left after the last halving, and is otherwise a ramp.

    Args:
        margin: The secant may exceed the slopes by this many times their size.
        least: For each value, a change that is too small to count.
    """

    def unexplained(left: _Point, right: _Point) -> Array:
        explained = (right.place - left.place) * jnp.stack([left.slope, right.slope])
        gap = _excess(right.value - left.value, explained) - margin * jnp.abs(explained).max(axis=0)
        size = jnp.maximum(jnp.abs(left.value), jnp.abs(right.value))
        return jnp.where(gap > TOLERANCES.rise_rounding * size + least, gap, 0.0)

    def keeps_left(search: _Search, middle: _Point) -> tuple[Array, Array]:
        height = jnp.maximum(search.memory, unexplained(search.left, search.right))
        height = jnp.where(search.step < 0, 0.0, height)
        halves = unexplained(search.left, middle), unexplained(middle, search.right)
        in_left, in_right = (jnp.where(height > 0, x / height, 0.0).max() for x in halves)
        return in_left >= in_right, height

    def unfinished(search: _Search) -> Array:
        return (search.step < halvings) & unexplained(search.left, search.right).any()

    last = _bisect(_without_sites(curve), keeps_left, unfinished, lambda zeros: zeros)
    return last.bracket(unexplained(last.left, last.right) > last.memory / 4, last.memory)


def find_break(curve: Curve) -> Bracket:
    """Close in on the largest residual of the trapezoid rule, in a fixed number of halvings.

    This needs no sites, and is more sensitive than `find_rise`. A slope that autodiff gets wrong,
    as under `stop_gradient` or a custom derivative, counts as a jump too.
    """

    def residual(left: _Point, right: _Point) -> Array:
        trapezoid = (right.place - left.place) * (left.slope + right.slope) / 2
        return jnp.abs(right.value - left.value - trapezoid)

    def keeps_left(search: _Search, middle: _Point) -> tuple[Array, None]:
        halves = residual(search.left, middle), residual(middle, search.right)
        in_left, in_right = (jnp.nan_to_num(x / search.largest).max() for x in halves)
        return in_left >= in_right, None

    last = _bisect(_without_sites(curve), keeps_left, lambda x: x.step < TOLERANCES.blind_halvings)
    height = residual(last.left, last.right)
    # Across a kink the secant lies between the slopes at the two ends.
    kink = last.width * jnp.abs(last.right.slope - last.left.slope) / 2
    error = TOLERANCES.curvature * jnp.abs(last.change) + TOLERANCES.same_value * last.largest
    jumps = height > TOLERANCES.kink_margin * kink + error
    return last.bracket(jumps, jnp.where(jumps, height, 0.0))
