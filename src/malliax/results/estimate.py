"""Monte Carlo estimates that carry their own error and status."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from numpy.typing import NDArray
from scipy import special

from malliax._core.fields import Shapes
from malliax._core.types import Bools, Floats
from malliax._version import __version__
from malliax.results.plots import derivative_label, plot_estimates
from malliax.results.table import Record, Tabular

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False, eq=False)
class Estimate(Tabular):
    """A Monte Carlo estimate, with its standard error and any reasons to doubt it.

    Arrays are float64, with the payoff's shape followed by the parameter's.

    Attributes:
        value: The estimate.
        variance: The variance of one path's sample. With quasi-random paths, `stderr` may be well
            below the root of `variance / paths`.
        paths: The number of paths, without any pilot.
        method: How it was estimated, in words.
        seed: The seed as an integer, or a tuple of them after `combine`.
        warnings: Why it may be wrong, each with a remedy.
        flagged: Which entries those warnings concern.
        nonfinite: How many samples of each entry were NaN or infinite.
        unbiased: False for a finite difference, whose error bar includes its measured bias, and
            for an `Estimator` of your own, whose bias the library cannot know.
        params: The values of the parameters, by their dotted names.
        args: The numbers of the perturbation, as given to `Malliavin` or as it has tuned them.
        horizon: The longest horizon that was simulated for a `LongRun`, and otherwise None.
        version: The release of malliax that made it. Another may draw other paths from the seed.
        jax_version: That of JAX.

    Example:
        >>> total = mx.models.CompoundPoisson(rate=2.0, horizon=1.0, jumps=dist.Exponential(1.0))
        >>> tail = mx.expectation(total.model, {}, mx.exceeds(2.0), paths=1e4, seed=0)
        >>> print(f"{tail.value:.2f} ± {tail.stderr:.4f}", tail.reliable)
        0.40 ± 0.0049 True
    """

    value: Floats
    variance: Floats
    paths: int
    method: str
    seed: int | tuple[int, ...]
    warnings: tuple[str, ...]
    flagged: Bools
    nonfinite: Floats
    unbiased: bool = field(default=True, kw_only=True)
    params: Mapping[str, Any] = field(default_factory=dict, kw_only=True)
    args: Mapping[str, Any] = field(default_factory=dict, kw_only=True)
    horizon: float | None = field(default=None, kw_only=True)
    version: str = field(default=__version__, kw_only=True)
    jax_version: str = field(default=jax.__version__, kw_only=True)
    # The size of the measured bias.
    _bias: Floats | float = field(default=0.0, kw_only=True)
    # The variance of `value` over what independent paths would give.
    _design_effect: Floats | float = field(default=1.0, kw_only=True)
    # The `bulk_spread` of the samples, which stands in for the size of a value near 0.
    _spread: Floats | float = field(default=0.0, kw_only=True)
    # The thresholds u of an `exceeds` payoff, or a quantile's levels p, which label the rows.
    _levels: Floats | None = field(default=None, kw_only=True)
    _symbol: str = field(default="u", kw_only=True)
    # For a ratio A / B or its derivative, what `combine` needs to pool the means: B; and for the
    # derivative, A / B and ∂B / B.
    _denominator: Floats | float = field(default=1.0, kw_only=True)
    _ratio_and_growth: tuple[Floats | float, Floats | float] = field(default=(0, 0), kw_only=True)
    # Whether the paths came from importance sampling.
    _is_weighted: bool = field(default=False, kw_only=True)
    # The method in a few words, for printing.
    _headline: str = field(default="", kw_only=True)
    # The shapes of the dict that the entries are to be split into, if any.
    _fields: Shapes | None = field(default=None, kw_only=True)
    # Each replicate's share of the error, on a first axis, if the request was `replicated`.
    _noise: Floats | None = field(default=None, kw_only=True)

    @property
    def stderr(self) -> Floats:
        """The standard error of `value`."""
        return np.sqrt(self._design_effect * self.variance / self.paths + self._bias**2)

    @property
    def reliable(self) -> bool:
        """False if any diagnostic doubts any entry or its error bar."""
        return not self.warnings

    def interval(self, level: float = 0.95) -> tuple[Floats, Floats]:
        """The lower and upper ends of each entry's Student confidence interval."""
        if not 0 < level < 1:
            raise ValueError(f"level must lie strictly between 0 and 1, as 0.95 does; got {level}.")
        half = special.stdtrit(self.paths - 1, (1 + level) / 2) * self.stderr
        return self.value - half, self.value + half

    def __float__(self) -> float:
        if np.size(self.value) != 1:
            raise TypeError(f"This estimate has the shape {np.shape(self.value)}: use its .value.")
        return float(np.ravel(self.value)[0])

    def plot(self, level: float = 0.95, *, ax: "Axes | None" = None) -> "Figure":
        """The values against their thresholds, with a confidence band. A cross marks a flag."""
        return plot_estimates({"estimate": self}, level, ax)

    def to_records(self) -> list[Record]:
        value, stderr, flagged = map(np.asarray, (self.value, self.stderr, self.flagged))
        origin = self._origin()
        return [
            {
                **self._label(index),
                "value": float(value[index]),
                "stderr": float(stderr[index]),
                "reliable": not flagged[index],
                **origin,
            }
            for index in np.ndindex(value.shape)
        ]

    def _origin(self) -> Record:
        """Return all that it takes to make the estimate again, besides the model and the payoff."""
        named = {"params": self.params, "args": self.args}
        return {
            "method": self.method,
            "paths": self.paths,
            "seed": self.seed,
            **({} if self.horizon is None else {"horizon": self.horizon}),
            **{
                f"{k}.{name}": np.asarray(x).tolist() for k in named for name, x in named[k].items()
            },
            "version": self.version,
            "jax_version": self.jax_version,
        }

    @property
    @np.errstate(all="ignore")
    def _variance_stderr(self) -> Floats:
        """The standard error of `variance`, or NaN if the kurtosis of the samples is not known."""
        kurtosis = np.where(self._spread > 0, self.variance / np.square(self._spread), np.nan)
        relative = np.sqrt(np.maximum(kurtosis - 1, 0.0) / self.paths)
        return np.where(self.variance == 0, 0.0, self.variance * relative)

    def _with_warning(self, warning: str, entries: Bools) -> "Estimate":
        """Return the estimate with these entries flagged too, if there are any."""
        flagged = (self.flagged | entries)[()]
        added = (warning,) if np.any(entries) else ()
        return replace(self, warnings=(*self.warnings, *added), flagged=flagged)

    def _part(self, take: Callable[[NDArray[Any]], NDArray[Any]]) -> "Estimate":
        """Return the entries that `take` selects, with the warnings if any is flagged."""
        names = "value", "variance", "flagged", "nonfinite", "_bias", "_design_effect", "_spread"
        shape = np.shape(self.value)
        arrays: dict[str, Any] = {x: take(np.broadcast_to(getattr(self, x), shape)) for x in names}
        warnings = self.warnings if arrays["flagged"].any() else ()
        return replace(self, **arrays, warnings=warnings, _noise=None)

    def _label(self, index: tuple[int, ...]) -> Record:
        label: Record = {}
        if self._levels is not None:
            label[self._symbol] = float(self._levels[index[: self._levels.ndim]])
            index = index[self._levels.ndim :]
        if index:
            label["index"] = index[0] if len(index) == 1 else index
        return label

    def _notes(self) -> list[str]:
        made = f"{self._headline or self.method}; {self.paths:,} paths, seed {self.seed}"
        return [made, *(f"warning: {warning}" for warning in self.warnings)]


