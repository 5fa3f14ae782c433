"""Trying candidates in turn, choosing among their trials, and blending the chosen ones.

A share without a sound method always gets the next candidate. After that, a candidate is tried only
if the time that it may save in the run, by its own `Outlook`, exceeds the time to compile it. In a
brief run it never does.

Valid candidates for one share have the same mean, so their differences are control variates.
Forward selection adds trials while they lower variance × cost, which is the time to a given error.
"""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from malliax._core.arrays import spread_indices
from malliax._core.types import Bools, Floats
from malliax.engine.plan.candidate import Candidate, Outlook, Share
from malliax.engine.plan.pilot import Pilot, Trial
from malliax.engine.plan.plan import Failures, Term, needs
from malliax.engine.plan.regression import Regression, Regressors
from malliax.engine.request.problem import Problem


class SelectionTuning(NamedTuple):
    #: Outputs of the payoff that are fitted together, which bounds the Gram matrices' memory.
    outputs_at_once: int = 32
    #: Outputs on which trials are compared. Neighbouring thresholds prefer the same ones.
    outputs_compared: int = 5
    #: Trials in a blend. Each is a program to run, and the gain from one more soon fades.
    most_trials: int = 5
    #: A further trial must cut variance × cost to this share, so that noise does not add it.
    #: The second figure is for quasi-random paths, whose variance the pilot knows less well.
    worthwhile: tuple[float, float] = (0.92, 0.85)
    #: A trial with this many times the kurtosis of another looks better on a pilot than it is.
    heavier: float = 16.0
    #: A rough time for one slot of one path. It is fixed, so that the seed alone decides a result.
    seconds_a_slot: float = 2e-8
    #: Shorter runs plan as if they had this many paths. They are often repeated, and then share
    #: their programs.
    fewest_paths: int = 1 << 15
    #: If θ has many components, neighbours share a choice, since each one costs a regression.
    most_choices: int = 4


TUNING = SelectionTuning()


def _eligible(trials: Sequence[Trial], component: int, share: Share) -> list[Trial]:
    """Return the valid trials of this share.

    Doubtful and heavy-tailed trials are left out, unless no other remains.
    """
    valid = [t for t in trials if t.term.candidate.share == share and t.valid[component]]
    sound = [t for t in valid if not t.doubtful[component]]
    lightest = np.nanmax([0.0, *(t.effective_count[component] for t in sound)])
    # The main run's diagnostics have more paths with which to judge a doubtful one.
    return [
        t for t in sound if not TUNING.heavier * t.effective_count[component] < lightest
    ] or valid


def has_sound(trials: Sequence[Trial], component: int, share: Share) -> bool:
    """Return whether this share has a valid trial that is beyond doubt."""
    return any(not trial.doubtful[component] for trial in _eligible(trials, component, share))


class Choice(NamedTuple):
    """The trials to blend for one component of θ."""

    trials: list[Trial]
    #: The variance of their blend over the squared derivative; infinite if one is doubtful.
    noise: float


