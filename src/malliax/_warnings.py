"""The library's warnings, attributed to the user's own line."""

import inspect
import warnings
from pathlib import Path

_PACKAGE = str(Path(__file__).parent)


class ReliabilityWarning(UserWarning):
    """A Monte Carlo estimate or its error bar may be wrong.

    The message names the cause and the remedy, and is also kept in the estimate's `warnings`.

    Example:
        >>> import warnings
        >>> warnings.simplefilter("error", mx.ReliabilityWarning)  # Raise in place of warning.
        >>> total = mx.models.CompoundPoisson(rate=2.0, horizon=1.0, jumps=dist.Exponential(1.0))
        >>> mx.expectation(total.model, {}, mx.exceeds(2.0), paths=1e4, seed=0, target_stderr=1e-6)
        Traceback (most recent call last):
        malliax._warnings.ReliabilityWarning: ... target_stderr=1e-06 was not reached ...
    """


class AccuracyWarning(UserWarning):
    """An exact result of a system in `malliax.models` did not reach its stated accuracy.

    The result is still returned, and the message names the cause.

    Example:
        >>> import warnings
        >>> warnings.simplefilter("error", mx.AccuracyWarning)  # Raise in place of warning.
    """


def warn(message: str, category: type[Warning]) -> None:
    frames = inspect.stack(context=0)
    inside = [depth for depth, frame in enumerate(frames) if frame.filename.startswith(_PACKAGE)]
    warnings.warn(message, category, stacklevel=max(inside) + 2)
