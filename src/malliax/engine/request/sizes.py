"""The sizes of a model's paths at some parameters, and the resolution that its intensity needs.

A compiled program has fixed shapes, and cannot see the values of its parameters. So these numbers
are settled on the host, from the process's trial. `Facts` sizes the batches. `resolved` gives an
intensity the finer cells, or `splits`, that its narrow peaks need, and makes them part of the
model.
"""

import contextlib
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from typing import NamedTuple, Self

import numpy as np

from malliax._core.compiling.frozen import Frozen
from malliax._core.types import Params
from malliax.engine.request.checks import check_range
from malliax.engine.run.widths import usual_width
from malliax.paths.model import Model, process_at
from malliax.paths.processes.base import Process
from malliax.paths.realise import sizer


class Facts(NamedTuple):
    """Plain data about a model's paths. No seed and no size of a run changes them."""

    expected_events: float
    #: The mean count before any thinning.
    candidates: float
    #: The mean count of the rarest kind of event in a trial, or infinity without a trial.
    rarest_kind: float
    #: Whether the model needs its events in time order.
    ordered: bool = True
    #: The number of kinds of event.
    kinds: int = 1
    #: The process's `makes_own_times`.
    own_times: bool = False
    #: The numbers that are read from a path that is not stored.
    summary_size: int = 0
    #: Whether the intensity has a peak or a dip too narrow for a grid to see.
    has_narrow_peak: bool = False
    #: The parameters that may act on a narrow peak which no quadrature of the intensity would meet.
    unsampled_peaks: tuple[str, ...] = ()

    @classmethod
    def of(
        cls, model: Model | Frozen[Model], params: Params, process: Process | None = None
    ) -> Self:
        """Return the sizes of the paths, or raise a `ValueError` if `params` are out of range."""
        process, events = check_range(model, params, process)
        return cls(
            events,
            float(process.bound * process.horizon),
            process.mean_counts().min(initial=np.inf),
        )

    def at(self, model: Frozen[Model], params: Params) -> Self:
        """Return these facts with the sizes of the paths at other parameters."""
        events, candidates, rarest, *_ = self.of(model, params)
        return self._replace(expected_events=events, candidates=candidates, rarest_kind=rarest)

    @property
    def width(self) -> int:
        """The number of event slots that suffices for nearly every batch."""
        return usual_width(self.candidates)


#: Stands in for a parameter of 0, which may be the height of a peak and so hide that peak.
_SMALL = 0.01


class Resolved(NamedTuple):
    """A model whose intensity has enough cells for its narrow peaks."""

    model: Model
    #: Gives the process with its trial, at any parameters.
    sized: Callable[[Params], Process]
    #: That process at the request's parameters.
    process: Process
    #: The parameters that may act on a narrow peak which the process's quadrature does not follow.
    unsampled: tuple[str, ...] = ()


def resolved(
    model: Model, params: Params, keyed: Callable[[Model], Model | Frozen[Model]] = lambda x: x
) -> Resolved:
    """Return the model with the `splits` needed at these parameters, and beside any that are 0.

    `keyed` may freeze a model, whose trial is then not traced again.
    """

    @cache
    def with_splits(splits: int) -> tuple[Model, Callable[[Params], Process]]:
        own = replace(model, process=partial(_with_splits, model, splits)) if splits else model
        return own, sizer(keyed(own))

    def settled(params: Params, least: int = 0) -> Resolved:
        """Try the splits that the last trial asks for, until it asks for some that were tried."""
        tried: dict[int, Resolved] = {}
        splits = least
        while splits not in tried:
            own, sized = with_splits(splits)
            process = sized(params)
            tried[splits] = tried[process.splits or 0] = Resolved(own, sized, process)
            splits = max(process.needed_splits(), least)
        return tried[splits]

    found = settled(params)
    if found.process.has_narrow_peak(unsampled=True):
        return found._replace(unsampled=tuple(params))
    zeros = tuple(name for name, x in params.items() if np.any(x == 0))
    if found.process.splits is None or not zeros:
        return found
    # The model may not allow the zeros to move.
    with contextlib.suppress(ValueError):
        beside = settled({name: np.where(x == 0, _SMALL, x) for name, x in params.items()}).process
        if beside.splits and beside.has_narrow_peak():
            return settled(params, beside.splits)._replace(unsampled=zeros)
    return found


def _with_splits(model: Model, splits: int, params: Params) -> Process:
    return process_at(model, params).with_splits(splits)
