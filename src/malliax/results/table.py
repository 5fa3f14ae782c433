"""Plain records shown as a table, in a terminal or a notebook."""

import html
import math
import textwrap
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar

Record = dict[str, Any]

_LINE = 100
_FORMATS = {"p": ".12g", "value": ".6g", "exact": ".6g", "u": "g", "z": "+.2f"}


def _cell(column: str, value: Any) -> str:
    if isinstance(value, bool):
        return "yes" if value else "NO"
    if isinstance(value, float):
        if column == "z" and math.isnan(value):
            return ""
        return format(value, _FORMATS.get(column, ".3g"))
    return "" if value is None else str(value)


def _cells(records: Sequence[Record]) -> list[list[str]]:
    # The fullest record sets the order. A column that it lacks follows its own neighbour.
    fullest_first = sorted(records, key=len, reverse=True)
    columns: list[str] = []
    for record in fullest_first:
        for before, column in zip(["", *record], record, strict=False):
            if column not in columns:
                columns.insert(columns.index(before) + 1 if before else 0, column)
    return [columns, *([_cell(c, record.get(c)) for c in columns] for record in records)]


def as_text(records: Sequence[Record]) -> str:
    rows = _cells(records)
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    rows.insert(1, ["-" * width for width in widths])
    return "\n".join(
        "  ".join(cell.rjust(width) for cell, width in zip(row, widths, strict=True)).rstrip()
        for row in rows
    )


def as_html(records: Sequence[Record]) -> str:
    def row(tag: str, cells: list[str]) -> str:
        return "<tr>" + "".join(f"<{tag}>{html.escape(c)}</{tag}>" for c in cells) + "</tr>"

    header, *body = _cells(records)
    rows = "".join(row("td", cells) for cells in body)
    return f"<table><thead>{row('th', header)}</thead><tbody>{rows}</tbody></table>"


class Tabular(ABC):
    """A result that prints as a table with notes under it."""

    _unprinted: ClassVar = {
        "method",
        "paths",
        "seed",
        "horizon",
        "params",
        "args",
        "version",
        "jax_version",
    }

    @abstractmethod
    def to_records(self) -> list[Record]:
        """One dict of plain Python values for each row, with where the row came from."""

    def _printed(self) -> list[Record]:
        """The records without their origin, which the notes give once."""
        return [
            {k: x for k, x in record.items() if k.partition(".")[0] not in self._unprinted}
            for record in self.to_records()
        ]

    def to_frame(self) -> Any:
        """The table as a `pandas.DataFrame`."""
        try:
            import pandas
        except ImportError:
            raise ImportError("to_frame needs pandas: install it, or use to_records().") from None
        return pandas.DataFrame(self.to_records())

    @abstractmethod
    def _notes(self) -> list[str]: ...

    def __repr__(self) -> str:
        notes = (textwrap.fill(note, _LINE, subsequent_indent="  ") for note in self._notes())
        return "\n".join([as_text(self._printed()), *notes])

    def _repr_html_(self) -> str:
        notes = "".join(f"<p>{html.escape(note)}</p>" for note in self._notes())
        return as_html(self._printed()) + notes
