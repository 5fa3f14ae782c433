"""The branches of h(F) on a batch of paths: how near each comes, and the effect of forcing one."""

import jax
import numpy as np

from malliax._tracing.compiler import Compiled
from malliax._tracing.frozen import at_width
from malliax._tracing.margins import run_with_margins
from malliax._types import Array, Floats, Ints
from malliax.events import Events
from malliax.paths.batch import Batch
from malliax.paths.path import Path
from malliax.paths.setup import Setup


@Compiled
def _run(setup: Setup, batch: Batch, forced: Ints, pushes: Floats) -> tuple[Array, Array]:
    def paid(events: Events) -> Array:
        return setup.pay(setup.evaluate(events))

    def one(events: Events, branch: Array, push: Array) -> tuple[Array, Array]:
        return run_with_margins(paid, events, events.mask, branch, push)

    def whole(path: Path) -> Events:
        return path.events

    return jax.vmap(one, (-1, 0, 0), -1)(batch.map(setup, whole), forced, pushes)


def _forcing(setup: Setup, batch: Batch, forced: Ints, pushes: Floats) -> tuple[Floats, Floats]:
    alone = at_width(setup.without_derivatives(), batch.draws.width)
    return jax.tree.map(np.asarray, _run(alone, batch, forced, pushes))


def branch_margins(setup: Setup, batch: Batch) -> Floats:
    """How far each path goes into each branch, with shape (S, paths)."""
    size = len(batch.draws.count)
    return _forcing(setup, batch, np.full(size, -1), np.zeros(size))[1]


def forced_payoffs(setup: Setup, batch: Batch, branches: Ints, depths: Floats) -> list[Floats]:
    """For each of these branches, the payoffs of a few paths that are pushed that deep into it."""
    paths = np.arange(len(batch.draws.count))
    turn = paths % len(branches)
    margins = branch_margins(setup, batch)[branches[turn], paths]
    pushes = np.where(np.isfinite(margins), depths[turn] - margins, 0.0)
    payoffs = _forcing(setup, batch, branches[turn], pushes)[0]
    return [payoffs[:, (turn == k) & (pushes > 0)] for k in range(len(branches))]
