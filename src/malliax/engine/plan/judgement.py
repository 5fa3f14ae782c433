"""Judging a finished run: what to doubt, and which candidates are to blame.

The concerns about a run are gathered here, from its plan and its moments. `judge` asks these
questions of a derivative, in order:

    1. Did the plan already know that its method is invalid?
    2. Is any sample not finite?
    3. Did a method fail on a path, or miss one of its identities?
    4. Can the sampler reach all that matters, and do enough paths carry the variance?
    5. Was every sample 0, though the traced program does not show that it must be?

`review_mean` asks the second and the fourth of a value. Ratios and risk measures pass their own
samples to these two functions.
"""

import functools
from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from malliax._core.types import Bools, Ints
from malliax.engine.facts.constants import constant_outputs
from malliax.engine.facts.fields import unreached_outputs
from malliax.engine.plan.plan import Columns, Plan
from malliax.engine.request.problem import LIMITS, Problem
from malliax.paths.payoffs import Exceeds
from malliax.results.concern import Concern
from malliax.results.moments import Moments
from malliax.results.precision import MORE_PATHS
from malliax.results.review import (
    THRESHOLDS,
    Samples,
    identity_z,
    in_words,
    review_finiteness,
    review_zeros,
)


class Judgement(NamedTuple):
    """The verdict on one parameter's derivative."""

    concerns: list[Concern]
    #: The names of the candidates without which another run might be reliable.
    blamed: tuple[str, ...] = ()


def needs_hits(plan: Plan, rows: Bools | slice) -> Bools:
    """Return which entries learn of a threshold only from the paths on each side of it."""
    terms = [term for term in plan.terms if term.candidate.needs_hits]
    return np.any([(term.used[:, None] & (term.weight != 0))[rows] for term in terms], axis=0)


def certain_entries(plan: Plan, summary: Columns[Moments]) -> Bools:
    """Return which derivatives need no hits: those of a constant output, and those proved 0."""
    constant, values = constant_outputs(plan.problem, summary.payoff.m2 == 0), summary.values
    # Beside θ such an output may be random, which differences could fail to see.
    differenced = np.any([x.used for x in plan.terms if not x.candidate.unbiased], axis=0)
    is_steady = ~np.reshape(differenced, (-1, 1)) | ((values.m2 == 0) & (values.mean != 0))
    is_zero = (values.m2 == 0) & (values.mean == 0)
    is_zero = is_zero.any() and is_zero & unreached_outputs(plan.problem)
    return (constant.flat | (constant.value & is_steady) | is_zero) & (values.nonfinite == 0)


def judge(plan: Plan, summary: Columns[Moments], name: str) -> Judgement:
    """Return the concerns about one parameter's derivative, and the candidates to blame."""
    rows = plan.problem.rows([name])
    values, payoff = plan.values(summary)[rows], summary.payoff
    finiteness = list(review_finiteness(values))
    serving = [k for k, term in enumerate(plan.terms) if term.used[rows].any()]
    # Once the method is known to be wrong, its other symptoms only hide the cause.
    if name in plan.concerns:
        return Judgement([plan.concerns[name], *finiteness])
    if payoff.nonfinite.any() or not serving:
        return Judgement(finiteness)
    failures: dict[str, Concern] = {}
    for k in serving:
        candidate, faults, checks = plan.terms[k].candidate, summary.faults[k], summary.checks[k]
        if faults is not None and faults[rows].mean.any():
            return Judgement([candidate.failed_path, *finiteness], (candidate.name,))
        if checks is not None and (z := identity_z(checks[rows]).max()) > THRESHOLDS.identity_z:
            failures[candidate.name] = candidate.failed_check.about(z=in_words(z))
    candidates = [plan.terms[k].candidate for k in serving]
    samples = _samples(plan.problem, payoff, summary.weights, slice(None))
    samples = samples._replace(values=values, needs_hits=needs_hits(plan, rows))
    bias = None if summary.bias is None else summary.bias[rows]
    symptoms = [*finiteness, *plan.problem.sampler.review(samples)]
    symptoms += [concern for x in candidates for concern in x.review(values, bias)]
    certain = certain_entries(plan, summary)[rows]
    unreached, symptoms = _beside_unreached(plan.problem, slice(None), symptoms, certain)
    # No other method would mend a payoff that is itself too rarely seen.
    well_seen = payoff.effective_count >= THRESHOLDS.enough_hits
    # Nor is all of a large table to be done again for a few of its entries.
    fewest = 1 + len(values.mean) // 4 * (len(values.mean) > LIMITS.many_components)
    mendable = any(
        np.broadcast_to(symptom.entries & well_seen, values.mean.shape).any(axis=1).sum() >= fewest
        for symptom in symptoms
    )
    blamed = tuple(failures) or tuple(
        x.name for x in candidates if mendable and x.share.effects and x.has_fallback
    )
    own = next((x.all_zero for x in candidates if x.all_zero), None)
    zeros = np.broadcast_to(plan.zeros, summary.values.mean.shape)[rows] | certain
    told = functools.reduce(np.logical_or, (x.entries for x in (*unreached, *symptoms)), zeros)
    all_zero = review_zeros(summary.values[rows], ~told, own)
    concerns = [*failures.values(), *unreached, *symptoms, *all_zero]
    return Judgement(concerns, tuple(dict.fromkeys(blamed)))


