"""Several estimators' results on the same work, side by side."""

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING

import numpy as np

from malliax._types import Floats
from malliax.results.estimate import Sensitivities
from malliax.results.plots import abscissa, add_legend, derivative_label, set_y_label
from malliax.results.table import Record, Tabular

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.container import Container
    from matplotlib.figure import Figure


class Comparison(Tabular, Mapping[str, Sensitivities]):
    """Each estimator's result, by its label.

    In the table, `variance` is per path, and `variance_time` is stderr² × seconds: the lower, the
    sooner a given accuracy is reached. `z` is against `exact`, or else against the weighted mean
    of the other reliable estimators.

    Attributes:
        seconds: Each estimator's time, with its pilot and without compilation.
        seed: The seed from which each estimator's own was made.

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
    ) -> None:
        self._results, self._exact = dict(results), dict(exact)
        self.seconds, self.seed = dict(seconds), seed

    def __getitem__(self, label: str) -> Sensitivities:
        return self._results[label]

    def __iter__(self) -> Iterator[str]:
        return iter(self._results)

    def __len__(self) -> int:
        return len(self._results)

    def _variance_time(self, label: str, name: str) -> Floats:
        return self[label][name].stderr ** 2 * self.seconds[label]

    @np.errstate(all="ignore")
    def _z(self, label: str, name: str) -> Floats:
        own = self[label][name]
        if name in self._exact:
            return (own.value - self._exact[name]) / own.stderr
        precision, total = np.zeros((2, *np.shape(own.value)))
        for other in (result[name] for key, result in self.items() if key != label):
            usable = ~other.flagged & (other.stderr > 0)
            precision = precision + np.where(usable, other.stderr**-2.0, 0.0)
            total = total + np.where(usable, other.value / other.stderr**2, 0.0)
        return (own.value - total / precision) / np.sqrt(own.stderr**2 + 1 / precision)

    def to_records(self) -> list[Record]:
        records = []
        for label, result in self.items():
            for name, estimate in result.items():
                columns: dict[str, Floats | float] = {
                    "variance": estimate.variance,
                    "seconds": self.seconds[label],
                    "variance_time": self._variance_time(label, name),
                    **({"exact": self._exact[name]} if name in self._exact else {}),
                    "z": self._z(label, name),
                }
                shape = np.shape(estimate.value)
                for record, index in zip(estimate.to_records(), np.ndindex(shape), strict=True):
                    reliable = record.pop("reliable")
                    record |= {
                        k: float(np.broadcast_to(x, shape)[index]) for k, x in columns.items()
                    }
                    records.append(
                        {"estimator": label, "parameter": name, **record, "reliable": reliable}
                    )
        return records

    def _notes(self) -> list[str]:
        return [f"{label}, {note}" for label, result in self.items() for note in result._notes()]

    def plot(self) -> "Figure":
        """For each parameter, the estimates with 95% intervals, and their variance × time.

        A cross marks a flagged entry.
        """
        from matplotlib import pyplot

        first = next(iter(self.values()))
        figure, rows = pyplot.subplots(
            len(first), 2, figsize=(10, 3.8 * len(first)), squeeze=False, layout="constrained"
        )
        for name, (values, costs) in zip(first, rows, strict=True):
            x, x_label = abscissa(first[name])
            gap = np.ptp(x) / (len(x) - 1) if len(x) > 1 else 1.0
            entries: list[tuple[Artist | Container, str]] = []
            for k, label in enumerate(self):
                estimate, style = self[label][name], {"color": f"C{k}", "marker": "."}
                value, flagged = np.ravel(estimate.value), np.ravel(estimate.flagged)
                dodged = x + 0.3 * gap * (k - (len(self) - 1) / 2) / len(self)
                half = np.ravel(estimate.interval()[1]) - value
                bars = values.errorbar(dodged, value, half, linestyle="", label=label, **style)
                entries.append((bars, str(label)))
                values.plot(dodged[flagged], value[flagged], "x", color="black")
                cost = np.ravel(self._variance_time(label, name))
                costs.plot(x, np.where(cost > 0, cost, np.nan), **style)
            if name in self._exact:
                exact = np.ravel(self._exact[name])
                (dashes,) = values.plot(x, exact, "_", color="black", markersize=14, zorder=1)
                entries.append((dashes, "exact"))
            values.set_xlabel(x_label)
            set_y_label(values, derivative_label(first[name], name))
            costs.set(xlabel=x_label, ylabel="stderr² × seconds (lower is better)", yscale="log")
            add_legend(values, entries)
        return figure
