"""Newton's method for an increasing scalar function, inside a traced program.

Each step is x ← x − f(x) / f′(x). That alone converges if f is concave and the start lies below the
root. For any other f, a `Safeguard` keeps a bracket about the root, and bisects it whenever
Newton's step cannot be trusted. SciPy's solvers do this job on the host.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from malliax._types import Numeric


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


class Root(NamedTuple):
    """Where the search ended."""

    place: jax.Array
    #: f′ at the last point evaluated, which is within the tolerance of `place`.
    slope: jax.Array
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

    That last step is still taken, so the error is of the order of its square. Forward-mode
    derivatives pass through the iteration.

    Args:
        function: Maps x to f(x) and f′(x). It may return NaN for f(x) to give the search up.
        has_root: Where this is false, f is evaluated once and the result's `place` means nothing.
            Under `vmap`, such a search then holds up no other.
    """

    def advance(state: _State) -> _State:
        (place, _, count, _), bracket, _ = state
        value, slope = function(place)
        step = -value / slope
        settled = (jnp.abs(step) <= atol + rtol * jnp.abs(place)) | (value == 0)
        after, exhausted = place + step, count >= TUNING.most_steps
        if bracket is not None:
            bracket = bracket._replace(
                low=jnp.where(value < 0, place, bracket.low),
                high=jnp.where(value > 0, place, bracket.high),
            )
            after = _safeguarded(
                place, jnp.where(slope > 0, step, jnp.nan), settled, count, bracket
            )
            exhausted |= bracket.high - bracket.low < TUNING.narrowest * bracket.scale
        unfinished = jnp.logical_and(has_root, ~settled)
        failed = jnp.isnan(value) | (unfinished & exhausted)
        return Root(after, slope, count + 1, failed), bracket, unfinished & ~failed

    first = Root(start, jnp.zeros_like(start), jnp.array(0), jnp.array(False))
    return jax.lax.while_loop(lambda x: x[2], advance, (first, safeguard, jnp.array(True)))[0]


#: The search so far, its bracket, and whether it goes on.
_State = tuple[Root, Safeguard | None, jax.Array]


def _safeguarded(
    place: jax.Array, step: jax.Array, settled: jax.Array, count: jax.Array, bracket: Safeguard
) -> jax.Array:
    """Newton's point if it can be trusted, and else one towards the middle of the bracket."""
    low, high, scale, growth = bracket
    step = jnp.where(growth > 0, jnp.log1p(growth * step) / growth, step)
    stride = TUNING.first_stride * scale * 2.0 ** jnp.minimum(count, 30)
    trusted = (low < place + step) & (place + step < high) & (jnp.abs(step) < stride)
    trusted &= (count < TUNING.plain_steps) | (count % 2 == 0)
    middle = jnp.clip((low + high) / 2, place - stride, place + stride)
    return jnp.where(trusted, place + step, jnp.where(settled, place, middle))
