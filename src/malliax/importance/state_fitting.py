"""Fitting a `StateTilt` by the cross-entropy method, where tables over time have done poorly.

The search's own sampler meets the goals, if unevenly, and so gives the first elite. The likelihood
of a tilt on weighted paths is that of a Poisson regression of each kind's events on the features,
with the compensators as exposures. Each iteration fits it, and draws the next elite from the fit.

A goal may be reached in several ways, as when either of two queues overflows, and one tilt would
settle on one of them. So the paths are divided by the component of the state that goes furthest,
each part gets its own tilt, and blind tilts, which raise one rate each, look for further ways.
"""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import linalg, optimize

from malliax._core.compiling.compiler import Compiled
from malliax._core.compiling.frozen import at_width
from malliax._core.types import Array, Bools, Floats, PyTree
from malliax.engine.request.problem import Problem
from malliax.engine.run.batch import Batch, make_batch
from malliax.engine.run.loop import map_batches
from malliax.engine.run.sampler import Sampler
from malliax.engine.run.source import Source
from malliax.importance.cross_entropy import TUNING as SEARCH
from malliax.importance.cross_entropy import Search
from malliax.importance.state_tilts import StateTilt, StateTiltSampler
from malliax.importance.weights import (
    effective_size,
    effective_sizes,
    systematic_copies,
    truncated,
    weighted_quantile,
)
from malliax.paths.path import Path
from malliax.paths.processes.draw import Draw
from malliax.paths.processes.intervals import bounds_of
from malliax.paths.processes.jump.process import JumpProcess
from malliax.paths.setup import Setup
from malliax.results.review import THRESHOLDS


class StateFitTuning(NamedTuple):
    #: The most iterations. The search has met the goals already, so no levels are left to climb.
    iterations: int = 10
    #: A sampler is good enough if it gives these effective sizes to each goal, and to each way.
    well_seen: tuple[float, float] = (200.0, 15.0)
    #: The paths that a tilt is fitted to, and how many of the largest weights are made equal.
    elite: int = 250
    truncated: int = 20
    #: The most numbers in the records of one path, which bounds the memory of a fit.
    most_numbers: int = 6000
    #: Up to this many components of the state, every sum and difference is tried as a direction.
    few_states: int = 4
    #: The share of the elite that may stay short of a level.
    short: float = 0.01
    #: Fitted tilts. Neighbouring goals share one if there are more.
    components: int = 6
    #: Two ways are one if the Bhattacharyya coefficient of their weights is above this.
    same_way: float = 0.98
    #: Blind tilts in each iteration, which take the kinds in turn, and the factor on their rate.
    #: That factor also bounds the growth of a path's slots.
    blind: tuple[int, float] = (4, 8.0)
    #: The precision of each coefficient's normal prior, beside that of the effective paths.
    ridge: float = 0.3


TUNING = StateFitTuning()


class _Intervals(NamedTuple):
    """The intervals between events, on a second axis after that of the paths."""

    states: Floats
    #: Their starts, as fractions of the horizon.
    fractions: Floats
    #: For each kind: its compensator, and whether an event of that kind ends the interval.
    exposures: Floats
    events: Bools

    @property
    def records(self) -> Floats:
        """The state in each interval, and the number of events of each kind before it."""
        return np.concatenate([self.states, self.events.cumsum(axis=1) - self.events], axis=-1)


@Compiled
def _intervals_of(setup: Setup, batch: Batch) -> list[Array]:
    def one(path: Path) -> list[Array]:
        events, (states, compensators) = path.events, path.intervals({})
        fired = events.mask[:, None] & (events.kinds[:, None] == np.arange(len(compensators)))
        starts = bounds_of(events)[0] / events.horizon
        return [jnp.stack(states, axis=1), starts, jnp.stack(compensators, axis=1), fired]

    return batch.map(setup, one)


def _intervals(problem: Problem, source: Source, paths: int) -> _Intervals:
    model = problem.setup.model_only()

    def on_batch(draws: Draw) -> PyTree:
        found = _intervals_of(at_width(model, draws.width), make_batch(model, draws))
        return [np.moveaxis(np.asarray(x), -1, 0) for x in found]

    batches = map_batches(on_batch, source, paths)
    width = 1 + max(arrays[-1].sum(axis=(1, 2)).max() for arrays, _ in batches)
    # The last slot is padding, so repeating it adds nothing to a path.
    parts = [
        [np.take(x[:used], np.arange(width), axis=1, mode="clip") for x in arrays]
        for arrays, used in batches
    ]
    return _Intervals(*map(np.concatenate, zip(*parts, strict=True)))


