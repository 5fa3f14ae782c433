"""A search for jumps of F along the lines, before the run.

A jump against F's direction can make a line pass a level three times, of which projection finds
one. The run watches for that near each crossing. This search finds it sooner, and names the cause.
"""

import jax
import jax.numpy as jnp

from malliax._pytree import pytree
from malliax._types import Array
from malliax.coordinates import Coordinates, coordinates_of, placed
from malliax.diagnostics.concern import Concern
from malliax.methods.projection.line import Direction
from malliax.paths.path import Path
from malliax.request.problem import Problem
from malliax.validity.evidence import JumpSearchResult, search_segment
from malliax.validity.probing import probe

_JUMPS = Concern(
    "F jumps along the line of projection, so a path can pass the threshold without meeting it.",
    ("use Auto()", "use FiniteDifference()"),
)


@pytree
class _JumpSearch:
    """Follows the line to one side, for between an eighth of its spread and eight spreads."""

    direction: Direction

    def __call__(self, path: Path) -> JumpSearchResult:
        setup, line = path.setup, self.direction.through(path)
        keys = jax.random.split(path.probe_key(), 3)
        end = line.law.ends[jax.random.bernoulli(keys[0]).astype(int)]
        length = jnp.minimum(
            line.law.spread * 8 ** (2 * jax.random.uniform(keys[1]) - 1), jnp.abs(end)
        )

        def point(distance: Array) -> Coordinates:
            moved = line.at(jnp.sign(end) * distance)
            return coordinates_of(moved, self.direction.groups)

        def value(moved: Coordinates) -> list[Array]:
            return [setup.evaluate(placed(path.events, moved))]

        return search_segment(value, point, length, keys[2])


def jumps_along(problem: Problem, direction: Direction) -> Concern | None:
    """The objection to this direction, if F is seen to jump along it."""
    if not direction.may_jump:
        return None
    seen = probe(problem, _JumpSearch(direction))
    return _JUMPS if seen.jumps.any() or seen.breaks.any() else None
