"""Measuring difference schemes on a pilot, at steps that halve across the model's own scales.

The payoff is read at θ ± s / 2ᵏ on the same paths. Every scheme at every step is a linear form in
those readings, so their means and covariances give all the trials at once.

No unit is assumed for θ. The widest offset s starts at the larger of |θ| and the distance at which
paths were seen to jump, and grows for as long as the payoff changes by less than its own spread.
The narrowest is where only a handful of paths still change.
"""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from malliax._core.compiling.compiler import Compiled
from malliax._core.compiling.frozen import at_width
from malliax._core.types import Array, Bools, Floats
from malliax.engine.facts.jumps.parameter_jumps import find_jumps
from malliax.engine.plan.pilot import Pilot
from malliax.engine.run.batch import Batch, payoffs_at
from malliax.methods.differences import review
from malliax.methods.differences.candidate import ESTIMATE, SPAN, Differences, Scheme
from malliax.methods.differences.features import feature_counts
from malliax.paths.path import leaves_range
from malliax.paths.processes.draw import OutOfRoom
from malliax.paths.setup import Setup


class TrialTuning(NamedTuple):
    #: Steps that one call of the compiled program tries. They share a ceiling for thinning.
    steps_at_once: int = 4
    #: The widest offset towards 0, over |θ|. Models often change their nature with θ's sign.
    inward: float = 0.96
    #: The narrowest offset over |θ|, which leaves θ + offset 8 bits of the offset.
    finest: float = 2.0**-44
    #: The most calls towards wider and towards narrower steps: factors of 10²⁴ and 10⁶⁰.
    most_widenings: int = 20
    most_narrowings: int = 50
    #: About one path in this many jumps within the nearest distance that the search has found.
    searched_paths: float = 64.0
    #: That distance is noisy, and is taken this many times over before it asks for narrower steps.
    distance_margin: float = 16.0
    #: An offset that changes fewer paths than this says too little to go on from.
    fewest_changes: float = 30.0
    #: An offset may multiply a path's events by the first number and add the second.
    most_events: tuple[float, float] = (3.0, 8.0)
    #: What the outer points of a step must add to the mean square of its changes, within |θ| and
    #: beyond. Jumps at an even rate add 3. Uncoupled paths count as 1 within |θ|, and as 0 beyond.
    least_gain: tuple[float, float] = (0.5, 1.0)
    #: The chance with which a step is wrongly found to fall short of that.
    too_wide_level: float = 1e-4
    #: Jumps that a run's error bar allows for, though it may meet none. A run that expects more
    #: seldom meets so few that its own variance misleads.
    unseen_jumps: float = 8.0
    #: The same for the largest jump that the search has found. With this many, jumps of a known
    #: size are never flagged as a heavy tail.
    found_jumps: float = 20.0
    #: This many of the nearest jumps that were found count at any step. Others count only within
    #: the scheme's points, since further off the model may be quite another.
    nearest_jumps: int = 8
    #: The relative rounding error of a payoff, or of θ, after some hundred operations.
    rounding: float = 1e-14
    #: The share of the run's error that the part of a law's narrow features is held to. That part
    #: has little noise of its own, so the usual tests would let it reach four standard errors.
    feature_error: float = 0.4


TUNING = TrialTuning()

_OFFSETS = 0.5 ** np.arange(TUNING.steps_at_once + np.log2(SPAN))
#: Where one call reads the payoff besides at θ, in units of its widest offset.
_POINTS = np.concatenate([_OFFSETS, -_OFFSETS])
_STRIDE = 2.0**TUNING.steps_at_once


class StepTrials(NamedTuple):
    """What a pilot measures of one scheme at S steps, from the narrowest, for H payoffs.

    The parts of the payoffs that are due to narrow features of the laws may follow as H more.
    """

    steps: Floats  # (S,)
    #: The mean of each of the scheme's terms, and its standard error on the pilot.
    mean: Floats  # (S, 3, H)
    noise: Floats  # (S, 3, H)
    #: The standard error that the estimate would have in the run, and its rounding error.
    error: Floats  # (S, H)
    rounding: Floats  # (S, H)
    #: About how many paths change within the step.
    changes: Floats  # (S, H)
    #: Whether the step is beyond the model's scale, as `_Readings.is_too_wide` tells.
    too_wide: Bools  # (S,)

    @property
    def widths(self) -> Floats:
        return np.abs(self.steps)

    def up_to(self, width: float) -> "StepTrials":
        """Return the trials whose steps are no wider than `width`."""
        return jax.tree.map(lambda x: x[self.widths <= width], self)