def _directions(states: int, kinds: int) -> Floats:
    """Linear functions of a record: sums and differences of the state's components, and counts."""
    signs = np.vstack([np.eye(states), np.ones(states)])
    if states <= TUNING.few_states:
        signs = np.array(list(itertools.product((-1.0, 0.0, 1.0), repeat=states)))
    return linalg.block_diag(np.unique(np.vstack([signs, -signs]), axis=0), np.eye(kinds))


def _rarest_level(peaks: Floats, weights: Floats, elite: Floats) -> tuple[int, float]:
    """Of the levels that nearly all the elite pass, the one that the model passes least often.

    `peaks` has each path's greatest value along each direction, whose number is returned too.
    """
    levels = weighted_quantile(peaks, elite, TUNING.short)
    number = int(np.argmin((peaks >= levels[:, None]) @ weights))
    return number, levels[number]


def _elite(weights: Floats) -> Floats:
    """The weights, with the largest cut down, thinned by systematic sampling to equal steps."""
    cut = truncated(weights, TUNING.truncated)
    copies = systematic_copies(TUNING.elite * cut / cut.sum())
    return copies * min(effective_size(cut) / TUNING.elite, 1.0)


def _regression(features: Floats, events: Floats, exposures: Floats) -> Floats:
    """The coefficients of the log factor on one kind's rate, from its weighted counts."""

    def loss(coefficients: Floats) -> tuple[float, Floats]:
        logs, prior = features @ coefficients, TUNING.ridge * coefficients
        expected = exposures * np.exp(np.minimum(logs, 50.0))
        value = expected.sum() - events @ logs + prior @ coefficients / 2
        return value, (expected - events) @ features + prior

    def curvature(coefficients: Floats) -> Floats:
        expected = exposures * np.exp(np.minimum(features @ coefficients, 50.0))
        return (features.T * expected) @ features + TUNING.ridge * np.eye(len(coefficients))

    start = np.zeros(features.shape[1])
    return optimize.minimize(loss, start, method="trust-exact", jac=True, hess=curvature).x


def _ways(seen: _Intervals, weights: Floats, targets: Floats) -> Floats:
    """The rows of `targets`, divided by the component of the state that strays furthest."""
    peaks = np.hstack([seen.states.max(axis=1), -seen.states.min(axis=1)])
    peaks -= np.average(peaks, axis=0, weights=weights)
    spreads = np.sqrt(np.average(peaks**2, axis=0, weights=weights))
    labels = np.argmax(peaks / np.where(spreads > 1e-9, spreads, np.inf), axis=1)
    ways = np.vstack([targets * (labels == label) for label in np.unique(labels)])
    hits = np.count_nonzero(ways, axis=1)
    ways = ways[hits >= min(THRESHOLDS.fewest_hits, hits.max())]
    # A goal for one way repeats a part of the whole goal, and must not take a second tilt.
    unit = np.sqrt(ways / ways.sum(axis=1, keepdims=True))
    return ways[~np.tril(unit @ unit.T > TUNING.same_way, -1).any(axis=1)]


def _fitted(seen: _Intervals, weights: Floats, ways: Floats) -> StateTilt:
    """The tilts that imitate these paths, weighted by each of the `ways`, with equal shares."""
    groups = np.array_split(ways, min(len(ways), TUNING.components))
    elites = np.array([np.mean([_elite(x) for x in group], axis=0) for group in groups])
    records, kinds = seen.records, seen.events.shape[-1]
    directions = _directions(seen.states.shape[-1], kinds)
    peaks = np.array([(records @ x).max(axis=1) for x in directions])
    numbers, levels = zip(*(_rarest_level(peaks, weights, x) for x in elites), strict=True)
    counted = elites > 0
    visited = seen.states[counted.any(axis=0)]
    tilt = StateTilt(
        shares=np.full(len(elites), 1 / len(elites)),
        coefficients=np.zeros(0),
        directions=directions[list(numbers)],
        levels=np.array(levels),
        lowest=visited.min(axis=(0, 1)),
        highest=visited.max(axis=(0, 1)),
    )

    def fit(number: int, stage: int) -> list[Floats]:
        passed = np.cumsum(records @ tilt.directions[number] >= levels[number], axis=1) > 0
        kept = counted[number, :, None] & seen.exposures.any(axis=-1) & (passed == stage)
        features = np.asarray(tilt.features(seen.states[kept], seen.fractions[kept]))
        shares = elites[number, np.nonzero(kept)[0]]
        pairs = zip(seen.events[kept].T, seen.exposures[kept].T, strict=True)
        return [_regression(features, shares * x, shares * y) for x, y in pairs]

    each = [[fit(number, stage) for number in range(len(elites))] for stage in (0, 1)]
    return tilt._replace(coefficients=np.array(each))


