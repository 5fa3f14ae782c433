"""The places where a function of one number switches or bends, however close together they lie.

Each cell of a grid is bisected down to a flip of one of the traced program's sites, and what is
left of the cell on either side is then searched again. `steps` locates a payoff's steps in this
way, and the ready-made models use it to split an integral.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from malliax._core.compiling.compiler import Compiled
from malliax._core.pytree import pytree, static
from malliax._core.tracing.watching import Watched
from malliax._core.types import Array, Bools, Floats, PyTree
from malliax.engine.facts.jumps.bisection import find_flip
from malliax.engine.facts.jumps.tolerances import TOLERANCES


class BreakpointTuning(NamedTuple):
    #: Segments in one call, so that one program serves any number of them.
    chunk: int = 1024
    #: Each pass can double the places found in a cell, so a cell may hold up to 63.
    passes: int = 6
    #: With more segments than this the function has no end of steps, as a floor does.
    most_segments: int = 1 << 15


TUNING = BreakpointTuning()


class Breakpoints(NamedTuple):
    """The K breakpoints of a function with H values, each as the points just below and above."""

    sides: Floats  # (2, K)
    values: Floats  # (2, H, K)
    #: Which values jump there.
    jumps: Bools  # (H, K)
    #: False if there were too many places to find them all.
    complete: bool


@pytree
class _Function:
    value: Callable[[PyTree, Array], Array] = static()


@Compiled
def _flips(context: PyTree, function: _Function, lefts: Array, rights: Array) -> PyTree:
    """For each segment, whether a site flips on it, and the fields of `Breakpoints` there."""
    watched = Watched(lambda x: [jnp.ravel(function.value(context, x))], lefts[0], bends=True)
    # A site that never flips is added, since the function may have none.
    sites = len(watched.sites) + 1

    def one(left: Array, right: Array) -> PyTree:
        def curve(s: Array) -> tuple[Array, Array]:
            (value,), signatures = watched(left * (1 - s) + s * right)
            return value, jnp.append(signatures, jnp.uint64(0))

        flip = find_flip(curve, jnp.zeros(sites), precise=np.ones(sites, bool))
        sides = left * (1 - flip.sides) + flip.sides * right
        return flip.flipped.any(), sides, flip.values, flip.jumps

    return jax.vmap(one, out_axes=-1)(lefts, rights)


def find_breakpoints(
    context: PyTree, function: Callable[[PyTree, Array], Array], grid: Floats
) -> Breakpoints:
    """Find the breakpoints of `function(context, x)` between the ends of the ascending `grid`.

    The `context` is a pytree, such as a `Setup`, so that new numbers in it compile nothing.
    """
    segments = np.stack([grid[:-1], grid[1:]])
    found = []
    for _ in range(TUNING.passes):
        count = segments.shape[1]
        chunks = np.resize(segments.T, (-(-count // TUNING.chunk), TUNING.chunk, 2))
        parts = [_flips(context, _Function(function), *chunk.T) for chunk in chunks]
        flipped, *fields = (np.concatenate(x, -1)[..., :count] for x in zip(*parts, strict=True))
        sides, values, jumps = (x[..., flipped] for x in fields)
        found.append((sides, values, jumps))
        # What is left of a segment on either side may hide more.
        lefts, rights = segments[:, flipped]
        segments = np.hstack([[lefts, sides[0]], [sides[1], rights]])
        if not 0 < segments.shape[1] <= TUNING.most_segments:
            break
    sides, values, jumps = (np.concatenate(x, axis=-1) for x in zip(*found, strict=True))
    new = _first_of_each(sides, values)
    return Breakpoints(sides[:, new], values[..., new], jumps[:, new], not segments.size)


@np.errstate(all="ignore")
def _first_of_each(sides: Floats, values: Floats) -> Bools:
    """Mark the breakpoints that repeat no other in both place and values.

    A side may be rounded across its breakpoint, which the next pass then finds again.
    """
    order = np.argsort(sides[0], kind="stable")
    new = np.ones(sides.shape[1], bool)
    for lag in range(1, TUNING.passes):
        first = order[:-lag]
        second = order[lag:]
        gaps = sides[0, second] - sides[1, first]
        is_near = gaps <= 4 * np.spacing(np.abs(sides[0, second]))
        height = np.abs(values[1][:, first] - values[0][:, first])
        changes = np.abs(values[..., second] - values[..., first])
        is_alike = changes <= TOLERANCES.same_value * (height + np.abs(values[..., first]))
        new[second] &= ~(is_near & is_alike.all(axis=(0, 1)))
    return new
