"""The places where a function of one number switches, however close together they lie.

Each cell of a grid is bisected down to a flip of the traced program's comparisons, and what is
left of the cell on either side is then searched again.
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
from malliax.engine.facts.jumps.bisection import TUNING as BISECTION
from malliax.engine.facts.jumps.bisection import Flip, find_flip


class BreakpointTuning(NamedTuple):
    #: Segments in one call, so that one program serves any number of them.
    chunk: int = 1024
    #: Each pass can double the places found in a cell, so a cell may hold up to 63.
    passes: int = 6
    #: With more segments than this the function has no end of steps, as a floor does.
    most_segments: int = 1 << 15


TUNING = BreakpointTuning()


class Breakpoints(NamedTuple):
    """K places, each by the points just below and just above it."""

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
def _flips(context: PyTree, function: _Function, lefts: Array, rights: Array) -> Flip:
    watched = Watched(lambda x: [jnp.ravel(function.value(context, x))], lefts[0], bends=True)

    def one(left: Array, right: Array) -> Flip:
        def curve(s: Array) -> tuple[Array, Array]:
            (value,), signatures = watched(left * (1 - s) + s * right)
            return value, jnp.append(signatures, jnp.uint64(0))

        flip = find_flip(curve, jnp.zeros(len(watched.sites) + 1))
        return flip._replace(sides=left * (1 - flip.sides) + flip.sides * right)

    return jax.vmap(one, out_axes=-1)(lefts, rights)


def find_breakpoints(
    context: PyTree, function: Callable[[PyTree, Array], Array], grid: Floats
) -> Breakpoints:
    """The breakpoints of `function(context, x)` between the ends of the ascending `grid`.

    The `context` is a pytree, such as a `Setup`.
    """
    segments, found = np.stack([grid[:-1], grid[1:]]), []
    for _ in range(TUNING.passes):
        count = segments.shape[1]
        chunks = np.resize(segments.T, (-(-count // TUNING.chunk), TUNING.chunk, 2))
        parts = [_flips(context, _Function(function), *chunk.T) for chunk in chunks]
        flip: PyTree = jax.tree.map(lambda *x, n=count: np.concatenate(x, axis=-1)[..., :n], *parts)
        keep = flip.flipped.any(axis=0)
        flip = jax.tree.map(lambda x, keep=keep: x[..., keep], flip)
        found.append((flip.sides, flip.values, flip.jump > BISECTION.fine_rounding * flip.size))
        # What is left of a segment on either side may hide more.
        lefts, rights = segments[:, keep]
        segments = np.hstack([[lefts, flip.sides[0]], [flip.sides[1], rights]])
        if not 0 < segments.shape[1] <= TUNING.most_segments:
            break
    sides, values, jumps = (np.concatenate(x, axis=-1) for x in zip(*found, strict=True))
    new = _first_of_each(sides, values)
    return Breakpoints(sides[:, new], values[..., new], jumps[:, new], not segments.size)


@np.errstate(all="ignore")
def _first_of_each(sides: Floats, values: Floats) -> Bools:
    """Which places repeat no other.

    A side may be rounded across its breakpoint, which the next pass then finds again.
    """
    order, new = np.argsort(sides[0], kind="stable"), np.ones(sides.shape[1], bool)
    for lag in range(1, TUNING.passes):
        first, second = order[:-lag], order[lag:]
        gaps = sides[0, second] - sides[1, first]
        is_near = gaps <= 4 * np.spacing(np.abs(sides[0, second]))
        height = np.abs(values[1][:, first] - values[0][:, first])
        changes = np.abs(values[..., second] - values[..., first])
        is_alike = changes <= 1e-9 * (height + np.abs(values[..., first]))
        new[second] &= ~(is_near & is_alike.all(axis=(0, 1)))
    return new
