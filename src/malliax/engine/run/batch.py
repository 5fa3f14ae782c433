"""A batch of paths, made once from its draws and then read by every method that is applied to it.

`make_batch` runs two compiled programs, one for the events and one for F. Neither takes the payoff
or the choice of derivatives, so all the pilots, searches and runs of one model share them.
`BatchStatistics` turns a function of a batch into the statistics that a `Job` runs. In array
shapes, M counts the components of F and H the outputs of the payoff.
"""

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
    """Paths with their values of F. Draws and events have paths on axis 0, F on the last."""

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
        """Apply `function` to each path, and stack its results on a last axis."""

        def one(draw: Draw, events: Events, value: Array) -> PyTree:
            return function(Path(setup, draw, events, value))

        found = self.draws.map(one, self.events, self.values.T)
        return jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), found)

    def part(self, start: int, stop: int) -> "Batch":
        """The batch of the paths from `start` up to `stop`."""
        rest = jax.tree.map(lambda x: x[start:stop], self._replace(values=self.values.T))
        return rest._replace(values=rest.values.T)

    def weighted(self, samples: PyTree) -> PyTree:
        """Multiply samples, which have paths on the last axis, by the paths' weights."""
        weights = self.weights
        return samples if weights is None else jax.tree.map(lambda x: x * weights, samples)


def make_batch(setup: Setup, draws: Draw, made: tuple[Events, Array | None] | None = None) -> Batch:
    """Make the events and F of these draws. `made` gives the events and faults, if they exist.

    A path that breaks its process's bound raises an error. Under a JAX transformation it cannot,
    and the caller must read `out_of_bounds`.
    """
    model = at_width(setup.model_only(), draws.width)
    events, out_of_bounds = made or _events(model, draws)
    refuse_out_of_bounds(out_of_bounds)
    return Batch(draws, events, values_of(model, draws, events), out_of_bounds)


def first_batch(setup: Setup, source: Source, paths: int | None = None) -> Batch:
    """Make the source's first batch, or the first part of it if its paths need more slots.

    With `paths`, only so many are distinct, and the rest fill up the batch.
    """
    draws, used = next(source.block(0, min(paths or source.batch_size, source.batch_size)))
    return with_room(lambda x, _: make_batch(setup, x), draws, used)[0][0]


def in_time_order(setup: Setup, batch: Batch) -> Batch:
    """The batch with each path's events sorted, for a reader that does not simulate them again."""
    if batch.draws.ordered:
        return batch
    events = sorted_by_time(jax.device_get(batch.events), float(setup.process.horizon))
    return batch._replace(draws=replace(batch.draws, ordered=True), events=events)


def values_at(setup: Setup, draws: Draw) -> Array:
    """F on these draws, with shape (M, paths), without a check of the process's bound.

    It serves parameters just beside the given ones, where a bound that holds tightly may be broken.
    """
    model = at_width(setup.model_only(), draws.width)
    return values_of(model, draws, _events(model, draws)[0])


@pytree
class BatchStatistics:
    """The `Statistics` of a `Job`, from a function `read(setup, batch)`.

    That function returns a record of arrays with paths on the last axis, and the codes of the
    paths' faults as in `Batch.out_of_bounds`.
    """

    setup: Setup
    read: Callable[[Setup, Batch], tuple[PyTree, Array | None]]
    #: Whether a path has any law to draw from, or is simulated step by step. Its events are then
    #: made by a program of their own.
    is_costly: bool = static()
    fuses: bool = static(default=True)

    @classmethod
    def of(
        cls, setup: Setup, read: Callable[..., tuple[PyTree, Array | None]], *arguments: PyTree
    ) -> Self:
        """Make the statistics from `read(*arguments, setup, batch)`. The arguments are pytrees."""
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
    """Samples whose mean is E[h(F)]: b + w · (h(F) − b), for the baseline b and the weights w.

    `paid` is h(F) − b, as `Setup.pay` gives it, with shape (H, paths).
    """
    xp = array_module(paid, weights)
    baseline = setup.payoff_baseline
    paid = paid if weights is None else xp.asarray(paid) * xp.asarray(weights)
    return paid if baseline is None else xp.asarray(paid) + xp.asarray(baseline)[:, None]


def payoffs_at(setup: Setup, values: Array) -> Array:
    """`Setup.pay` with shape (H, paths), at values of F with shape (M, paths)."""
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
    """The events of each draw, and the codes of the paths' faults."""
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
