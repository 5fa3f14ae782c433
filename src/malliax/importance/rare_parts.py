"""A stress test for a rare part of the payoff beside a common one, which a run would not meet.

A run of n paths says nothing of a set whose chance is below 1/n, such as a catastrophe beside
ordinary losses or a fine on a rare breach. So a few weighted paths are drawn on purpose from the
far tails and rare values of every law. For the payoff, and for its slope in each parameter, they
give the deviation d from the median that the run will still see often. The *reach* is 3d, and the
unseen part is

    U = E[(|Y − median| − reach)⁺].

A part matters if U is not small beside the run's standard error. A branch of the traced program
that these paths seldom take is judged too: its chance is extrapolated from its margins, and its
effect is measured by forcing it. What matters becomes a goal of the cross-entropy search, which
`rarity` starts. `api.differentiable.stress` repeats the test of U inside a compiled call.
"""

from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np

from malliax._core.arrays import array_module, spread_indices
from malliax._core.types import Array, Floats, Ints
from malliax.engine.facts.branches import branches_of
from malliax.engine.request.problem import Problem
from malliax.engine.run.loop import TUNING as LOOP
from malliax.engine.run.seeds import Stream
from malliax.engine.run.source import Source
from malliax.importance.cross_entropy import TUNING as SEARCH
from malliax.importance.cross_entropy import Goal
from malliax.importance.mixture import Mixture
from malliax.importance.observations import BranchTrials, ExponentialTails, Observations, Observer
from malliax.importance.weights import weighted_quantile
from malliax.results.review import THRESHOLDS


class StressTuning(NamedTuple):
    #: Event slots in a batch, and its least and most paths. A weighted path costs about four plain
    #: ones, so this is a few percent of the smallest call.
    slots: int = 50_000
    batch: tuple[int, int] = (128, 1024)
    #: A longer run resolves a smaller part, and adds a path for each so many of its own, up to a
    #: number at which every cell is met often.
    run_paths_per_path: int = 128
    most_paths: int = 16384
    #: Outputs of the payoff that are judged. Neighbours in a large array are alike.
    most_outputs: int = 128
    #: A run sees a deviation well if it has `THRESHOLDS.enough_hits` of it. In a short run that
    #: would be a deviation of the bulk, so its chance is taken to be at most this.
    commonest: float = 0.05
    #: The reach is this many times that deviation, which leaves nothing of a light tail.
    beyond: float = 3.0
    #: The unseen part, in standard errors, that calls for a search. The test's own estimate is
    #: rough, so this is well below what would spoil an error bar.
    suspect: float = 0.15
    #: A relative error bar below this is rounding error: of the payoff, and of a slope.
    rounding: tuple[float, float] = (1e-12, 1e-6)
    #: A branch with a smaller chance is judged by forcing it, as the test's paths seldom take it.
    rare: float = 0.005
    #: An operand that is a maximum's largest with less than this chance has its own tail judged.
    hidden: float = 0.1
    #: The effect, in standard errors, that a branch is credited with if it cannot be measured.
    unknown: float = 1e8
    #: A derivative may feel a branch this much more than the mean does, as the hazard of a far
    #: threshold is high.
    hazard: float = 30.0
    #: Goals of each kind, from the part that matters most. Further branches share them.
    most_goals: int = 32


TUNING = StressTuning()


def _rows(seen: Observations, outputs: Ints) -> Floats:
    """The quantities Y that are judged: these outputs, and then their slopes for each nudge."""
    return np.vstack([x[outputs] for x in (seen.payoffs, *seen.slopes)])


def beyond_reach(rows: Array, centre: Array, reach: Array) -> Array:
    """(|Y − centre| − reach)⁺ on each path, for `rows` of Y with shape (rows, N).

    `centre` has the shape (rows,), and `reach` the shape (..., rows). Any of them may be traced.
    """
    xp = array_module(rows, centre, reach)
    return xp.maximum(xp.abs(rows - centre[:, None]) - reach[..., None], 0.0)


def variance_within(deviations: Array, weights: Array, reach: Array) -> Array:
    """The variance that a run sees if it meets no deviation beyond `reach`.

    `deviations` has the shape (rows, N), and `reach` the shape (..., rows). They may be traced.
    """
    xp = array_module(deviations, weights, reach)
    return xp.where(deviations <= reach[..., None], deviations, 0.0) ** 2 @ weights / weights.sum()


