"""Saving tables and figures."""

import csv
from collections.abc import Mapping, Sequence
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure


def save_csv(rows: Sequence[Mapping[str, object]], file: Path) -> None:
    with file.open("w", newline="", encoding="utf-8") as stream:
        writer = csv.DictWriter(stream, rows[0].keys())
        writer.writeheader()
        writer.writerows(rows)
    print(f"Saved {file}")


def new_axes(**labels: str) -> Axes:
    axes = Figure(figsize=(6.4, 4.2), layout="constrained").subplots()
    axes.set(**labels)
    return axes


def save_figure(axes: Axes, file: Path) -> None:
    if axes.get_legend_handles_labels()[0]:
        axes.legend()
    figure = axes.figure
    assert isinstance(figure, Figure)
    figure.savefig(file, dpi=120)
    print(f"Saved {file}")
