"""What a search sees of its paths: F, the payoff, their response to θ, and the branches taken."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import jax
import numpy as np

from malliax._types import Array, Bools, Floats, PyTree
from malliax.methods.importance.draws import Cells
from malliax.paths.batch import make_batch, payoffs_at, values_at
from malliax.paths.setup import Setup
from malliax.payoffs import Exceeds
from malliax.processes.draw import Draw
from malliax.request.problem import Problem
from malliax.sampling.loop import concatenate_paths, map_batches
from malliax.sampling.source import Source
from malliax.validity.branches import branch_margins
from malliax.validity.structure import structure


class ObservationTuning(NamedTuple):
    #: Values of F that the payoff takes in one call, so that one program serves any number.
    chunk: int = 2048
    #: The relative change of θ that stands for a derivative. It crosses hardly any jump, and
    #: leaves nine digits above rounding.
    nudge: float = 1e-7
    #: A relative change of F below this is rounding error.
    rounding: float = 1e-14
    #: With more parameters than this, several are changed together, as each change costs a pass.
    most_nudges: int = 6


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
    """The setup with one or more parameters changed a little."""

    setup: Setup
    #: False if they act on the payoff alone.
    moves_values: bool


def nudges(problem: Problem) -> tuple[Nudge, ...]:
    """For the parameters in which F or the payoff has a slope."""
    effects = structure(problem).parameters if problem.names else {}
    names = [name for name, x in effects.items() if x.value.moves or x.payoff.moves]

    def nudged(value: Array) -> Floats:
        # Towards 0, which stays in range. Entries move unequally, as only ratios may matter.
        sizes = TUNING.nudge / np.linspace(1.0, 2.0, value.size).reshape(value.shape)
        return np.where(value == 0, sizes, value * (1 - sizes))

    groups = [names[k :: TUNING.most_nudges] for k in range(min(len(names), TUNING.most_nudges))]
    return tuple(
        Nudge(
            problem.setup.at({x: nudged(problem.setup.params[x]) for x in group}),
            any(effects[x].value.moves for x in group),
        )
        for group in groups
    )


@dataclass(frozen=True)
class Observations:
    """N paths, on the last axis of each array."""

    observer: "Observer"
    weights: Floats  # (N,)
    values: Floats  # (M, N)
    #: F under each of the observer's nudges.
    nudged_values: list[Floats]
    #: How far each path goes into each branch, or None if the observer does not ask.
    margins: Floats | None  # (S, N)
    #: Where a weighted sampler placed the paths, a batch at a time, as their widths may differ.
    cells: list[Cells]

    @cached_property
    def payoffs(self) -> Floats:
        return paid(self.observer.problem.setup, self.values)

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
        setup = self.problem.setup

        def on_batch(draws: Draw) -> PyTree:
            batch = make_batch(setup, draws)
            weights = np.ones(len(draws.count)) if batch.weights is None else batch.weights
            margins = branch_margins(setup, batch) if self.watches_branches else None
            found = weights, batch.values, [values_at(x.setup, draws) for x in self.nudges], margins
            return jax.tree.map(np.asarray, (found, draws.strata))

        batches = map_batches(on_batch, source, paths + -paths % source.batch_size)
        weights, values, nudged, margins = concatenate_paths((x, n) for (x, _), n in batches)
        return Observations(self, weights, values, nudged, margins, [x for (_, x), _ in batches])