class Sensitivities(Tabular, Mapping[str, Estimate]):
    """The result of `sensitivity`: an `Estimate` of ∂E[h(F)]/∂θ for each parameter, by name.

    It is a read-only mapping, and prints as a table.

    Attributes:
        baseline: The `Estimate` of E[h(F)] itself, from the same paths.

    Example:
        >>> total = mx.models.CompoundPoisson(rate=2.0, horizon=1.0, jumps=dist.Exponential(1.0))
        >>> result = mx.sensitivity(total.model, {"rate": 2.0}, mx.exceeds(2.0), paths=1e4, seed=0)
        >>> print(list(result), f"{result.baseline.value:.2f}")
        ['rate'] 0.40
    """

    def __init__(self, estimates: Mapping[str, Estimate], baseline: Estimate | None = None) -> None:
        self._estimates, self.baseline = dict(estimates), baseline

    def __float__(self) -> float:
        if len(self) != 1:
            raise TypeError(f"This result has the parameters {list(self)}: choose one by name.")
        return float(*self.values())

    def plot(self, level: float = 0.95, *, ax: "Axes | Sequence[Axes] | None" = None) -> "Figure":
        """`Estimate.plot`, with a panel for each parameter. `ax` gives the axes to draw them on."""
        return plot_estimates({derivative_label(x, name): x for name, x in self.items()}, level, ax)

    def __getitem__(self, name: str) -> Estimate:
        return self._estimates[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._estimates)

    def __len__(self) -> int:
        return len(self._estimates)

    @property
    def reliable(self) -> bool:
        """Whether every parameter's estimate is reliable."""
        return all(estimate.reliable for estimate in self.values())

    def to_records(self) -> list[Record]:
        return [
            {"parameter": name, **record}
            for name, estimate in self.items()
            for record in estimate.to_records()
        ]

    def _notes(self) -> list[str]:
        return owned_notes(self)


class ByTarget(Tabular, dict[Any, Any]):
    """The dict of results that a dict of targets gives, which prints as one table."""

    @property
    def reliable(self) -> bool:
        """Whether every target's result is reliable."""
        return all(result.reliable for result in self.values())

    def to_records(self) -> list[Record]:
        return [
            {"target": key, **record} | ({"target": f"{key}.{inner}"} if inner else {})
            for key, result in self.items()
            for record in result.to_records()
            for inner in [record.get("target")]
        ]

    def _notes(self) -> list[str]:
        return owned_notes({str(key): x for key, x in self.items()})


def owned_notes(estimates: Mapping[str, Tabular]) -> list[str]:
    """Return each note once, after the labels of the estimates that have it."""
    owners: dict[str, list[str]] = {}
    for name, estimate in estimates.items():
        for note in estimate._notes():
            owners.setdefault(note, []).append(name)
    return [f"{', '.join(names)}: {note}" for note, names in owners.items()]
