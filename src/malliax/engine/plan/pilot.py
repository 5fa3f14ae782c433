"""The pilot run: each candidate's samples on a common set of paths, and its checks on them.

The main run has other paths, so whatever is chosen or fitted here leaves its estimate unbiased. A
candidate is valid if its samples are finite, no path has a fault, and its identities hold.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from malliax._core.compiling.frozen import at_width
from malliax._core.types import Bools, Floats, Ints, Numeric, PyTree
from malliax.engine.facts.constants import constant_outputs
from malliax.engine.plan.candidate import Candidate, Sample
from malliax.engine.plan.plan import Term, apply_term, plain_term
from malliax.engine.plan.regression import Regressors
from malliax.engine.plan.survey import Survey
from malliax.engine.request.problem import Problem
from malliax.engine.run.batch import Batch, make_batch, payoffs_of
from malliax.engine.run.executors import in_threads
from malliax.engine.run.loop import concatenate_paths, map_batches
from malliax.engine.run.quasi_random import replicate_size
from malliax.engine.run.seeds import Stream
from malliax.paths.basis import Basis, fit_basis
from malliax.results.moments import Moments
from malliax.results.review import THRESHOLDS, identity_z, is_heavy_tailed


class PilotTuning(NamedTuple):
    #: The least and the most paths. Fitting 50 coefficients on the least adds about 1% of variance.
    paths: tuple[int, int] = (6144, 16384)
    #: A short run, as in a sweep, takes its own and this many more, and at least twice this.
    short_run_paths: int = 1024
    #: A brief run may stop after about as many.
    brief_paths: int = 4096
    #: The pilot and the survey of paths that are not stored, where few coefficients are fitted.
    streamed_paths: tuple[int, int] = (2048, 1024)
    #: Between those, one path for this many of the run, since a pilot tries several candidates.
    run_paths_per_path: int = 64
    #: For a neighbouring value of θ: nearly as many, so that it is examined about as closely.
    neighbour_paths: int = 4096
    #: The most values of F to survey. More would only place the outermost test payoffs further out.
    survey_paths: int = 8192
    #: Test payoffs for control variates, and their number if θ has many components.
    basis_size: int = 16
    small_basis_size: int = 4
    #: Bounds each trial's memory, at 32 MB, when there are many thresholds or parameters.
    trial_numbers: int = 4_000_000
    #: Paths with more event slots than this are made again for each trial, and not kept.
    slots_kept: int = 3_000_000


TUNING = PilotTuning()


@dataclass(frozen=True, eq=False)
class Trial:
    """A candidate's samples on the pilot, with paths on the last axis, and what they show.

    The other arrays have an entry for each component of θ.
    """

    term: Term
    sample: Sample
    cost: float
    valid: Bools
    #: Valid, but perhaps with a pole or a heavy tail.
    doubtful: Bools
    #: How many paths carry the variance of its checks, or NaN without any.
    effective_count: Floats
    #: The length of the runs of paths that are evenly spread, or 1 for independent paths.
    cluster: int = 1

    def regressors(self, component: int, outputs: Ints | slice = slice(None)) -> Regressors:
        """Return the trial's estimates and controls for one component of θ and these `outputs`."""
        estimates, controls = self.sample.estimate[component, outputs], self.sample.controls
        own = estimates[:0] if controls is None else controls[component % len(controls)]
        return Regressors(self.term.candidate.share, np.asarray(estimates), np.asarray(own))


