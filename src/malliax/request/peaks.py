"""Giving a model's intensity the cells that its narrow peaks need.

A compiled program cannot see the values of its parameters, so the number of cells is settled here,
on the host, and becomes part of the model.
"""

import contextlib
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from malliax._tracing.frozen import Frozen
from malliax._types import Params
from malliax.model import Model, process_at
from malliax.processes.base import Process
from malliax.realise import sizer

# What stands in for a parameter of 0, which may be the size of a peak.
_SMALL = 0.01


class Resolved(NamedTuple):
    model: Model
    #: Its `sizer`, and what that gives at the request's parameters.
    sized: Callable[[Params], Process]
    process: Process
    #: The parameters that may act on a narrow peak which the process's quadrature does not follow.
    unsampled: tuple[str, ...] = ()


def resolved(
    model: Model, params: Params, keyed: Callable[[Model], Model | Frozen[Model]] = lambda x: x
) -> Resolved:
    """The model with the `splits` that it needs at these parameters, and beside any that are 0.

    `keyed` may key a model, whose trial is then not traced again.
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
    # The parameters may not be free to move so.
    with contextlib.suppress(ValueError):
        beside = settled({name: np.where(x == 0, _SMALL, x) for name, x in params.items()}).process
        if beside.splits and beside.has_narrow_peak():
            return settled(params, beside.splits)._replace(unsampled=zeros)
    return found


def _with_splits(model: Model, splits: int, params: Params) -> Process:
    return process_at(model, params).with_splits(splits)
