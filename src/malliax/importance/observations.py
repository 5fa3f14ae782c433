"""What a search sees of its paths: F, the payoff, their response to θ, and the branches taken."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import jax
import numpy as np

from malliax._core.tracing.margins import Outcome
from malliax._core.types import Bools, Floats, PyTree
from malliax.engine.facts.branches import run_branches
from malliax.engine.facts.structure import structure
from malliax.engine.request.problem import Problem
from malliax.engine.run.batch import Batch, make_batch, payoffs_at, values_at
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


TUNING = ObservationTuning()


def paid(setup: Setup, values: Floats) -> Floats:
    """h at any number of values of F, with paths on the last axis of both."""
    if isinstance(setup.payoff, Exceeds):
        above = values > np.reshape(setup.payoff.levels, (-1, 1, 1))
        return above.reshape(-1, values.shape[1]).astype(float)
    padded = np.pad(values, ((0, 0), (0, -values.shape[1] % TUNING.chunk)), "edge")
    chunks = np.split(padded, padded.shape[1] // TUNING.chunk, axis=1)
    return np.hstack([payoffs_at(setup, x) for x in chunks])[:, : values.shape[1]]


class Nudge(NamedTuple):
    """The setup with one or more entries of θ changed a little."""

    setup: Setup
    #: False if they act on the payoff alone.
    moves_values: bool


def nudges(problem: Problem) -> tuple[Nudge, ...]:
    """For each entry of the parameters in which F or the payoff has a slope."""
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
    """N paths, on the last axis of each array."""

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
        return paid(self.observer.problem.setup, self.values)

    @property
    def margins(self) -> Floats:
        assert self.branches is not None
        return np.asarray(self.branches.margins)

    @property
    def branch_chances(self) -> Floats:
        """The share of the paths' weight that takes each branch."""
        return (self.margins > 0) @ self.weights / self.weights.sum()

    @property
    def heights(self) -> Floats:
        assert self.branches is not None
        return np.asarray(self.branches.heights)

    @cached_property
    @np.errstate(all="ignore")
    def slopes(self) -> list[Floats]:
        """For each nudge, the payoff's slope in the logarithm of the parameter."""
        pairs = zip(self.observer.nudges, self.nudged_values, strict=True)
        return [(self.payoffs - paid(x.setup, values)) / TUNING.nudge for x, values in pairs]

    @cached_property
    @np.errstate(all="ignore")
    def moved(self) -> dict[int, Bools]:
        """For the number of each nudge that can change F, the paths on which it does."""
        rounding = TUNING.rounding * np.abs(self.values)
        return {
            k: np.any(np.abs(x - self.values) > rounding, axis=0)
            for k, x in enumerate(self.nudged_values)
            if self.observer.nudges[k].moves_values
        }


class Observer(NamedTuple):
    """Says what to observe of a problem's paths."""

    problem: Problem
    nudges: tuple[Nudge, ...] = ()
    watches_branches: bool = False

    def observe(self, source: Source, paths: int) -> Observations:
        """At least `paths` paths from this source, in whole batches."""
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
        """What `gathered` needs of one batch."""
        setup, draws = self.problem.setup, batch.draws
        weights = np.ones(len(draws.count)) if batch.weights is None else batch.weights
        branches = run_branches(setup, batch) if self.watches_branches else None
        found = weights, batch.values, [values_at(x.setup, draws) for x in self.nudges], branches
        return jax.tree.map(np.asarray, (found, draws.strata))

    def gathered(self, source: Source, looks: Sequence[tuple[PyTree, int]]) -> Observations:
        """From a `look` at each batch, with the number of its paths that count."""
        weights, values, nudged, branches = concatenate_paths((x, n) for (x, _), n in looks)
        cells = [x for (_, x), _ in looks]
        return Observations(self, source, weights, values, nudged, branches, cells)
