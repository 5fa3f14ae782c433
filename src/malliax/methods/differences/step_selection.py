"""Choosing the scheme and the step of a finite difference, in the manner of Lepski's method.

A wider step has less variance, and more bias. So the steps are taken in turn from the narrowest,
and the last is accepted that passes its own tests of bias and agrees with every narrower one. Wide
steps that agree among themselves prove nothing, since they may all straddle the same feature.

The main run resolves a smaller bias than the pilot. The accepted step is therefore scaled down, by
the order of the scheme, until the bias is a small share of the run's standard error.

Central differences are preferred. One-sided ones serve where they allow a far wider step: at an
edge of the range, near 0, or beside a kink. A feature of the mean that is too narrow or too slight
for any step to resolve with the paths at hand is outside the method.
"""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import special

from malliax._core.types import Bools, Floats
from malliax.engine.plan.pilot import Pilot
from malliax.engine.plan.plan import Columns, Plan, Term, plain_term
from malliax.engine.plan.survey import Survey
from malliax.engine.request.problem import Problem
from malliax.methods.differences import review
from malliax.methods.differences.candidate import (
    BIAS,
    CENTRAL,
    ESTIMATE,
    KINK,
    ONE_SIDED,
    SPAN,
    Differences,
    Scheme,
)
from malliax.methods.differences.trials import StepSurvey, StepTrials
from malliax.results.concern import Concern
from malliax.results.moments import Moments


class StepSizeTuning(NamedTuple):
    #: The pilot has as many paths as the run, within these limits, to resolve what the run could.
    paths: tuple[int, int] = (6144, 32768)
    #: A run of the first number of paths makes a sharper check at its own narrow steps than any
    #: such pilot, which then has the second.
    long_run: tuple[int, int] = (1 << 18, 16384)
    #: The factor on the pilot's paths where the evidence is unclear. It doubles a true z-score.
    growth: int = 4
    #: The chances of a false alarm, in one test, for evidence that is unclear and for evidence
    #: that is believed: 3 and 4 standard errors for a single payoff.
    unclear_level: float = 3e-3
    level: float = 6e-5
    #: Unclear evidence matters if it would cut the step to less than this share.
    unclear_share: float = 1 / 3
    #: With fewer changing paths than this at the accepted step, the pilot grows too.
    enough_changes: float = 200.0
    #: The bias to aim for, in standard errors of the run. It widens the error bar by 4%.
    bias_share: float = 0.3
    #: The most of the accepted step that is used, since a bias just below its noise may remain: if
    #: a wider one was refused, and if none was.
    margins: tuple[float, float] = (0.5, 0.7)
    #: The bias is taken to fall as this share of the order, for a mean that is not quite smooth.
    order_share: float = 0.9
    #: The variance of a one-sided difference over that of a central one, where paths jump.
    one_sided_variance: float = 3.6
    #: How many times wider a one-sided step must be to be preferred. It must repay that variance,
    #: and its blindness to a kink at θ.
    central_preference: float = 10.0


TUNING = StepSizeTuning()

#: `Differences.of`, or the like for a subclass.
Factory: TypeAlias = Callable[[Problem, Sequence[int], Sequence[float], Scheme], Differences]
#: A scheme, and the side of θ that it steps to.
Option: TypeAlias = tuple[Scheme, float]
_CENTRAL = (CENTRAL, 1.0)
_FORWARD = (ONE_SIDED, 1.0)
_BACKWARD = (ONE_SIDED, -1.0)

_NO_AGREEMENT = Concern(
    "Finite differences disagree between steps or sides however small the step: the mean has a "
    "jump or a kink at this value of the parameter, or too near it for this run to tell.",
    (
        "move the parameter off that point",
        "use more paths",
        "use FiniteDifference(scheme='forward') for one side",
        "hold it with Fixed(value) if only its whole values matter",
    ),
)


class StepChoice(NamedTuple):
    """The scheme and the signed step with which to difference one component of θ."""

    scheme: Scheme
    step: float
    #: Whether the pilot found any step that can be trusted.
    agrees: bool = True
    #: Whether the choice rests on so few changing paths that a larger pilot might choose another.
    sparse: bool = False


