"""What a search or a stress test evaluates on its paths.

`Observations` hold the paths' weights, F and the payoff. An `Observer` may ask for two more things.
A *nudge* is a tiny change of θ, whose finite difference shows on which paths a parameter acts. A
*branch* is one side of a comparison, a kink or a maximum in the traced program of F or the payoff,
and a path takes it if its *margin* is positive.

A branch that no path takes can still be judged. `ExponentialTails` extrapolates its chance from the
margins, and `BranchTrials` forces paths to take it, which shows its effect. `rare_parts` and `ways`
use both.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import jax
import numpy as np

from malliax._core.tracing.margins import Outcome
from malliax._core.types import Bools, Floats, Ints, PyTree
from malliax.engine.facts.branches import run_branches
from malliax.engine.facts.structure import structure
from malliax.engine.request.problem import Problem
from malliax.engine.run.batch import Batch, first_batch, make_batch, payoffs_at, values_at
from malliax.engine.run.loop import concatenate_paths, map_batches
from malliax.engine.run.sampler import Sampler
from malliax.engine.run.seeds import Stream
from malliax.engine.run.source import Source
from malliax.importance.proposal import CellIndices
from malliax.paths.payoffs import Exceeds
from malliax.paths.setup import Setup


class ObservationTuning(NamedTuple):
    #: Values of F that the payoff takes in one call, so that one program serves any number.
    chunk: int = 2048
    #: The relative change of θ that stands for a derivative. It crosses hardly any jump, and
    #: leaves nine digits above rounding.
    nudge: float = 1e-7
    #: A relative change of F below this is rounding error.
    rounding: float = 1e-14
    #: With more entries of θ than this, several are changed together, as each change costs a pass.
    most_nudges: int = 32
    #: The least number of paths on which each branch is forced, for a steady median of its effect.
    trials: int = 64
    #: A forced `while_loop` may make this many times the turns of any other, and this many more.
    turns: tuple[int, int] = (4, 1000)
    #: The share of the paths beyond the nearer anchor of an exponential tail, and the share of
    #: those that lie beyond the farther one.
    anchors: tuple[float, float] = (0.2, 0.1)


TUNING = ObservationTuning()


def paid(setup: Setup, values: Floats) -> Floats:
    """The payoff less its baseline, with shape (H, N), at values of F with shape (M, N).

    The values are evaluated in chunks of one size, so that no N needs a new program. The indicators
    of `Exceeds` are computed in NumPy, and have no baseline taken off.
    """
    if isinstance(setup.payoff, Exceeds):
        above = values > np.reshape(setup.payoff.levels, (-1, 1, 1))
        return above.reshape(-1, values.shape[1]).astype(float)
    padded = np.pad(values, ((0, 0), (0, -values.shape[1] % TUNING.chunk)), "edge")
    chunks = np.split(padded, padded.shape[1] // TUNING.chunk, axis=1)
    return np.hstack([payoffs_at(setup, x) for x in chunks])[:, : values.shape[1]]


class Nudge(NamedTuple):
    """The setup with one or more entries of θ changed a little."""

    setup: Setup
    #: False if those entries act on the payoff alone.
    moves_values: bool


def nudges(problem: Problem) -> tuple[Nudge, ...]:
    """A nudge for each entry of θ in which F or the payoff has a slope.

    Neighbouring entries share a nudge if there are more than `most_nudges`.
    """
    effects = structure(problem).parameters if problem.names else {}
    names = [name for name, x in effects.items() if x.value.moves or x.payoff.moves]

    params = problem.setup.params
    entries = [(name, k) for name in names for k in range(params[name].size)]

    def nudge(group: list[tuple[str, int]]) -> Nudge:
        theta = {name: np.array(params[name], float) for name, _ in group}
        # Towards 0, which stays in range. Entries move unequally, as only ratios may matter.
        sizes = TUNING.nudge / np.linspace(1.0, 2.0, len(group))
        for (name, k), size in zip(group, sizes, strict=True):
            theta[name].flat[k] = theta[name].flat[k] * (1 - size) or size
        return Nudge(problem.setup.at(theta), any(effects[x].value.moves for x in theta))

    # Neighbours share a nudge, since they tend to act on about as many paths.
    count = min(len(entries), TUNING.most_nudges)
    ends = np.linspace(0, len(entries), count + 1).round().astype(int)
    return tuple(nudge(entries[a:b]) for a, b in itertools.pairwise(ends))


@dataclass(frozen=True)
class Observations:
    """What an observer found on N paths, which lie on the last axis of each array."""

    observer: "Observer"
    source: Source
    weights: Floats  # (N,)
    values: Floats  # (M, N)
    #: F under each of the observer's nudges.
    nudged_values: list[Floats]
    #: How far each path goes into each branch, or None if the observer does not ask.
    branches: Outcome | None
    #: Where a weighted sampler placed the paths, a batch at a time, as their widths may differ.
    cells: list[CellIndices]

    def mean(self, samples: Floats | Bools) -> Floats:
        """The means under the model's own law of `samples` with paths on their last axis."""
        return samples @ self.weights / len(self.weights)

    @cached_property
    def payoffs(self) -> Floats:
        """The payoff as `paid` gives it, with shape (H, N)."""
        return paid(self.observer.problem.setup, self.values)

    @property
    def margins(self) -> Floats:
        """Each branch's margin, with shape (branches, N). It is positive where that is taken."""
        assert self.branches is not None
        return np.asarray(self.branches.margins)

    @property
    def branch_chances(self) -> Floats:
        """The share of the paths' weight that takes each branch."""
        return (self.margins > 0) @ self.weights / self.weights.sum()

    @property
    def heights(self) -> Floats:
        """As `margins`, but an operand of a maximum has its own value, negated in a minimum."""
        assert self.branches is not None
        return np.asarray(self.branches.heights)

    @cached_property
    @np.errstate(all="ignore")
    def slopes(self) -> list[Floats]:
        """For each nudge, the payoff's slope in the logarithm of the parameter, (H, N)."""
        pairs = zip(self.observer.nudges, self.nudged_values, strict=True)
        return [(self.payoffs - paid(x.setup, values)) / TUNING.nudge for x, values in pairs]

    @cached_property
    @np.errstate(all="ignore")
    def moved(self) -> dict[int, Bools]:
        """For the number of each nudge that can change F, a mask of the paths on which it does."""
        rounding = TUNING.rounding * np.abs(self.values)
        return {
            k: np.any(np.abs(x - self.values) > rounding, axis=0)
            for k, x in enumerate(self.nudged_values)
            if self.observer.nudges[k].moves_values
        }


