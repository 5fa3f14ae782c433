"""The two one-sided slopes of a mean whose paths sit exactly on a kink.

A kink that paths meet with the chance 0 does no harm. But a count can equal a capacity, and a claim
in a table can equal a deductible. The mean then has a kink too, and autodiff gives one of its
slopes or a blend of them, by a convention of JAX's.

A tiny change of θ breaks every tie. So a plan's own programs, run on the same draws just below and
just above θ, give samples of the two slopes, and these differ only on the tied paths. Where the
plan is not valid beside θ, or takes differences, one-sided differences give the slopes instead.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import special

from malliax._core.compiling.frozen import at_width
from malliax._core.types import Bools, Floats, PyTree
from malliax.engine.facts.jumps.payoff_jumps import payoff_reach
from malliax.engine.facts.structure import structure
from malliax.engine.plan.candidate import Candidate
from malliax.engine.plan.plan import Plan, Term, apply_term, plain_term
from malliax.engine.plan.survey import Survey
from malliax.engine.request.checks import check_range
from malliax.engine.request.problem import Problem
from malliax.engine.run.batch import make_batch
from malliax.engine.run.loop import collect
from malliax.engine.run.seeds import Stream
from malliax.importance.observations import paid
from malliax.methods.differences.candidate import ONE_SIDED, Differences
from malliax.methods.differences.step_selection import Factory, select_differences
from malliax.methods.likelihood.score import Score
from malliax.paths.payoffs import AtLevels
from malliax.paths.processes.draw import Draw
from malliax.paths.setup import Setup
from malliax.results.moments import Moments
from malliax.results.review import THRESHOLDS, identity_z


class TieTuning(NamedTuple):
    #: The change of θ over its size. It is far above rounding error, and flips no other comparison.
    nudge: float = 1e-9
    #: The nudge shrinks if it changes F by more than this share, as it does in very small units.
    largest_change: float = 1e-5
    #: One shrinking is enough for an F that is linear in θ. Each costs a pass over the paths.
    most_shrinkings: int = 4
    #: Slopes of a path that differ by less than this share are the same.
    same_slope: float = 1e-5
    #: The relative rounding error of F.
    rounding: float = 1e-13
    #: Ties are sought on one path in this many of the run, and on at least the second number. A
    #: rarer tie moves the slope by less than the run resolves.
    sought: tuple[int, int] = (64, 2048)
    #: The slopes are measured in rounds of at most this many paths, and of this many numbers.
    a_round: tuple[int, int] = (1 << 16, 1 << 22)
    #: The most paths for that, as a multiple of the run's, so that a gap which the run's error bar
    #: does not cover is seen.
    most_paths: int = 4
    #: Beyond this many tied components, each gets fewer paths.
    shared_by: int = 4
    #: The chance of a false alarm in one round.
    level: float = 2e-4


TUNING = TieTuning()

#: From samples of a plan's derivatives, (P, H, paths), to those of what is reported.
Linear: TypeAlias = Callable[[Floats], Floats]


class Kink(NamedTuple):
    """The two one-sided slopes in one component of θ, for each entry of the result."""

    component: int
    #: The slopes to the left and to the right. A side that is out of the model's range has NaN.
    slopes: Floats  # (2, entries)
    stderr: Floats  # (2, entries)
    #: Where the slopes differ significantly, and by enough to matter.
    differ: Bools  # (entries,)


class _Side(NamedTuple):
    """Terms whose sum, under this setup, samples the slope to one side."""

    setup: Setup
    terms: Sequence[Term]
    #: Whether this side lies in the model's range. If not, the setup is that at θ itself.
    is_in_range: bool = True


def find_kinks(plan: Plan, tolerance: Floats, linear: Linear, suspected: Bools) -> list[Kink]:
    """Return the components of θ in which the mean has a kink at θ itself, with their slopes.

    Args:
        tolerance: The gap between the slopes that does not matter, for each component and entry.
            A component with no finite one is left out.
        linear: Maps samples of the plan's derivatives to samples of the reported entries.
        suspected: Components whose finite differences have shown signs of a kink.
    """
    problem = plan.problem
    terms = [x for x in plan.terms if x.candidate.share.effects or x.coefficients.any()]
    unbiased = [x for x in terms if x.candidate.unbiased]
    served = np.any([x.used for x in unbiased] or [problem.rows([])], axis=0)
    plan = replace(plan, terms=tuple(unbiased))
    nudges = np.zeros(len(served))
    tied = suspected
    if (bent := _reaches_a_kink(problem)).any():
        nudges, found = _seek_ties(plan, bent, served)
        tied = tied | found
    # A forward difference is what a user asks for who wants the slope to one side.
    forward = [x.used for x in terms if _is_forward(x.candidate)]
    tied = tied & np.isfinite(tolerance).any(axis=1) & ~np.any(forward, axis=0)
    paths = problem.paths // max(int(tied.sum()) // TUNING.shared_by, 1)
    each = replace(problem, paths=max(paths, TUNING.sought[1]))
    kinks = []
    for component in np.flatnonzero(tied).tolist():
        kink = None
        if served[component]:
            nudge = nudges * (np.arange(len(nudges)) == component)
            sides = _beside(problem.setup, unbiased, nudge)
            kink = _measure(each, component, tolerance[component], linear, sides)
        kinks.append(kink or kink_by_differences(each, component, tolerance[component], linear))
    return [kink for kink in kinks if kink and kink.differ.any()]


def _is_forward(candidate: Candidate) -> bool:
    return isinstance(candidate, Differences) and candidate.scheme.name == "forward"


def _reaches_a_kink(problem: Problem) -> Bools:
    """Return a mask of the components of θ that pass through an operation that is not smooth."""
    setup = problem.setup
    effects = structure(problem).parameters
    # A path on one of the library's own levels is an atom, which other checks look for.
    in_payoff = (
        not isinstance(setup.payoff, AtLevels)
        and any(x.value for x in effects.values())
        and payoff_reach(setup).may_bend
    )
    return problem.rows(
        name
        for name, x in effects.items()
        if (x.value | x.arrivals | x.laws | x.payoff).may_bend or (x.value and in_payoff)
    )


def _beside(setup: Setup, terms: Sequence[Term], offset: Floats) -> list[_Side]:
    """Return the terms at θ − offset and at θ + offset. A side that is out of range stays at θ."""

    def shifted(change: Floats) -> _Side:
        moved = setup.shifted(change)
        try:
            check_range(moved.frozen_model, moved.params)
        except ValueError:
            return _Side(setup, terms, is_in_range=False)
        return _Side(moved, terms)

    return [shifted(-offset), shifted(offset)]


def _samples(side: _Side, draws: Draw) -> tuple[Floats, Floats, list[PyTree]]:
    """Return F, the terms' summed samples, and each term's faults and checks on the draws."""
    batch = make_batch(side.setup, draws)
    samples = [apply_term(*at_width((side.setup, x), draws.width), batch)[0] for x in side.terms]
    total = sum((np.asarray(x.estimate) for x in samples), np.zeros((1, 1, len(draws.count))))
    return np.asarray(batch.values), total, [(x.fault, x.checks) for x in samples]


def _a_round(numbers: int, paths: int) -> int:
    """Return how many of `paths` fit in one round, if each path keeps so many `numbers`."""
    most_paths, most_numbers = TUNING.a_round
    return min(paths, most_paths, max(most_numbers // numbers, 256))


def _size(samples: Floats) -> Floats:
    """Return the root mean square over the paths, with samples that are not finite taken as 0."""
    return np.sqrt(np.mean(np.nan_to_num(samples, posinf=0, neginf=0) ** 2, -1, keepdims=True))


def _gaps(left: Floats, right: Floats) -> Floats:
    """Return each path's right slope less its left, or 0 where the nudge alone explains that."""
    sizes = np.abs(left) + np.abs(right)
    least = TUNING.same_slope * (sizes + _size(sizes))
    return np.where(np.abs(right - left) > least, right - left, 0.0)


