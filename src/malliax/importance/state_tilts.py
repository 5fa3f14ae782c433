"""A proposal for a jump process whose factors on the rates depend on the state, and its fit.

An overflow or an extinction may come at any time, from wherever the state happens to be, so factors
that depend on the time alone suit it poorly. Here a component multiplies the rate λₖ of each kind
of event by rₖ = exp(βₖ · φ), where the features φ are those of the state and the time at the last
event. Its likelihood ratio is

    Π rₖ over the events · exp(−Σₖ ∫ (rₖ − 1) λₖ dt).

Once the rare event has happened, any further tilt only adds noise. So each component changes to a
second set of coefficients when the path first passes a level, in a linear function of its *record*:
the state, and the number of events of each kind so far.

The sampler simulates the tilted chain, and supplies the gaps and the uniform numbers from which the
model's own process makes that very path. So the weight is a ratio of densities of those numbers,
and holds at other parameters too. This needs a Markov chain whose rates do not read the time, with
no marks and no latent variable.

`best_sampler` fits β by the cross-entropy method, after a search whose tables meet the goals only
unevenly. That search gives the first elite. The likelihood of a tilt on weighted paths is that of a
Poisson regression of each kind's events on the features, with the compensators as exposures. A goal
may be reached in several ways, as when either of two queues overflows, and one tilt would settle on
one of them. So the paths are divided by the component of the state that goes furthest, and each
part gets its own tilt. *Blind* tilts, which raise one rate each, look for further ways.
"""

import itertools
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import linalg, optimize

from malliax._core.arrays import array_module
from malliax._core.compiling.compiler import Compiled
from malliax._core.compiling.frozen import at_width
from malliax._core.types import Array, Bools, Carry, Floats, PyTree
from malliax.engine.request.problem import Problem
from malliax.engine.run.batch import Batch, make_batch
from malliax.engine.run.loop import map_batches
from malliax.engine.run.sampler import Sampler
from malliax.engine.run.source import Source
from malliax.importance.cross_entropy import TUNING as SEARCH
from malliax.importance.cross_entropy import Search
from malliax.importance.sampler import WeightedSampler
from malliax.importance.weights import (
    effective_size,
    effective_sizes,
    systematic_copies,
    truncated,
    weighted_quantile,
)
from malliax.paths.path import Path
from malliax.paths.processes.draw import SPARE_SLOTS, Draw, Purpose
from malliax.paths.processes.intervals import bounds_of
from malliax.paths.processes.jump.dynamics import Step, flattened
from malliax.paths.processes.jump.process import JumpProcess
from malliax.paths.setup import Setup
from malliax.results.review import THRESHOLDS


class StateTuning(NamedTuple):
    #: Knots of a linear spline in each component of the state, across the range that was seen.
    knots: Floats = np.linspace(0.0, 1.0, 7)
    #: Powers of the time, as a fraction of the horizon. The high ones resolve its end.
    powers: Floats = np.array([1.0, 4.0, 16.0])
    #: The greatest size of a factor's logarithm, which keeps the paths short.
    strongest: float = 12.0
    #: The most iterations. The search has met the goals already, so no levels are left to climb.
    iterations: int = 10
    #: A sampler is good enough if it gives these effective sizes to each goal, and to each way.
    well_seen: tuple[float, float] = (200.0, 15.0)
    #: The paths that a tilt is fitted to, which bounds the time of its regressions, and how many of
    #: the largest weights are made equal, so that one path cannot dominate.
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


TUNING = StateTuning()


