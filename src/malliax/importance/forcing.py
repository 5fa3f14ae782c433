"""Experiments on the branches of F and the payoff: paths on which one is forced to be taken."""

from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np

from malliax._core.types import Bools, Floats, Ints
from malliax.engine.facts.branches import run_branches
from malliax.engine.run.batch import first_batch
from malliax.engine.run.loop import concatenate_paths
from malliax.importance.observations import Observations


class ForcingTuning(NamedTuple):
    #: The least number of paths on which each branch is tried.
    trials: int = 64
    #: A forced `while_loop` may make this many times the turns of any other, and this many more.
    turns: tuple[int, int] = (4, 1000)
    #: The share of the paths beyond the nearer anchor of an exponential tail, and the share of
    #: those that lie beyond the farther one.
    anchors: tuple[float, float] = (0.2, 0.1)


TUNING = ForcingTuning()


class Tails(NamedTuple):
    """The upper tails of some rows of numbers, taken to be exponential beyond an anchor."""

    anchor: Floats
    #: That of passing the anchor, which is 0 for a row with no tail.
    chance: Floats
    #: The distance over which the chance falls by the factor e. It is positive.
    scale: Floats

    @classmethod
    @np.errstate(all="ignore")
    def of(cls, rows: Floats, weights: Floats) -> Self:
        """From weighted paths. An entry of −∞ is no part of its row's law."""
        shares, order = weights / weights.sum(), np.argsort(-rows, axis=1)
        beyond = np.cumsum(shares[order], axis=1)

        def passed_by(chances: Floats) -> Floats:
            each = np.arange(len(rows))
            return rows[each, order[each, np.argmax(beyond >= chances[:, None], axis=1)]]

        common = TUNING.anchors[0] * ((rows > -np.inf) @ shares)
        near = passed_by(common)
        # The second anchor lies beyond any atom at the first.
        chance = TUNING.anchors[1] * ((rows > near[:, None]) @ shares)
        far = passed_by(chance)
        scale = (far - near) / np.log(common / chance)
        has_tail = np.isfinite(scale) & (scale > 0)
        rough = 1e-9 + np.abs(np.nan_to_num(far, posinf=0.0, neginf=0.0))
        return cls(far, chance * has_tail, np.where(has_tail, scale, rough))

    @np.errstate(all="ignore")
    def beyond(self, levels: Floats | float) -> Floats:
        """The chance of passing these levels, or that of the anchor if they are nearer."""
        fall = np.exp(np.minimum((self.anchor - levels) / self.scale, 0.0))
        return np.nan_to_num(self.chance * fall)


class Trials:
    """Paths like the `seen` ones, each of which is set aside for one of these `branches`.

    Attributes:
        which: Each path's branch, by its place among them.
        plain: The paths as they are.
        margins, heights: Those of each path's own branch.
    """

    def __init__(self, seen: Observations, branches: Ints) -> None:
        self._setup = seen.observer.problem.setup
        self._batch = first_batch(self._setup, seen.source)
        size = len(self._batch.draws.count)
        passes = -(-len(branches) * TUNING.trials // size)
        # A path that is used again meets another branch.
        turns = np.arange(size) + np.arange(passes)[:, None] * (len(branches) // passes or 1)
        self.which = turns.ravel() % len(branches)
        self._forced = branches[self.which]
        observer = seen.observer._replace(watches_branches=True)
        self.plain = observer.gathered(seen.source, [(observer.look(self._batch), size)] * passes)
        assert self.plain.branches is not None
        own = self._forced, np.arange(len(self.which))
        self.margins, self.heights = (x[own] for x in self.plain.branches[1:3])
        self._most_turns = TUNING.turns[0] * int(self.plain.branches.turns.max()) + TUNING.turns[1]

    @np.errstate(all="ignore")
    def pushed(self, pushes: Floats) -> tuple[Observations, Bools]:
        """The paths with their own branches raised by so much, and those whose loops ended."""
        size = len(self._batch.draws.count)
        pushes = np.nan_to_num(pushes, posinf=0.0, neginf=0.0)
        found = concatenate_paths(
            (run_branches(self._setup, self._batch, *x, self._most_turns), size)
            for x in zip(self._forced.reshape(-1, size), pushes.reshape(-1, size), strict=True)
        )
        values, plain = found.result[0], self.plain
        nudged = [x + (values - plain.values) for x in plain.nudged_values]
        forced = replace(plain, values=values, nudged_values=nudged, branches=found)
        return forced, found.turns < self._most_turns
