"""The outcome of a cross-check."""

from collections.abc import Mapping

import numpy as np
from scipy import special

from malliax._types import Floats
from malliax.results.estimate import Estimate, Sensitivities
from malliax.results.table import Record, Tabular

# The chance that one comparison of right estimators is called a disagreement.
_FALSE_ALARM = 1e-4


@np.errstate(all="ignore")
def z_of_gap(gap: Floats, error: Floats, size: Floats) -> Floats:
    """A gap between two estimates of this `size` in standard errors, or 0 if it is rounding."""
    return np.where(np.abs(gap) <= 1e-9 * np.abs(size), 0.0, gap / error)


def z_limit(entries: int) -> float:
    """The |z| beyond which any of so many entries counts as a disagreement."""
    return float(-special.ndtri(_FALSE_ALARM / (2 * entries)))


class Verdict(Tabular):
    """Whether an estimator agrees with its references, for each parameter.

    In the table, `z` is the largest difference in standard errors, and `resolution` the largest
    error that could go unnoticed.

    Example:
        >>> total = mx.models.CompoundPoisson(rate=2.0, horizon=1.0, jumps=dist.Exponential(1.0))
        >>> work = total.model, {"rate": 2.0}, mx.exceeds(2.0)
        >>> mx.cross_check(*work, estimator=mx.LikelihoodRatio(), paths=1e4).passed
        parameter ...
        True
    """

    def __init__(self, pairs: Mapping[str, tuple[Sensitivities, Sensitivities]]) -> None:
        self._records = [
            {"parameter": name, "against": reference, **_judge(ours[name], theirs[name])}
            for reference, (ours, theirs) in pairs.items()
            for name in ours
        ]
        self._warnings = dict.fromkeys(
            f"{name}, {estimate._headline}: {warning}"
            for pair in pairs.values()
            for result in pair
            for name, estimate in result.items()
            for warning in estimate.warnings
        )

    @property
    def passed(self) -> bool:
        """Whether every comparison agrees, and no estimate in it was flagged."""
        return all(record["outcome"] == "agrees" for record in self._records)

    def to_records(self) -> list[Record]:
        return [dict(record) for record in self._records]

    def _notes(self) -> list[str]:
        if self.passed:
            verdict = "PASSED: the estimator agrees with finite differences and pathwise autodiff."
        elif any(record["outcome"] == "DISAGREES" for record in self._records):
            verdict = "FAILED: the estimates disagree, so at least one of them is wrong."
        else:
            verdict = "INCONCLUSIVE: nothing disagrees, but some estimates were flagged."
        return [*self._warnings, verdict]


@np.errstate(all="ignore")
def _judge(ours: Estimate, theirs: Estimate) -> Record:
    gap, spread = (
        np.ravel(ours.value - theirs.value),
        np.ravel(np.hypot(ours.stderr, theirs.stderr)),
    )
    z, limit = z_of_gap(gap, spread, np.ravel(ours.value)), z_limit(len(gap))
    outcome = "agrees" if ours.reliable and theirs.reliable else "flagged"
    # A reference that is itself flagged, as autodiff is on a dead time, refutes nothing.
    return {
        "z": float(z[np.argmax(np.abs(z))]),
        "resolution": float(limit * spread.max()),
        "outcome": "DISAGREES"
        if np.any((np.abs(z) > limit) & ~np.ravel(theirs.flagged))
        else outcome,
    }
