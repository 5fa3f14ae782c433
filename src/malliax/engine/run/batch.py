"""Many paths, made once and then read by every method that is applied to them."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from malliax._core.arguments import is_traced
from malliax._core.arrays import array_module
from malliax._core.compiling.compiler import Compiled
from malliax._core.compiling.frozen import at_width
from malliax._core.pytree import pytree, static
from malliax._core.types import Array, PyTree
from malliax.engine.run.source import Source
from malliax.engine.run.widths import with_room
from malliax.paths.coordinates import MARKS
from malliax.paths.events import Events, sorted_by_time
from malliax.paths.path import Path
from malliax.paths.payoffs import AtLevels
from malliax.paths.processes.draw import Draw
from malliax.paths.realise import refuse_out_of_bounds
from malliax.paths.setup import Setup


class Batch(NamedTuple):
    """Draws and events with paths on the first axis, and results with paths on the last."""

    draws: Draw
    events: Events
    #: F, with shape (M, paths).
    values: Array
    #: The code of each path's fault, which is 0 for none, or None if it cannot have one.
    out_of_bounds: Array | None

    @property
    def weights(self) -> Array | None:
        """The paths' weights, or None if all are 1."""
        return self.draws.weight

    def map(self, setup: Setup, function: Callable[[Path], PyTree]) -> PyTree:
        """`function` of each path, stacked on a last axis."""

        def one(draw: Draw, events: Events, value: Array) -> PyTree:
            return function(Path(setup, draw, events, value))

        found = self.draws.map(one, self.events, self.values.T)
        return jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), found)

    def part(self, start: int, stop: int) -> "Batch":
        """The paths from `start` up to `stop`."""
        rest = jax.tree.map(lambda x: x[start:stop], self._replace(values=self.values.T))
        return rest._replace(values=rest.values.T)

    def weighted(self, samples: PyTree) -> PyTree:
        """Samples with paths on the last axis, as they count under the model's own law."""
        weights = self.weights
        return samples if weights is None else jax.tree.map(lambda x: x * weights, samples)


def make_batch(setup: Setup, draws: Draw, made: tuple[Events, Array | None] | None = None) -> Batch:
    """The paths of these draws. Under a transformation the caller must read `out_of_bounds`."""
    model = at_width(setup.model_only(), draws.width)
    events, out_of_bounds = made or _events(model, draws)
    refuse_out_of_bounds(out_of_bounds)
    return Batch(draws, events, values_of(model, draws, events), out_of_bounds)


def first_batch(setup: Setup, source: Source, paths: int | None = None) -> Batch:
    """The paths of the source's first batch, or of its first part if they need more room."""
    draws, used = next(source.block(0, min(paths or source.batch_size, source.batch_size)))
    return with_room(lambda x, _: make_batch(setup, x), draws, used)[0][0]


def in_time_order(setup: Setup, batch: Batch) -> Batch:
    """The same paths with their events sorted, for a method that does not simulate them again."""
    if batch.draws.ordered:
        return batch
    events = sorted_by_time(jax.device_get(batch.events), float(setup.process.horizon))
    return batch._replace(draws=replace(batch.draws, ordered=True), events=events)


def values_at(setup: Setup, draws: Draw) -> Array:
    """F on these draws, for a look beside the given parameters, where a bound may be broken."""
    model = at_width(setup.model_only(), draws.width)
    return values_of(model, draws, _events(model, draws)[0])


@pytree
class BatchStatistics:
    """The `Statistics` of a `Job`, from a function `read(setup, batch)`.

    That function gives a record of arrays, and flags for the paths that are out of bounds.
    """

    setup: Setup
    read: Callable[[Setup, Batch], tuple[PyTree, Array | None]]
    #: Whether a path has any law to draw from, or is simulated step by step.
    is_costly: bool = static()
    fuses: bool = static(default=True)

    @classmethod
    def of(
        cls, setup: Setup, read: Callable[..., tuple[PyTree, Array | None]], *arguments: PyTree
    ) -> Self:
        """From a function that takes these `arguments` before the setup and the batch."""
        return cls(
            setup,
            jax.tree_util.Partial(read, *arguments),
            bool(setup.laws) or setup.process.needs_trial,
        )

    def begin(self, draws: Draw) -> tuple[Events, Array | None] | None:
        # XLA would repeat a costly sampler inside each loop that reads its draws.
        return _events(self.setup.model_only(), draws) if self.is_costly else None

    def finish(self, draws: Draw, begun: PyTree = None) -> tuple[PyTree, Array | None]:
        return self.read(self.setup, make_batch(self.setup, draws, begun))


def payoffs_of(setup: Setup, batch: Batch) -> Array:
    """Samples whose mean is E[h(F)], with shape (H, paths)."""
    return unbiased_payoffs(setup, payoffs_at(setup, batch.values), batch.weights)


def unbiased_payoffs(setup: Setup, paid: Array, weights: Array | None) -> Array:
    """Samples whose mean is E[h(F)], from what `Setup.pay` gives on paths with these weights."""
    xp = array_module(paid, weights)
    baseline = setup.payoff_baseline
    paid = paid if weights is None else xp.asarray(paid) * xp.asarray(weights)
    return paid if baseline is None else xp.asarray(paid) + xp.asarray(baseline)[:, None]


def payoffs_at(setup: Setup, values: Array) -> Array:
    """`Setup.pay` at these values of F, which have the shape (M, paths)."""
    if isinstance(setup.payoff, AtLevels) and not is_traced((setup, values)):
        values = np.asarray(values)
        return setup.as_paid(setup.payoff(values).reshape(-1, values.shape[1]).T, values.T).T
    return _payoffs(setup.without_derivatives(), values)


def observed_events(setup: Setup, batch: Batch) -> Events:
    """The events as a functional sees them, in NumPy arrays with paths on the last axis."""
    return jax.device_get(_observed(at_width(setup, batch.draws.width), batch))


@Compiled
def _observed(setup: Setup, batch: Batch) -> Events:
    return batch.map(setup, lambda path: setup.process.observed(path.events))


def _events(setup: Setup, draws: Draw) -> tuple[Events, Array | None]:
    # The loop of a path that is not stored runs parts of F, whose logarithms must stay exact.
    return (_streamed_events if setup.streaming else _stored_events)(setup, draws)


def _realised(setup: Setup, draws: Draw) -> tuple[Events, Array | None]:
    events, out_of_bounds = draws.map(setup.realise)
    # `Path` restores what is the same on every path.
    shared: PyTree = {"horizon": None} | ({} if MARKS in setup.laws else {MARKS.field: None})
    return replace(events, **shared), out_of_bounds


_stored_events = Compiled(_realised, elementwise=True)
_streamed_events = Compiled(_realised)


@Compiled
def values_of(setup: Setup, draws: Draw, events: Events) -> Array:
    """F on a batch of events, with shape (M, paths)."""
    return draws.map(lambda *path: Path(setup, *path).value, events).T


@Compiled
def _payoffs(setup: Setup, values: Array) -> Array:
    return jax.vmap(setup.pay, -1, -1)(values)
