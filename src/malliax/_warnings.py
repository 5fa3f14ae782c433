"""The library's warnings, attributed to the user's own line."""

import inspect
import warnings
from pathlib import Path

_PACKAGE = str(Path(__file__).parent)


class ReliabilityWarning(UserWarning):
    """A Monte Carlo estimate or its error bar may be wrong."""


class AccuracyWarning(UserWarning):
    """A numerical routine did not reach its stated accuracy."""


def warn(message: str, category: type[Warning]) -> None:
    frames = inspect.stack(context=0)
    inside = [depth for depth, frame in enumerate(frames) if frame.filename.startswith(_PACKAGE)]
    warnings.warn(message, category, stacklevel=max(inside) + 2)
