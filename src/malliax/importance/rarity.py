"""Choosing a problem's sampler: importance sampling if plain paths would miss what matters.

This is the package's entry point. `with_sampler` collects the goals, runs the search, and returns
the problem with the fitted sampler, or with plain paths if none is needed or found. Either way the
problem carries a concern for each part of the result that its run may miss. `with_stress_test`
gives those concerns alone, for an estimator that the user has named, and `with_goals` fits a
sampler to a caller's own goals.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from malliax._core.types import Array, Bools, Floats
from malliax.engine.facts.branches import branches_of
from malliax.engine.facts.constants import constant_outputs
from malliax.engine.facts.structure import structure
from malliax.engine.plan.survey import TUNING as SURVEY
from malliax.engine.plan.survey import Survey
from malliax.engine.request.padding import check_gates
from malliax.engine.request.problem import Problem
from malliax.engine.request.streaming import is_polynomial
from malliax.engine.run.batch import first_batch
from malliax.engine.run.sampler import PLAIN, Sampler
from malliax.engine.run.seeds import Stream
from malliax.importance.cross_entropy import TUNING as SEARCH
from malliax.importance.cross_entropy import Goal, Search, can_search, search
from malliax.importance.mixture import Mixture
from malliax.importance.observations import Observer, nudges, paid
from malliax.importance.proposal import LIMITS, CellIndices, Grid
from malliax.importance.rare_parts import RareParts, stress_test
from malliax.importance.rare_payoffs import (
    derivative_goals,
    payoff_goals,
    unbounded_outputs,
    usual_payoffs,
)
from malliax.importance.state_tilts import best_sampler
from malliax.importance.ways import other_ways
from malliax.importance.weights import effective_sizes
from malliax.laws.quantiles import uniforms_in
from malliax.results.concern import Concern
from malliax.results.review import THRESHOLDS


class RarityTuning(NamedTuple):
    #: Cells with less mass than this are the last three at each end. Where a tail's sum converges
    #: slowly they hold about as much as the unbounded last one, whose variance is infinite.
    farthest: float = 1e-13
    #: The share of a goal that may lie there, times the root of the paths. No relative standard
    #: error is below the inverse of that root.
    share: float = 0.5
    #: With fewer plain paths than this, nothing can be said of what is rare.
    fewest_paths: int = 100
    #: Paths that show whether a parameter moves F on most of them, as it usually does.
    first_look: int = 256
    #: The unseen part, in standard errors, at which plain paths are flagged. A bias this large
    #: takes the coverage of a 95% interval down to 92%.
    harmful: float = 0.5
    #: A search for more ways has lost one if it finds less than this share of what the first did.
    kept: float = 0.5
    #: Searches for jumps try the values that a run meets at least this often.
    probed: float = 0.1
    #: A kind of event is common if a path of the trial has more than this many on average.
    common_kind: float = 0.05


TUNING = RarityTuning()

_UNTILTED = Concern(
    "The result rests on rare paths, and importance sampling cannot reach the tails of the "
    "{label}, which F depends on, so a way to them may be missed.",
    (
        "write that law with NumPyro's or SciPy's standard families and Joint, with at most "
        "{most} numbers in a draw",
    ),
)
_LOST_WAY = Concern(
    "The rare event can happen in several ways, as through each side of a maximum or of an `or`, "
    "and importance sampling could not follow them all, so a part of the result may be missed.",
    ("estimate each way on its own",),
)
_ENDLESS = Concern(
    "The tail is so heavy that the mean is infinite or nearly so: draws with a chance below 1e-13 "
    "carry {share:.1%} or more of its rare part, and no number of paths would settle it.",
    ("cap the marks or the payoff", "ask for a Quantile"),
)


def _review_reach(found: Search, rare: Bools | bool, unbounded: Bools | bool) -> Iterator[Concern]:
    """Yield a concern for each thing that the fitted sampler cannot reach.

    That is a way which the search lost, a law which F depends on and no proposal tilts, or a tail
    so heavy that the farthest cells carry much of a goal. `rare` marks the outputs that rest on
    rare paths, and `unbounded` those that such a tail could affect.
    """
    problem = found.seen.observer.problem
    sampler = found.sampler
    assert sampler is not None
    if found.has_lost_a_way:
        yield _LOST_WAY.about(rare)
    for group, law in problem.setup.laws.items():
        is_skipped = group not in sampler.sizes and uniforms_in(law) != 0
        if is_skipped and structure(problem).coordinates[group].value:
            yield _UNTILTED.about(rare, label=group.label, most=LIMITS.of(group))
    if np.any(unbounded):
        far = np.hstack(
            [_has_farthest_draw(cells, sampler.proposal.grids) for cells in found.seen.cells]
        )
        share = max(x @ far / x.sum() for climb in found.climbs for x in climb.targets)
        if share * np.sqrt(problem.paths) > TUNING.share:
            yield _ENDLESS.about(unbounded, share=share)


def _has_farthest_draw(cells: CellIndices, grids: tuple[Grid, Grid]) -> Bools:
    """Which paths of a batch have a uniform number in the farthest cells of a continuous law."""

    def is_far(grid: Grid, own: Array) -> Bools:
        table = (grid.masses < TUNING.farthest) & ~grid.by_value[:, None]
        return table[np.arange(len(table)), own].reshape(len(own), own[0].size).any(axis=1)

    return is_far(grids[0], cells.marks) | is_far(grids[1], cells.latent)


_UNSEEN = Concern(
    "Paths too rare for this run carry a part of the result that is {size:.2g} times its standard "
    "error, as a catastrophe or a fine on a rare breach would.",
    ("use Auto()", "estimate the rare part on its own"),
)
_UNREACHED_BRANCH = Concern(
    "F or the payoff has a branch that no path takes, and whose effect is large enough to matter "
    "at a chance that importance sampling could not rule out.",
    ("estimate the rare part on its own", "remove the branch if it cannot be taken"),
)


def with_sampler(
    problem: Problem, values: Floats | None = None, for_derivatives: bool = True
) -> Problem:
    """Return the problem with the sampler that it needs, and with concerns for what that misses.

    `values` are those of F on plain paths, with shape (M, N), and are drawn here if they are not
    given. Goals come from the outputs that change on too few of these paths, from the stress test
    of the unbounded outputs, or else, if `for_derivatives`, from the derivatives. With a fitted
    sampler the payoff also gets a baseline, its usual value, so that the noise of the weights
    multiplies only the deviations from it.

    A problem that has a weighted sampler already keeps it, unless that misses a derivative.
    """
    if problem.is_rough:
        return problem
    if problem.sampler.is_weighted:
        if not _derivative_goals(problem):
            return problem
        problem = replace(problem.with_setup(payoff_baseline=None), sampler=PLAIN)
        values = None
    is_glance = values is not None and bool(problem.setup.streaming)
    values = Survey(problem, SEARCH.paths).values if values is None else values
    payoffs = paid(problem.setup, values)
    if not _can_judge(payoffs):
        return problem
    usual = usual_payoffs(payoffs)
    hits = np.sum(payoffs != usual[:, None], axis=1)
    uncommon = hits < SURVEY.uncommon * values.shape[1]
    uncommon &= ~constant_outputs(problem, np.ptp(values, axis=1) == 0).value
    if is_glance and uncommon.any():
        # Importance sampling would need stored paths, which are worth a closer look to avoid.
        return with_sampler(problem, None, for_derivatives)
    expected_hits = hits[uncommon] * min(problem.paths / values.shape[1], 1)
    is_rare = bool(np.any(expected_hits < THRESHOLDS.fewest_hits))
    unbounded = unbounded_outputs(problem.setup, values, payoffs)
    parts = _stress_test(problem, unbounded & ~(uncommon & is_rare))
    goals = [*parts.met, *parts.branches] if parts else []
    if is_rare:
        goals += payoff_goals(problem.setup, values, usual, np.flatnonzero(uncommon))
    elif for_derivatives and not goals:
        goals = _derivative_goals(problem)
        is_rare = bool(goals)
    if not goals or not can_search(problem):
        return _with_plain_paths(problem, parts, None)
    found = _search(_observer(problem, parts), goals, has_bulk=not uncommon.all())
    if found.sampler is None or not (is_rare or (parts and parts.matter_on(found.seen))):
        return _with_plain_paths(problem, parts, found)
    # A catastrophe among the plain values would spoil their mean.
    middle = np.clip(payoffs.T, *np.quantile(payoffs, [0.01, 0.99], axis=1)).mean(axis=0)
    concerns = *_review_reach(found, uncommon | unbounded, unbounded), *_unreached(parts, found)
    problem = problem.with_setup(payoff_baseline=np.where(uncommon, usual, middle))
    return replace(problem, sampler=best_sampler(found), concerns=concerns)


def with_goals(problem: Problem, goals: Sequence[Goal], has_bulk: bool, unbounded: bool) -> Problem:
    """Return the problem with a sampler fitted to the `goals`, or unchanged if none is found.

    `has_bulk` is as in `search`, and `unbounded` says that the goals' worth may have a heavy tail.
    """
    if (
        not can_search(problem)
        or not (found := _search(Observer(problem.stored), goals, has_bulk)).sampler
    ):
        return problem
    return replace(
        problem, sampler=best_sampler(found), concerns=(*_review_reach(found, True, unbounded),)
    )


def with_stress_test(problem: Problem) -> Problem:
    """Return the problem with plain paths, and with a concern if they would miss a rare part.

    A search still runs if the stress test finds a goal, but only to measure that part.
    """
    values = Survey(problem).values
    payoffs = paid(problem.setup, values)
    if not _can_judge(payoffs):
        return problem
    # A payoff that hardly changes at all is flagged by the run itself.
    varies = np.mean(payoffs != usual_payoffs(payoffs)[:, None], axis=1) > SURVEY.uncommon / 4
    unbounded = unbounded_outputs(problem.setup, values, payoffs)
    parts = _stress_test(problem, unbounded & varies)
    goals = [*parts.met, *parts.branches] if parts and can_search(problem) else []
    found = _search(_observer(problem, parts), goals, True) if goals else None
    return _with_plain_paths(problem, parts, found)


def may_have_rare_part(problem: Problem) -> bool:
    """Whether the payoff needs a stress test.

    A streamed polynomial in the counts of events that are all common does not, as its tail is
    light.
    """
    is_common = problem.facts.rarest_kind > TUNING.common_kind
    return not (problem.setup.streaming and is_common and is_polynomial(problem.setup))


def _can_judge(payoffs: Floats) -> bool:
    """Whether plain payoffs, with shape (H, N), are finite and enough to say what is rare."""
    return payoffs.shape[1] >= TUNING.fewest_paths and bool(np.isfinite(payoffs).all())


def _stress_test(problem: Problem, outputs: Bools) -> RareParts | None:
    """Run the stress test on the marked `outputs`. Returns None if none can have a rare part."""
    is_random = problem.facts.candidates > 0 or problem.setup.laws
    if not (outputs.any() and is_random and may_have_rare_part(problem)):
        return None
    has_branches = branches_of(problem.stored.setup).size > 0
    observer = _observer(problem, None)._replace(watches_branches=has_branches)
    return stress_test(observer, np.flatnonzero(outputs))


def _observer(problem: Problem, parts: RareParts | None) -> Observer:
    """The observer for a search, which watches the branches if one of the `parts` is a branch."""
    return Observer(problem.stored, nudges(problem.stored), bool(parts and parts.branches))


def _derivative_goals(problem: Problem) -> list[Goal]:
    """The goals for parameters whose effect the problem's present sampler would seldom show."""
    observer = Observer(problem, nudges(problem))
    source = problem.source(Stream.CHECKS)
    if not observer.nudges or not can_search(problem):
        return []
    if not problem.sampler.is_weighted:
        moved = observer.observe(source, TUNING.first_look).moved
        if all(x.mean() > 0.5 for x in moved.values()):
            return []
    paths = problem.affordable(SEARCH.paths)
    return derivative_goals(observer.observe(source, paths))


