"""Estimates against their thresholds."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from malliax._types import Array

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_AXES = {"u": "threshold u", "p": "level p"}


def derivative_label(estimate: Any, name: str) -> str:
    return f"∂{'E[h(F)]' if estimate._symbol == 'u' else 'risk measure'} / ∂{name}"


def abscissa(estimate: Any) -> tuple[Array, str]:
    """A place for each entry: its threshold, if it has one of its own."""
    levels, size = estimate._levels, np.size(estimate.value)
    if levels is not None and levels.size == size and np.isfinite(levels).all():
        return levels.ravel(), _AXES[estimate._symbol]
    return np.arange(size), "entry"


def plot_estimates(estimates: Mapping[str, Any], level: float) -> "Figure":
    """One panel for each estimate, under its label."""
    from matplotlib import pyplot

    columns = min(len(estimates), 3)
    rows = -(-len(estimates) // columns)
    size = (4.4 * columns, 3.4 * rows)
    figure = pyplot.figure(figsize=size, layout="constrained")
    for number, (label, estimate) in enumerate(estimates.items(), 1):
        axes = figure.add_subplot(rows, columns, number)
        _draw(axes, estimate, level)
        axes.set_ylabel(label)
    return figure


def _draw(axes: Any, estimate: Any, level: float) -> None:
    levels, band = estimate._levels, f"{100 * level:g}% interval"
    has_curves = levels is not None and levels.size > 1 and np.isfinite(levels).all()
    x, label = (levels.ravel(), _AXES[estimate._symbol]) if has_curves else abscissa(estimate)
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
    if flagged.any():
        axes.plot(
            np.broadcast_to(x[order], value.shape)[flagged], value[flagged], "kx", label="flagged"
        )
    axes.set_xlabel(label)
    if len(value) <= 10:
        axes.legend()
