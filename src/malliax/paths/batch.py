"""Many paths, made once and then read by every method that is applied to them."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from malliax._arguments import is_traced
from malliax._pytree import pytree, static
from malliax._tracing.compiler import Compiled
from malliax._tracing.frozen import at_width
from malliax._types import Array
from malliax.events import Events
from malliax.paths.path import Path
from malliax.paths.setup import Setup
from malliax.processes.draw import Draw
from malliax.realise import realise, refuse


class Batch(NamedTuple):
    """Draws and events with paths on the first axis, and results with paths on the last."""

    draws: Draw
    events: Events
    values: Array  # (M, paths)
    #: Whether the intensity left its bounds, or None if it cannot.
    fault: Array

    @property
    def ratio(self) -> Array:
        """The paths' weights, or None without a tilt."""
        return None if self.draws.tilted is None else self.draws.tilted.ratio

    def map(self, setup: Setup, function: Callable[[Path], Any]) -> Any:
        """`function` of each path, stacked on a last axis."""

        def one(draw: Draw, events: Events, value: Array) -> Any:
            return function(Path(setup, draw, events, value))

        return jax.vmap(one, (0, 0, -1), -1)(self.draws, self.events, self.values)


def make_batch(setup: Setup, draws: Draw, made: tuple[Events, Array] | None = None) -> Batch:
    """Under a transformation the caller must look at its `fault`."""
    model = at_width(setup.model_only(), draws.width)
    events, fault = made or _events(model, draws)
    refuse(fault)
    return Batch(draws, events, values_of(model, draws, events), fault)


@pytree
class BatchSampler:
    """`read(setup, batch)` gives a record of arrays, and flags for paths out of bounds."""

    setup: Setup
    read: Callable[[Setup, Batch], tuple[Any, Array]]
    #: Whether a path has marks or a latent variable to draw.
    costly: bool = static()

    @classmethod
    def of(cls, setup: Setup, read: Callable[..., tuple[Any, Array]], *arguments: Any) -> Self:
        return cls(setup, jax.tree_util.Partial(read, *arguments), bool(setup.laws))

    def begin(self, draws: Draw) -> tuple[Events, Array] | None:
        # XLA would repeat a costly sampler inside each loop that reads its draws.
        return _events(self.setup.model_only(), draws) if self.costly else None

    def finish(self, draws: Draw, begun: tuple[Events, Array] | None = None) -> tuple[Any, Array]:
        return self.read(self.setup, make_batch(self.setup, draws, begun))


def payoffs_of(setup: Setup, batch: Batch) -> Array:
    """Samples of E[h(F)], with shape (H, paths)."""
    if batch.ratio is None:
        return payoffs_at(setup, batch.values)
    xp: Any = jnp if is_traced(batch) else np
    paid, usual = (
        xp.asarray(payoffs_at(setup, batch.values)),
        xp.asarray(setup.payoff_baseline)[:, None],
    )
    return usual + xp.asarray(batch.ratio) * (paid - usual)


def payoffs_at(setup: Setup, values: Array) -> Array:
    """h at these values of F, which have the shape (M, paths)."""
    return _payoffs(replace(setup.model_only(), payoff=setup.payoff), values)


@partial(Compiled, elementwise=True)
def _events(setup: Setup, draws: Draw) -> tuple[Events, Array]:
    events, faults = jax.vmap(lambda draw: realise(setup.model, setup.params, draw))(draws)
    marks = events.marks if "marks" in setup.laws else None
    return replace(
        events, marks=marks, horizon=None
    ), None if setup.process.is_homogeneous else faults


@Compiled
def values_of(setup: Setup, draws: Draw, events: Events) -> Array:
    return jax.vmap(lambda *path: Path(setup, *path).value, out_axes=-1)(draws, events)


@Compiled
def _payoffs(setup: Setup, values: Array) -> Array:
    return jax.vmap(setup.pay, -1, -1)(values)