def _search(observer: Observer, goals: Sequence[Goal], has_bulk: bool) -> Search:
    """Search for the goals, and again if the paths show that a way or a derivative is missed.

    The second search has the further goals too, and is kept if it reaches any of them. The outcome
    `has_lost_a_way` if a missed way stalls, or if the second search finds much less of an original
    goal than the first did.
    """
    found = search(observer, goals, has_bulk)
    if found.sampler:
        setup = observer.problem.setup
        check_gates(setup, first_batch(setup, found.seen.source))
    ways = other_ways(found)
    if not (more := ways.missed + (derivative_goals(found.seen) if found.sampler else [])):
        return found
    observer = observer._replace(watches_branches=observer.watches_branches or any(ways))
    wider = search(observer, [*goals, *more, *ways.taken], has_bulk)
    added = wider.climbs[len(goals) :][: len(more)]
    has_lost_a_way = any(x.has_stalled for x in added[: len(ways.missed)])
    if not any(len(x.targets) for x in added):
        return found._replace(has_lost_a_way=has_lost_a_way)
    for goal in goals if found.sampler and ways.missed else ():
        first, second = (goal.worth(x.seen) * x.seen.weights for x in (found, wider))
        is_known = effective_sizes(first) > THRESHOLDS.enough_hits
        has_lost_a_way |= any(is_known & (second.mean(1) < TUNING.kept * first.mean(1)))
    return wider._replace(has_lost_a_way=has_lost_a_way)


