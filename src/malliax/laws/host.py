"""A scalar law that only the host can evaluate, such as one of SciPy's.

`from_scipy` wraps the law's functions in a `HostLaw`, from which `density_table` or `mass_table`
builds a table that JAX can read. The table keeps the `HostLaw`, so that the exact results of the
ready-made systems can follow the tail beyond the table's end.
"""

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
    """The NumPy functions from which a law's table is made and checked.

    Attributes:
        label: The law's name in error messages.
        lower: The lower end of the support, which may be infinite, as `upper` may.
        log_prob: The log density, or for a discrete law the log masses of whole numbers.
    """

    label: str
    is_discrete: bool
    lower: float
    upper: float
    log_prob: Callable[[Floats], Floats]
    cdf: Callable[[Floats], Floats]
    quantile: Callable[[Floats], Floats]

    def log_density(self, x: Floats) -> Floats:
        """Return `log_prob`, with −∞ where it fails, as many formulas do in a far tail.

        If `log_prob` raises an error, the array is bisected until the failing points are isolated.
        """
        try:
            logs = quietly(self.log_prob, x)
        except (ArithmeticError, RuntimeError):
            halves = np.array_split(np.ravel(x), 2) if np.size(x) > 1 else []
            logs = np.concatenate([*map(self.log_density, halves)] or [np.full(1, np.nan)])
        return np.where(logs < np.inf, logs, -np.inf).reshape(np.shape(x))

    def refuse(self, reason: str) -> NoReturn:
        """Raise the `ValueError` that says why the law cannot be tabulated."""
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
