"""The library's warnings, attributed to the user's own line."""

import contextlib
import contextvars
import inspect
import warnings
from collections.abc import Iterator
from pathlib import Path

_PACKAGE = str(Path(__file__).parents[1])
_withheld = contextvars.ContextVar[list[Warning] | None]("withheld", default=None)


class ReliabilityWarning(UserWarning):
    """A Monte Carlo estimate or its error bar may be wrong.

    The message names the cause and the remedy, and is also kept in the estimate's `warnings`.

    Example:
        >>> import warnings
        >>> warnings.simplefilter("error", mx.ReliabilityWarning)  # Raise in place of warning.
        >>> total = mx.models.CompoundPoisson(rate=2.0, horizon=1.0, jumps=dist.Exponential(1.0))
        >>> mx.expectation(total.model, {}, mx.exceeds(2.0), paths=1e4, seed=0, target_stderr=1e-6)
        Traceback (most recent call last):
        malliax._core.warnings.ReliabilityWarning: ... target_stderr=1e-06 was not reached ...
    """


class AccuracyWarning(UserWarning):
    """An exact result of a system in `malliax.models` did not reach its stated accuracy.

    The result is still returned, and the message names the cause.

    Example:
        >>> import warnings
        >>> warnings.simplefilter("error", mx.AccuracyWarning)  # Raise in place of warning.
    """


@contextlib.contextmanager
def withheld_warnings() -> Iterator[list[Warning]]:
    """Collect what `warn` is given on this thread. `catch_warnings` would affect every thread."""
    found: list[Warning] = []
    token = _withheld.set(found)
    try:
        yield found
    finally:
        _withheld.reset(token)


def warn(message: str, category: type[Warning]) -> None:
    """Issue a warning at the user's line that called the library, unless warnings are withheld."""
    if (withheld := _withheld.get()) is not None:
        withheld.append(category(message))
        return
    frames = inspect.stack(context=0)
    inside = [depth for depth, frame in enumerate(frames) if frame.filename.startswith(_PACKAGE)]
    warnings.warn(message, category, stacklevel=max(inside) + 2)