def review_mean(
    problem: Problem, payoff: Moments, weights: Moments | None, outputs: Ints | slice = slice(None)
) -> list[Concern]:
    """Return the reasons to doubt the estimated mean of these `outputs` of the payoff."""
    samples = _samples(problem, payoff, weights, outputs)
    certain = constant_outputs(problem, payoff.m2 == 0).value[outputs]
    reviewed = problem.sampler.review(samples)
    unreached, symptoms = _beside_unreached(problem, outputs, reviewed, certain)
    return [*review_finiteness(payoff), *unreached, *symptoms]


def _beside_unreached(
    problem: Problem, outputs: Ints | slice, symptoms: Iterable[Concern], certain: Bools
) -> tuple[list[Concern], list[Concern]]:
    """Return the problem's own concerns about these outputs, and the symptoms left beside them.

    Where paths cannot reach what matters, a symptom's advice to use more paths would mislead, so it
    is dropped. Nothing is said of the entries that are `certain`.
    """
    own = [x.about(np.resize(x.entries, problem.outputs)[outputs]) for x in problem.concerns]
    spared = np.logical_not(np.any(np.array([x.entries for x in own]), axis=0))
    others = [
        x.about(x.entries & spared) if x.remedies[:1] == (MORE_PATHS,) else x for x in symptoms
    ]
    own, others = (
        [x.about(x.entries & ~certain) for x in concerns if np.any(x.entries & ~certain)]
        for concerns in (own, others)
    )
    return own, others


def _samples(
    problem: Problem, payoff: Moments, weights: Moments | None, outputs: Ints | slice
) -> Samples:
    """Return the moments of a payoff in the form that a sampler reviews."""
    if (baseline := problem.setup.payoff_baseline) is not None:
        payoff = replace(payoff, mean=payoff.mean - np.asarray(baseline)[outputs])
    return Samples(payoff, payoff, weights, isinstance(problem.setup.payoff, Exceeds))


def growth_for_hits(
    values: Moments, payoff: Moments, needs_hits: Bools | bool, certain: Bools
) -> float:
    """Return 2 while an error bar rests on a handful of hits, which is no ground to stop, or 0.

    The entries that are `certain` are the same on every path, and so need no hits.
    """
    hits = np.where(
        needs_hits,
        payoff.effective_count,
        np.maximum(payoff.effective_count, values.effective_count / 3),
    )
    rests_on_few = (values.m4 > 0) & (values.effective_count < THRESHOLDS.enough_hits)
    is_early = np.any(((hits < THRESHOLDS.enough_hits) | rests_on_few) & ~certain)
    return 2.0 * (is_early and np.all(np.isfinite(values.variance)))
