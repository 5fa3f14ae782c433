"""The result in the limit, made from those at the last horizons, with the bias in its error bar."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from malliax._core.types import Bools, Floats
from malliax.api.long_run.doubling import Doubling
from malliax.engine.run.seeds import as_integer
from malliax.results.estimate import Estimate
from malliax.results.joint import JointEstimate
from malliax.results.precision import Result, estimates_of


def reported(runs: Doubling[Result], doubt: str, doubted: Bools | bool) -> Result:
    """Return the last estimate of the limit, with the `doubt` on the `doubted` entries.

    True doubts every entry, and the value beside the derivatives too.
    """
    last = runs.results[-1]
    used = runs.results[-1 - runs.extrapolates :]
    place = runs.last_horizon, as_integer(runs.request.seed)
    bias = runs.remainder.bias
    flags = np.broadcast_to(doubted, bias.shape)
    pieces = zip(estimates_of(last), _split(last, bias), _split(last, flags), strict=True)
    estimates = {}
    for key, own, flagged in pieces:
        estimate = limit_of([estimates_of(x)[key] for x in used], *place, own)
        estimates[key] = estimate._with_warning(doubt, flagged)
    if isinstance(last, Estimate):
        return estimates[()]  # type: ignore[return-value]
    baselines: Any = tuple(x.baseline for x in runs.results)
    values = replace(runs, results=baselines)
    value_bias = values.remainder.bias
    # The value has settled in the search, so a gap that these runs cannot fit bounds its bias.
    gap = np.ptp(values.sequence[0][-2:], axis=0)
    (own,) = _split(baselines[-1], np.where(np.isfinite(value_bias), value_bias, gap))
    baseline = limit_of(baselines[-len(used) :], *place, own)
    return type(last)(estimates, baseline._with_warning(doubt, np.asarray(doubted is True)))


def _split(result: Result, flat: Any) -> Iterator[Any]:
    """Yield the part of a flat array that belongs to each estimate, in that estimate's shape."""
    start = 0
    for estimate in estimates_of(result).values():
        size = np.size(estimate.value)
        yield flat[start : start + size].reshape(np.shape(estimate.value))
        start += size


@np.errstate(all="ignore")
def limit_of(used: Sequence[Estimate], horizon: float, seed: int, bias: Floats) -> Estimate:
    """Return the estimate of a limit from one at `horizon`, or from those at its half and at it."""
    *earlier, last = used
    note = f"; long run, at the horizon {horizon:.4g}"
    for half in earlier:
        noise = 4 * (last.stderr**2 - last._bias**2) + half.stderr**2 - half._bias**2
        note = f"; long run, extrapolated from the horizon {horizon:.4g} and its half"
        last = replace(
            last,
            value=2 * last.value - half.value,
            variance=noise * last.paths / np.where(last._design_effect > 0, last._design_effect, 1),
            warnings=tuple(dict.fromkeys(last.warnings + half.warnings)),
            flagged=last.flagged | half.flagged,
            _bias=np.hypot(2 * last._bias, half._bias),
            _noise=None if last._noise is None else _extrapolated_noise(last, half),
        )
    return replace(
        last,
        horizon=horizon,
        seed=seed,
        method=last.method + note,
        _headline=(last._headline or last.method) + note,
        _bias=np.hypot(last._bias, np.where(np.isfinite(bias), bias, 0.0))[()],
    )


def _extrapolated_noise(last: Estimate, half: Estimate) -> Floats:
    """Return each replicate's share of the error in 2 m(T) − m(T / 2)."""
    both = [JointEstimate(x.value, x._noise) for x in (last, half) if x._noise is not None]
    rows = min(len(x.noise) for x in both)
    return 2 * both[0].pooled(rows).noise - both[1].pooled(rows).noise