def _with_defences(fitted: StateTilt, own_share: float, turn: int) -> StateTilt:
    """With the model's own law and this turn's blind tilts in front, and padded to a fixed size."""
    count, factor = TUNING.blind
    share = SEARCH.run_outlier_share
    kinds = fitted.coefficients.shape[2]
    rows = 1 + count, TUNING.components - len(fitted.shares)
    tilt = fitted._replace(
        shares=np.pad(fitted.shares * (1 - own_share - share), rows),
        coefficients=np.pad(fitted.coefficients, ((0, 0), rows, (0, 0), (0, 0))),
        directions=np.pad(fitted.directions, (rows, (0, 0))),
        levels=np.pad(fitted.levels, rows),
    )
    tilt.shares[: 1 + count] = own_share, *[share / count] * count
    # A blind tilt gives a burst of its kind at the start, long enough to cross the range of states
    # that was seen, and another towards the horizon.
    blind, raised = 1 + np.arange(count), (turn * count + np.arange(count)) % kinds
    tilt.directions[blind, len(tilt.lowest) + raised] = 1.0
    tilt.levels[blind] = 2 * np.max(tilt.highest - tilt.lowest)
    for stage, profile in enumerate(tilt.time_profiles()):
        tilt.coefficients[stage, blind, raised] = np.log(factor) * profile
    return tilt


def _can_tilt_by_state(problem: Problem) -> bool:
    """Whether the paths are those of a Markov chain alone, and few enough numbers to fit."""
    process = problem.setup.process
    if not isinstance(process, JumpProcess) or problem.setup.laws:
        return False
    dynamics = process.dynamics
    if dynamics.reads_time or dynamics.schedule:
        return False
    size = sum(x.size for x in jax.tree.leaves(dynamics.blank_state))
    return problem.width * (process.kind_count + size) <= TUNING.most_numbers


def best_sampler(found: Search) -> Sampler:
    """The search's own sampler, or a tilt by the state if that serves its goals better."""
    assert found.sampler is not None
    sampler: Sampler = found.sampler
    observer, own_share = found.seen.observer, float(found.sampler.proposal.shares[0])
    problem, goals = observer.problem, [climb.goal for climb in found.climbs]
    if not _can_tilt_by_state(problem):
        return sampler
    setup, tried = problem.setup.model_only(), sampler
    was_good = False
    turns = -(-setup.process.kind_count // TUNING.blind[0])
    for number in range(TUNING.iterations):
        # These numbers lie beyond those of the search, whose paths must not be drawn again.
        seen = observer.iteration(tried, 100 + number, SEARCH.paths)
        targets = np.vstack([goal.worth(seen) for goal in goals]) * seen.weights
        sizes = effective_sizes(targets)
        if number == 0:
            first_sizes = sizes
        is_good = np.all(sizes[first_sizes > 0] > TUNING.well_seen[0])
        if not sizes.any() or (is_good and number == 0):
            return sampler
        intervals = _intervals(problem, seen.source, len(seen.weights))
        ways = _ways(intervals, seen.weights, targets)
        is_good &= effective_sizes(ways).min() > TUNING.well_seen[1]
        # One good iteration may be luck, and only the next is fitted to a large elite.
        if (is_good and was_good and number > turns) or number == TUNING.iterations - 1:
            break
        was_good = bool(is_good)
        tilt = _with_defences(_fitted(intervals, seen.weights, ways), own_share, number)
        lengths = intervals.events[targets.any(axis=0)].sum(axis=(1, 2))
        growth = np.clip(np.quantile(lengths, 0.9) / problem.facts.candidates, 1.0, TUNING.blind[1])
        tried = StateTiltSampler(setup, tilt, float(growth))
    return tried if np.log1p(sizes).mean() > np.log1p(first_sizes).mean() else sampler