class StateTilt(NamedTuple):
    """A mixture of C tilted chains with K kinds of event. In a sampler, the first has no tilt."""

    shares: Floats  # (C,)
    #: The coefficients β before the level is passed, and after.
    coefficients: Floats  # (2, C, K, features)
    directions: Floats  # (C, components of the state + K)
    levels: Floats  # (C,)
    #: The range of each component of the state, beyond which the features stay constant.
    lowest: Floats
    highest: Floats

    def features(self, states: Array, fractions: Array) -> Array:
        """Return φ, on a last axis in place of that of the states' components.

        It holds a linear spline in each component of the state, powers of the time as a fraction of
        the horizon, and the product of each component with each power.
        """
        xp = array_module(states, fractions)
        knots = TUNING.knots
        places = (states - self.lowest) / xp.maximum(self.highest - self.lowest, 1e-300)
        places = xp.clip(places, 0.0, 1.0)[..., None]
        hats = xp.maximum(1 - xp.abs(places - knots) / knots[1], 0.0)
        times = fractions[..., None, None] ** TUNING.powers
        parts = hats, times, (places - 0.5) * times
        rows = [x.reshape(*fractions.shape, x.shape[-2] * x.shape[-1]) for x in parts]
        return xp.concatenate(rows, axis=-1)

    def time_profiles(self) -> tuple[Floats, Floats]:
        """Return the coefficients of the constant 1, and of the highest power of the time."""
        numbers = np.arange(self.coefficients.shape[-1])
        knots = len(TUNING.knots)
        highest_power = knots * len(self.lowest) + len(TUNING.powers) - 1
        return (numbers < knots).astype(float), (numbers == highest_power).astype(float)


def _tilted(setup: Setup, tilt: StateTilt, draw: Draw, component: Array) -> Draw:
    """Simulate one path of a tilted chain, and return the draw that makes it, with its weight."""
    process = setup.process
    assert isinstance(process, JumpProcess)
    dynamics = process.dynamics
    horizon = process.horizon

    def advance(carry: Carry, uniforms: Array) -> tuple[Carry, tuple[Array, Array]]:
        position, counts, passed, log_ratios = carry
        flat = flattened(position.state)
        time = position.time
        passed |= jnp.sum(tilt.directions * jnp.append(flat, counts), axis=1) >= tilt.levels
        before, after = jnp.sum(tilt.coefficients * tilt.features(flat, time / horizon), axis=-1)
        logs = jnp.where(passed[:, None], after, before).clip(-TUNING.strongest, TUNING.strongest)
        rates = dynamics.rates(position.state, 0.0)
        tilted = rates * jnp.exp(logs)
        own = jnp.cumsum(tilted[component])
        total = rates.sum()
        waits = -jnp.log1p(-uniforms[:2])
        fires = waits[0] < own[-1] * (horizon - time)
        spent = jnp.where(fires, waits[0] / own[-1], horizon - time)
        kind = jnp.sum(own[:-1] <= uniforms[2] * own[-1])
        log_ratios += jnp.where(fires, logs[:, kind], 0.0) - (tilted.sum(axis=1) - total) * spent
        # Past the horizon the numbers are the model's own.
        gap = total * spent + jnp.where(fires, 0.0, waits[1])
        level = (jnp.cumsum(rates)[kind] - (1 - uniforms[3]) * rates[kind]) / total
        time = jnp.where(fires, time + spent, horizon)
        counts += fires & (kind == np.arange(len(counts)))
        position = dynamics.moved(position, Step(time, kind, fires, fires), jnp.ones(()))
        carry = position, counts, passed, log_ratios
        return carry, (gap, jnp.where(fires, level, uniforms[3]))

    steps = draw.width - SPARE_SLOTS
    uniforms = jax.random.uniform(draw.key(Purpose.SAMPLER), (steps, 4))
    none = jnp.zeros(len(tilt.shares))
    first = dynamics.start(), jnp.zeros(process.kind_count), none > 0, none
    (*_, log_ratios), (gaps, levels) = jax.lax.scan(advance, first, uniforms)
    ticks = jnp.cumsum(gaps)
    return replace(
        draw,
        count=jnp.int32(steps),
        mean=ticks[-1],
        fractions=jnp.pad(ticks / ticks[-1], (0, SPARE_SLOTS), constant_values=1.0),
        levels=jnp.pad(levels, (0, SPARE_SLOTS)),
        tails={},
        weight=1 / jnp.sum(jnp.where(tilt.shares > 0, tilt.shares * jnp.exp(log_ratios), 0.0)),
        leading=0,
    )


@Compiled
def _all_tilted(setup: Setup, tilt: StateTilt, draws: Draw, selectors: Array) -> Draw:
    components = jnp.sum(jnp.cumsum(tilt.shares) <= selectors[:, None], axis=1)
    components = jnp.minimum(components, jnp.sum(tilt.shares > 0) - 1)
    return jax.vmap(partial(_tilted, setup, tilt))(draws, components)


