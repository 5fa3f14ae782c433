"""The root search of projection: where a path's line crosses each level, and F's slopes there.

Given the line, E[δ(F − u) ∂θF] is the density of the crossing times ∂θF / |∂ₛF| there. The crossing
comes from Newton's method inside a bracket, which assumes that F is continuous and monotone along
the line. A path that contradicts this is marked as a fault.

If F has an atom at u, as max(·, 0) has at 0, it equals u on an interval of the line. The crossing
is then the end of that interval at which the payoff changes, and both slopes are read just outside
it.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from malliax._core.precision import is_floating
from malliax._core.roots import Safeguard, newton, predicted
from malliax._core.types import Array
from malliax.engine.facts.jumps.steps import Steps
from malliax.laws.support import support
from malliax.methods.projection.line import LineFamily
from malliax.paths.coordinates import TIMES, placed
from malliax.paths.path import Path, along


class CrossingTuning(NamedTuple):
    #: The slopes are read this many spreads of the line from the crossing, which is their relative
    #: bias. It leaves eight digits for cancellation inside F.
    tolerance: float = 1e-8
    #: The factor on it for a slow search, which a functional in float32 then meets.
    relaxation: float = 1e2
    #: A decrease of F by less than this share of its size is rounding error.
    rounding: float = 1e-9
    #: The least and the greatest distance from a crossing, in spreads, at which a second one is
    #: looked for. A jump that is nearer than the least adds a crossing on few lines.
    jump_distances: tuple[float, float] = (1e-3, 3.0)


TUNING = CrossingTuning()


class Crossings(NamedTuple):
    """One path's crossings of L levels. Its sample Y at each is `density` times `d_param`."""

    #: Estimates of F's density at each level.
    density: jax.Array  # (L,)
    #: ∂θF at each crossing, or minus the level's speed if it is the level that moves.
    d_param: jax.Array  # (P, L)
    #: Whether the path shows that a crossing may be missed or wrong.
    fault: jax.Array  # (P,)


class _Crossing(NamedTuple):
    """The crossing of one level, from which the search for the next level starts."""

    place: jax.Array
    level: Array
    #: |∂ₛF| at the crossing, or 0 if the line does not cross the level.
    slope: jax.Array
    #: The second derivative of the place in the level, from the crossing before.
    bend: jax.Array


def project(
    path: Path,
    direction: LineFamily,
    steps: Steps,
    level_speeds: Array | None = None,
) -> Crossings:
    """Find the crossings of the path's line with the level of each step.

    Args:
        level_speeds: Of shape (P, L). If given, it is the levels that move with θ, and not F.
    """
    line = direction.through(path)
    own = path.value[0]
    law = line.law
    ends = line.law.ends
    growth = direction.growth
    first, last = jax.lax.map(line.value, ends)
    sign = jnp.where(last < first, -1.0, 1.0)
    least, most = jnp.minimum(first, last), jnp.maximum(first, last)
    tolerance = TUNING.tolerance * law.spread

    def cross(
        known: _Crossing, step: tuple[Array, Array]
    ) -> tuple[_Crossing, tuple[jax.Array, ...]]:
        level, inclusive = step

        def is_passed(x: Array) -> jax.Array:
            return jnp.where(inclusive, x >= level, x > level)

        def gap(s: jax.Array) -> tuple[jax.Array, jax.Array]:
            found, slope = jax.jvp(line.value, (s,), (sign,))
            backwards = slope * law.spread < -TUNING.rounding * jnp.abs(found)
            return jnp.where(backwards, jnp.nan, sign * (found - level)), slope

        crosses = is_passed(most) & ~is_passed(least)
        side = jnp.where(inclusive, -sign, sign)
        bracket = Safeguard(ends[0], ends[1], law.spread, growth, side, TUNING.relaxation)
        # The tangent at the last level's crossing leads close to this one, and often onto it.
        rise = sign * (level - known.level)
        aim = predicted(
            known.place, rise * (1 / known.slope + known.bend * rise / 2), tolerance, bracket
        )
        start = jnp.where(known.slope > 0, aim, 0.0)
        root = newton(gap, start, atol=tolerance, safeguard=bracket, has_root=crosses)
        place = jnp.where(crosses, root.place, 0.0)
        failed = root.failed
        if direction.may_jump:
            other = jnp.clip(place + _random_distance(path) * law.spread, *ends)
            failed |= crosses & (is_passed(line.value(other)) != (sign * (other - place) > 0))
        slope = jnp.where(crosses & (root.slope > 0), root.slope, 0.0)
        is_flat = ~(jnp.abs(root.first_slope) > 0)
        bend = (1 / slope - 1 / known.slope) / rise
        bend = jnp.where(jnp.isfinite(bend) & (growth == 0), bend, 0.0)
        return _Crossing(place, level, slope, bend), (
            place,
            slope,
            line.d_param(place),
            failed,
            is_flat,
        )

    rows = (steps.levels, steps.inclusive)
    nothing = _Crossing(*jnp.zeros(4))
    if len(steps.levels) == 1:
        found = tuple(x[None] for x in cross(nothing, (rows[0][0], rows[1][0]))[1])
    else:
        found = jax.lax.scan(cross, nothing, (jnp.asarray(rows[0], float), rows[1]))[1]
    places, slopes, d_param, failed, is_flat = found
    d_param = d_param.T if level_speeds is None else -jnp.asarray(level_speeds)
    density = law.density(places)
    if steps.sides is not None:
        one_sided = law.density_from_side(places, sign * steps.sides)
        density = jnp.where(steps.sides == 0, density, one_sided)
    density = jnp.where(slopes > 0, density / slopes, 0.0)
    slack = TUNING.rounding * jnp.abs(own)
    is_monotone = (least - slack <= own) & (own <= most + slack)
    fault = failed.any() | ~is_monotone | steps.excludes(path.value)
    fault |= _is_missed(path, is_flat[0], steps.levels, level_speeds)
    return Crossings(density, jnp.where(density > 0, d_param, 0.0), fault)


