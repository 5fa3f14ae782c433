"""The multilevel cross-entropy method, which fits a proposal to the sets that a run must meet.

The best proposal for E[Y] is proportional to |Y| times the model's law P. Each iteration draws
paths from the current mixture Q, and refits Q to an *elite* by maximising

    Σᵢ vᵢ · (dP/dQ)(xᵢ) · log q(xᵢ).

While a goal is out of reach, vᵢ is 1 on the paths whose score passes a level and 0 elsewhere. That
level rises from one iteration to the next, and the sequence of levels is a `Climb`. Once the goal
is reached, vᵢ is the path's worth |Y|, for a few more iterations that are called refinements.

The method assumes that a high score leads towards the goal. The defensive components limit the harm
where it does not, and `ways` looks for what was missed. `rarity` supplies the goals.

See Rubinstein and Kroese, The Cross-Entropy Method (2004).
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from malliax._core.types import Bools, Floats, Ints
from malliax.engine.facts.sources import rarest_source
from malliax.engine.request.problem import Problem
from malliax.importance.elite import Elite
from malliax.importance.mixture import Mixture
from malliax.importance.observations import Observations, Observer
from malliax.importance.sampler import ImportanceSampler
from malliax.importance.weights import effective_size, effective_sizes, truncated
from malliax.results.review import THRESHOLDS


class SearchTuning(NamedTuple):
    #: Paths in an iteration, and the most of them in its elite, which bounds the time of a fit.
    paths: int = 4096
    most_elite: int = 1200
    #: Those two sizes grow by as much again for each `goals_per_share` goals, since every goal
    #: needs its own elite, and by the factor `most_shares` at the most.
    goals_per_share: int = 4
    most_shares: int = 8
    #: A smaller iteration, of very long paths, could not fit a table.
    fewest_paths: int = 512
    #: Iterations in all, which at the stride below go far past the rarest chance; those without
    #: progress before a goal is given up; and those after every goal is reached.
    most_iterations: int = 24
    most_stalls: int = 4
    most_refinements: int = 5
    #: No goal or branch is followed below this chance, which bounds the search for an impossible
    #: event.
    rarest: float = 1e-30
    #: A climb that stalls at a chance below this has most likely met an edge of a law's support.
    impossible: float = 1e-10
    #: A level lets this share of the paths pass, unless that takes the chance down by more than
    #: the stride: in a longer one, a way to the event could be overtaken unseen.
    elite_share: float = 0.06
    stride: float = 300.0
    #: An elite whose effective size is below this share of its paths came from a poor proposal.
    even: float = 0.25
    #: The effective paths, over the refinements, that give each table its accuracy.
    well_seen: float = 400.0
    #: This many of the largest weights are cut down to the least of them, so that one path cannot
    #: undo what has been learnt.
    truncated: int = 12
    #: A path is neglected if the fitted components have less than this part in its density. If such
    #: paths seem to hold this share of a goal, they may hold far more, and get a component.
    neglected: float = 0.1
    neglected_share: float = 0.02
    #: The model's own share, whose inverse bounds every weight. It is larger if the run also has
    #: a bulk to serve.
    own_share: float = 0.1
    bulk_share: float = 0.4
    #: The share of the outliers: in the search, which must find every way, and in the run.
    search_outlier_share: float = 0.2
    run_outlier_share: float = 0.1
    #: The run's outliers leave out the depths that hold less than this share of any goal.
    negligible: float = 1e-3


TUNING = SearchTuning()


class Goal(NamedTuple):
    """G sets of paths to sample, such as those above several thresholds, with one score.

    The score is a function of the observed paths that grows as a path comes nearer to the sets.
    """

    #: How much each path matters to each set, with shape (G, N). It is 0 outside the set.
    worth: Callable[[Observations], Floats]
    #: The score, with shape (N,). None if the stress sampler is known to meet the sets.
    score: Callable[[Observations], Floats] | None
    #: The score at which each set begins, or infinity if that is not known.
    levels: Floats  # (G,)
    #: A chance below which the sets no longer matter.
    rarest: float = 0.0


class Climb:
    """The state of the search for one goal: the level that its score has reached.

    Attributes:
        level, chance: The score that the elite has passed, and the probability of passing it.
        stalls: The iterations that hardly lowered the chance, since the last that lowered it much.
        is_at_limit: Whether the level has risen to an atom that no path passes, such as the value
            of the empty path, where the score's range most likely ends.
        reached: Which of the goal's sets the paths meet well enough to fit a proposal to.
        targets: Worth × weight on the last paths, with a row for each set that is reached and is
            not too rare to matter.
    """

    def __init__(self, goal: Goal, rarest: float) -> None:
        self.goal = goal
        self._rarest = max(rarest, goal.rarest)
        self.level = -np.inf
        self.chance = 0.5
        self.stalls = 0
        self.is_at_limit = self._is_met = False
        self.reached = np.full(len(goal.levels), goal.score is None)
        self.targets: Floats = np.zeros((0, 0))

    @property
    def is_climbing(self) -> bool:
        """Whether a set is still out of reach, and the search has not given it up."""
        is_lost = self.stalls > TUNING.most_stalls or self.chance < self._rarest
        return not (is_lost or self.reached.all())

    @property
    def has_stalled(self) -> bool:
        """Whether no set was met by more than a few paths, at a chance that could matter."""
        is_open = not (self._is_met or self.is_at_limit)
        return is_open and self.chance > max(self.goal.rarest, TUNING.impossible)

    @np.errstate(all="ignore")
    def update(self, seen: Observations, share: float) -> Floats | None:
        """Raise the level with an iteration's paths, of which this `share` was drawn for the goal.

        Returns the paths' weights, with 0 for those below the new level, or None if the climb is
        over.
        """
        worth = self.goal.worth(seen)
        targets = worth * seen.weights
        chances = seen.mean(worth > 0)
        sizes = effective_sizes(targets)
        beyond = None
        if self.is_climbing and self.goal.score is not None:
            beyond = self._raise_level(self.goal.score(seen), seen.weights, share)
            met = sizes > TUNING.well_seen / 16
            self.reached |= (chances > 0.99 * self.chance) | (self.level >= self.goal.levels) & met
        self._is_met |= any(sizes > THRESHOLDS.fewest_hits)
        self.targets = targets[self.reached & (chances > self._rarest)]
        return beyond * seen.weights if beyond is not None and self.is_climbing else None

    def _raise_level(self, scores: Floats, weights: Floats, share: float) -> Bools:
        """Choose the next level, and return which paths pass it.

        It is the highest level that leaves a large enough elite, whose chance is estimated well and
        lies within the stride of the last one. If none does, it is the lowest above the last level.
        """
        order = np.argsort(-np.nan_to_num(scores, nan=-np.inf, neginf=-np.inf))
        heights = scores[order]
        shrinking = np.cumsum(weights[order]) / (len(order) * self.chance)
        # A level lies between distinct values, so that an atom of the score is passed as a whole.
        options = np.flatnonzero((heights[:-1] > heights[1:]) & (heights[:-1] > self.level))
        # A step to fewer paths would teach nothing, unless they are all there is to go on.
        if self.stalls < 2 and self.chance < 0.5:
            options = options[options >= THRESHOLDS.enough_hits]
        enough = options > TUNING.elite_share * share * len(order)
        # Many light outliers may pass a level whose chance lies in a few heavy paths.
        effective = np.cumsum(weights[order]) ** 2 / np.cumsum(weights[order] ** 2)
        is_known = (effective >= THRESHOLDS.enough_hits) | (shrinking > TUNING.elite_share)
        sound = options[enough & (is_known & (TUNING.stride * shrinking > 1))[options]]
        shrink = 1.0
        if len(options):
            cut = sound[0] if len(sound) else options[-1]
            self.level = heights[cut]
            shrink = shrinking[cut]
            self.chance *= shrink
        self.is_at_limit = self.level == heights[0] == heights[THRESHOLDS.enough_hits]
        self.stalls = 0 if shrink < 0.05 else self.stalls + (not shrink < 0.9)
        return (scores >= self.level) & (scores > -np.inf)


class Search(NamedTuple):
    """The outcome of a search: the fitted sampler, and the evidence for judging it."""

    #: The sampler for the goals that were reached, or None if none was.
    sampler: ImportanceSampler | None
    #: The paths of the last iteration.
    seen: Observations
    #: One for each goal, in their order.
    climbs: list[Climb]
    #: Whether a way to a goal is known that the sampler may not serve.
    has_lost_a_way: bool = False


def can_search(problem: Problem) -> bool:
    """Whether the paths are random, and short enough for an iteration to be affordable."""
    has_draws = problem.facts.candidates > 0 or any(not x.per_event for x in problem.setup.laws)
    return has_draws and problem.affordable(TUNING.paths) >= TUNING.fewest_paths


def search(observer: Observer, goals: Sequence[Goal], has_bulk: bool) -> Search:
    """Fit one sampler to all the goals.

    `has_bulk` says that the run also estimates something that is not rare, so that the model's own
    law gets a larger share. The iterations end when every goal is reached or given up, and the
    refinements have seen enough effective paths.
    """
    problem = observer.problem
    mixture = Mixture(observer.problem)
    # A process that may run out of candidates cannot show a chance near that of doing so.
    rarest = max(TUNING.rarest, 100 * problem.setup.process.truncation_probability)
    climbs = [Climb(goal, rarest) for goal in goals]
    scale = min(-(-len(goals) // TUNING.goals_per_share), TUNING.most_shares)
    refinements = 0
    effective = 0.0
    stalls = 0
    share = 1.0
    for number in range(TUNING.most_iterations):
        if number == 0 and any(goal.score is None for goal in goals):
            sampler = mixture.stress_sampler()
        else:
            sampler = mixture.sampler(TUNING.own_share, TUNING.search_outlier_share, stalls=stalls)
        seen = observer.iteration(sampler, number, scale * TUNING.paths)
        before = [x.stalls for x in climbs]
        beyond = {k: x for k, y in enumerate(climbs) if (x := y.update(seen, share)) is not None}
        beyond = beyond if number < TUNING.most_iterations - 1 else {}
        stalls = max([0, *(climbs[k].stalls for k in beyond if climbs[k].stalls > before[k])])
        served = [(k, target) for k, climb in enumerate(climbs) for target in climb.targets]
        # A part that only a few stray paths have met waits for the climbs, which may lead to it.
        served = [
            (k, x)
            for k, x in served
            if climbs[k].goal.score or not beyond or effective_size(x) > THRESHOLDS.fewest_hits
        ]
        # The goals that are still climbing share one half of the elite, and the others the other.
        if not (halves := [x for x in (list(beyond.items()), served) if x]):
            return Search(None, seen, climbs)
        weights, labels = _elite_weights(halves, neglected(seen) & (number > 0))
        if weights.any():
            share = 1 / (len(halves) * max(len(beyond), 1))
            cells = len(sampler.proposal.edges) - 1
            most = scale * TUNING.most_elite
            needed = max(TUNING.even * np.count_nonzero(weights), TUNING.well_seen / 4)
            is_uneven = effective_size(weights) < needed and len(halves) == 1
            elite = Elite.of(seen.cells, cells, weights, labels, most)
            mixture.refit(elite, pooling=refinements > 0, is_uneven=is_uneven)
        if not beyond:
            refinements += 1
            effective += min(effective_size(target) for _, target in served)
            if refinements >= TUNING.most_refinements or effective > TUNING.well_seen:
                break
    own_share = TUNING.bulk_share if has_bulk else TUNING.own_share
    depth = min(_depth(target, seen.weights) for _, target in served)
    # The run's outliers must reach a rare stream that a parameter moves.
    depth = min(depth, rarest_source(problem))
    return Search(mixture.sampler(own_share, TUNING.run_outlier_share, depth), seen, climbs)


def neglected(seen: Observations) -> Bools:
    """Which paths the defensive components drew, and the fitted ones hardly would."""
    return np.hstack([np.asarray(x.fitted_share) for x in seen.cells]) < TUNING.neglected


def _truncated(weights: Floats) -> Floats:
    """The `truncated` weights, scaled to a sum of 1 unless all are 0."""
    if not np.any(weights > 0):
        return weights
    cut = truncated(weights, TUNING.truncated)
    return cut / cut.sum()


def _elite_weights(halves: list[list[tuple[int, Floats]]], strays: Bools) -> tuple[Floats, Ints]:
    """Each path's weight in the elite, and its label.

    `halves` has a list for the goals that are climbing and one for those that are reached, if there
    are any. Each holds pairs of a goal's number and the paths' weights for it, and counts equally.
    A path's label is the goal that it serves most. If the `strays`, which are the neglected paths,
    hold much of the goals, they get the label −1 and so a component of their own.
    """
    total = np.zeros((1 + max(k for half in halves for k, _ in half), len(strays)))
    missed = np.zeros(len(strays))
    for half in halves:
        for goal, weights in half:
            total[goal] += _truncated(weights) / len(half)
            missed += strays * weights / (len(half) * weights.sum() or 1.0)
    weights = total.sum(axis=0)
    labels = total.argmax(axis=0)
    if missed.sum() < TUNING.neglected_share or np.count_nonzero(missed) < 3:
        return weights, labels
    share = max(weights @ strays, TUNING.neglected * weights.sum())
    return np.where(strays, share * _truncated(missed), weights), np.where(strays, -1, labels)


def _depth(target: Floats, weights: Floats) -> float:
    """The chance of the rarest outliers that could still matter to the `target`, worth × weight."""
    order = np.argsort(weights)
    lightest = order[np.searchsorted(np.cumsum(target[order]), TUNING.negligible * target.sum())]
    chance = (target > 0) @ weights / len(weights)
    return TUNING.negligible * float(min(chance, weights[lightest]))
