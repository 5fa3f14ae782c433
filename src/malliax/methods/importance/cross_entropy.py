"""Rounds of paths that climb towards the goals, each drawn from a tilt fitted to the last."""

from dataclasses import dataclass

import numpy as np

from malliax._types import Array, Floats
from malliax.methods.importance.fitting import ROUND, Learner
from malliax.methods.importance.sampler import ImportanceSampler
from malliax.methods.importance.tables import effective_size
from malliax.methods.importance.targets import Goals
from malliax.request.problem import Problem

# A round that is smaller, because its paths are very long, could not learn a tilt.
_SMALLEST_ROUND = 512
_MOST_ROUNDS, _MOST_STALLS, _MOST_POLISHING = 24, 4, 4
# A clocked process has room for all its events but for a chance that is not far below the second.
_RAREST = 1e-30
# A round passes this share of its paths, unless that takes the chance down by more than the
# stride: in a longer one, a way to the event could be overtaken unseen.
_ELITE_SHARE, _STRIDE = 0.06, 300.0
_FEWEST_PASSED = 30
# An elite whose weights are worth less than this share of its paths came from a poor tilt.
_EVEN = 0.25
_WELL_SEEN = 400.0
_OWN_SHARE, _BULK_SHARE = 0.1, 0.4


@dataclass
class _Climb:
    """How far the paths have come along one ray."""

    rarest: float
    level: float = -np.inf
    chance: float = 0.5
    stalls: int = 0

    @property
    def is_lost(self) -> bool:
        return self.stalls > _MOST_STALLS or self.chance < self.rarest

    @np.errstate(all="ignore")
    def advance(self, progress: Floats, weights: Floats, share: float) -> Array:
        """Raise the level, and return which paths have passed it. `share` of them came for it."""
        order = np.argsort(-np.nan_to_num(progress, nan=-np.inf))
        heights, shrinking = progress[order], np.cumsum(weights[order]) / (len(order) * self.chance)
        # A level lies between distinct values, so that an atom of F is passed as a whole.
        options = np.flatnonzero((heights[:-1] > heights[1:]) & (heights[:-1] > self.level))
        # A step to a handful of paths would teach nothing, unless they are all there is to go on.
        if self.stalls < 2 and self.chance < 0.5:
            options = options[options >= _FEWEST_PASSED]
        sound = options[
            (options > _ELITE_SHARE * share * len(order)) & (_STRIDE * shrinking[options] > 1)
        ]
        shrink = 1.0
        if len(options):
            cut = sound[0] if len(sound) else options[-1]
            self.level, shrink = heights[cut], shrinking[cut]
            self.chance *= shrink
        self.stalls = 0 if shrink < 0.05 else self.stalls + (not shrink < 0.9)
        return progress >= self.level


def _tempered(weights: Floats) -> Floats:
    """With the few largest cut down, so that one path cannot undo what has been learnt."""
    positive = np.sort(weights[weights > 0])
    if not len(positive):
        return weights
    capped = np.minimum(weights / positive[-min(len(positive) // 2 + 1, 12)], 1.0)
    return capped / capped.sum()


def search(problem: Problem, goals: Goals, has_bulk: bool) -> ImportanceSampler | None:
    """A tilt for the goals that a bounded search can reach, or None if it reaches none.

    A share of its paths follow the model's own law, which bounds every weight by its inverse. That
    share is larger if the run `has_bulk`: payoffs that are not rare.
    """
    has_draws = problem.candidates > 0 or any(not x.per_event for x in problem.setup.laws)
    if problem.affordable(ROUND) < _SMALLEST_ROUND or not has_draws:
        return None
    rarest = max(_RAREST, 100 * problem.setup.process.truncation_probability)
    state, climbs = Learner(problem), [_Climb(rarest) for _ in goals.rays]
    reached, polished, seen, stalls = np.zeros(len(goals.ray), bool), 0, 0.0, 0
    share = 1.0
    for number in range(_MOST_ROUNDS):
        round_ = state.run(state.tilt(_OWN_SHARE, 0.0, stalls), number)
        with np.errstate(all="ignore"):
            progress = goals.rays @ (round_.values - goals.origin[:, None])
        worth = goals.worth(round_.values, round_.weights)
        chances = (worth > 0) @ round_.weights / len(round_.weights)
        targets = [x * round_.weights for x in worth]
        sizes = np.array([effective_size(x) for x in targets])
        frontiers, stalls = [], 0
        for ray, climb in enumerate(climbs):
            own = goals.ray == ray
            if reached[own].all() or climb.is_lost or number == _MOST_ROUNDS - 1:
                continue
            before = climb.stalls
            beyond = climb.advance(progress[ray], round_.weights, share)
            passed = (climb.level >= goals.distance) & (sizes > _WELL_SEEN / 16)
            reached |= own & ((chances > 0.99 * climb.chance) | passed)
            if not reached[own].all() and not climb.is_lost:
                frontiers.append(_tempered(beyond * round_.weights))
                stalls = max(stalls, climb.stalls * (climb.stalls > before))
        served = np.flatnonzero(reached & (chances > rarest))
        aims = [
            np.mean(x, axis=0) for x in (frontiers, [_tempered(targets[g]) for g in served]) if x
        ]
        if not aims:
            return None
        if np.any(aims):
            aim, share = np.sum(aims, axis=0), 1 / (len(aims) * max(len(frontiers), 1))
            uneven = effective_size(aim) < max(_EVEN * np.count_nonzero(aim), _WELL_SEEN / 4)
            state.learn(
                round_.elite(aim), adding=polished > 0, struggling=bool(uneven) and len(aims) == 1
            )
        if not frontiers:
            polished, seen = polished + 1, seen + sizes[served].min()
            if polished > _MOST_POLISHING or seen > _WELL_SEEN:
                break
    return state.tilt(_BULK_SHARE if has_bulk else _OWN_SHARE, 1e-3 * chances[served].min())