@np.errstate(all="ignore")
def _seek_ties(plan: Plan, bent: Bools, served: Bools) -> tuple[Floats, Bools]:
    """Return a nudge for each component of θ, and whether some path's slope depends on the side.

    Only the `bent` components, which reach a kink, are nudged. The plan's terms show a tie for the
    components that they have `served`. For the others, the changes of F and of the payoff do, and
    the score.
    """
    problem = plan.problem
    terms = list(plan.terms)
    setup = problem.setup
    effects = structure(problem).parameters
    in_law = problem.rows(
        x for x in problem.names if (effects[x].arrivals | effects[x].laws).may_bend
    )
    if (scored := in_law & ~served).any():
        terms.append(plain_term(Survey(problem), Score(), scored))
    source = problem.source(Stream.PILOT, plan.source.ordered)
    per_run, least = TUNING.sought
    wanted = problem.affordable(max(problem.paths // per_run, least))
    paths = _a_round(problem.dimension * problem.outputs + problem.value_size, wanted)

    def look(offset: Floats) -> tuple[Bools, float]:
        """Return the components that may be tied, and the relative change of F."""
        sides = _beside(setup, terms, offset)
        centre = [_Side(setup, ())] * bool(np.any(bent & ~served))
        (low, left), (high, right), *middle = collect(
            lambda draws: [_samples(x, draws)[:2] for x in sides + centre], source, paths
        )
        tied = _gaps(left, right).any(axis=(1, 2)) | (not any(x.is_in_range for x in sides))
        for values, _ in middle:
            below, above, at = (
                np.vstack([x, paid(side.setup, x)])
                for x, side in zip((low, high, values), sides + centre, strict=True)
            )
            bends = np.abs(_gaps(at - below, above - at)) > TUNING.rounding * _size(at)
            tied = tied | (~served & bends.any())
        change = np.nan_to_num(_size(high - low) / (_size(low) + _size(high)))
        return tied & (offset != 0), float(change.min())

    theta = np.concatenate([np.ravel(x) for x in setup.theta.values()])
    # Unequal nudges also part components that are equal to each other.
    nudges = TUNING.nudge * np.where(theta == 0, 1.0, np.abs(theta)) * bent
    nudges *= np.random.default_rng(0).uniform(1, 2, len(theta))
    tied, first_change = look(nudges)
    smaller = nudges
    change = first_change
    for _ in range(TUNING.most_shrinkings):
        if change <= TUNING.largest_change:
            break
        smaller = np.maximum(smaller * TUNING.nudge / change, bent * TUNING.rounding * abs(theta))
        found, change = look(smaller)
        # An F that is 0 at θ changes by its whole size at any nudge, until rounding hides that.
        if 0 < change < first_change / 10:
            nudges = smaller
            tied = found
    if not tied.any() or bent.sum() == 1:
        return nudges, tied
    # Of three equal components, the one with the middle nudge is never the largest.
    each = np.flatnonzero(tied if problem.has_many_components else bent)
    alone = [look(nudges * (np.arange(len(theta)) == k))[0] for k in each]
    return nudges, np.any(alone, axis=0)


def kink_by_differences(
    problem: Problem,
    component: int,
    tolerance: Floats,
    linear: Linear,
    factory: Factory = Differences.of,
) -> Kink | None:
    """Return the slopes from one-sided differences, or None if one side's have no limit."""
    sides = []
    only = np.arange(problem.dimension) == component
    for sign in (-1.0, 1.0):
        try:
            found = select_differences(
                problem, problem.names, factory=factory, options=[(ONE_SIDED, sign)], only=only
            )
        except ValueError:
            # No step to this side is in range, so only the other slope exists.
            return None
        if found.concerns:
            return None
        sides.append(_Side(problem.setup, found.terms))
    return _measure(problem, component, tolerance, linear, sides)


@np.errstate(all="ignore")
def _measure(
    problem: Problem,
    component: int,
    tolerance: Floats,
    linear: Linear,
    sides: Sequence[_Side],
) -> Kink | None:
    """Sample both slopes in rounds, until each gap is clear or negligible or the paths run out.

    The result is None if the method of either side fails a check.
    """
    plan = Plan(problem, tuple(term for side in sides for term in side.terms), {})
    source = problem.source(Stream.PILOT, plan.source.ordered, plan.ceiling())
    limit = -special.ndtri(TUNING.level / 2 / len(tolerance))
    paths = _a_round(problem.outputs, problem.paths)

    def own(side: _Side, draws: Draw) -> tuple[Floats, list[PyTree]]:
        _, samples, diagnostics = _samples(side, draws)
        rows = [[x if x is None else np.asarray(x)[component] for x in y] for y in diagnostics]
        return linear(samples)[component], rows

    moments = None
    for part in range(1, TUNING.most_paths * problem.paths // paths + 1):
        (left, first), (right, second) = collect(
            lambda draws: [own(x, draws) for x in sides], replace(source, part=part), paths
        )
        if any(_fails(*diagnostics) for diagnostics in first + second):
            return None
        found = Moments.of(np.stack([left, right, _gaps(left, right)]))
        moments = found if moments is None else moments.merge(found)
        gap = np.abs(moments.mean[2])
        error = moments.stderr[2]
        differ = (gap > limit * error) & (gap > tolerance)
        if not np.any(~differ & (gap + 2 * error > tolerance)):
            break
    assert moments is not None
    slopes = np.where([[x.is_in_range] for x in sides], moments.mean[:2], np.nan)
    return Kink(component, slopes, moments.stderr[:2], differ)


def _fails(fault: Bools | None, checks: Floats | None) -> bool:
    """Whether a term's samples show it to be invalid."""
    if fault is not None and fault.any():
        return True
    return checks is not None and bool(identity_z(Moments.of(checks)).max() > THRESHOLDS.identity_z)
