"""Trying candidates on paths that the estimate does not reuse."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from malliax._precision import in_float64
from malliax._tracing.frozen import at_width
from malliax._types import Array, Floats
from malliax.paths.basis import Basis, fit_basis
from malliax.paths.batch import Batch, make_batch, payoffs_of
from malliax.planning.assembly import plain_term
from malliax.planning.candidate import Candidate, Sample
from malliax.planning.plan import Term, apply_term
from malliax.planning.regression import Regressors
from malliax.planning.survey import Survey
from malliax.request.problem import Problem
from malliax.results.moments import Moments
from malliax.sampling.job import concatenate_paths, first_paths, index_ranges
from malliax.sampling.seeds import Stream
from malliax.sampling.source import Source
from malliax.sampling.workers import local_threads, ordered_results
from malliax.validity.identity import FEWEST_HITS, IDENTITY_LIMIT, identity_z
from malliax.validity.review import is_heavy_tailed

_STEPS, _STEPS_IF_WIDE = 16, 4
# Bounds each trial's memory when there are many thresholds or parameters.
_TRIAL_NUMBERS = 4_000_000
_SLOTS_KEPT = 3_000_000


@dataclass(frozen=True, eq=False)
class Trial:
    """A candidate's samples on the pilot, with paths on the last axis, and what they show.

    The other arrays have an entry for each component of θ.
    """

    term: Term
    sample: Sample
    cost: float
    valid: Array
    #: Valid, but perhaps with a pole or a heavy tail.
    doubtful: Array
    #: How many paths carry the variance of its checks, or NaN without any.
    lightness: Floats

    def regressors(self, component: int, outputs: Array = slice(None)) -> Regressors:
        estimates, controls = self.sample.estimate[component, outputs], self.sample.controls
        own = estimates[:0] if controls is None else controls[component % len(controls)]
        return Regressors(self.term.candidate.share, estimates, own)


class Pilot:
    """Every candidate sees the same paths, so that their samples can be blended."""

    def __init__(self, problem: Problem, ordered: bool = False, paths: int = 0) -> None:
        wanted = paths or np.clip(problem.paths // 64, 6144, 16384)
        self._steps = _STEPS_IF_WIDE if problem.is_wide else _STEPS
        numbers = len(problem.component_names) * (self._steps + problem.outputs)
        self.paths = problem.affordable(int(min(wanted, max(_TRIAL_NUMBERS // numbers, 256))))
        self.survey = Survey(problem, min(self.paths, 8192))
        self._ordered = ordered
        self._batches: dict[Source, list[tuple[Batch, int]]] = {}

    @cached_property
    def steps(self) -> Basis:
        return fit_basis(self.survey.values.T, self._steps)

    @property
    def payoffs(self) -> Floats:
        return self._observe(partial(payoffs_of, self.survey.problem.setup), None)

    def _observe(self, function: Callable[[Batch], Any], ceiling: Array) -> Any:
        problem = self.survey.problem
        source = problem.source(Stream.PILOT, self._ordered, ceiling)
        if ceiling is not None or self.paths * source.width > _SLOTS_KEPT:
            return problem.observe(function, self.paths, source)
        if source not in self._batches:
            blocks = (source.block(*x) for x in index_ranges(0, self.paths, source.block_size))
            self._batches[source] = [
                (make_batch(problem.setup, x), n) for y in blocks for x, n in y
            ]

        @in_float64
        def task(batch: Batch, used: int) -> Any:
            return first_paths(function(batch), used)

        with ordered_results(task, self._batches[source], None, local_threads(source)) as results:
            return concatenate_paths(list(results))

    def sample(self, term: Term) -> Sample:
        """With paths on the last axis."""
        setup = self.survey.problem.setup

        def outputs(batch: Batch) -> Sample:
            return apply_term(*at_width((setup, term), batch.draws.width), batch)

        return self._observe(outputs, term.candidate.ceiling(setup))

    def run(self, candidate: Candidate, used: Array) -> Trial:
        survey = self.survey
        term = plain_term(survey, candidate, used, self.steps)
        sample = self.sample(term)
        payoffs = sample.payoff
        # The payoff's own faults get reported by the run.
        paid = np.isfinite(payoffs).all(axis=0)
        valid = used & np.isfinite(sample.estimate[..., paid]).all(axis=(1, 2))
        if sample.fault is not None:
            valid &= ~sample.fault.any(axis=-1)
        doubtful, lightness = (
            candidate.is_doubtful(survey, sample),
            np.full(len(used), np.nan),
        )
        if sample.checks is not None:
            checks = Moments.of(sample.checks)
            valid &= identity_z(checks).max(axis=1) < IDENTITY_LIMIT
            doubtful |= is_heavy_tailed(checks).any(axis=1)
            lightness = np.median(checks.effective_count, axis=1)
        if candidate.needs_hits and survey.has_step and not survey.problem.tilt:
            # On a pilot that hardly meets a threshold, such a method only seems to have no noise.
            doubtful |= np.any(Moments.of(payoffs).effective_count < FEWEST_HITS)
        return Trial(term, sample, candidate.cost(survey), valid, doubtful, lightness)

    def run_group(self, group: Sequence[Candidate], used: Array) -> list[Trial]:
        """Trials of the members to which there is no objection."""
        trials = []
        for candidate in group:
            objection = candidate.objection(self.survey)
            if (allowed := used & ~np.bool_(objection.entries if objection else False)).any():
                trials.append(self.run(candidate, allowed))
        signs = [
            trial.sample.orientation for trial in trials if trial.sample.orientation is not None
        ]
        # The members are so alike that a pole in one is likely in all.
        if any((x > 0).any() and (x < 0).any() for x in signs):
            return [replace(trial, doubtful=np.ones_like(used)) for trial in trials]
        return trials