class Bulk(NamedTuple):
    """The median, the reach and the predicted standard error of each of the `_rows`.

    The last two are given at L lengths of the run, since one with a target may stop early.
    """

    outputs: Ints
    centre: Floats  # (rows,)
    #: The deviation from the centre beyond which a path is unseen.
    reach: Floats  # (L, rows)
    stderr: Floats  # (L, rows)

    @classmethod
    @np.errstate(all="ignore")
    def of(cls, seen: Observations, outputs: Ints) -> Self:
        """Estimate the bulk of these `outputs` from the weighted paths of a stress test."""
        problem = seen.observer.problem
        rows = _rows(seen, outputs)
        weights = seen.weights
        first = min(LOOP.first_look, problem.paths) if problem.may_stop_early else problem.paths
        paths = np.geomspace(first, problem.paths, 1 + int(np.log(problem.paths / first)))
        rows = np.nan_to_num(rows, posinf=0.0, neginf=0.0)
        centre = weighted_quantile(rows, weights, 0.5)
        deviations = np.abs(rows - centre[:, None])
        levels = 1 - np.minimum(THRESHOLDS.enough_hits / paths, TUNING.commonest)
        reach = TUNING.beyond * weighted_quantile(deviations, weights, levels)
        stderr = np.sqrt(variance_within(deviations, weights, reach) / paths[:, None])
        size = np.resize((np.abs(centre) + reach[0])[: len(outputs)], len(rows))
        rounding = np.where(np.arange(len(rows)) < len(outputs), *TUNING.rounding) * size
        return cls(outputs, centre, reach, np.maximum(stderr, rounding + 1e-300))

    @np.errstate(all="ignore")
    def excess(self, rows: Floats) -> Floats:
        """How far each path lies beyond the reach, in standard errors, with shape (L, rows, N).

        `rows` may be the first rows alone, which are the payoff's.
        """
        own = slice(len(rows))
        beyond = beyond_reach(rows, self.centre[own], self.reach[:, own])
        sizes = np.minimum(beyond / self.stderr[:, own, None], 1e200)
        return np.where(np.isfinite(rows), sizes, 0.0)

    def effect(self, payoffs: Floats) -> Floats:
        """Each path's largest `excess` over the outputs and the lengths, from `payoffs` (H, N)."""
        return self.excess(payoffs[self.outputs]).max(axis=(0, 1))

    def unseen(self, seen: Observations) -> Floats:
        """Each row's unseen part U in standard errors, at the length where that is largest."""
        return seen.mean(self.excess(_rows(seen, self.outputs))).max(axis=0)


class RareParts(NamedTuple):
    """What the stress test found: its paths, the bulk of the payoff, and goals for a search."""

    seen: Observations
    bulk: Bulk
    #: The goals for parts that the test's paths met, and for branches that they hardly did.
    met: list[Goal]
    branches: list[Goal]
    #: The largest part of either kind, in standard errors.
    size: float

    def matter_on(self, seen: Observations) -> bool:
        """Whether the paths of a search confirm that some part is not negligible."""
        return bool(self.bulk.unseen(seen).max() > TUNING.suspect / TUNING.hazard)


