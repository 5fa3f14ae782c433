"""One round of paths from a tilt, and the next tilt from its elite."""

from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np

from malliax._types import Floats
from malliax.laws.quantiles import uniforms_in
from malliax.methods.importance.bursts import BURST_CELLS, fit_bursts, gain_of_one_pattern
from malliax.methods.importance.clustering import cluster_elite
from malliax.methods.importance.defensive import outlier, outlying_events, own_law, sweeps
from malliax.methods.importance.draws import Cells
from malliax.methods.importance.proposal import Component, Proposal, areas, densities
from malliax.methods.importance.sampler import ImportanceSampler
from malliax.methods.importance.tables import (
    TIME_CELLS,
    Elite,
    fit_members,
    held_out_gain,
    recut,
)
from malliax.paths.batch import make_batch
from malliax.processes.draw import Draw
from malliax.request.problem import Problem
from malliax.sampling.loop import map_batches
from malliax.sampling.seeds import Stream

ROUND = 4096
_TABLES = 6
_MOST_ELITE = 1200
# Uniform numbers beyond these are left as they are.
_MOST_UNIFORMS = {True: 8, False: 512}
_SCOUT_SHARE = 0.1
_GRID = (np.arange(2048) + 0.5) / 2048
_MOST_BURST_TRIALS = 3
# Their many members are slow to weigh, so they must fit better by this much in log-likelihood.
_BURST_MARGIN = 0.4


class Iteration(NamedTuple):
    values: Floats  # (M, paths)
    weights: Floats  # (paths,)
    #: A batch at a time, as their widths may differ.
    placed: list[Cells]
    cells: int

    def elite(self, weights: Floats) -> Elite:
        """The paths that have any of these weights, thinned at random to a number that is quick."""
        chances = np.minimum(_MOST_ELITE * weights / weights.sum(), 1.0)
        kept = np.diff(np.floor(np.cumsum(chances) + 0.5), prepend=0.0) > 0
        parts, first = [], 0
        for placed, rows in zip(self.placed, np.split(kept, len(self.placed)), strict=True):
            fractions, times, marks, latent = (x[rows] for x in placed)
            touched = times < self.cells
            owners = np.repeat(first + np.arange(len(times)), touched.sum(axis=1))
            columns = latent, owners, times[touched], marks[touched]
            parts.append([*(x.astype(int) for x in columns), fractions[touched]])
            first += len(times)
        weights = weights[kept] / chances[kept]
        return Elite(weights / weights.sum(), *map(np.concatenate, zip(*parts, strict=True)))