def _unreached(parts: RareParts | None, found: Search | None) -> Iterator[Concern]:
    """Yield a concern if the search for a branch stalled while that could still matter."""
    climbs = found.climbs[len(parts.met) :][: len(parts.branches)] if parts and found else []
    if any(x.has_stalled for x in climbs):
        yield _UNREACHED_BRANCH


def _with_plain_paths(problem: Problem, parts: RareParts | None, found: Search | None) -> Problem:
    """Return the problem for a run on plain paths, with concerns for the rare parts it will miss.

    The problem also gets the size of the unseen part, and a sampler for the probes of the search
    for jumps, which is built only when asked for.
    """
    concerns = list(_unreached(parts, found))
    sizes = np.zeros(problem.outputs)
    if parts:
        unseen = parts.bulk.unseen(found.seen if found and found.sampler else parts.seen)
        sizes[parts.bulk.outputs] = unseen.reshape(-1, len(parts.bulk.outputs)).max(axis=0)
        if sizes.max() > TUNING.harmful:
            concerns.append(_UNSEEN.about(sizes > TUNING.harmful, size=min(sizes.max(), 1e9)))
    probing = cache(partial(_probe_sampler, problem))
    size = parts.size if parts and not found else float(sizes.max())
    return replace(problem, concerns=tuple(concerns), unseen=size, probe_sampler=probing)


def _probe_sampler(problem: Problem) -> Sampler:
    """A sampler for the search for jumps, which draws the rare values of the discrete laws often.

    A jump of F may need such a value, which the run meets and plain probes would not.
    """
    mixture = Mixture(problem.stored)
    draws = zip(mixture.uniforms[1:], (problem.facts.expected_events, 1.0), strict=True)
    rarest = TUNING.probed / problem.paths
    if not any(np.any((x.met(n, rarest) & ~x.met(n, 0.5))[x.by_value]) for x, n in draws):
        return PLAIN
    return mixture.sampler(0.25, 0.5, rarest)