class Pilot:
    """A set of paths on which every candidate is tried, so that their samples can be blended."""

    def __init__(self, problem: Problem, ordered: bool = False, paths: int = 0) -> None:
        wanted = np.clip(problem.paths // TUNING.run_paths_per_path, *TUNING.paths)
        wanted = paths or min(
            wanted, max(problem.paths, TUNING.short_run_paths) + TUNING.short_run_paths
        )
        wanted = min(wanted, TUNING.brief_paths) if problem.is_brief and not paths else wanted
        is_score = bool(problem.setup.streaming) and not paths
        wanted = min(wanted, TUNING.streamed_paths[0]) if is_score else wanted
        many = problem.has_many_components
        self._basis_size = TUNING.small_basis_size if many else TUNING.basis_size
        fitting = TUNING.trial_numbers // (problem.dimension * (self._basis_size + problem.outputs))
        self.problem, self._ordered = problem, ordered
        self.paths = problem.affordable(int(min(wanted, max(fitting, 256))))
        surveyed = TUNING.streamed_paths[1] if is_score else TUNING.survey_paths
        self.survey = Survey(problem, min(self.paths, surveyed))

    def for_problem(self, problem: Problem) -> "Pilot":
        """Return a pilot for a variant of the problem. The same sampler keeps F's survey."""
        pilot = Pilot(problem)
        if problem.sampler is self.problem.sampler:
            pilot.survey = replace(pilot.survey, known=self.survey.seen)
        return pilot

    @cached_property
    def basis(self) -> Basis:
        return fit_basis(self.survey.values.T, self._basis_size)

    @cached_property
    def payoffs(self) -> Floats:
        """Samples of E[h(F)], with shape (H, paths)."""
        return self.observe(partial(payoffs_of, self.problem.setup))

    @cached_property
    def _batches(self) -> list[tuple[Batch, int]]:
        source = self.problem.source(Stream.PILOT, self._ordered)
        return map_batches(partial(make_batch, self.problem.setup), source, self.paths)

    def observe(
        self, function: Callable[[Batch], PyTree], ceiling: Numeric | None = None
    ) -> PyTree:
        """Return `function` of each batch of the pilot's paths, joined on the last axis."""
        source = self.problem.source(Stream.PILOT, self._ordered, ceiling)
        if (
            ceiling is not None
            or self.paths * max(source.width, source.streamed * source.columns) > TUNING.slots_kept
        ):
            return self.problem.observe(function, self.paths, source)
        results = in_threads(lambda x, used: (function(x), used), self._batches, source)
        return concatenate_paths(results)

    def sample(self, term: Term) -> tuple[Sample, Floats]:
        """Return the term's samples and the payoff's, with paths on the last axis."""
        setup = self.problem.setup

        def outputs(batch: Batch) -> PyTree:
            return apply_term(*at_width((setup, term), batch.draws.width), batch)

        return self.observe(outputs, term.candidate.ceiling(setup))

    def run(self, candidate: Candidate, used: Bools) -> Trial:
        """Try the candidate for the components of θ in `used`."""
        survey = self.survey
        term = plain_term(survey, candidate, used, self.basis)
        sample, payoffs = self.sample(term)
        # The payoff's own faults get reported by the run.
        paid = np.isfinite(payoffs).all(axis=0)
        valid = used & np.isfinite(sample.estimate[..., paid]).all(axis=(1, 2))
        if sample.fault is not None:
            valid &= ~np.any(sample.fault, axis=-1)
        doubtful = candidate.is_doubtful(survey, np.asarray(sample.estimate), payoffs)
        effective_count = np.full(len(used), np.nan)
        if sample.checks is not None:
            checks = Moments.of(np.asarray(sample.checks))
            valid &= identity_z(checks).max(axis=1) < THRESHOLDS.identity_z
            doubtful |= is_heavy_tailed(checks).any(axis=1)
            effective_count = np.median(checks.effective_count, axis=1)
        if candidate.needs_hits and not survey.is_weighted:
            # On a pilot that hardly meets a threshold, such a method only seems to have no noise.
            hits = Moments.of(payoffs).effective_count
            can_vary = ~constant_outputs(self.problem, hits == 0).value
            doubtful |= np.any((hits < THRESHOLDS.fewest_hits) & can_vary) and survey.has_step
        # Half of a replicate is evenly spread too, and gives twice as many to compare.
        cluster = max(replicate_size(self.paths) // 2, 1) if self.problem.points else 1
        return Trial(
            term, sample, candidate.cost(survey), valid, doubtful, effective_count, cluster
        )

    def run_group(self, group: Sequence[Candidate], used: Bools) -> list[Trial]:
        """Try a group's candidates on the components of θ to which they have no objection."""
        trials = []
        for candidate in group:
            objection = candidate.objection(self.survey)
            if (allowed := used & ~np.asarray(objection.entries if objection else False)).any():
                trials.append(self.run(candidate, allowed))
        signs = [x for trial in trials if (x := trial.sample.orientation) is not None]
        # The candidates are so alike that a pole in one is likely in all.
        if any((x > 0).any() and (x < 0).any() for x in signs):
            return [replace(trial, doubtful=np.ones_like(used)) for trial in trials]
        return trials
