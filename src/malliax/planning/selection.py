"""Trying candidates in turn, for as long as another could repay its compilation."""

from collections.abc import Hashable, Mapping, Sequence

import numpy as np

from malliax._types import Array
from malliax.planning.assembly import needs
from malliax.planning.blending import Choice, choose, has_sound
from malliax.planning.candidate import Candidate, Share
from malliax.planning.pilot import Pilot, Trial

# A rough time for one slot of one path. It is no measurement, so the seed alone decides a result.
_SECONDS_A_SLOT = 2e-8
# Short runs are often repeated, and all plan alike, so that they share their programs.
_FEWEST_PATHS = 1 << 15
_MOST_CHOICES = 4


def select_estimators(
    pilot: Pilot,
    kinds: Sequence[type[Candidate]],
    visible: Array,
    banned: Mapping[str, tuple[str, ...]],
) -> list[Choice | None]:
    """The best choice for each `visible` component of θ, or None where there is none.

    `banned` names, for some parameters, candidates that they may not use.
    """
    problem = pilot.survey.problem
    needed = {share: visible & needs(problem, share) for share in Share}
    trials: list[Trial] = []
    chosen: dict[Hashable, Choice | None] = {}
    # With many components, neighbours that have the same options share one choice.
    places, owners = np.arange(len(visible)), problem.component_names
    places = places * _MOST_CHOICES // len(places) if problem.is_wide else places

    def best(p: int) -> Choice | None:
        key = places[p], owners[p], *((t.valid[p], t.doubtful[p]) for t in trials)
        if key not in chosen:
            shares = [share for share in (Share.VALUE, Share.LAW, Share.PAYOFF) if needed[share][p]]
            chosen[key] = choose(trials, p, shares) if visible[p] else None
        return chosen[key]

    def is_worthwhile(kind: type[Candidate], p: int) -> bool:
        if kind.share.effects and not has_sound(trials, p, kind.share):
            return True
        choice, outlook = best(p), kind.outlook(pilot.survey)
        if choice is None:
            # The other share has no method yet, so this one's noise cannot be weighed.
            return not kind.share.effects and any(t.valid[p] for t in trials)
        gain = min(choice.noise / max(outlook.variance, 1e-9), outlook.most_gain)
        seconds = max(problem.paths, _FEWEST_PATHS) * (problem.width + 8) * _SECONDS_A_SLOT
        return seconds * (gain - 1) > outlook.compiling

    for kind in kinds:
        allowed = np.array(
            [kind.name not in banned.get(name, ()) for name in problem.component_names]
        )
        wanted, groups = needed[kind.share] & allowed, kind.propose(pilot.survey)
        while any(is_worthwhile(kind, p) for p in np.flatnonzero(wanted).tolist()) and (
            group := next(groups, None)
        ):
            if new := pilot.run_group(group, wanted):
                trials += new
                chosen.clear()
    return [best(p) for p in range(len(visible))]
