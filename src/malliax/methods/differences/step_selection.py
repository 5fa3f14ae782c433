"""Extrapolated differences, with the step that a ladder of steps on the pilot shows to be best."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from malliax._types import Array, Floats
from malliax.diagnostics.concern import Concern
from malliax.methods.differences.candidate import Differences, Scheme
from malliax.methods.differences.plain import invalid_point
from malliax.planning.assembly import plain_term
from malliax.planning.pilot import Pilot
from malliax.planning.plan import Term
from malliax.results.moments import Moments


def _central() -> Scheme:
    points = np.eye(7)
    odd, even = (
        [
            (points[k] + sign * points[k + 1] - (1 + sign) * points[0]) / (2 * step)
            for k, step in ((1, 1), (3, 2), (5, 4))
        ]
        for sign in (-1, 1)
    )
    near, far = ((4 * odd[k] - odd[k + 1]) / 3 for k in (0, 1))
    # A smooth mean has a bias of (far − near) / 15. The margin is for one that is less so.
    rules = [near, (far - near) / 8, (16 * even[0] - 10 * even[1] + even[2]) / 7]
    return Scheme(
        np.array([1.0, -1, 2, -2, 4, -4]), np.array(rules), np.zeros(6, int), "extrapolated central"
    )


def _one_sided() -> Scheme:
    near, far = np.array([-1.5, 2, -0.5, 0]), np.array([-0.75, 0, 1, -0.25])
    rules = np.array([near, (far - near) / 3, 0 * near])
    return Scheme(np.array([1.0, 2, 4]), rules, np.zeros(3, int), "extrapolated one-sided")


_CENTRAL, _ONE_SIDED = _central(), _one_sided()
# The bias is taken to fall as this power of the step, a little slower than for a smooth mean.
_ORDERS = {_CENTRAL.name: 3.5, _ONE_SIDED.name: 1.8}
# The bias term to aim for, in standard errors of the main run.
_AIM = 0.3
_LIMIT = 4.0
# A false alarm from a smaller step only costs variance, so less evidence will do.
_SUSPICIOUS = 2.7
_DEEPEST, _FEWEST_CHANGES = 8, 10
# A pilot grows, up to this size, until this many of its paths change at the widest step.
_LARGEST_PILOT, _ENOUGH_CHANGES = 1 << 16, 1000
_MOST_RUNGS = 24
# Flips of the payoff, of a kind that a run never meets, that its error bar allows for.
_UNSEEN_FLIPS = 3.0
_POOR, _SPARSE, _ROUNDING = 0.02, 0.2, 1e-13

_NO_AGREEMENT = Concern(
    "No unbiased estimator is valid, and finite differences at different steps disagree however "
    "small the step: the mean has a jump or a kink at this value of the parameter.",
    ("move the parameter off that point", "use FiniteDifference(scheme='forward') for one side"),
)


class Subject(NamedTuple):
    """What is differenced."""

    #: Makes the candidate, from the arguments of `Differences.of`.
    differences: Callable[..., Differences]
    #: The size of a flip: 1 for a rare threshold, and about the spread of any other output.
    flip: Floats
    #: A change below this may be rounding alone.
    rounding: Floats

    @classmethod
    @np.errstate(all="ignore")
    def of(cls, differences: Callable[..., Differences], samples: Floats) -> "Subject":
        moments = Moments.of(samples)
        flip = np.nan_to_num(np.sqrt(moments.m4 / moments.m2), posinf=0.0)
        return cls(differences, flip, _ROUNDING * np.fmax(flip, np.abs(moments.mean)))


class _Rung(NamedTuple):
    """What the pilot shows at one step. Arrays have an entry for each payoff."""

    step: float
    values: Moments
    #: The standard error that the main run would have.
    error: Floats
    #: An upper bound of the bias term.
    bias: Floats
    agrees: bool
    #: About how many paths change by more than rounding.
    changes: float

    def has_saturated(self, narrower: "_Rung") -> bool:
        """Whether the few paths that can change at all do so at both steps."""
        return (
            _FEWEST_CHANGES
            < self.changes
            < min(_SPARSE * self.values.count, 1.5 * narrower.changes)
        )

    def resembles(self, other: "_Rung") -> bool:
        """Whether the samples hardly depend on the step, as for a smooth slope with no flips."""
        return np.allclose(self.values.variance, other.values.variance, rtol=0.01, atol=0)


class _Choice(NamedTuple):
    scheme: Scheme
    step: float
    error: Floats
    agrees: bool
    #: Whether the error is poor, and only the parameter's range kept the step from being wider.
    cramped: bool = False


class _Ladder:
    def __init__(self, pilot: Pilot, component: int, subject: Subject, scheme: Scheme) -> None:
        self._pilot, self._component, self._scheme = pilot, component, scheme
        self._problem, self._subject = pilot.problem, subject

    def rung(self, step: float) -> _Rung | None:
        """None where the step leaves the model's range, or multiplies its events."""
        problem = self._problem
        candidate = self._subject.differences(problem, [self._component], [step], self._scheme)
        if invalid_point(problem, candidate):
            return None
        if (candidate.ceiling(problem.setup) or 0) > candidate.most_growth * problem.candidates + 8:
            return None
        sample, payoffs = self._pilot.sample(
            plain_term(self._pilot.survey, candidate, candidate.rows)
        )
        paid = np.isfinite(payoffs).all(axis=0)
        values, bias = (
            Moments.of(x[self._component][..., paid if paid.any() else ~paid])
            for x in (sample.estimate, sample.bias)
        )
        if paid.any() and (values.nonfinite.any() or bias.nonfinite.any()):
            return None
        unseen = _UNSEEN_FLIPS * (self._subject.flip / step) ** 2 / min(values.count, problem.paths)
        error = np.sqrt((values.variance + unseen) / problem.paths) + 1e-9 * np.abs(values.mean)
        differs = (np.abs(bias.z_score) > _LIMIT) & (np.abs(bias.mean) > _AIM * error)
        moved = np.sqrt(values.variance) * abs(step) > self._subject.rounding
        changes = float(np.max(values.effective_count * moved))
        most_bias = np.abs(bias.mean[0]) + 2 * bias.stderr[0]
        return _Rung(step, values, error, most_bias, not differs.any(), changes)

    def choose(self, start: float, may_widen: bool) -> _Choice | None:
        rung = next(filter(None, (self.rung(start / 2**k) for k in range(12))), None)
        if rung is None:
            return None
        rung = self._unsaturated(rung)
        changes = max(rung.changes, 1.0)
        wanted = int(
            min(self._pilot.paths * _ENOUGH_CHANGES / changes, self._problem.paths, _LARGEST_PILOT)
        )
        if wanted > 1.5 * self._pilot.paths:
            self._pilot = Pilot(self._problem, paths=wanted)
            rung = self.rung(rung.step) or rung
        widest, refuted = rung, None
        for _ in range(_MOST_RUNGS if may_widen else 0):
            wider = self.rung(4 * rung.step) if rung.agrees else None
            if wider is None or (wider.has_saturated(rung) and not wider.resembles(rung)):
                break
            well_seen = np.any(rung.values.effective_count > 3 * _FEWEST_CHANGES)
            if well_seen and wider.agrees and not np.any(wider.error < 0.8 * rung.error):
                break
            rung = wider
        for _ in range(_MOST_RUNGS):
            if rung.agrees and (narrow := self._contradiction(rung)) is None:
                return self._tuned(rung, refuted)
            refuted, smaller = rung, narrow if rung.agrees else self.rung(rung.step / 2)
            if smaller is None:
                break
            rung = smaller
        return _Choice(self._scheme, widest.step / 4, widest.error, False)

    def _unsaturated(self, widest: _Rung) -> _Rung:
        """The widest step at which a path makes about one flip, if few paths make any.

        A wider one averages over a path's whole staircase. Its error is far smaller than what the
        pilot can resolve of the slope within it.
        """
        rung = widest
        for _ in range(_MOST_RUNGS if widest.changes < _SPARSE * widest.values.count else 0):
            narrower = self.rung(rung.step / 4)
            if narrower is None or abs(narrower.step) < 1e-12 * abs(widest.step):
                break
            if not widest.has_saturated(narrower):
                # A skewed but smooth slope goes on unchanged until it is lost in rounding.
                return widest if narrower.resembles(rung) else rung
            rung = narrower
        return widest

    def _contradiction(self, wide: _Rung) -> _Rung | None:
        """A smaller step that gives another slope, as it does inside a kink or on a staircase.

        The steps shrink until too few paths change to tell.
        """
        narrow = wide
        for shrink in (4, *[8] * _DEEPEST):
            if np.all(narrow.values.effective_count < shrink * _FEWEST_CHANGES):
                break
            if (smaller := self.rung(narrow.step / shrink)) is None:
                break
            # A step that meets no change has no variance of its own to judge by.
            variance = np.maximum(smaller.values.variance, shrink * narrow.values.variance)
            variance += _UNSEEN_FLIPS * (self._subject.flip / smaller.step) ** 2 / wide.values.count
            noise = np.sqrt(variance / wide.values.count) + 1e-6 * np.abs(wide.values.mean)
            if np.any(np.abs(smaller.values.mean - wide.values.mean) > _SUSPICIOUS * noise):
                return smaller
            narrow = smaller
        return None

    @np.errstate(all="ignore")
    def _tuned(self, accepted: _Rung, refuted: _Rung | None) -> _Choice:
        """The main run resolves a smaller bias than the pilot, so the step is scaled down to it."""
        power = 1 / (_ORDERS[self._scheme.name] + 0.5)
        rungs = filter(None, (accepted, refuted))
        allowed = [
            abs(x.step) * np.nan_to_num(_AIM * x.error / x.bias, nan=np.inf) ** power for x in rungs
        ]
        # A step as wide as any that the pilot could not refute may hide a kink.
        share = min(np.max(allowed, axis=0).min() / abs(accepted.step), 0.5)
        error = accepted.error / np.sqrt(share)
        cramped = refuted is None and bool(np.all(error >= _POOR * np.abs(accepted.values.mean)))
        return _Choice(self._scheme, share * accepted.step, error, True, cramped)


