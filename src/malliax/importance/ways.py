"""Goals for the ways to a rare set that a search has not taken.

A search follows its score, and so takes the side of a maximum, of an `or` or of a `where` that
raises the score fastest at first, which need not be the likeliest in the end. A *way* is the part
of a goal on which one branch is taken. Three kinds of branch are ways:

- An operand of a maximum, if raising it leads to the goal. The way begins at the height needed.
- A rare branch, if forcing it leads to the goal.
- Each side of a choice between two random numbers.

`rarity` calls `other_ways` after a search, and searches again if a way was missed.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from malliax._core.types import Bools, Floats, Ints
from malliax.engine.facts.branches import branches_of
from malliax.importance.cross_entropy import Goal, Search, neglected
from malliax.importance.observations import BranchTrials, ExponentialTails, Observations
from malliax.importance.weights import effective_sizes, weighted_quantile
from malliax.results.review import THRESHOLDS


class WayTuning(NamedTuple):
    #: A branch with a greater chance is met by the search without help.
    rare: float = 0.05
    #: The least and the greatest push of an operand, in scales of its tail, and the halvings of
    #: that range, which find the push to 1%.
    pushes: tuple[float, float] = (1e-3, 1e9)
    halvings: int = 12
    #: The share of the paths on which a way may lead to the goal from below its level.
    early: float = 0.1
    #: A score this near to a goal's level has reached it, as a ray's points lie 4% apart.
    near: float = 0.95
    #: A way is left out if its share of the goal, times the root of the paths, is below this. No
    #: relative standard error is below the inverse of that root.
    negligible: float = 0.1
    #: Ways, from the nearest, each of which gets its own component.
    most_ways: int = 48


TUNING = WayTuning()


class Ways(NamedTuple):
    """A goal for each way to the goals of a search."""

    #: The ways that the search's paths hardly take, and the others, which a new search must keep.
    missed: list[Goal]
    taken: list[Goal]


class _Way(NamedTuple):
    """The paths on which the height of the branch with this number passes `start`."""

    branch: int
    #: The height of the branch at which the way begins, and a guess at the chance of that.
    start: float
    chance: float

    def depths(self, seen: Observations) -> Floats:
        """How far each path is past the start. It is positive on the paths that take the way."""
        return seen.heights[self.branch] - self.start


def other_ways(found: Search) -> Ways:
    """Find the ways to the search's goals, and sort them by whether its paths take them."""
    seen = found.seen
    goals = Ways([], [])
    climbs = [x for x in found.climbs if x.goal.score is not None]
    problem = seen.observer.problem
    if not climbs or not branches_of(problem.setup).size:
        return goals
    if seen.branches is None:
        seen = seen.observer._replace(watches_branches=True).observe(seen.source, len(seen.weights))
    for climb in climbs:
        ways = _ways_to(climb.goal, seen)[: -(-TUNING.most_ways // len(climbs))]
        worth = climb.goal.worth(seen)
        least = seen.mean(worth > 0).min() * climb.reached.all()
        rarest = max(climb.goal.rarest, least * TUNING.negligible / np.sqrt(problem.paths))
        goal = climb.goal._replace(rarest=rarest)
        targets = (worth * seen.weights * ~neglected(seen))[climb.reached]
        is_sound = climb.reached.all() and effective_sizes(targets).min() > THRESHOLDS.enough_hits
        for way in ways:
            is_taken = is_sound and np.all(
                (targets > 0) @ (1 * (way.depths(seen) > 0)) >= THRESHOLDS.fewest_hits
            )
            (goals.taken if is_taken else goals.missed).append(_within(goal, way.depths))
        # What the search did find could be overtaken by a new way, and so lost.
        if ways and np.any(
            targets @ (_outside(ways, seen) > 0) > TUNING.early * targets.sum(axis=1)
        ):
            goals.taken.append(_within(goal, partial(_outside, ways)))
    return goals


def _outside(ways: list[_Way], seen: Observations) -> Floats:
    """Depths that are 1 on the paths which take none of the `ways`, and −∞ on the others."""
    return np.where(np.any([x.depths(seen) > 0 for x in ways], axis=0), -np.inf, 1.0)


@np.errstate(all="ignore")
def _ways_to(goal: Goal, seen: Observations) -> list[_Way]:
    """The ways to one goal, from the likeliest, found by forcing branches on the `seen` paths."""
    assert goal.score is not None
    layout = branches_of(seen.observer.problem.setup)
    heights = seen.heights
    scores = goal.score(seen)
    is_met = goal.worth(seen).any(axis=0)
    level = min(scores[is_met].min(initial=np.inf), TUNING.near * goal.levels.min())
    is_rare = seen.branch_chances < TUNING.rare
    is_new = (heights != scores).any(axis=1) & (heights != heights[:, :1]).any(axis=1)
    branches = np.flatnonzero((layout.is_rival | layout.is_fork | is_rare) & is_new)
    if not len(branches) or not np.isfinite(level):
        return []
    tails = ExponentialTails.of(heights[branches], seen.weights)
    starts = _starts(
        BranchTrials(seen, branches), goal, level, layout.is_rival[branches], tails.scale
    )
    starts[layout.is_fork[branches]] = 0.0
    ways = map(_Way, branches.tolist(), starts, tails.beyond(starts))
    # An `any` has the margins of its comparison.
    unlike = {heights[x.branch].tobytes(): x for x in ways if np.isfinite(x.start)}
    return sorted(unlike.values(), key=lambda x: -x.chance)


def _starts(
    trials: BranchTrials, goal: Goal, level: float, is_rival: Bools, scales: Floats
) -> Floats:
    """The height from which each branch takes paths to this `level` of the score, or else ∞.

    For an operand of a maximum, marked by `is_rival`, each path's push is found by bisection, and
    the start is a low quantile of the heights. Any other branch is only forced, and starts at 0.
    """

    def arrives(pushes: Floats) -> Bools:
        assert goal.score is not None
        forced, ended = trials.pushed(pushes)
        return (goal.score(forced) >= level) & ended

    rival = is_rival[trials.which]
    scale = scales[trials.which]
    low, high = (x * scale for x in TUNING.pushes)
    leads = arrives(np.where(rival, high, np.maximum(scale - trials.margins, 0.0)))
    leads &= ~arrives(0 * scale)
    for _ in range(TUNING.halvings if np.any(leads & rival) else 0):
        is_enough = arrives(middle := np.sqrt(low) * np.sqrt(high))
        low, high = np.where(is_enough, low, middle), np.where(is_enough, middle, high)
    needed = np.where(rival, trials.heights + low, 0.0)

    def start(paths: Ints) -> float:
        return float(weighted_quantile(needed[paths], trials.plain.weights[paths], TUNING.early))

    each = (np.flatnonzero(leads & (trials.which == k)) for k in range(len(scales)))
    return np.array([start(x) if len(x) else np.inf for x in each])


def _within(goal: Goal, depths: Callable[[Observations], Floats]) -> Goal:
    """The goal restricted to the paths whose `depths` are positive.

    Its score is the depth while that is not positive. After that it is the goal's own score, mapped
    above every such depth, so that a search first enters the way and then follows the goal.
    """

    def lifted(scores: Floats) -> Floats:
        return np.maximum(1000 + np.arcsinh(scores), 1.0)

    def score(seen: Observations) -> Floats:
        assert goal.score is not None
        return np.where(depths(seen) > 0, lifted(goal.score(seen)), depths(seen))

    def worth(seen: Observations) -> Floats:
        return goal.worth(seen) * (depths(seen) > 0)

    return Goal(worth, score, lifted(goal.levels), goal.rarest)