class _StepTests(NamedTuple):
    """The z-tests on the trials of one component, whose value is `theta`, at the limit `z`."""

    theta: float
    z: float

    def fails(self, trials: StepTrials, term: int) -> Bools:
        """Return, for each step, whether this term is significant and large enough to matter."""
        material = TUNING.bias_share * trials.error + trials.rounding
        least = np.maximum(self.z * trials.noise[:, term], material)
        return np.asarray((np.abs(trials.mean[:, term]) > least).any(axis=1))

    def contradiction(self, wide: StepTrials, narrow: StepTrials, gain: float = 1.0) -> float:
        """Return the width to which the `narrow` trials limit the `wide` ones, or infinity.

        Each wide step that is contradicted has one narrow step that disagrees with it most clearly,
        and the result is the least of those. That is about as wide as the feature that it sees. The
        steps in between may pass their tests for want of paths, and are no better for it. `gain` is
        the ratio of the schemes' variances at one step.
        """
        ratios = (wide.widths[:, None] / narrow.widths)[..., None]
        # A narrow step may meet too few jumps to show its own variance, which grows as 1 / step.
        implied = wide.noise[:, None, ESTIMATE] * np.sqrt(ratios / gain)
        noise = np.hypot(np.maximum(narrow.noise[:, ESTIMATE], implied), wide.error[:, None])
        gaps = np.abs(wide.mean[:, None] - narrow.mean)[:, :, ESTIMATE] / (noise + narrow.rounding)
        scores = np.where(ratios > 1, np.nan_to_num(gaps), 0.0).max(axis=2)
        clearest = narrow.widths[scores.argmax(axis=1)]
        return float(clearest[scores.max(axis=1) > self.z].min(initial=np.inf))

    def accepted(self, trials: StepTrials) -> StepTrials:
        """Return the steps of one option that lie below every step which its own trials refute."""
        failed = self.fails(trials, BIAS) | self.fails(trials, KINK) | trials.too_wide
        passed = trials.widths[failed].min(initial=np.inf) / 2
        return trials.up_to(min(passed, self.contradiction(trials, trials)))

    def sides_agree(self, sides: Sequence[StepTrials]) -> bool:
        """Whether each side has an accepted step, and the widest two give the same slope."""
        if len(sides) < 2 or not all(len(side.steps) for side in sides):
            return all(len(side.steps) for side in sides)
        noise = np.hypot(*(side.noise[-1, ESTIMATE] for side in sides))
        bias = sum(np.abs(side.mean[-1, BIAS]) + side.error[-1] for side in sides)
        gap = np.abs(np.subtract(*(side.mean[-1, ESTIMATE] for side in sides)))
        return not np.any(gap > self.z * noise + bias)

    def jointly(
        self, central: StepTrials, accepted: Mapping[Option, StepTrials]
    ) -> dict[Option, StepTrials]:
        """Return the steps that stay accepted once central and one-sided trials test each other."""
        found = dict(accepted)
        sides = (_FORWARD, _BACKWARD)
        smooth = accepted[_CENTRAL].up_to(min(accepted[side].widths[-1] for side in sides))
        # Where both sides are smooth, the central trials are the sharper evidence.
        for side in sides if len(smooth.steps) else ():
            limit = self.contradiction(accepted[side], smooth, TUNING.one_sided_variance)
            found[side] = accepted[side].up_to(limit)
        # A kink biases every central step that spans it, and only its own side can place it.
        kinked = self.fails(central, KINK) & ~self.fails(central, BIAS)
        if kinked[len(accepted[_CENTRAL].steps) :][:2].any():
            found[_CENTRAL] = smooth
        return found

    @np.errstate(all="ignore")
    def choose(self, tried: Mapping[Option, StepTrials], after_failure: bool) -> StepChoice:
        """Choose the option that allows the widest step, with a preference for the central one."""
        accepted = {option: self.accepted(trials) for option, trials in tried.items()}
        sides = [accepted[side] for side in (_FORWARD, _BACKWARD) if side in tried]
        agrees = self.sides_agree(sides)
        if self.theta == 0 and len(sides) == 2 and (after_failure or not agrees):
            # At 0 a model may have an edge that no law declares, as a dead time does.
            return self.choose({_FORWARD: tried[_FORWARD]}, after_failure)
        if agrees and _CENTRAL in tried:
            accepted = self.jointly(tried[_CENTRAL], accepted)
        choices = [
            _step_for_run(option[0], tried[option], len(trials.steps) - 1)
            for option, trials in accepted.items()
            if agrees and len(trials.steps)
        ]
        (scheme, _), first = next(iter(tried.items()))
        return max(
            choices,
            key=lambda x: abs(x.step) * (TUNING.central_preference if x.scheme.central else 1.0),
            default=StepChoice(scheme, first.steps[-1] / SPAN, agrees=False),
        )


