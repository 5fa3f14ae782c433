"""Plans that will also run at other values of the parameters, as under `differentiable`.

A plan rests on two kinds of evidence. The searches for jumps already cover the problem's
`neighbours`, which are nearby values of the parameters. A path on which a method fails, or an
identity whose mean is not 0, shows only in samples. This module looks for those by a short run of
the finished plan at each neighbour.
"""

from dataclasses import replace

import numpy as np

from malliax._core.arrays import array_module
from malliax._core.compiling.compiler import Compiled
from malliax._core.types import Array
from malliax.api.estimators.base import Estimator, plan_for
from malliax.engine.plan.candidate import Candidate
from malliax.engine.plan.pilot import TUNING as PILOT
from malliax.engine.plan.plan import Columns, Failures, Plan
from malliax.engine.request.problem import Problem
from malliax.engine.run.batch import Batch, first_batch
from malliax.engine.run.job import Job
from malliax.engine.run.loop import Budget, run
from malliax.engine.run.sampler import PLAIN
from malliax.engine.run.seeds import Stream
from malliax.paths.setup import Setup
from malliax.results.moments import Moments
from malliax.results.review import THRESHOLDS, distance_from_zero

#: A candidate is refitted on this many paths, which tell the sign of a typical slope.
REFIT_PATHS = 16


def plan_for_reuse(estimator: Estimator, problem: Problem, refit: bool) -> Plan:
    """Return the estimator's plan, replanned while a candidate fails at a neighbour and it can be.

    `refit` says whether the plan will be `refitted` wherever it is used.
    """
    plan = plan_for(estimator, problem)
    while plan.fallback and (other := plan.retry(failures_nearby(plan, refit), None)):
        plan = other
    return plan


def refitted(plan: Plan, batch: Batch) -> Plan:
    """Refit each of the plan's candidates to its present parameters, on a few plain paths."""
    terms = [replace(x, candidate=_refitted(plan.setup, x.candidate, batch)) for x in plan.terms]
    return replace(plan, terms=tuple(terms))


@Compiled
def _refitted(setup: Setup, candidate: Candidate, batch: Batch) -> Candidate:
    return candidate.refitted(setup, batch)


def failures_nearby(plan: Plan, refit: bool = False) -> Failures:
    """Return, by parameter, the unbiased candidates that a short run at a neighbour refutes."""
    problem = plan.problem
    refuted = np.zeros((len(plan.terms), plan.problem.dimension), bool)
    for params in problem.neighbours:
        moved = replace(plan, problem=problem.at(params))
        if refit and not plan.setup.streaming:
            source = replace(moved.problem, sampler=PLAIN).source(Stream.PROBES)
            few = first_batch(moved.setup, replace(source, largest_batch=REFIT_PATHS))
            moved = refitted(moved, few)
        job = Job(moved.statistics, replace(moved.source, stream=Stream.CHECKS))
        try:
            summary = run(
                job, Budget(max(problem.affordable(PILOT.neighbour_paths), 2), progress=False)
            )
        except ValueError:
            # A difference steps out of the model's range there, which refutes no other method.
            continue
        refuted |= refuted_terms(summary, THRESHOLDS.identity_z, THRESHOLDS.fewest_hits)
    blamed = {
        name: tuple(
            term.candidate.name
            for term, rows in zip(plan.terms, refuted, strict=True)
            if term.candidate.unbiased and rows[problem.rows([name])].any()
        )
        for name in problem.names
    }
    return {name: tuple(dict.fromkeys(names)) for name, names in blamed.items() if names}


@np.errstate(all="ignore")
def refuted_terms(summary: Columns[Moments], limit: float, hits: float) -> Array:
    """Return a (terms, P) mask of where a path fails or an identity's mean is not 0.

    An identity must miss 0 by `limit` standard errors that rest on `hits` paths. The moments may be
    traced.
    """
    xp, size = array_module(summary.payoff.mean), len(summary.values.mean)
    refuted = []
    for faults, checks in zip(summary.faults, summary.checks, strict=True):
        rows = xp.zeros(size, bool) if faults is None else faults.mean != 0
        if checks is not None:
            z = distance_from_zero(checks.mean, checks.m2, checks.m4, checks.count, hits)
            rows = rows | (z > limit).any(axis=1)
        refuted.append(rows)
    return xp.array(refuted, bool).reshape(-1, size)
