"""Testing several estimators against each other, with error bars that allow for common paths.

A second pass over the common paths gives two variances. One is that of each estimator's samples
less its rival's, which gives the z-score of their gap. The other is that of its squared deviations
less the reference's, each divided by its own variance. By the delta method, that is the variance of
the logarithm of the ratio of their variances.
"""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from malliax._core.arrays import array_module
from malliax._core.pytree import pytree, static
from malliax._core.types import Array, Floats, PyTree
from malliax.engine.run.batch import Batch, BatchStatistics, make_batch
from malliax.engine.run.job import Job
from malliax.engine.run.loop import Budget, run
from malliax.paths.setup import Setup
from malliax.results.comparison import Pairing, z_limit, z_of_gap
from malliax.results.estimate import Estimate, Sensitivities

_DISAGREES = "It lies {z:.3g} standard errors from {rival}, so one of the two is wrong. {remedy}"


class Entry(NamedTuple):
    """One estimator's result, with its job if the job ran on the common paths."""

    result: Sensitivities
    job: Job | None


@pytree
class _Pairs:
    """Estimators on common paths, with the pairs whose samples or squares are subtracted."""

    statistics: list[BatchStatistics]
    means: list[Floats]
    variances: list[Floats]
    rivals: tuple[tuple[int, int], ...] = static()
    references: tuple[tuple[int, int], ...] = static()


def _differences(pairs: _Pairs, setup: Setup, batch: Batch) -> tuple[PyTree, Array | None]:
    """Return each path's gaps between rivals, and between the standardised squares of each
    estimator and the reference.
    """
    xp = array_module(batch)
    # A path that is not stored keeps only what its own estimator needs, so each runs it again.
    remade = (
        make_batch(x.setup, batch.draws) if setup.streaming else batch for x in pairs.statistics
    )
    own = zip(pairs.statistics, remade, strict=True)
    samples = [xp.asarray(x.read(x.setup, y)[0].values) for x, y in own]
    moments = zip(samples, pairs.means, pairs.variances, strict=True)
    squares = [(x - mean[..., None]) ** 2 / variance[..., None] for x, mean, variance in moments]
    gaps = [samples[j] - samples[k] for j, k in pairs.rivals]
    return (gaps, [squares[j] - squares[k] for j, k in pairs.references]), batch.out_of_bounds


def _table(result: Sensitivities, field: str) -> Floats:
    """Return a field of the estimates with the shape (P, H) of a run's columns."""
    assert result.baseline is not None
    outputs = np.size(result.baseline.value)
    return np.vstack([np.reshape(getattr(x, field), (outputs, -1)).T for x in result.values()])


def _by_name(result: Sensitivities, table: Floats) -> dict[str, Floats]:
    """Return a table of shape (P, H) as an array for each parameter, which undoes `_table`."""
    ends = np.cumsum([np.size(x.value) // table.shape[1] for x in result.values()])
    parts = zip(result.items(), np.split(table, ends[:-1]), strict=True)
    return {name: part.T.reshape(np.shape(x.value)) for (name, x), part in parts}


_Errors = dict[str, dict[str, Floats]]


def _common_errors(
    entries: Mapping[str, Entry], rivals: Mapping[str, str], reference: str | None, budget: Budget
) -> tuple[_Errors, _Errors]:
    """Return the errors of gaps and of log ratios, for the pairs that have common paths."""
    jobs = {label: x.job for label, x in entries.items() if x.job}
    gaps = {a: b for a, b in rivals.items() if a in jobs and b in jobs}
    ratios = {} if reference is None or reference not in jobs else dict.fromkeys(jobs, reference)
    if not (gaps or ratios):
        return {}, {}
    results, place = [entries[x].result for x in jobs], list(jobs).index
    pairs = _Pairs(
        [x.statistics for x in jobs.values()],  # type: ignore[misc]
        [_table(x, "value") for x in results],
        [np.where(y > 0, y, np.nan) for y in (_table(x, "variance") for x in results)],
        *(tuple((place(a), place(b)) for a, b in x.items()) for x in (gaps, ratios)),
    )
    statistics = BatchStatistics.of(pairs.statistics[0].setup, _differences, pairs)
    found = run(Job(replace(statistics, fuses=False), next(iter(jobs.values())).source), budget)
    of_gaps, of_ratios = (
        {label: _by_name(results[0], x.stderr) for label, x in zip(labels, moments, strict=True)}
        for labels, moments in zip((gaps, ratios), found, strict=True)
    )
    return of_gaps, of_ratios


def _rival(entries: Mapping[str, Entry], trusted: Collection[str], label: str) -> str | None:
    """Return the label of the other estimator that is the best evidence against this one."""

    def doubts(other: str) -> tuple[object, ...]:
        result = entries[other].result
        flags, errors = _table(result, "flagged"), _table(result, "stderr")
        is_biased = not all(x.unbiased for x in result.values())
        return flags.sum(), other not in trusted, is_biased, np.nansum(errors), str(other)

    return min((x for x in entries if x != label), key=doubts, default=None)


@np.errstate(all="ignore")
def paired(
    entries: Mapping[str, Entry],
    trusted: Collection[str],
    exact: Mapping[str, Floats],
    reference: str | None,
    budget: Budget,
) -> tuple[dict[str, Sensitivities], dict[tuple[str, str], Pairing]]:
    """Return the results with their disagreements flagged, and their pairings by label and name.

    An estimator that is `trusted` is never flagged on the word of one that is not.
    """
    first = next(iter(entries.values())).result
    is_known = exact.keys() == first.keys()
    rivals = {x: y for x in entries if not is_known and (y := _rival(entries, trusted, x))}
    gap_errors, ratio_errors = _common_errors(entries, rivals, reference, budget)
    limit = z_limit(len(entries) * _table(first, "value").size)

    def judged(label: str, name: str) -> tuple[Estimate, Floats]:
        own = entries[label].result[name]
        if name in exact:
            gap, error, rival, may_flag = own.value - exact[name], own.stderr, "exact", True
            remedy = "Check both, and give exact to more digits if it is rounded."
        elif label in rivals:
            other, rival = entries[rivals[label]].result[name], repr(rivals[label])
            gap = np.where(other.flagged, np.nan, own.value - other.value)
            error = np.hypot(own.stderr, other.stderr)
            if label in gap_errors:
                error = np.hypot(gap_errors[label][name], np.hypot(own._bias, other._bias))
            may_flag = rivals[label] in trusted or label not in trusted
            remedy = "Use cross_check on each."
        else:
            return own, np.full(np.shape(own.value), np.nan)
        z = z_of_gap(gap, error, own.value)
        # Common paths can resolve a gap that is too small to matter.
        wrong = (np.abs(z) > limit) & (np.abs(gap) > own.stderr) & ~own.flagged & may_flag
        worst = np.abs(z).max(where=wrong, initial=0.0)
        return own._with_warning(_DISAGREES.format(z=worst, rival=rival, remedy=remedy), wrong), z

    def ratio_error(label: str, name: str) -> Floats | None:
        if reference is None:
            return None
        if label in ratio_errors:
            return ratio_errors[label][name]
        both = (entries[x].result[name] for x in (label, reference))
        return np.hypot(*(x._variance_stderr / x.variance for x in both)) * (label != reference)

    found = {(label, name): judged(label, name) for label in entries for name in first}
    results = {
        label: Sensitivities({name: found[label, name][0] for name in first}, x.result.baseline)
        for label, x in entries.items()
    }
    return results, {key: Pairing(z, ratio_error(*key)) for key, (_, z) in found.items()}