def _step_for_run(scheme: Scheme, trials: StepTrials, last: int) -> StepChoice:
    """Scale the `last` accepted step down until its bias is a small share of the run's error.

    The next wider trial bounds the bias too.
    """
    bias = (np.abs(trials.mean) + 2 * trials.noise)[:, BIAS]
    shares = np.nan_to_num(TUNING.bias_share * trials.error / bias, nan=np.inf)
    # The bias falls as a power of the step, and the error grows as its root.
    allowed = trials.widths[:, None] * shares ** (1 / (TUNING.order_share * scheme.order + 0.5))
    margin = TUNING.margins[last == len(trials.steps) - 1]
    share = min(allowed[last : last + 2].max(axis=0).min() / trials.widths[last], margin)
    sparse = bool(trials.changes[last].max() < TUNING.enough_changes)
    return StepChoice(scheme, share * trials.steps[last], sparse=sparse)


def _choose(
    problem: Problem, probe: Differences, options: Sequence[Option], after_failure: bool
) -> tuple[StepChoice, StepSurvey]:
    """Choose a step for the one component of `probe`, on a larger pilot if the first is unclear."""
    limits = [-special.ndtri(x / 2 / problem.outputs) for x in (TUNING.level, TUNING.unclear_level)]
    first = int(np.clip(problem.paths, *TUNING.paths))
    larger = TUNING.growth * first
    first = TUNING.long_run[1] if problem.paths >= TUNING.long_run[0] else first
    larger = TUNING.growth * first if problem.is_brief else larger
    for paths in [larger] if after_failure else [first, larger]:
        survey = StepSurvey(Pilot(problem, probe.needs_order(problem.setup), paths), probe)
        tried = {option: x for option in options if (x := survey.trials(*option)) is not None}
        if not tried:
            raise ValueError(
                f"Every step of a difference in {problem.component_names[probe.rows][0]!r} "
                "takes the parameters out of their range, or makes the payoff infinite or NaN. "
                + ("Leave it out of wrt." if len(options) > 1 else "Use Auto().")
            )
        choice, wary = (_StepTests(survey.theta, z).choose(tried, after_failure) for z in limits)
        unclear = not wary.agrees or abs(wary.step) < TUNING.unclear_share * abs(choice.step)
        if not (unclear or (choice.sparse and problem.paths > 2 * paths)):
            break
    return choice, survey


class Selection(NamedTuple):
    """The differences to run, with the `floor` and `concerns` that they bring to a `Plan`."""

    terms: list[Term]
    floor: Floats
    concerns: dict[str, Concern]


def select_differences(
    problem: Problem,
    names: Iterable[str],
    limits: Floats | float = math.inf,
    factory: Factory = Differences.of,
    options: Sequence[Option] = (_CENTRAL, _FORWARD, _BACKWARD),
    only: Bools | bool = True,
) -> Selection:
    """Choose finite differences for the named parameters: a scheme and a step for each component.

    Args:
        limits: The widest step for each component of θ, which is finite once a run has failed.
        factory: Makes the candidate, and so says what is differenced.
        options: The schemes to choose from.
        only: Which of the parameters' components are wanted.

    Raises:
        ValueError: Every step leaves the model's range, or makes the payoff infinite or NaN.
    """
    floor = np.zeros((problem.dimension, problem.outputs))
    concerns = {}
    limits = np.resize(limits, problem.dimension)
    steps: dict[Scheme, dict[int, float]] = {}
    for component in np.flatnonzero(problem.rows(names) & only).tolist():
        probe = factory(problem, [component], [1.0], CENTRAL)
        limit = limits[component]
        choice, survey = _choose(problem, probe, options, math.isfinite(limit))
        step = steps.setdefault(choice.scheme, {})[component] = np.clip(choice.step, -limit, limit)
        floor[component] = survey.floor(choice.scheme, step)
        if not choice.agrees:
            concerns[problem.component_names[component]] = _NO_AGREEMENT
    chosen = [factory(problem, list(x), list(x.values()), scheme) for scheme, x in steps.items()]
    return Selection([plain_term(Survey(problem), x, x.rows) for x in chosen], floor, concerns)


def shows_kink(plan: Plan, summary: Columns[Moments]) -> Bools:
    """Return the components of θ whose one-sided differences disagree, in the pilot or the run."""
    found = plan.problem.rows(x for x, concern in plan.concerns.items() if concern is _NO_AGREEMENT)
    if summary.bias is None:
        return found
    return found | review.is_kinked(plan.values(summary), summary.bias)


def step_limits(
    plan: Plan,
    summary: Columns[Moments] | None,
    failed: Iterable[str],
    limits: Floats | float = math.inf,
) -> Floats:
    """Return narrower `limits` on the steps, after a run has `failed` for these parameters."""
    found = np.resize(limits, plan.problem.dimension)
    for term in plan.terms:
        if isinstance(term.candidate, Differences) and summary and summary.bias is not None:
            steps = np.abs(term.candidate.steps) @ term.candidate.directions
            shrunk = steps * review.shrink_factors(plan.values(summary), summary.bias)
            found = np.where(term.used & plan.problem.rows(failed), shrunk, found)
    return found
