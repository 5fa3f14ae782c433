"""The errors of repeated runs, by estimator and number of paths."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from malliax._core.types import Floats
from malliax.results.estimate import Estimate, Sensitivities
from malliax.results.plots import add_legend, derivative_label, panels, set_y_label, style
from malliax.results.table import Record, Tabular

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def _root_mean_square(x: Floats, axis: int | None = 0) -> Floats:
    return np.sqrt(np.mean(np.square(x), axis))


class Convergence(Tabular):
    """The result of `convergence`, with a row for each estimator, number of paths and entry.

    `actual_error` is the root mean square distance of the repeats from the truth, and
    `claimed_error` that of their standard errors. `coverage` is the share of their 95% intervals
    that hold the truth, and `flagged` the share that were flagged.

    Attributes:
        seed: The seed from which those of the repeats were made.

    Example:
        >>> total = mx.models.CompoundPoisson(rate=2.0, horizon=1.0, jumps=dist.Exponential(1.0))
        >>> work = total.model, {"rate": 2.0}, mx.exceeds(2.0)
        >>> rivals = {"score": mx.LikelihoodRatio()}
        >>> mx.convergence(*work, estimators=rivals, paths=[1000], repeats=2, seed=0).seed
        0
    """

    _unprinted: ClassVar = Tabular._unprinted - {"paths"} | {"repeats"}

    def __init__(
        self,
        runs: Mapping[tuple[str, int], Sequence[Sensitivities]],
        exact: Mapping[str, Floats],
        seed: int,
    ) -> None:
        self._runs, self._exact, self.seed = dict(runs), dict(exact), seed
        self._names = list(next(iter(self._runs.values()))[0])

    def _estimates(self, key: tuple[str, int], name: str) -> list[Estimate]:
        return [result[name] for result in self._runs[key]]

    def _best(self, name: str) -> tuple[str, int]:
        """Return the runs whose mean stands in for a truth that was not given."""

        def doubts(key: tuple[str, int]) -> tuple[object, ...]:
            runs = self._estimates(key, name)
            is_doubted = np.mean([not x.reliable for x in runs]) > 0.5
            return is_doubted, not all(x.unbiased for x in runs), np.sum([x.stderr for x in runs])

        return min(self._runs, key=doubts)

    def _columns(self, key: tuple[str, int], name: str) -> dict[str, Floats]:
        runs, best = self._estimates(key, name), self._best(name)
        pooled: Floats = np.mean([x.value for x in self._estimates(best, name)], axis=0)
        flags = np.mean([x.flagged for x in self._estimates(best, name)], axis=0)
        truth = self._exact.get(name, np.where(flags > 0.5, np.nan, pooled))
        gaps = np.array([x.value - truth for x in runs])
        if name not in self._exact and key == best:
            # These runs lie nearer to their own mean than to the truth.
            gaps *= np.sqrt(len(runs) / (len(runs) - 1))
        halves = [x.interval()[1] - x.value for x in runs]
        return {
            "actual_error": _root_mean_square(gaps),
            "claimed_error": _root_mean_square(np.array([x.stderr for x in runs])),
            "mean_error": gaps.mean(axis=0),
            "coverage": np.where(np.isnan(truth), np.nan, np.mean(np.abs(gaps) <= halves, axis=0)),
            "flagged": np.mean([x.flagged for x in runs], axis=0),
        }

    def to_records(self) -> list[Record]:
        records = []
        for (label, paths), results in self._runs.items():
            for name, first in results[0].items():
                columns = self._columns((label, paths), name)
                records += [
                    {"estimator": label, "parameter": name, **first._label(index), "paths": paths}
                    | {k: float(np.asarray(x)[index]) for k, x in columns.items()}
                    | {"repeats": len(results), **first._origin(), "seed": self.seed}
                    for index in np.ndindex(np.shape(first.value))
                ]
        return records

    def _notes(self) -> list[str]:
        unknown = {name: self._best(name) for name in self._names if name not in self._exact}
        return [
            f"{len(next(iter(self._runs.values())))} repeats, seed {self.seed}",
            *(
                f"{k}: errors are from the mean of {x} at {n:,} paths, unless those were flagged"
                for k, (x, n) in unknown.items()
            ),
        ]

    def plot(self, *, ax: "Axes | Sequence[Axes] | None" = None) -> "Figure":
        """For each parameter, the actual errors as markers and the claimed ones as lines.

        Each is the root mean square over the entries. `ax` gives the axes to draw on.
        """
        figure, every = panels(ax, 1, len(self._names), [len(self._names)])
        labels, sizes = (list(dict.fromkeys(x)) for x in zip(*self._runs, strict=True))
        for axes, name in zip(every, self._names, strict=True):
            entries = []
            for k, label in enumerate(labels):
                columns = [self._columns((label, size), name) for size in sizes]
                actual, claimed = (
                    [_root_mean_square(x[column], None) for x in columns]
                    for column in ("actual_error", "claimed_error")
                )
                axes.loglog(sizes, claimed, **style(k, marker=""))
                axes.loglog(sizes, actual, **style(k, linestyle=""))
                entries.append((axes.plot([], [], **style(k))[0], str(label)))
            axes.set(xlabel="paths (markers: actual; lines: claimed)")
            axes.set_xticks(sizes, [f"{size:,}" for size in sizes])
            axes.set_xticks([], minor=True)
            first = self._estimates((labels[0], sizes[0]), name)[0]
            set_y_label(axes, f"error of {derivative_label(first, name)}")
            add_legend(axes, entries)
        return figure