class Observer(NamedTuple):
    """Draws a problem's paths, and evaluates F, its `nudges` and perhaps its branches on them."""

    problem: Problem
    nudges: tuple[Nudge, ...] = ()
    watches_branches: bool = False

    def observe(self, source: Source, paths: int) -> Observations:
        """Observe at least `paths` paths from the source, in whole batches."""
        batches = map_batches(
            lambda draws: self.look(make_batch(self.problem.setup, draws)),
            source,
            paths + -paths % source.batch_size,
        )
        return self.gathered(source, batches)

    def iteration(self, sampler: Sampler, number: int, paths: int) -> Observations:
        """The paths of one iteration of a fit. Each `number` has its own random stream."""
        source = replace(self.problem.source(Stream.SAMPLER), sampler=sampler, part=number)
        return self.observe(source, self.problem.affordable(paths))

    def look(self, batch: Batch) -> PyTree:
        """Evaluate one batch, and return the NumPy arrays that `gathered` takes."""
        setup = self.problem.setup
        draws = batch.draws
        weights = np.ones(len(draws.count)) if batch.weights is None else batch.weights
        branches = run_branches(setup, batch) if self.watches_branches else None
        found = weights, batch.values, [values_at(x.setup, draws) for x in self.nudges], branches
        return jax.tree.map(np.asarray, (found, draws.strata))

    def gathered(self, source: Source, looks: Sequence[tuple[PyTree, int]]) -> Observations:
        """Join the `look` at each batch, which comes with the number of its paths that count."""
        weights, values, nudged, branches = concatenate_paths((x, n) for (x, _), n in looks)
        cells = [x for (_, x), _ in looks]
        return Observations(self, source, weights, values, nudged, branches, cells)


class ExponentialTails(NamedTuple):
    """The upper tail of each of some rows of numbers, taken to be exponential beyond an anchor:

        P(X > x) = chance · exp(−(x − anchor) / scale).

    This is a rough guide to which branches deserve a search, and enters no estimate.
    """

    anchor: Floats
    #: The chance of passing the anchor, which is 0 for a row with no tail.
    chance: Floats
    #: The distance over which the chance falls by the factor e. It is positive.
    scale: Floats

    @classmethod
    @np.errstate(all="ignore")
    def of(cls, rows: Floats, weights: Floats) -> Self:
        """Fit the tails through two weighted quantiles of each of the `rows`, of shape (rows, N).

        An entry of −∞ is no part of its row's law.
        """
        shares = weights / weights.sum()
        order = np.argsort(-rows, axis=1)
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
        """The chance of passing each row's level, or of passing its anchor if that is higher."""
        fall = np.exp(np.minimum((self.anchor - levels) / self.scale, 0.0))
        return np.nan_to_num(self.chance * fall)


class BranchTrials:
    """Experiments that force the `branches` with these numbers to be taken.

    The first batch of the `seen` paths is used as often as it takes to try each branch on enough
    paths, and each use of a path is assigned to one branch.

    Attributes:
        which: The index in `branches` of each path's own branch.
        plain: The paths with nothing forced.
        margins, heights: The margin and the height of each path's own branch, with nothing forced.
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
        """Evaluate the paths with the margin of each one's own branch raised by its push.

        Returns the observations, and a mask of the paths on which no `while_loop` was cut short.
        """
        size = len(self._batch.draws.count)
        pushes = np.nan_to_num(pushes, posinf=0.0, neginf=0.0)
        found = concatenate_paths(
            (run_branches(self._setup, self._batch, *x, self._most_turns), size)
            for x in zip(self._forced.reshape(-1, size), pushes.reshape(-1, size), strict=True)
        )
        values = found.result[0]
        plain = self.plain
        nudged = [x + (values - plain.values) for x in plain.nudged_values]
        forced = replace(plain, values=values, nudged_values=nudged, branches=found)
        return forced, found.turns < self._most_turns
