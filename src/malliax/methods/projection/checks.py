"""Whether projecting along a line misses a part of the derivative."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from malliax._precision import is_floating
from malliax._pytree import pytree
from malliax._types import Array
from malliax.coordinates import TIMES, Coordinates, coordinates_of, placed
from malliax.diagnostics.concern import Concern
from malliax.laws.support import support
from malliax.methods.projection.line import Line, LineDirection
from malliax.paths.path import Path, along
from malliax.request.problem import Problem
from malliax.validity.evidence import JumpSearchResult, examine
from malliax.validity.probing import probe
from malliax.validity.structure import structure

_OTHERS = ("use Auto()", "use FiniteDifference()")
_JUMPS = Concern(
    "F jumps as the marks or the latent variable move, so a path can pass the threshold "
    "without meeting it.",
    _OTHERS,
)
_STUCK = Concern(
    "On some paths F does not move with the continuous marks or the latent variable, though it "
    "does with the times or another draw, so projection misses them.",
    _OTHERS,
)


class Slopes(NamedTuple):
    along_line: Array
    #: Whether F moves with anything else that has a continuous law.
    elsewhere: Array
    #: For each component of θ, whether F moves with it.
    in_parameter: Array
    count: Array


@pytree
class SlopeProbe:
    direction: LineDirection

    def __call__(self, path: Path) -> Slopes:
        setup, events, line = path.setup, path.events, Line(path, self.direction)
        slope = jax.jvp(lambda s: setup.evaluate(line.at(s))[0], (0.0,), (1.0,))[1]
        keys = jax.random.split(path.probe_key(), 3)
        push = {TIMES: jax.random.uniform(keys[0], events.times.shape)}
        for key, (group, law) in zip(keys[1:], setup.laws.items(), strict=False):
            if is_floating(x := group.of(events)):
                push[group] = jax.random.uniform(key, x.shape) * ~support(law).atomic
        jet, change = along(path.jet, events, push)
        return Slopes(slope, change[0, 0] != 0, jet[1:, 0] != 0, path.count)


@pytree
class _JumpSearch:
    direction: LineDirection

    def __call__(self, path: Path) -> JumpSearchResult:
        setup, line = path.setup, Line(path, self.direction)
        keys = jax.random.split(path.probe_key(), 3)
        end = line.ends[jax.random.bernoulli(keys[0]).astype(int)]
        length = jnp.minimum(line.spread * 8 ** (2 * jax.random.uniform(keys[1]) - 1), jnp.abs(end))

        def point(distance: Array) -> Coordinates:
            moved = line.at(jnp.sign(end) * distance)
            return coordinates_of(moved, self.direction.axes)

        def value(moved: Coordinates) -> list[Array]:
            return [setup.evaluate(placed(path.events, moved))]

        return examine(value, point, length, keys[2])


def spoilt_line(
    problem: Problem, direction: LineDirection, moving_level: bool = False
) -> Concern | None:
    """What the samples themselves cannot show. They watch for bends and failed searches."""
    effects = structure(problem).coordinates
    if any(effects[group].value.may_jump for group in direction.axes):
        seen = probe(problem, _JumpSearch(direction))
        if seen.jumps.any() or seen.breaks.any():
            return _JUMPS
    laws = problem.setup.laws
    left_still = [
        group
        for group, law in laws.items()
        if np.any(
            ~support(law).atomic
            & (direction.axes[group].speed == 0 if group in direction.axes else True)
        )
    ]
    if not any(effects[group].value for group in (TIMES, *left_still)):
        return None
    slopes = probe(problem, SlopeProbe(direction))
    stuck = np.any(
        (slopes.along_line == 0) & slopes.elsewhere & (slopes.in_parameter | moving_level), axis=-1
    )
    return _STUCK.about(stuck) if stuck.any() else None