def stress_source(problem: Problem, by_value: bool = True) -> Source:
    """The draws of a stress test. `by_value` is as in `Uniforms.of`."""
    size = np.clip(1 << (TUNING.slots // problem.width).bit_length() >> 1, *TUNING.batch)
    sampler = Mixture(problem, by_value).stress_sampler()
    return replace(problem.source(Stream.SAMPLER), sampler=sampler, largest_batch=int(size))


def stress_test(observer: Observer, outputs: Ints) -> RareParts:
    """Look for rare parts of the outputs of the payoff with the numbers `outputs`."""
    problem = observer.problem
    chosen = spread_indices(len(outputs), TUNING.most_outputs)
    source = stress_source(problem)
    paths = np.clip(
        problem.paths // TUNING.run_paths_per_path, source.largest_batch, TUNING.most_paths
    )
    seen = observer.observe(source, problem.affordable(int(paths)))
    bulk = Bulk.of(seen, outputs[chosen])
    rows = _suspects(sizes := bulk.unseen(seen))[: TUNING.most_goals]

    def worth(seen: Observations) -> Floats:
        return bulk.excess(_rows(seen, bulk.outputs))[0, rows]

    met = [Goal(worth, None, np.zeros(len(rows)))] if len(rows) else []
    branches, size = _branch_goals(seen, bulk)
    return RareParts(seen, bulk, met, branches, float(max(size, sizes.max())))


def _suspects(sizes: Floats) -> Ints:
    """The indices of the `sizes` that call for a search, from the largest."""
    order = np.argsort(-sizes)
    return order[sizes[order] > TUNING.suspect]


def _chances(seen: Observations, tails: ExponentialTails) -> Floats:
    """A generous estimate of each branch's chance.

    It is the largest of three: the weighted share of the paths that take the branch, the
    extrapolated tail of its margins, and the chance that a seldom-largest operand of a maximum
    rises far enough to lead to it.
    """
    taken = seen.branch_chances
    chances = np.maximum(taken, tails.beyond(0.0))
    layout = branches_of(seen.observer.problem.setup)
    # An operand that is seldom the largest leaves no trace in the tails of what follows.
    hidden = np.flatnonzero(layout.is_rival & ~layout.in_loop & (taken < TUNING.hidden))
    if not len(hidden) or np.all((taken > TUNING.rare) | layout.is_rival):
        return chances
    trials = BranchTrials(seen, hidden)
    own = ExponentialTails(
        *(x[trials.which] for x in ExponentialTails.of(seen.heights[hidden], seen.weights))
    )
    depths = np.linspace(0.0, -np.log(SEARCH.rarest), len(trials.which))
    heights = own.anchor + own.scale * depths
    forced, _ = trials.pushed(np.maximum(heights - trials.heights, 0.0))
    led_to = (forced.margins > 0) & (trials.plain.margins <= 0) & (trials.plain.weights > 1)
    return np.maximum(chances, (led_to * own.beyond(heights)).max(axis=1))


def _typical(effects: Floats, weights: Floats) -> float:
    """The larger of the median and the weighted mean of the effects, or NaN if there are none."""
    if not len(effects):
        return np.nan
    return float(max(np.median(effects), np.average(effects, weights=weights)))


def _effects(seen: Observations, bulk: Bulk, branches: Ints, depths: Floats) -> Floats:
    """The typical effect of each branch, in standard errors, if its margin reaches its depth."""
    trials = BranchTrials(seen, branches)
    met = bulk.effect(seen.payoffs)
    pushes = depths[trials.which] - trials.margins
    forced, ended = trials.pushed(np.maximum(pushes, 0.0))
    assert forced.branches is not None
    payoffs = forced.branches.result[1]
    added = np.maximum(bulk.effect(payoffs) - bulk.effect(trials.plain.payoffs), 0.0)
    # A loop that was cut short may have had any effect.
    added[~ended] = np.maximum(added[~ended], TUNING.unknown)
    counts = np.isfinite(pushes) & (pushes > 0) & (np.isfinite(payoffs).all(axis=0) | ~ended)
    effects = np.zeros(len(branches))
    for k, takers in enumerate(seen.margins[branches] > 0):
        own = counts & (trials.which == k)
        # Forcing can make a state that no path has, so paths that do take the branch overrule it.
        effects[k] = np.fmin(
            _typical(added[own], forced.weights[own]), _typical(met[takers], seen.weights[takers])
        )
    return np.nan_to_num(effects)


@np.errstate(all="ignore")
def _branch_goals(seen: Observations, bulk: Bulk) -> tuple[list[Goal], float]:
    """The goals for the rare branches that may matter, and their largest chance × effect."""
    if seen.branches is None:
        return [], 0.0
    tails = ExponentialTails.of(seen.margins, seen.weights)
    chances = _chances(seen, tails)
    is_rare = seen.branch_chances < TUNING.rare
    if not len(rare := np.flatnonzero(is_rare & (chances > SEARCH.rarest))):
        return [], 0.0
    sizes = np.zeros(len(chances))
    sizes[rare] = TUNING.hazard * _effects(seen, bulk, rare, tails.scale[rare])

    def goal(branches: list[int]) -> Goal:
        def score(seen: Observations) -> Floats:
            if len(branches) == 1:
                return seen.margins[branches[0]]
            return (seen.margins[branches] / tails.scale[branches, None]).max(axis=0)

        def worth(seen: Observations) -> Floats:
            least = 1e-9 * sizes[branches, None]
            return (seen.margins[branches] > 0) * (least + bulk.effect(seen.payoffs))

        levels = np.full(len(branches), 0.0 if len(branches) == 1 else np.inf)
        return Goal(worth, score, levels, rarest=TUNING.suspect / sizes[branches].max())

    # Branches that rank the paths alike, as the tiers of one total do, are met on one climb.
    climbs: dict[bytes, list[int]] = {}
    for branch in _suspects(parts := sizes * chances):
        ranking = np.argsort(-seen.margins[branch], kind="stable")[: len(seen.weights) // 8]
        climbs.setdefault(ranking.tobytes(), []).append(branch)
    each = list(climbs.values())
    shared = (each[k :: TUNING.most_goals] for k in range(min(len(each), TUNING.most_goals)))
    return [goal([x for y in own for x in y]) for own in shared], parts.max() / TUNING.hazard