def choose(trials: Sequence[Trial], component: int, shares: Sequence[Share]) -> Choice | None:
    """Choose one trial for each share, and then any that lower variance × cost. Returns None if a
    share has no valid trial.
    """
    groups = [_eligible(trials, component, share) for share in shares]
    if not all(groups):
        return None
    if not groups:
        return Choice([], 0.0)
    pool = [
        trial for group in (*groups, _eligible(trials, component, Share.NONE)) for trial in group
    ]
    varying = np.flatnonzero(
        np.any([np.ptp(t.sample.estimate[component], axis=1) > 0 for t in pool], 0)
    )
    varying = varying if len(varying) else np.zeros(1, int)
    picks = spread_indices(len(varying), TUNING.outputs_compared)
    regression = Regression(
        [trial.regressors(component, varying[picks]) for trial in pool], pool[0].cluster
    )

    def inefficiency(chosen: list[int]) -> float:
        variance = np.maximum(regression.variance(chosen), np.finfo(float).tiny)
        return float(np.log(variance).mean() + np.log1p(sum(pool[j].cost for j in chosen)))

    chosen: list[int] = []
    for group in reversed(groups):
        chosen.append(min(map(pool.index, group), key=lambda j: inefficiency([*chosen, j])))
    current = inefficiency(chosen)
    while len(chosen) < TUNING.most_trials and (rest := set(range(len(pool))) - set(chosen)):
        best, addition = min((inefficiency([*chosen, j]), j) for j in rest)
        if best > current + np.log(TUNING.worthwhile[pool[0].cluster > 1]):
            break
        current, chosen = best, [*chosen, addition]
    chosen_trials = [pool[j] for j in chosen]
    if any(trial.doubtful[component] for trial in chosen_trials):
        return Choice(chosen_trials, np.inf)
    estimates = np.sum(
        [pool[j].sample.estimate[component, varying[picks]] for j in chosen[: len(groups)]], axis=0
    )
    with np.errstate(all="ignore"):
        noise = regression.variance(chosen) / estimates.shape[1] / estimates.mean(axis=1) ** 2
    return Choice(chosen_trials, float(np.median(np.nan_to_num(noise))))


def blend(choices: Sequence[Sequence[Trial]]) -> tuple[list[Term], Floats]:
    """Return terms with fitted coefficients, from the trials chosen for each component of θ.

    The second result is the least variance that those trials have without control variates, which
    gives the plan its `floor`.
    """
    terms = {
        trial: replace(
            trial.term,
            used=np.array([trial in chosen for chosen in choices]),
            weight=np.zeros_like(trial.term.weight),
            coefficients=np.zeros_like(trial.term.coefficients),
        )
        for trial in dict.fromkeys(trial for chosen in choices for trial in chosen)
    }
    outputs = max((term.weight.shape[1] for term in terms.values()), default=1)
    floor = np.zeros((len(choices), outputs))
    for p, chosen in enumerate(choices):
        for start in range(0, outputs if chosen else 0, TUNING.outputs_at_once):
            part = slice(start, start + TUNING.outputs_at_once)
            regressors = [trial.regressors(p, part) for trial in chosen]
            for trial, fit in zip(chosen, Regression(regressors).fit(), strict=True):
                terms[trial].weight[p, part] = fit.weight
                terms[trial].coefficients[p, : len(fit.coefficients), part] = fit.coefficients
            floor[p, part] = _floor(chosen, regressors)
    return list(terms.values()), floor


@np.errstate(all="ignore")
def _floor(chosen: Sequence[Trial], regressors: Sequence[Regressors]) -> Floats:
    """Return the least variance that a trial has without controls, summed over the shares."""
    least: dict[Hashable, Floats] = {}
    for trial, (share, estimates, _) in zip(chosen, regressors, strict=True):
        plain = (
            estimates.var(axis=1) + trial.term.candidate.rare_zeros * estimates.mean(axis=1) ** 2
        )
        least[share] = np.minimum(plain, least.get(share, np.inf))
    return np.nan_to_num(np.sum(list(least.values()), axis=0), posinf=0.0)


def repays(problem: Problem, outlook: Outlook, gain: float) -> bool:
    """Whether a method that cuts the variance by the factor `gain` repays its compilation."""
    seconds = max(problem.paths, TUNING.fewest_paths) * problem.steps * TUNING.seconds_a_slot
    return not problem.is_brief and seconds * (min(gain, outlook.most_gain) - 1) > outlook.compiling


def select_estimators(
    pilot: Pilot,
    kinds: Sequence[type[Candidate]],
    visible: Bools,
    banned: Failures,
) -> list[Choice | None]:
    """Return the best choice for each `visible` component of θ, or None where there is none.

    `banned` names, for some parameters, the candidates that those parameters may not use.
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
