"""Estimates against their thresholds.

Matplotlib reads text between dollar signs as mathematics, and leaves a label that starts with an
underscore out of a legend. A user's names go through `set_y_label` and `add_legend`, which show
them as they are.
"""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Protocol

import numpy as np

from malliax._types import Bools, Floats

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.container import Container
    from matplotlib.figure import Figure

_AXES = {"u": "threshold u", "p": "level p"}
# A longer legend would hide the curves.
_MOST_NAMED_CURVES = 10


class Plotted(Protocol):
    """What a plot reads of an `Estimate`."""

    @property
    def value(self) -> Floats: ...
    @property
    def flagged(self) -> Bools: ...
    @property
    def _levels(self) -> Floats | None: ...
    @property
    def _symbol(self) -> str: ...
    def interval(self, level: float) -> tuple[Floats, Floats]: ...


def set_y_label(axes: "Axes", text: str) -> None:
    axes.set_ylabel(text, parse_math=False, usetex=False)


def add_legend(axes: "Axes", entries: Sequence[tuple["Artist | Container", str]]) -> None:
    """A legend of these artists, each with its text as it is."""
    legend = axes.legend([artist for artist, _ in entries], ["entry"] * len(entries))
    for shown, (_, text) in zip(legend.get_texts(), entries, strict=True):
        shown.set(text=text, parse_math=False, usetex=False)


def derivative_label(estimate: Plotted, name: str) -> str:
    return f"∂{'E[h(F)]' if estimate._symbol == 'u' else 'risk measure'} / ∂{name}"


def abscissa(estimate: Plotted) -> tuple[Floats, str]:
    """A place for each entry: its threshold, if it has one of its own."""
    levels, size = estimate._levels, np.size(estimate.value)
    if levels is not None and levels.size == size and np.isfinite(levels).all():
        return levels.ravel(), _AXES[estimate._symbol]
    return np.arange(size, dtype=float), "entry"


def plot_estimates(estimates: Mapping[str, Plotted], level: float) -> "Figure":
    """One panel for each estimate, under its label."""
    from matplotlib import pyplot

    columns = min(len(estimates), 3)
    rows = -(-len(estimates) // columns)
    size = (4.4 * columns, 3.4 * rows)
    figure = pyplot.figure(figsize=size, layout="constrained")
    for number, (label, estimate) in enumerate(estimates.items(), 1):
        axes = figure.add_subplot(rows, columns, number)
        _draw(axes, estimate, level)
        set_y_label(axes, label)
    return figure


def _draw(axes: "Axes", estimate: Plotted, level: float) -> None:
    levels, band = estimate._levels, f"{100 * level:g}% interval"
    has_curves = levels is not None and levels.size > 1 and np.isfinite(levels).all()
    x, label = abscissa(estimate)
    if levels is not None and has_curves:
        x, label = levels.ravel(), _AXES[estimate._symbol]
    order = np.argsort(x)
    tables = (estimate.value, *estimate.interval(level), estimate.flagged)
    value, low, high, flagged = (np.reshape(y, (len(x), -1))[order].T for y in tables)
    for k, row in enumerate(value):
        if has_curves:
            axes.plot(
                x[order], row, ".-", color=f"C{k}", label=f"entry {k}" if len(value) > 1 else None
            )
            axes.fill_between(
                x[order], low[k], high[k], color=f"C{k}", alpha=0.3, label=None if k else band
            )
        else:
            axes.errorbar(x, row, high[k] - row, fmt="o", capsize=3, label=band)
    rows, columns = np.nonzero(flagged)
    if len(rows):
        axes.plot(x[order][columns], value[rows, columns], "kx", label="flagged")
    axes.set_xlabel(label)
    if len(value) <= _MOST_NAMED_CURVES:
        axes.legend()