@dataclass(frozen=True, eq=False)
class StateTiltSampler(WeightedSampler):
    """Draws each path from one chain of the tilt, and weights it against all of them.

    Attributes:
        setup: The model, at the parameters for which the tilt was fitted.
        growth: The factor by which the paths need more slots than the model's own.
    """

    setup: Setup
    tilt: StateTilt
    growth: float

    @property
    def count_range(self) -> tuple[float, float]:
        return 1.0, self.growth

    def count_factors(self, selectors: Array) -> float:
        return self.growth

    def transform(self, draws: Draw, selectors: Array) -> Draw:
        return _all_tilted(self.setup, self.tilt, draws, selectors)


class _Intervals(NamedTuple):
    """The intervals between the events of some paths, on a second axis after that of the paths."""

    states: Floats
    #: The start of each interval, as a fraction of the horizon.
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
        events = path.events
        states, compensators = path.intervals({})
        fired = events.mask[:, None] & (events.kinds[:, None] == np.arange(len(compensators)))
        starts = bounds_of(events)[0] / events.horizon
        return [jnp.stack(states, axis=1), starts, jnp.stack(compensators, axis=1), fired]

    return batch.map(setup, one)


def _intervals(problem: Problem, source: Source, paths: int) -> _Intervals:
    """Make the source's first `paths` paths again, and gather their intervals at one width."""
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
    """Choose the direction and the level at which a tilt changes its coefficients.

    `peaks` has each path's greatest value along each direction, with shape (directions, N). Of the
    levels that nearly all of the `elite`'s weight passes, the one that the model passes least often
    is returned, after the number of its direction.
    """
    levels = weighted_quantile(peaks, elite, TUNING.short)
    number = int(np.argmin((peaks >= levels[:, None]) @ weights))
    return number, levels[number]


def _elite(weights: Floats) -> Floats:
    """The paths' weights in a fit: truncated, resampled, and scaled to their effective size."""
    cut = truncated(weights, TUNING.truncated)
    copies = systematic_copies(TUNING.elite * cut / cut.sum())
    return copies * min(effective_size(cut) / TUNING.elite, 1.0)


def _regression(features: Floats, events: Floats, exposures: Floats) -> Floats:
    """The coefficients of the log factor on one kind's rate, by Poisson regression with a ridge.

    Each row of `features` is an interval, with its weighted count of `events` and its exposure.
    """

    def loss(coefficients: Floats) -> tuple[float, Floats]:
        logs = features @ coefficients
        prior = TUNING.ridge * coefficients
        expected = exposures * np.exp(np.minimum(logs, 50.0))
        value = expected.sum() - events @ logs + prior @ coefficients / 2
        return value, (expected - events) @ features + prior

    def curvature(coefficients: Floats) -> Floats:
        expected = exposures * np.exp(np.minimum(features @ coefficients, 50.0))
        return (features.T * expected) @ features + TUNING.ridge * np.eye(len(coefficients))

    start = np.zeros(features.shape[1])
    return optimize.minimize(loss, start, method="trust-exact", jac=True, hess=curvature).x


def _ways(seen: _Intervals, weights: Floats, targets: Floats) -> Floats:
    """Split each row of `targets` by the component of the state that strays furthest on a path.

    `targets` holds worth × weight with shape (sets, N), and the result has a row for each way.
    """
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
    """Fit a tilt to each of the `ways`, or each group of them, in equal shares."""
    groups = np.array_split(ways, min(len(ways), TUNING.components))
    elites = np.array([np.mean([_elite(x) for x in group], axis=0) for group in groups])
    records = seen.records
    kinds = seen.events.shape[-1]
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
    """Put the model's own law and blind tilts in front of the fitted ones, and pad to a fixed size.

    `turn` is the number of the iteration, which chooses the kinds that the blind tilts raise.
    """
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
    blind = 1 + np.arange(count)
    raised = (turn * count + np.arange(count)) % kinds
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
    """Return the search's own sampler, or a tilt by the state if that serves the goals better.

    A tilt is fitted only if some goal has too few effective paths. The two are compared by the mean
    of log(1 + effective size) over the goals' sets.
    """
    assert found.sampler is not None
    sampler: Sampler = found.sampler
    observer = found.seen.observer
    own_share = float(found.sampler.proposal.shares[0])
    problem = observer.problem
    goals = [climb.goal for climb in found.climbs]
    if not _can_tilt_by_state(problem):
        return sampler
    setup = problem.setup.model_only()
    tried = sampler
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
