"""Pooling the results of independent runs, as of the jobs on a cluster."""

from collections.abc import Iterable
from dataclasses import replace
from typing import overload

import numpy as np

from malliax._core.types import Floats
from malliax.results.estimate import Estimate, Sensitivities


@overload
def combine(estimates: Iterable[Estimate]) -> Estimate: ...
@overload
def combine(estimates: Iterable[Sensitivities]) -> Sensitivities: ...
def combine(estimates: Iterable[Estimate] | Iterable[Sensitivities]) -> Estimate | Sensitivities:
    """Pool independent estimates of one quantity, or whole results of `sensitivity`.

    Each counts in proportion to its paths; weights from the estimated variances would bias the
    result. A `Ratio` is taken of the pooled means. Each run of a `Quantile` or a `Shortfall` has a
    small bias that pooling does not shrink, which the error bar allows for. Warnings carry over.

    Args:
        estimates: `Estimate` objects, or `Sensitivities`, from runs with different seeds.

    Returns:
        One result of the same kind.

    Raises:
        TypeError: They are not all of one of those kinds.
        ValueError: They share a seed, differ in parameters or shape, or contradict each other.

    Example:
        >>> total = mx.models.CompoundPoisson(rate=2.0, horizon=1.0, jumps=dist.Exponential(1.0))
        >>> work = total.model, {}, mx.exceeds(2.0)
        >>> pooled = mx.combine([mx.expectation(*work, paths=1e4, seed=n) for n in range(3)])
        >>> print(pooled.paths, f"{pooled.value:.2f}")
        30000 0.40
    """
    parts: list = list(estimates)
    if parts and all(isinstance(part, Sensitivities) for part in parts):
        if any(set(part) != set(parts[0]) for part in parts):
            raise ValueError("estimates must all have the same parameters to be combined.")
        pooled = {name: _pool([part[name] for part in parts]) for name in parts[0]}
        baselines = [part.baseline for part in parts]
        return Sensitivities(pooled, _pool(baselines) if all(baselines) else None)
    if not parts or not all(isinstance(part, Estimate) for part in parts):
        raise TypeError("estimates must be a list of Estimates, or of results of sensitivity.")
    return _pool(parts)


# Standard errors between two runs. Right ones are that far apart twice in a billion entries.
_CONTRADICTION = 6.0


# A run samples the tail beyond a quantile at least this often, by importance sampling if need be.
_LEAST_TAIL = 0.03


def _lasting_bias(part: Estimate) -> Floats | float:
    """Return the bias that more runs of the same size, or at the same step, would not shrink."""
    if part._symbol != "p" or part._levels is None or isinstance(part.seed, tuple):
        return part._bias
    # That of an order statistic is about its standard error over the root of the tail's count.
    tails = np.maximum(np.minimum(part._levels, 1 - part._levels), _LEAST_TAIL)
    return np.hypot(part._bias, (part.stderr.T / np.sqrt(part.paths * tails).T).T)


def _pool(parts: list[Estimate]) -> Estimate:
    """Pool the estimates, after checking that they are of one quantity on independent paths."""
    first = parts[0]
    seeds = tuple(s for p in parts for s in (p.seed if isinstance(p.seed, tuple) else (p.seed,)))
    if len(set(seeds)) < len(seeds):
        raise ValueError(f"estimates share paths, as their seeds are {seeds}: give each its own.")
    for part in parts:
        for name in part.params.keys() & first.params.keys():
            if not np.array_equal(part.params[name], first.params[name]):
                raise ValueError(
                    f"estimates are at different values of {name!r}, {first.params[name]} and "
                    f"{part.params[name]}: combine only runs at the same parameters."
                )
        same_shape = np.shape(part.value) == np.shape(first.value)
        if not same_shape or not np.array_equal(
            np.asarray(part._levels), np.asarray(first._levels)
        ):
            raise ValueError("estimates must have the same shape and thresholds to be combined.")
        gap = np.abs(part.value - first.value) * ~(part.flagged | first.flagged)
        if np.any(gap > _CONTRADICTION * np.hypot(part.stderr, first.stderr)):
            raise ValueError(
                f"estimates differ by more than {_CONTRADICTION:g} standard errors: combine only "
                "runs of the same model, payoff and parameter values."
            )
    paths = sum(part.paths for part in parts)

    def pooled(name: str) -> Floats:
        return np.sum([x.paths / paths * getattr(x, name) for x in parts], axis=0)

    variance, denominator = pooled("variance"), pooled("_denominator")
    shares = [x.paths / paths * x._denominator / denominator for x in parts]

    def weighted(values: Iterable[Floats | float]) -> Floats:
        return np.sum([share * x for share, x in zip(shares, values, strict=True)], axis=0)

    # With R = A / B, the derivative of the pooled ratio is Σ share × (∂R + (R − pooled R) ∂B / B).
    ratios, growths = zip(*(part._ratio_and_growth for part in parts), strict=True)
    ratio = weighted(ratios)
    value = weighted(
        x.value + (r - ratio) * g for x, r, g in zip(parts, ratios, growths, strict=True)
    )
    noise = np.sum([x.paths / paths * x._design_effect * x.variance for x in parts], axis=0)
    return replace(
        first,
        _design_effect=noise / np.where(variance > 0, variance, 1.0),
        value=value,
        _denominator=denominator,
        _ratio_and_growth=(ratio, weighted(growths)),
        variance=variance,
        paths=paths,
        method=" + ".join(dict.fromkeys(part.method for part in parts)),
        _headline=" + ".join(dict.fromkeys(part._headline or part.method for part in parts)),
        unbiased=all(part.unbiased for part in parts),
        _bias=sum(x.paths / paths * _lasting_bias(x) for x in parts),
        seed=seeds,
        warnings=tuple(dict.fromkeys(warning for part in parts for warning in part.warnings)),
        flagged=np.any([part.flagged for part in parts], axis=0),
        nonfinite=np.sum([part.nonfinite for part in parts], axis=0),
    )