class _Readings(NamedTuple):
    """The moments of the payoff's changes from θ to each of the Q `_POINTS` times `widest`."""

    widest: float
    paths: int
    #: False where the model is out of its range or not finite.
    usable: Bools  # (Q,)
    mean: Floats  # (Q, H)
    covariance: Floats  # (Q, Q, H)
    #: The mean square, and the number of paths that carry it.
    square: Floats  # (Q, H)
    changes: Floats  # (Q, H)
    #: The typical size of a second difference where that is not 0, which bounds that of a jump.
    roughness: Floats  # (H,)
    #: Of the payoff at θ: its variance, its typical deviation where it deviates, and its size.
    variance: Floats  # (H,)
    spread: Floats
    size: Floats
    #: The same for the part of the changes that is due to narrow features of the laws.
    features: "_Readings | None" = None

    @classmethod
    @np.errstate(all="ignore")
    def of(cls, widest: float, allowed: Bools, read: Floats) -> "_Readings":
        """Summarise readings of shape (Q + 1, H, paths), of which the last are at θ."""
        # A payoff that is not finite at θ itself gets reported by the run.
        if not (finite := np.isfinite(read[-1]).all(axis=0)).all():
            read = read[..., finite] if finite.any() else np.zeros(read.shape)
        centre = read[-1]
        changes = read[:-1] - read[-1]
        paths = read.shape[-1]
        square, count = _mean_square(changes)
        usable = allowed & np.isfinite(square * count).all(axis=1)
        changes[~usable] = square[~usable] = count[~usable] = 0.0
        outer = np.flatnonzero(usable[:-1] & usable[1:] & (_POINTS[:-1] == 2 * _POINTS[1:]))
        bends = [changes[k] - 2 * changes[k + 1] for k in outer if k - 1 not in outer]
        roughness = np.max([_typical_size(x) for x in (0 * centre, *bends)], axis=0)
        mean = changes.mean(axis=-1)
        changes -= mean[..., None]
        covariance = (changes.swapaxes(0, 1) @ changes.transpose(1, 2, 0)).T / paths
        deviations = centre - centre.mean(axis=-1, keepdims=True)
        at_centre = centre.var(axis=-1), _typical_size(deviations), np.abs(centre).mean(axis=-1)
        return cls(widest, paths, usable, mean, covariance, square, count, roughness, *at_centre)

    @np.errstate(all="ignore")
    def is_too_wide(self, near: Bools, far: Bools, theta: float) -> bool:
        """Whether the changes stop growing from the `near` points to those `SPAN` times as `far`.

        A quotient then tends to 0 with its variance, whatever the slope. Jumps at an even rate
        would make the mean square `SPAN` times as large, which gives a binomial test on the paths
        that change. Paths that lose their coupling but go on changing are tolerated within |θ|.
        """
        inner, outer = (self.square[x].sum(axis=0) for x in (near, far))
        if self.widest * np.abs(_POINTS[far]).max() < abs(theta):
            products = (self.covariance[near, far] + self.mean[near] * self.mean[far]).sum(axis=0)
            gain = (inner + outer - 2 * products) / inner
            least = TUNING.least_gain[0]
        else:
            gain = outer / inner - 1
            least = TUNING.least_gain[1]
        count = self.changes[near].max(axis=0)
        chance = special.betainc(count, count * np.maximum(gain, 0) + 1, 1 / SPAN)
        return bool(np.any((gain < least) & (chance < TUNING.too_wide_level)))


