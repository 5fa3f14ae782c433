"""Giving a model's intensity the cells that its narrow peaks need.

A compiled program cannot see the values of its parameters, so the number of cells is settled here,
on the host, and becomes part of the model.
"""

import contextlib
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from malliax._types import Params
from malliax.model import Model, process_at
from malliax.processes.base import Process
from malliax.realise import sized_process

# What stands in for a parameter of 0, which may be the size of a peak.
_SMALL = 0.01


class Resolved(NamedTuple):
    model: Model
    #: Its `sized_process`.
    process: Process
    #: The parameters that may act on a narrow peak which the process's quadrature does not follow.
    unsampled: tuple[str, ...] = ()


def resolved(model: Model, params: Params) -> Resolved:
    """The model with the `splits` that it needs at these parameters, and beside any that are 0."""
    found = _settled(model, params, least=0)
    if found.process.has_narrow_peak(unsampled=True):
        return found._replace(unsampled=tuple(params))
    zeros = tuple(name for name, x in params.items() if np.any(x == 0))
    if found.process.splits is None or not zeros:
        return found
    moved = {name: np.where(x == 0, _SMALL, x) for name, x in params.items()}
    # The parameters may not be free to move so.
    with contextlib.suppress(ValueError):
        beside = _settled(model, moved, least=0).process
        if beside.splits and beside.has_narrow_peak():
            return _settled(model, params, beside.splits)._replace(unsampled=zeros)
    return found


def _settled(model: Model, params: Params, least: int) -> Resolved:
    """Try the splits that the last trial asks for, until it asks for some that were tried."""
    tried: dict[int, Resolved] = {}
    splits = least
    while splits not in tried:
        own = replace(model, process=partial(_with_splits, model, splits)) if splits else model
        process = sized_process(own, params)
        tried[splits] = tried[process.splits or 0] = Resolved(own, process)
        splits = max(process.needed_splits(), least)
    return tried[splits]


def _with_splits(model: Model, splits: int, params: Params) -> Process:
    return process_at(model, params).with_splits(splits)
