"""Judging a finished run: what to doubt, and which candidates are to blame."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from malliax._types import Array
from malliax.payoffs import Exceeds
from malliax.planning.plan import Columns, Plan
from malliax.request.problem import WIDE
from malliax.results.moments import Moments
from malliax.validity.concern import Concern
from malliax.validity.identity import FEWEST_HITS, IDENTITY_LIMIT, identity_z, in_words
from malliax.validity.review import (
    review_bias,
    review_finiteness,
    review_silence,
    review_tails,
    review_tilt,
)


class Judgement(NamedTuple):
    concerns: list[Concern]
    #: The names of the candidates without which another run might be reliable.
    blamed: tuple[str, ...] = ()


def needs_hits(plan: Plan, rows: Array) -> Array:
    """Which entries rest on the paths that fall on each side of a threshold."""
    terms = [term for term in plan.terms if term.candidate.needs_hits]
    return np.any([(term.used[:, None] & (term.weight != 0))[rows] for term in terms], axis=0)


def judge(plan: Plan, summary: Columns, rows: Array, name: str) -> Judgement:
    """For the parameter `name`, whose components are `rows`."""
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
        if checks is not None and (z := identity_z(checks[rows]).max()) > IDENTITY_LIMIT:
            failures[candidate.name] = candidate.failed_check.about(z=in_words(z))
    candidates = [plan.terms[k].candidate for k in serving]
    symptoms = [*finiteness, *_review(plan, values, summary, rows)]
    if summary.bias is not None:
        symptoms += review_bias(values, summary.bias[rows])
    # No other method would mend a payoff that is itself too rarely seen.
    well_seen = payoff.effective_count >= 3 * FEWEST_HITS
    # Nor is all of a large table to be done again for a few of its entries.
    fewest = 1 + len(values.mean) // 4 * (len(values.mean) > WIDE)
    mendable = any(
        np.broadcast_to(symptom.entries & well_seen, values.mean.shape).any(axis=1).sum() >= fewest
        for symptom in symptoms
    )
    blamed = tuple(failures) or tuple(x.name for x in candidates if mendable and x.share.effects)
    own = next((x.silent for x in candidates if x.silent), None)
    zeros = np.broadcast_to(plan.zeros, summary.values.mean.shape)[rows]
    told = np.logical_or.reduce([zeros, *(x.entries for x in symptoms)])
    silence = review_silence(summary.values[rows], ~told, own)
    return Judgement([*failures.values(), *symptoms, *silence], tuple(dict.fromkeys(blamed)))


def _review(plan: Plan, values: Moments, summary: Columns, rows: Array) -> Iterator[Concern]:
    if summary.ratio is not None:
        return review_tilt(values, summary.payoff, plan.setup.payoff_baseline, summary.ratio)
    threshold = isinstance(plan.setup.payoff, Exceeds)
    return review_tails(values, summary.payoff, threshold, needs_hits(plan, rows))