class Learner:
    def __init__(self, problem: Problem) -> None:
        self._problem, setup = problem, problem.setup
        self._groups = {
            group: size
            for group, law in setup.laws.items()
            if group not in setup.misdeclared
            and (size := uniforms_in(law))
            and size <= _MOST_UNIFORMS[group.per_event]
        }
        self._sizes = [
            sum(size for group, size in self._groups.items() if group.per_event == kind)
            for kind in (True, False)
        ]
        ceiling = setup.process.thinning_ceiling(_GRID)
        self._region = None if ceiling is None else np.clip(ceiling, 1e-9, 1.0)
        self._edges = np.linspace(0.0, 1.0, TIME_CELLS + 1)
        self._burst_trials = 0
        self._learnt: list[tuple[float, Component]] = []

    def _counts(self, edges: Floats) -> Floats:
        return np.maximum(self._problem.candidates * areas(edges, self._region), 1e-300)

    def tilt(self, own_share: float, rarest: float, stalls: int = 0) -> ImportanceSampler:
        """What has been learnt, beside the model's own law and the scouts."""
        learnt, counts = self._learnt, self._counts(self._edges)
        own, room = (
            own_law(len(counts), *self._sizes),
            _TABLES if len(counts) == TIME_CELLS else BURST_CELLS,
        )
        if stalls:
            extra = sweeps(own, counts, 3 * 1.3**stalls)
            learnt = learnt[: room - len(extra)] + [(0.25, x) for x in extra]
        learnt = learnt or [(1.0, own)]
        shares, members = zip(*learnt, *[(0.0, own)] * (room - len(learnt)), strict=True)
        rest = (1 - own_share - _SCOUT_SHARE) * np.array(shares) / sum(shares)
        scout = outlier(own, counts, rarest, self._learnt)
        stacked = Component(*map(np.stack, zip(own, scout, *members, strict=True)))
        # Bounds the width of a path, and so the time that a hopeless search takes.
        growth = densities(stacked.rates, self._edges, self._region) @ np.diff(self._edges)
        allowed = 3 + 200 / max(self._problem.candidates, 1e-300)
        kept = np.minimum(allowed / np.maximum(growth - 1, 1e-9), 1.0)[:, None]
        rates = np.minimum(stacked.rates, 1 + np.abs(stacked.rates - 1) * kept)
        every = np.append([own_share, _SCOUT_SHARE], rest)
        proposal = Proposal.of(every, self._edges, stacked._replace(rates=rates), self._region)
        return ImportanceSampler(proposal, self._groups)

    def run(self, sampler: ImportanceSampler, number: int) -> Iteration:
        problem = replace(self._problem, sampler=sampler)
        source = replace(problem.source(Stream.SAMPLER), part=number)

        def observe(draws: Draw) -> tuple[Floats, Floats, Cells]:
            values = make_batch(problem.setup, draws).values
            return jax.tree.map(np.asarray, (values, draws.weight, draws.strata))

        batches = map_batches(observe, source, problem.affordable(ROUND))
        values, weights, cells = zip(*(found for found, _ in batches), strict=True)
        time_cells = len(sampler.proposal.edges) - 1
        return Iteration(np.hstack(values), np.hstack(weights), list(cells), time_cells)

    def learn(self, elite: Elite, adding: bool, struggling: bool) -> None:
        """`adding` keeps the last round's elite and cells too, as its aim was the same.

        A search that is `struggling` tries bursts in place of tables.
        """
        in_bursts = len(self._edges) > TIME_CELLS + 1
        if adding:
            elite = self._elite.joined(elite)
        elif not in_bursts:
            elite, self._edges = recut(elite, self._edges, self._problem.candidates, self._region)
        self._elite: Elite = elite
        if in_bursts:
            self._learn_bursts(elite, None)
            return
        labels, counts = cluster_elite(elite, _TABLES), self._counts(self._edges)
        members, shares = fit_members(elite, labels, counts), np.bincount(labels, elite.weights)
        shares = (shares + 1 / len(shares)) / 2
        self._learnt = [
            (shares[k], Component(*(x[k] for x in members))) for k in np.argsort(-shares)
        ]
        excess = np.abs(members.rates - 1).mean(axis=0) * counts
        # Tables that have found one place in time, or one huge event, need no bursts.
        is_spread = excess.sum() ** 2 > 0.25 * counts.sum() * (excess**2 / counts).sum()
        is_single = outlying_events(members, counts) @ shares > 0.8
        if struggling and is_spread and not is_single and self._burst_trials < _MOST_BURST_TRIALS:
            self._burst_trials += 1
            self._learn_bursts(elite, held_out_gain(elite, counts))

    def _learn_bursts(self, elite: Elite, rival: float | None) -> None:
        """They must beat the gain of any `rival`."""
        edges = np.linspace(0.0, 1.0, BURST_CELLS + 1)
        cells = np.minimum(elite.fractions * BURST_CELLS, BURST_CELLS - 1).astype(int)
        elite = elite._replace(times=cells)
        work = elite, self._counts(edges), own_law(BURST_CELLS, *self._sizes)
        if rival is not None:
            rival = max(rival, gain_of_one_pattern(*work)) + _BURST_MARGIN
        bursts = fit_bursts(*work)
        if rival is None or bursts.gain > rival:
            self._elite, self._edges, self._learnt = elite, edges, bursts.members