def _random_distance(path: Path) -> jax.Array:
    """Draw a distance in spreads of the line, with a random sign and a uniform logarithm."""
    u = jax.random.uniform(path.probe_key(), minval=-1.0)
    least, greatest = TUNING.jump_distances
    return jnp.sign(u) * least * (greatest / least) ** jnp.abs(u)


def _is_missed(path: Path, is_flat: Array, levels: Array, level_speeds: Array | None) -> jax.Array:
    """Return, for each component of θ, whether paths like this pass a level unseen by their lines.

    That needs F to be flat along the line, and to move with θ against the levels. Then either F
    lies on a level, so that the mean jumps, or it has a density through another coordinate.
    """
    setup = path.setup
    events = path.events
    on_level = path.value[0] == levels

    def look(size: jax.Array) -> jax.Array:
        # The key reads the loop's variable, or XLA would draw these numbers even with no step.
        keys = jax.random.split(
            jax.random.fold_in(path.probe_key(), size.astype(int)), len(setup.groups)
        )
        push, start = {}, {}
        for key, group in zip(keys, setup.groups, strict=True):
            if is_floating(x := group.of(events)):
                is_free = group == TIMES or ~support(setup.laws[group]).atomic
                push[group] = size * jax.random.uniform(key, x.shape) * is_free
                start[group] = size * x
        jet, change = along(path.jet, placed(events, start), push)
        moves = (jet[1:] if level_speeds is None else level_speeds) != 0
        return jnp.any(moves & (on_level | (change[0, 0] != 0)), axis=1)

    # The empty path's value is an atom, and on most models every flat path has that value.
    in_doubt = is_flat & (on_level.any() | (path.value != setup.empty_value()).any())
    return _only_if(in_doubt, look, setup.flat_theta.size)


def _only_if(condition: Array, flags: Callable[[jax.Array], jax.Array], size: int) -> jax.Array:
    """Return `flags(1.0)` where the condition holds, and else `size` false values.

    Under `vmap` a `cond` computes both branches, but a loop is skipped if no path enters it. The
    argument comes from the loop's state, so that the compiler leaves the work inside.
    """
    start = jnp.where(condition, 1.0, 0.0), jnp.zeros(size, bool)
    return jax.lax.while_loop(lambda x: x[0] > 0, lambda x: (x[0] - 1, flags(x[0])), start)[1]