def _choose(pilot: Pilot, component: int, subject: Subject, refuted: bool) -> _Choice | None:
    theta = float(np.asarray(pilot.problem.setup.flat_theta)[component])
    # A model often changes its nature where a parameter changes sign, so no step crosses 0.
    start = 0.24 * abs(theta) or 0.02
    central = _Ladder(pilot, component, subject, _CENTRAL).choose(start, theta == 0)
    # At 0 the model may have an edge that no law declares, as a dead time does.
    if central and theta != 0 and not central.cramped:
        return central
    ladder, outward = _Ladder(pilot, component, subject, _ONE_SIDED), np.sign(theta) or 1.0
    sided = ladder.choose(outward * start, True) or ladder.choose(-outward * start, theta == 0)
    options = [x for x in (None if refuted and theta == 0 else central, sided) if x is not None]
    return min(options, key=lambda x: (not x.agrees, np.log(x.error + 1e-300).sum()), default=None)


def extrapolated(
    pilot: Pilot, shrinking: Mapping[str, float], subject: Subject | None = None
) -> tuple[list[Term], Floats, dict[str, Concern]]:
    """Terms for the named parameters, with their steps shrunk by these factors.

    Also a floor for their variance, and the parameters for which no step can be trusted. The
    `subject` is the payoff, unless another is given.
    """
    problem = pilot.problem
    subject = subject or Subject.of(Differences.of, pilot.payoffs)
    floor, concerns = np.zeros((problem.dimension, problem.outputs)), {}
    groups: dict[Scheme, dict[int, float]] = {}
    for component, name in enumerate(problem.component_names.tolist()):
        if name in shrinking:
            choice = _choose(pilot, component, subject, shrinking[name] < 1)
            if choice is None:
                raise ValueError(
                    f"No unbiased estimator is valid for {name!r}, and the model is out of its "
                    "range or not finite on both sides of its value. Leave it out of wrt."
                )
            step = groups.setdefault(choice.scheme, {})[component] = choice.step * shrinking[name]
            floor[component] = _UNSEEN_FLIPS * (subject.flip / step) ** 2
            if not choice.agrees:
                concerns[name] = _NO_AGREEMENT
    chosen: list[Array] = [
        subject.differences(problem, list(x), list(x.values()), scheme)
        for scheme, x in groups.items()
    ]
    return [plain_term(pilot.survey, x, x.rows) for x in chosen], floor, concerns
