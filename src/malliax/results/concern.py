"""A reason to doubt an estimate, and what to do about it."""

import functools
import operator
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from malliax._core.types import Bools


@dataclass(frozen=True)
class Concern:
    """A warning before it is put in words.

    Attributes:
        cause: What is wrong, as whole sentences.
        remedies: Alternatives, each a clause in the imperative. None if the cause gives its own.
        entries: Which of an estimate's entries it is about.
    """

    cause: str
    remedies: tuple[str, ...]
    entries: Bools | bool = True

    def about(self, entries: Bools | bool = True, **figures: object) -> "Concern":
        """Return the concern about these entries, with its blanks filled from `figures`."""
        if not figures:
            return replace(self, entries=entries)
        remedies = tuple(remedy.format(**figures) for remedy in self.remedies)
        return replace(self, cause=self.cause.format(**figures), remedies=remedies, entries=entries)

    def message(self, estimator: str = "") -> str:
        """Return the text of the warning, without any advice to use `estimator` itself."""
        if not self.remedies:
            return self.cause
        *others, last = [x for x in self.remedies if x != f"use {estimator}"]
        advice = f"{', '.join(others)}, or {last}" if others else last
        return f"{self.cause} {advice[0].upper()}{advice[1:]}."


def either(*concerns: Concern | None) -> Concern | None:
    """Return the first of the concerns that is not None, about the entries of all of them."""
    found = [concern for concern in concerns if concern is not None]
    entries = functools.reduce(operator.or_, (concern.entries for concern in found), False)
    return replace(found[0], entries=entries) if found else None


def applying(concerns: Iterable[Concern]) -> list[Concern]:
    """Return the concerns that are about at least one entry."""
    return [concern for concern in concerns if np.any(concern.entries)]
