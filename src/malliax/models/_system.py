"""The base class of the ready-made systems, with their parameters and exact derivatives."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike

from malliax._core import arguments
from malliax._core.types import Floats, Numeric, Params
from malliax.engine.run.source import TUNING as BATCHES
from malliax.models.numerics.derivative import derivative
from malliax.paths.model import Model

#: The most events in a path that stands for an endless horizon. More are too slow to simulate.
MOST_EVENTS = 1e6


def check_length(rate: Numeric, length: Numeric, remedy: str) -> None:
    """Refuse paths with too many events, where the system and not the user chose their `length`.

    `remedy` becomes part of the `ValueError`. A traced rate is not checked.
    """
    events = rate * length
    if not arguments.is_traced(events) and events > BATCHES.most_expected_events:
        raise ValueError(
            f"The system's model would need {events:.3g} events a path, and the limit is "
            f"{BATCHES.most_expected_events:,}. {remedy}. The exact results need no paths."
        )


class System(ABC):
    """A frozen dataclass that gives a `Model` to simulate, and exact results to compare with.

    A subclass lists its `_parameters`, checks its fields in `__post_init__` and defines `model`.
    That model must fall back on the system's own value for any parameter that `params` leaves out.
    """

    __dataclass_fields__: ClassVar[dict[str, Any]]
    #: The fields that are parameters, unless they are None.
    _parameters: ClassVar[tuple[str, ...]]

    @property
    @abstractmethod
    def model(self) -> Model:
        """The model, for any entry point together with `params`."""

    @property
    def params(self) -> dict[str, Any]:
        """The fields that `model` takes as parameters, with this system's values."""
        return {name: x for name in self._parameters if (x := getattr(self, name)) is not None}

    def exact_derivative(self, result: Callable[[Self], ArrayLike], wrt: str) -> Floats:
        """Return the derivative of an exact result in the parameter `wrt`.

        `result` is a function of the system, such as `lambda system: system.tail(2.0)`. The
        derivative has the result's shape followed by the parameter's, as a sensitivity does. It
        comes from extrapolated differences, one-sided at an edge of the parameter's range, and
        warns if it may be off by 0.1% of its largest entry.
        """
        arguments.function("result", result, "system")
        centre = np.asarray(self.params[arguments.one_of("wrt", wrt, self.params)], float)

        def in_component(index: tuple[int, ...]) -> Floats:
            def moved(value: float) -> ArrayLike:
                parameter = centre.copy()
                parameter[index] = value
                return result(replace(self, **{wrt: parameter[()]}))

            return derivative(moved, centre[index], max(abs(centre[index]), self._least_scale(wrt)))

        slopes = np.stack([in_component(index) for index in np.ndindex(centre.shape)], axis=-1)
        return slopes.reshape(slopes.shape[:-1] + centre.shape)[()]

    def _values(self, params: Params) -> list[Any]:
        """Return every parameter in order: from `params`, or else this system's own."""
        return [params.get(name, own) for name, own in self.params.items()]

    def _least_scale(self, name: str) -> float:
        """Return the scale of `exact_derivative`'s steps in a parameter that is 0 or near it."""
        return 0.0

    def __getstate__(self) -> dict[str, Any]:
        """Pickle only the fields. Cached results can be large, and workers do not need them."""
        return {name: getattr(self, name) for name in self.__dataclass_fields__}

    def _set(self, **fields: Any) -> None:
        """Store checked values, from `__post_init__`."""
        for name, value in fields.items():
            object.__setattr__(self, name, value)

    def _require_positive(self, *names: str) -> None:
        self._set(**{name: arguments.positive(name, getattr(self, name)) for name in names})

    def _allow_endless_horizon(self) -> None:
        """Store an infinite `horizon` as None, and require any other to be positive."""
        horizon = vars(self)["horizon"]
        if horizon is None or (np.ndim(horizon) == 0 and horizon == np.inf):
            self._set(horizon=None)
        else:
            self._require_positive("horizon")