class StepSurvey:
    """A pilot's readings of the payoff about θ in one component, from which trials are made."""

    def __init__(self, pilot: Pilot, probe: Differences) -> None:
        """`probe` is any difference in that component alone. Its step and scheme are ignored."""
        problem = pilot.problem
        self._pilot = pilot
        self._probe = probe
        self.theta = float(np.asarray(problem.setup.flat_theta)[probe.rows][0])
        self._unit = TUNING.inward * abs(self.theta) or 1.0
        jumps = find_jumps(problem, problem.component_names[probe.rows][0])
        self._jumps = jumps._replace(distances=jumps.distances * self._unit)
        #: A distance within which most paths jump, or 0 if none is known.
        self._jump_scale = TUNING.searched_paths * min(self._jumps.distances.tolist(), default=0.0)

    def trials(self, scheme: Scheme, side: float) -> StepTrials | None:
        """Return the scheme's trials to this side of θ, or None if no step has usable points."""
        shares = _OFFSETS[: TUNING.steps_at_once][::-1] * side / SPAN
        each = [self._with_features(x, scheme, y) for x in self._readings[::-1] for y in shares]
        found = [trial for trial in each if trial is not None]
        return jax.tree.map(lambda *x: np.array(x), *found) if found else None

    def floor(self, scheme: Scheme, step: float) -> Floats:
        """Return the least sum of squared samples that a run's error bar may assume, per output."""
        return self._unseen(SPAN * abs(step)) * (scheme.jump_weight / step) ** 2

    @cached_property
    def _unseen_nearby(self) -> Floats:
        return self._unseen(0.0)

    def _unseen(self, reach: float) -> Floats:
        """Return the sum of squares of the jumps that a run may miss within `reach` of θ."""
        found = _typical_size(self._jump_effects(reach))
        roughness = np.max([x.roughness for x in self._readings], axis=0)
        # The last readings have the lowest ceiling, and so the evenest weights.
        size = np.minimum(self._readings[-1].spread, roughness)
        return np.asarray(np.maximum(TUNING.unseen_jumps * size**2, TUNING.found_jumps * found**2))

    def _with_features(
        self, readings: _Readings, scheme: Scheme, share: float
    ) -> StepTrials | None:
        """Return one `_trial`, with the narrow features' part appended as further outputs."""
        whole = self._trial(readings, scheme, share, self._unseen_nearby)
        if whole is None or readings.features is None:
            return whole
        part = self._trial(readings.features, scheme, share, np.zeros(1)) or whole
        part = whole._replace(
            mean=part.mean, noise=part.noise, error=TUNING.feature_error * whole.error
        )
        return jax.tree.map(lambda x, y: np.concatenate([x, y], -1) if x.ndim else x, whole, part)

    @np.errstate(all="ignore")
    def _trial(
        self, readings: _Readings, scheme: Scheme, share: float, jumps: Floats
    ) -> StepTrials | None:
        """Return the trial at `share` of the widest offset, or None if a point is not usable.

        Its errors allow for unseen jumps whose squares add up to `jumps`.
        """
        places = share * scheme.points[:, None] == _POINTS
        if (used := places.any(axis=0))[~readings.usable].any():
            return None
        step = share * readings.widest
        paths = self._pilot.problem.paths
        weights, jump_weight = scheme.weights @ places / step, scheme.jump_weight / step
        mean = weights @ readings.mean
        variance = np.einsum("ti,tj,ijh->th", weights, weights, readings.covariance).clip(0.0)
        # The readings are always coupled, though the run may not be.
        uncoupled = 2 * self._probe.independent * readings.variance * jump_weight**2
        unseen = jumps * jump_weight**2
        slope = np.abs(mean[ESTIMATE])
        rounding = TUNING.rounding * (readings.size + abs(self.theta) * slope) / abs(step)
        error = np.sqrt((np.maximum(variance[ESTIMATE], uncoupled) + unseen / paths) / paths)
        # A step that meets no jump shows the smooth part alone, and is no evidence on the whole.
        variance[ESTIMATE] = np.maximum(variance[ESTIMATE], unseen / readings.paths)
        near, far = (used & (np.abs(_POINTS / share) == x) for x in (1, SPAN))
        return StepTrials(
            np.array(step),
            mean,
            np.sqrt(variance / readings.paths),
            error + rounding + review.TUNING.rounding * slope,
            rounding,
            readings.changes[near].max(axis=0),
            np.array(readings.is_too_wide(near, far, self.theta)),
        )

    @np.errstate(all="ignore")
    def _jump_effects(self, reach: float) -> Floats:
        """Return the change of the survey's payoffs if F made the largest jump within `reach`."""
        survey, problem = self._pilot.survey, self._pilot.problem
        distances = self._jumps.distances
        nearby = distances <= np.sort(distances)[: TUNING.nearest_jumps].max(initial=reach)
        heights = self._jumps.heights[:, nearby].max(axis=1, initial=0.0, keepdims=True)
        # A weighted sampler gives the paths that jump other weights than most.
        if survey.is_weighted or not (self._probe.reads_payoff and heights.any()):
            return np.zeros((problem.outputs, 1))
        below, centre, above = (
            np.asarray(payoffs_at(problem.setup, survey.values + x * heights)) for x in (-1, 0, 1)
        )
        effects = np.hstack([below - centre, above - centre])
        return np.nan_to_num(effects, posinf=0.0, neginf=0.0)

    @cached_property
    def _readings(self) -> list[_Readings]:
        """The readings at every scale that is worth trying, from the widest to the narrowest."""
        strides = np.log(max(self._jump_scale / self._unit, 1.0)) / np.log(_STRIDE)
        readings = [self._read(self._unit * _STRIDE ** round(strides))]
        while len(readings) <= TUNING.most_widenings and self._may_widen(readings[0]):
            readings.insert(0, self._read(readings[0].widest * _STRIDE))
        for _ in range(TUNING.most_narrowings):
            widest = readings[-1].widest / _STRIDE
            if widest * _OFFSETS[-1] < TUNING.finest * abs(self.theta) or self._suffice(readings):
                break
            readings.append(self._read(widest))
        return readings

    @np.errstate(all="ignore")
    def _may_widen(self, readings: _Readings) -> bool:
        """Whether the widest offset away from 0 still changes the payoff little."""
        far = readings.usable & (np.abs(_POINTS) == 1) & (_POINTS * self.theta >= 0)
        near = np.isin(_POINTS, _POINTS[far] / SPAN)
        if not far.any() or readings.is_too_wide(near, far, 0.0):
            return False
        # The range of a weight or a probability is a scale of its own, so its end is reached.
        wider = replace(self._probe, steps=np.array([_STRIDE * readings.widest]))
        problem = self._pilot.problem
        most = TUNING.most_events[0] * problem.facts.candidates + TUNING.most_events[1]
        error = self.theta and wider.range_error(problem.setup, _POINTS[far], most)
        if error and not isinstance(error, OutOfRoom):
            return True
        spread = np.maximum(readings.variance, np.mean(self._jump_effects(0.0) ** 2, axis=-1))
        few = readings.changes[far].max(axis=0) < TUNING.fewest_changes
        return bool(np.all(few | (readings.square[far].max(axis=0) < spread / 2)))

    def _suffice(self, readings: list[_Readings]) -> bool:
        """Whether the narrowest step changes so few paths that a narrower one could tell nothing.

        The mean square of the changes counts them where it is due to jumps. A smooth slope may
        swamp it, so the distance to the nearest jump is asked too.
        """
        last = readings[-1]
        outer = np.abs(_POINTS) == SPAN * _OFFSETS[-1]
        if not last.usable[outer].any():
            return False
        share = TUNING.fewest_changes / last.paths
        largest = np.max([x.square.max(axis=0) for x in readings], axis=0)
        full = np.where(last.spread > 0, np.minimum(largest, last.spread**2), largest)
        fine = TUNING.distance_margin * share * (self._jump_scale or np.inf)
        few = np.all(last.square[outer] <= SPAN * share * full)
        return bool(few and last.widest * _OFFSETS[-1] <= fine)

    def _read(self, widest: float) -> _Readings:
        """Run the pilot at those `_POINTS` times `widest` that the model allows."""
        problem = self._pilot.problem
        probe = replace(self._probe, steps=np.array([widest]))
        allowed = np.array([self._allows(probe, point) for point in _POINTS])
        points = np.append(_POINTS * allowed, 0.0)

        def on_batch(batch: Batch) -> tuple[Array, Array | None]:
            arguments = at_width((problem.setup, probe), batch.events.times.shape[-1])
            return _read_batch(*arguments, points, batch)

        ceiling = probe.ceiling_at(problem.setup, points)
        read, counts = self._pilot.observe(on_batch, ceiling)
        whole = _Readings.of(widest, allowed, read)
        if counts is None:
            return whole
        # Taking the mean away leaves out the changes that a path's other draws make.
        features = _Readings.of(widest, allowed, read * (counts[0] - counts[1].mean()))
        return whole._replace(features=features)

    def _allows(self, probe: Differences, point: float) -> bool:
        """Whether the point keeps θ's sign, lies in the model's range, and has few more events."""
        problem = self._pilot.problem
        points = np.array([point])
        if (self.theta + point * probe.steps[0]) * np.sign(self.theta) < 0:
            return False
        factor, added = TUNING.most_events
        most = factor * problem.facts.candidates + added / problem.sampler.count_range[1]
        if probe.range_error(problem.setup, points, most):
            return False
        return bool((Differences.ceiling_at(probe, problem.setup, points) or 0.0) <= most)


