"""Newton's method for an increasing scalar function, inside a traced program.

Each step is x ← x − f(x) / f′(x). That alone converges if f is concave and the start lies below the
root. For any other f, a `Safeguard` keeps a bracket about the root, and bisects it whenever
Newton's step cannot be trusted. Such an f may be 0 on a whole interval, so the safeguarded search
finds a given end of it, and stops just outside, where f′ is the one-sided slope. SciPy's solvers do
this job on the host.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from malliax._core.types import Numeric


class NewtonTuning(NamedTuple):
    #: Every other step at least bisects, so this many narrow any bracket by about 10¹¹.
    most_steps: int = 80
    #: Newton's steps can cycle between two pieces of f, so after this many every other one bisects.
    plain_steps: int = 8
    #: The longest first step, in units of the safeguard's scale. The limit doubles at each step, so
    #: that a near root is found at once in a very wide bracket, and a far one soon.
    first_stride: float = 3.0
    #: A bracket this narrow, in the same units, holds a jump of f and no root.
    narrowest: float = 1e-13


TUNING = NewtonTuning()


class Safeguard(NamedTuple):
    """An interval that holds the root, and what is known of f within it."""

    low: Numeric
    high: Numeric
    #: The distance from the start at which the root typically lies.
    scale: Numeric
    #: If positive, f is nearly linear in exp(growth · x), and Newton's steps are taken in that.
    growth: Numeric = 0.0
    #: 1 for the place where f rises above 0, and −1 for that where it reaches 0.
    side: Numeric = 1.0
    #: The factor on the tolerance after the plain steps. A search that has met rounding error or a
    #: multiple root pays several steps for each further digit.
    relaxation: float = 1.0


class Root(NamedTuple):
    """The result of `newton`. `place` is the root, unless the search `failed`."""

    place: jax.Array
    #: f′ at the last point evaluated, which is within the tolerance of `place`.
    slope: jax.Array
    #: f′ at the start.
    first_slope: jax.Array
    evaluations: jax.Array
    #: Whether f was NaN, or the search ended without meeting its tolerance.
    failed: jax.Array


def newton(
    function: Callable[[jax.Array], tuple[jax.Array, jax.Array]],
    start: jax.Array,
    *,
    atol: Numeric = 0.0,
    rtol: float = 0.0,
    safeguard: Safeguard | None = None,
    has_root: Numeric = True,
) -> Root:
    """Search from `start` until Newton's step is at most `atol` + `rtol` · |x|.

    Without a safeguard that last step is still taken, so the error is of the order of its square,
    and forward-mode derivatives pass through the iteration. With one, the result is the last point
    evaluated.

    Args:
        function: Maps x to f(x) and f′(x). It may return NaN for f(x) to give the search up.
        has_root: Where this is false, f is evaluated once and the result's `place` means nothing.
    """

    def advance(state: _State) -> tuple[_State, jax.Array]:
        (place, _, first_slope, count, _), bounds = state
        bracket = safeguard and safeguard._replace(low=bounds[0], high=bounds[1])
        value, slope = function(place)
        step = -value / slope
        tolerance = atol + rtol * jnp.abs(place)
        exhausted = count >= TUNING.most_steps
        if bracket is None:
            after = place + step
            settled = (jnp.abs(step) <= tolerance) | (value == 0)
        else:
            step = jnp.where(slope > 0, step, jnp.nan)
            tolerance *= jnp.where(count < TUNING.plain_steps, 1.0, bracket.relaxation)
            is_below = jnp.where(value == 0, bracket.side > 0, value < 0)
            low = jnp.where(is_below, place, bracket.low)
            high = jnp.where(is_below, bracket.high, place)
            bracket = bracket._replace(low=low, high=high)
            bounds = (low, high)
            # Inside a narrow bracket either side will do, and only one of them may have a slope.
            settled = (value * bracket.side > 0) | jnp.less(high - low, 2 * tolerance)
            settled &= jnp.abs(step) <= tolerance
            after = jnp.where(settled, place, _next_place(place, step, tolerance, count, bracket))
            exhausted |= high - low < TUNING.narrowest * bracket.scale
        unfinished = jnp.logical_and(has_root, ~settled)
        failed = jnp.isnan(value) | (unfinished & exhausted)
        first_slope = jnp.where(count == 0, slope, first_slope)
        return (Root(after, slope, first_slope, count + 1, failed), bounds), unfinished & ~failed

    zero = jnp.zeros_like(start)
    first = Root(start, zero, zero, jnp.array(0), jnp.array(False))
    state: _State = first, (safeguard.low, safeguard.high) if safeguard else ()
    last, _ = jax.lax.while_loop(lambda x: x[1], lambda x: advance(x[0]), (state, jnp.array(True)))
    return last[0]


#: The search so far, and the ends of any bracket.
_State = tuple[Root, tuple[Numeric, ...]]


def predicted(place: jax.Array, step: jax.Array, atol: jax.Array, bracket: Safeguard) -> jax.Array:
    """Return a start for a search, given Newton's `step` from a `place` where f is known already.

    The start is `place` itself if the step leads too far.
    """
    step -= bracket.side * atol / 2
    aim = _next_place(place, step, atol, jnp.array(0), bracket)
    return jnp.where(jnp.abs(aim - place) < TUNING.first_stride * bracket.scale, aim, place)


def _next_place(
    place: jax.Array, step: jax.Array, tolerance: jax.Array, count: jax.Array, bracket: Safeguard
) -> jax.Array:
    """Return the next point at which to evaluate f.

    It lies just beside Newton's point if that can be trusted, and else towards the bracket's
    middle.
    """
    low, high, scale, growth, side, _ = bracket
    step = jnp.where(growth > 0, jnp.log1p(growth * step) / growth, step)
    room = jnp.where(side > 0, high - (place + step), place + step - low)
    aim = place + step + jnp.where(room > tolerance, 1, -1) * side * tolerance / 2
    stride = TUNING.first_stride * scale * 2.0 ** jnp.minimum(count, 30)
    trusted = (low < aim) & (aim < high) & (jnp.abs(step) < stride)
    trusted &= (count < TUNING.plain_steps) | (count % 2 == 0)
    return jnp.where(trusted, aim, jnp.clip((low + high) / 2, place - stride, place + stride))
