"""A scalar law that only the host can evaluate, such as one of SciPy's."""

import contextlib
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import NoReturn, cast

import numpy as np
from scipy.integrate import IntegrationWarning

from malliax._core.types import Floats

_IGNORED = [("ignore", None, kind, None, 0) for kind in (RuntimeWarning, IntegrationWarning)]


@dataclass(frozen=True, eq=False)
class HostLaw:
    """The functions from which a table is made and checked.

    Attributes:
        label: What messages call it.
        log_prob: The log of its density, or if it is discrete, of its masses on the whole numbers.
    """

    label: str
    is_discrete: bool
    lower: float
    upper: float
    log_prob: Callable[[Floats], Floats]
    cdf: Callable[[Floats], Floats]
    quantile: Callable[[Floats], Floats]

    def log_density(self, x: Floats) -> Floats:
        """Return `log_prob`, with −∞ where it fails, as many formulas do in a far tail."""
        try:
            logs = quietly(self.log_prob, x)
        except (ArithmeticError, RuntimeError):
            halves = np.array_split(np.ravel(x), 2) if np.size(x) > 1 else []
            logs = np.concatenate([*map(self.log_density, halves)] or [np.full(1, np.nan)])
        return np.where(logs < np.inf, logs, -np.inf).reshape(np.shape(x))

    def refuse(self, reason: str) -> NoReturn:
        raise ValueError(
            f"{self.label} cannot be tabulated: {reason}. Use a NumPyro distribution, or "
            "Empirical with a large sample of it."
        )


def quietly(function: Callable[[Floats], Floats], x: Floats) -> Floats:
    """Call a law's function without the warnings that it gives far from its bulk."""
    # `catch_warnings` restores all filters at once, which would undo another thread's changes.
    filters = cast(list[object], warnings.filters)
    filters[:0] = _IGNORED
    try:
        with np.errstate(all="ignore"):
            return np.asarray(function(x), float)
    finally:
        for entry in _IGNORED:
            with contextlib.suppress(ValueError):
                filters.remove(entry)