@Compiled
def _read_batch(
    setup: Setup, probe: Differences, points: Array, batch: Batch
) -> tuple[Array, Array | None]:
    """Return the weighted readings, and each path's `feature_counts`, plain and then weighted.

    A reading is NaN where the model leaves its range. The counts are None if there are no features.
    """
    read, _, out_of_bounds = batch.map(setup, lambda path: probe.read_at(path, points))
    read = jnp.where(leaves_range(out_of_bounds)[0, :, None], jnp.nan, batch.weighted(read[0]))
    counts = feature_counts(setup, batch)
    return read, None if counts is None else jnp.stack([counts, batch.weighted(counts)])


def _mean_square(samples: Floats) -> tuple[Floats, Floats]:
    """Return the mean square on the last axis, and the effective count of samples behind it."""
    squares = samples * samples
    total = squares.sum(axis=-1)
    fourth = np.einsum("...n,...n->...", squares, squares)
    return total / samples.shape[-1], np.where(fourth == 0, 0.0, total * (total / fourth))


@np.errstate(all="ignore")
def _typical_size(samples: Floats) -> Floats:
    """Return √(Σx⁴ / Σx²) on the last axis: the typical size of the samples that are not 0."""
    square, count = _mean_square(samples)
    return np.nan_to_num(np.sqrt(square * samples.shape[-1] / count), posinf=0.0)
