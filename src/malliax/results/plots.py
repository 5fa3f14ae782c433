"""Estimates against their thresholds.

Matplotlib reads text between dollar signs as mathematics, fails if it is none, and leaves a label
that starts with an underscore out of a legend. A user's names go through `set_y_label` and
`add_legend`, which show valid mathematics as such and all else as it is. Series differ in their
markers and dashes too, so that a plot reads in grey.
"""

import re
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from malliax._core.types import Bools, Floats

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.container import Container
    from matplotlib.figure import Figure

_AXES = {"u": "threshold u", "p": "level p"}
_MARKERS, _DASHES = "os^Dv<P>*", ("-", "--", "-.", ":")
# As in Markdown, a dollar sign with a space on its inner side is money.
_MATHEMATICS = re.compile(r"\$[^\s$]([^$]*[^\s$])?\$(?!\d)")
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


def _as_written(text: str) -> dict[str, Any]:
    """Return the properties of a label that show it as mathematics if it parses as that, and
    otherwise as it is.
    """
    from matplotlib import mathtext

    is_mathematics = bool(_MATHEMATICS.search(text))
    try:
        mathtext.MathTextParser("path").parse(text if is_mathematics else "")
    except ValueError:
        is_mathematics = False
    return {"parse_math": is_mathematics, "usetex": False}


def set_y_label(axes: "Axes", text: str) -> None:
    axes.set_ylabel(text, **_as_written(text))


def style(number: int, **changes: Any) -> dict[str, Any]:
    """Return the colour, the dashes and the marker of the series with this number."""
    dashes, marker = _DASHES[number % len(_DASHES)], _MARKERS[number % len(_MARKERS)]
    return {"color": f"C{number}", "linestyle": dashes, "marker": marker, "markersize": 4} | changes


def panels(
    ax: "Axes | Sequence[Axes] | None", rows: int, columns: int, counts: Sequence[int]
) -> tuple["Figure", list["Axes"]]:
    """Return a figure with the user's axes, whose number must be among `counts`, or with the
    largest such number of new axes.
    """
    from matplotlib import pyplot

    if ax is None:
        figure = pyplot.figure(figsize=(4.8 * columns, 3.6 * rows), layout="constrained")
        return figure, [figure.add_subplot(rows, columns, k + 1) for k in range(max(counts))]
    given = list(np.ravel(np.array(ax, object)))
    if len(given) not in counts:
        wanted = " or ".join(map(str, counts))
        raise ValueError(f"ax must hold {wanted} axes for this plot; got {len(given)}.")
    return given[0].figure.figure, given


def add_legend(axes: "Axes", entries: Sequence[tuple["Artist | Container", str]]) -> None:
    """Add a legend of these artists, each with its text as it is written."""
    legend = axes.legend(
        [artist for artist, _ in entries], ["entry"] * len(entries), fontsize="small"
    )
    for shown, (_, text) in zip(legend.get_texts(), entries, strict=True):
        shown.set(text=text, **_as_written(text))


def derivative_label(estimate: Plotted, name: str) -> str:
    return f"∂{'E[h(F)]' if estimate._symbol == 'u' else 'risk measure'} / ∂{name}"


def abscissa(estimate: Plotted) -> tuple[Floats, str]:
    """Return each entry's place, which is its threshold if it has one, and the axis label."""
    levels, size = estimate._levels, np.size(estimate.value)
    if levels is not None and levels.size == size and np.isfinite(levels).all():
        return levels.ravel(), _AXES[estimate._symbol]
    return np.arange(size, dtype=float), "entry"


def plot_estimates(
    estimates: Mapping[str, Plotted], level: float, ax: "Axes | Sequence[Axes] | None"
) -> "Figure":
    """Draw one panel for each estimate, with the estimate's key as its label."""
    columns = min(len(estimates), 3)
    figure, every = panels(ax, -(-len(estimates) // columns), columns, [len(estimates)])
    for axes, (label, estimate) in zip(every, estimates.items(), strict=True):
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
            axes.plot(x[order], row, label=f"entry {k}" if len(value) > 1 else None, **style(k))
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
