"""Many paths, made once and then read by every method that is applied to them."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from malliax import _arguments
from malliax._compiler import Compiled
from malliax._types import Array
from malliax.calculus.path import Path
from malliax.calculus.setup import Setup
from malliax.events import Events
from malliax.processes.draw import Draw
from malliax.realise import INTENSITY_FAULT, realise


class Batch(NamedTuple):
    """Draws and events with paths on the first axis, and results with paths on the last."""

    draws: Draw
    events: Events
    values: Array  # (M, paths)
    payoffs: Array  # (H, paths)
    #: Whether the intensity left its bounds.
    fault: Array

    def map(self, setup: Setup, function: Callable[[Path], Any]) -> Any:
        """`function` of each path, stacked on a last axis."""

        def one(draw: Draw, events: Events, value: Array) -> Any:
            return function(Path(setup, draw, events, value))

        return jax.vmap(one, (0, 0, -1), -1)(self.draws, self.events, self.values)


def make_batch(setup: Setup, draws: Draw) -> Batch:
    events, fault = _events(setup.model_only(), draws)
    refuse(fault)
    return evaluated(setup, draws, events, fault)


def evaluated(setup: Setup, draws: Draw, events: Events, fault: Array = np.False_) -> Batch:
    values = values_of(setup.model_only(), draws, events)
    return Batch(draws, events, values, _payoffs(replace(setup, wrt=(), held=()), values), fault)


def refuse(fault: Array) -> None:
    if not _arguments.is_traced(fault) and np.any(fault):
        raise ValueError(INTENSITY_FAULT)


@Compiled
def _events(setup: Setup, draws: Draw) -> tuple[Events, Array]:
    events, faults = jax.vmap(lambda draw: realise(setup.model, setup.params, draw))(draws)
    marks = events.marks if "marks" in setup.laws else None
    return replace(events, marks=marks, horizon=None), faults


@Compiled
def values_of(setup: Setup, draws: Draw, events: Events) -> Array:
    return jax.vmap(lambda *path: Path(setup, *path).value, out_axes=-1)(draws, events)


@Compiled
def _payoffs(setup: Setup, values: Array) -> Array:
    return jax.vmap(setup.pay, -1, -1)(values)
