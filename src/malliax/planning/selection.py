"""Trying candidates in turn, for as long as another could repay its compilation.

A share without a sound method always gets the next candidate. After that, one is tried only if
the time that it may save in the run, by its own `Outlook`, exceeds the time to compile it. In a
brief run it never does.
"""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from malliax._types import Bools
from malliax.planning.assembly import needs
from malliax.planning.blending import Choice, choose, has_sound
from malliax.planning.candidate import Candidate, Outlook, Share
from malliax.planning.pilot import Pilot, Trial
from malliax.planning.plan import Failures
from malliax.request.problem import Problem


class SelectionTuning(NamedTuple):
    #: A rough time for one slot of one path. It is fixed, so that the seed alone decides a result.
    seconds_a_slot: float = 2e-8
    #: Shorter runs plan as if they had this many paths. They are often repeated, and then share
    #: their programs.
    fewest_paths: int = 1 << 15
    #: If θ has many components, neighbours share a choice, since each one costs a regression.
    most_choices: int = 4


TUNING = SelectionTuning()


def repays(problem: Problem, outlook: Outlook, gain: float) -> bool:
    """Whether a method that cuts the variance by this factor saves the time that it compiles."""
    seconds = max(problem.paths, TUNING.fewest_paths) * problem.steps * TUNING.seconds_a_slot
    return not problem.is_brief and seconds * (min(gain, outlook.most_gain) - 1) > outlook.compiling


def select_estimators(
    pilot: Pilot,
    kinds: Sequence[type[Candidate]],
    visible: Bools,
    banned: Failures,
) -> list[Choice | None]:
    """The best choice for each `visible` component of θ, or None where there is none.

    `banned` names, for some parameters, candidates that they may not use.
    """
    problem = pilot.problem
    needed = {share: visible & needs(problem, share) for share in Share}
    trials: list[Trial] = []
    chosen: dict[Hashable, Choice | None] = {}
    # With many components, neighbours that have the same options share one choice.
    places, names = np.arange(len(visible)), problem.component_names
    places = places * TUNING.most_choices // len(places) if problem.has_many_components else places

    def best(p: int) -> Choice | None:
        key = places[p], names[p], *((t.valid[p], t.doubtful[p]) for t in trials)
        if key not in chosen:
            shares = [share for share in (Share.VALUE, Share.LAW, Share.PAYOFF) if needed[share][p]]
            chosen[key] = choose(trials, p, shares) if visible[p] else None
        return chosen[key]

    def is_worthwhile(kind: type[Candidate], p: int) -> bool:
        if kind.share.effects and not has_sound(trials, p, kind.share):
            return True
        if problem.is_brief:
            return False
        choice, outlook = best(p), kind.outlook(pilot.survey)
        if choice is None:
            # The other share has no method yet, so this one's noise cannot be weighed.
            return not kind.share.effects and any(t.valid[p] for t in trials)
        return repays(problem, outlook, choice.noise / max(outlook.variance, 1e-9))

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
