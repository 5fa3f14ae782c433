"""The results of `compare` and `cross_check`, which set several estimators side by side."""

from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, ClassVar, NamedTuple

import numpy as np
from scipy import special

from malliax._core.types import Floats
from malliax.results.estimate import Estimate, Sensitivities
from malliax.results.plots import abscissa, add_legend, derivative_label, panels, set_y_label, style
from malliax.results.table import Record, Tabular

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# So many entries have a tick each, which shows where a group of points belongs.
_MOST_TICKS = 10


class Pairing(NamedTuple):
    """What one estimator's paths show beside the others', for one parameter."""

    z: Floats
    #: The standard error of the logarithm of its variance over the reference's.
    ratio_error: Floats | None = None


class Comparison(Tabular, Mapping[str, Sensitivities]):
    """Each estimator's result, by its label.

    In the table, `variance` is per path, and `variance_time` is stderr² × seconds: the lower, the
    sooner a given accuracy is reached. `bias` is the measured one of a finite difference, which
    `stderr` includes. `variance_ratio` is the row's variance over the reference's. `z` is against
    `exact`, or else against the most precise of the other estimators.

    Attributes:
        seconds: Each estimator's time, with its pilot and without compilation.
        seed: The seed of the call.
        reference: The label of the estimator that variances are divided by, or None.

    Example:
        >>> total = mx.models.CompoundPoisson(rate=2.0, horizon=1.0, jumps=dist.Exponential(1.0))
        >>> work = total.model, {"rate": 2.0}, mx.exceeds(2.0)
        >>> found = mx.compare(*work, estimators={"score": mx.LikelihoodRatio()}, paths=5e4, seed=0)
        >>> list(found), list(found.seconds)
        (['score'], ['score'])
    """

    def __init__(
        self,
        results: Mapping[str, Sensitivities],
        seconds: Mapping[str, float],
        exact: Mapping[str, Floats],
        seed: int | None = None,
        reference: str | None = None,
        pairings: Mapping[tuple[str, str], Pairing] | None = None,
    ) -> None:
        self._results, self._exact, self._pairings = dict(results), dict(exact), pairings or {}
        self.seconds, self.seed, self.reference = dict(seconds), seed, reference

    _unprinted: ClassVar = Tabular._unprinted | {"variance_stderr", "bias"}

    def __getitem__(self, label: str) -> Sensitivities:
        return self._results[label]

    def __iter__(self) -> Iterator[str]:
        return iter(self._results)

    def __len__(self) -> int:
        return len(self._results)

    def _variance_time(self, label: str, name: str) -> Floats:
        return self[label][name].stderr ** 2 * self.seconds[label]

    @np.errstate(all="ignore")
    def _columns(self, label: str, name: str) -> dict[str, Floats | float]:
        own, pairing = (
            self[label][name],
            self._pairings.get((label, name), Pairing(np.array(np.nan))),
        )
        columns = {"variance": own.variance, "variance_stderr": own._variance_stderr}
        if self.reference is not None and pairing.ratio_error is not None:
            ratio = own.variance / self[self.reference][name].variance
            columns |= {
                "variance_ratio": ratio,
                "variance_ratio_stderr": ratio * pairing.ratio_error,
            }
        return {
            **columns,
            "bias": own._bias,
            "seconds": self.seconds[label],
            "variance_time": self._variance_time(label, name),
            **({"exact": self._exact[name]} if name in self._exact else {}),
            "z": pairing.z,
        }

    def to_records(self) -> list[Record]:
        records = []
        for label, result in self.items():
            for name, estimate in result.items():
                columns, shape = self._columns(label, name), np.shape(estimate.value)
                for record, index in zip(estimate.to_records(), np.ndindex(shape), strict=True):
                    entries, cut = list(record.items()), list(record).index("reliable")
                    added = {k: float(np.broadcast_to(x, shape)[index]) for k, x in columns.items()}
                    first = {"estimator": label, "parameter": name, **dict(entries[:cut])}
                    records.append(first | added | dict(entries[cut:]))
        return records

    def _notes(self) -> list[str]:
        return [f"{label}, {note}" for label, result in self.items() for note in result._notes()]

    def plot(self, *, ax: "Axes | Sequence[Axes] | None" = None) -> "Figure":
        """For each parameter, the estimates less the exact value, and their variance × time.

        Bars are 95% intervals, and a cross marks a flagged entry. Without `exact`, the most precise
        estimate is subtracted. `ax` holds both axes of each parameter, or only the first of each.
        """
        names = list(next(iter(self.values())))
        figure, every = panels(ax, len(names), 2, [len(names), 2 * len(names)])
        for name, row in zip(names, np.reshape(np.array(every), (len(names), -1)), strict=True):
            self._draw_errors(row[0], name)
            if len(row) > 1:
                self._draw_costs(row[1], name)
        return figure

    def _places(self, axes: "Axes", name: str) -> Floats:
        """Label the axis, and return each estimator's places on it, a little apart."""
        x, label = abscissa(next(iter(self.values()))[name])
        axes.set_xlabel(label)
        if len(x) <= _MOST_TICKS:
            axes.set_xticks(x)
        if len(x) == 1:
            axes.set_xlim(x[0] - 0.5, x[0] + 0.5)
        gap = np.ptp(x) / (len(x) - 1) if len(x) > 1 else 1.0
        return x + 0.5 * gap * (np.arange(len(self))[:, None] - (len(self) - 1) / 2) / len(self)

    def _draw_errors(self, axes: "Axes", name: str) -> None:
        own = {label: result[name] for label, result in self.items()}
        best = min(own, key=lambda x: (own[x].flagged.sum(), np.sum(own[x].stderr)))
        origin, entries = np.ravel(self._exact.get(name, own[best].value)), []
        axes.axhline(0.0, color="black", linewidth=0.6)
        for k, x in enumerate(self._places(axes, name)):
            label, estimate = list(own.items())[k]
            gap, flagged = np.ravel(estimate.value) - origin, np.ravel(estimate.flagged)
            half = np.ravel(estimate.interval()[1] - estimate.value)
            bars = axes.errorbar(x, gap, half, label=label, **style(k, linestyle=""))
            entries.append((bars, str(label)))
            axes.plot(x[flagged], gap[flagged], "x", color="black", markersize=9)
        subtracted = "exact" if name in self._exact else best
        set_y_label(axes, f"{derivative_label(own[best], name)}, less {subtracted}")
        add_legend(axes, entries)

    @np.errstate(all="ignore")
    def _draw_costs(self, axes: "Axes", name: str) -> None:
        for k, (label, x) in enumerate(zip(self, self._places(axes, name), strict=True)):
            estimate, cost = self[label][name], np.ravel(self._variance_time(label, name))
            cost = np.where(cost > 0, cost, np.nan)
            factor = np.exp(1.96 * np.ravel(estimate._variance_stderr / estimate.variance))
            axes.errorbar(x, cost, cost * np.array([1 - 1 / factor, factor - 1]), **style(k))
            flagged = np.ravel(estimate.flagged)
            axes.plot(x[flagged], cost[flagged], "x", color="black", markersize=9)
        axes.set(ylabel="stderr² × seconds (lower is better)", yscale="log")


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
