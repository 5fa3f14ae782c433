"""Moving a path along its line until F meets a level, and reading the derivative there.

For h = 1(F > u), F's share of the derivative is E[δ(F − u) ∂θF]. Given the line, that is the
density of the crossing times ∂θF / |∂ₛF| there. It takes F to be monotone along the line.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp

from malliax._types import Array
from malliax.methods.projection.line import Line, LineDirection
from malliax.paths.path import Path

# In spreads of the line.
_TOLERANCE, _FIRST_STRIDE = 1e-6, 3.0
_MOST_STEPS = 80
_ROUNDING = 1e-9


class Crossings(NamedTuple):
    """For L levels."""

    #: Estimates of F's density at each level.
    density: Array  # (L,)
    #: ∂θF at each crossing.
    d_param: Array  # (P, L)
    #: Whether the path shows that a crossing may be missed or wrong.
    fault: Array  # (P,)


class _Search(NamedTuple):
    place: Array
    low: Array
    high: Array
    slope: Array
    steps: Array
    going: Array
    fault: Array


def project(
    path: Path, direction: LineDirection, levels: Array, sides: Array, speeds: Array = None
) -> Crossings:
    """The crossings of the path's line with each of the `levels`.

    Args:
        sides: With weights, 1 or −1 for a level whose upper or lower side is rare, and else 0.
        speeds: Of shape (P, L). It stands in for ∂θF if it is the levels that move instead.
    """
    setup, line = path.setup, Line(path, direction)

    def value(s: Array) -> Array:
        return setup.evaluate(line.at(s))[0]

    first, last = jax.lax.map(value, line.ends)
    sign = jnp.where(last < first, -1.0, 1.0)
    least, most, own = jnp.minimum(first, last), jnp.maximum(first, last), path.value[0]
    slack = _ROUNDING * jnp.abs(own)

    def advance(level: Array, crosses: Array, search: _Search) -> _Search:
        """Newton's step, or where that fails a stride towards the level, within the bracket."""
        found, slope = jax.jvp(value, (search.place,), (sign,))
        gap, place = sign * (found - level), search.place
        low, high = jnp.where(gap < 0, place, search.low), jnp.where(gap > 0, place, search.high)
        newton = -gap / slope
        settled = (jnp.abs(newton) < _TOLERANCE * line.spread) | (gap == 0)
        bent = jnp.log1p(direction.growth * newton) / direction.growth
        step = jnp.where(direction.growth > 0, bent, newton)
        stride = _FIRST_STRIDE * line.spread * 2.0 ** jnp.minimum(search.steps, 30)
        # Newton's steps can bounce between two pieces, so a long search bisects every other time.
        trusted = (
            (slope > 0) & (low < place + step) & (place + step < high) & (jnp.abs(step) < stride)
        )
        trusted &= (search.steps < 8) | (search.steps % 2 == 0)
        middle = jnp.clip((low + high) / 2, place - stride, place + stride)
        after = jnp.where(trusted, place + step, jnp.where(settled, place, middle))
        backwards = (slope * line.spread < -_ROUNDING * jnp.abs(found)) | jnp.isnan(found)
        going = crosses & ~settled & ~backwards
        stalled = going & ((search.steps >= _MOST_STEPS) | (high - low < 1e-13 * line.spread))
        return _Search(
            after, low, high, slope, search.steps + 1, going & ~stalled, backwards | stalled
        )

    def cross(level: Array, speed: Array) -> tuple[Array, ...]:
        crosses = (least < level) & (level < most)
        start = _Search(jnp.zeros(()), line.ends[0], line.ends[1], jnp.zeros(()), 0, True, False)
        search = jax.lax.while_loop(lambda x: x.going, partial(advance, level, crosses), start)
        # An atom of F that lies on the level and moves with θ makes the mean jump.
        on_atom = (own == level) & (search.steps == 1) & (search.slope == 0)
        place = jnp.where(crosses & ~on_atom, search.place, 0.0)
        d_param = path.jet(line.at(place))[1:, 0] if speed is None else speed
        inverse_slope = jnp.where(crosses & (search.slope > 0), 1 / search.slope, 0.0)
        return place, inverse_slope, d_param, search.fault | (on_atom & (d_param != 0))

    rows = levels, None if speeds is None else speeds.T
    if len(levels) == 1:
        places, inverse_slopes, d_param, faults = (
            x[None] for x in cross(*jax.tree.map(lambda x: x[0], rows))
        )
    else:
        places, inverse_slopes, d_param, faults = jax.lax.map(lambda row: cross(*row), rows)
    density = line.density(places)
    if sides is not None:
        density = jnp.where(sides == 0, density, line.density_from_side(places, sign * sides))
    density = jnp.where(inverse_slopes > 0, density * inverse_slopes, 0.0)
    monotone = (least - slack <= own) & (own <= most + slack)
    return Crossings(
        density, jnp.where(density > 0, d_param.T, 0.0), faults.any(axis=0) | ~monotone
    )
