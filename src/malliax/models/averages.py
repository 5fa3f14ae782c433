"""Averages of a path over time and over its events (Palm averages), with standard errors.

An observable is a JAX function `(events, times) -> values`, with one row for each time. To give
the state that an arrival finds, it must count only the events strictly before each time.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeAlias

import jax.numpy as jnp
import numpyro.distributions as dist

from malliax._core import arguments
from malliax._core.types import Array, Params
from malliax.api.expectation import expectation, expectation_ratio
from malliax.paths.events import Events
from malliax.paths.model import Model
from malliax.paths.processes.base import Process
from malliax.results.estimate import Estimate

Observable: TypeAlias = Callable[[Events, Array], Array]


def _window(process: Process, window: tuple[float, float] | None) -> tuple[float, float]:
    if not isinstance(process, Process):
        raise TypeError(f"process must be a process, such as Poisson(1.0, 100.0); got {process!r}.")
    ends = arguments.real_array("window", (0.0, process.horizon) if window is None else window)
    if ends.shape != (2,) or not 0 <= ends[0] < ends[1] <= process.horizon:
        raise ValueError(
            f"window must be (start, end) within [0, {process.horizon}]; got {window}."
        )
    return ends[0], ends[1]


def _observe(name: str, observable: Observable, events: Events, times: Array) -> Array:
    arguments.function(name, observable, "events", "times")
    values = jnp.asarray(observable(events, times), float)
    if values.shape[:1] != times.shape:
        raise ValueError(f"{name} must return one row for each of its times; got {values.shape}.")
    return values


def time_average(
    process: Process,
    observable: Observable,
    *,
    window: tuple[float, float] | None = None,
    points: int = 64,
    paths: int,
    seed: int | Array,
) -> Estimate:
    """Estimate the mean of an observable of a process over time.

    Each path is read on a randomly shifted grid, which is unbiased for any number of points.

    Args:
        process: A process, such as `Poisson`.
        observable: A JAX function `(events, times)` with one row for each time.
        window: The first and the last time, by default the whole path. For a stationary average,
            leave out a warm-up, and an end if the observable looks ahead.
        points: The number of times on the grid.
        paths: The number of paths.
        seed: An int or a JAX key.

    Returns:
        An `Estimate`.

    Raises:
        ValueError: The window does not lie within the horizon.

    Example:
        >>> def arrived(events, times):
        ...     return events.sum(events.times[:, None] < times)
        >>> mean = mx.models.time_average(mx.Poisson(2.0, 2.0), arrived, paths=1e4, seed=0)
        >>> print(f"{mean.value:.1f}")
        2.0
    """
    start, end = _window(process, window)
    points = arguments.whole_number("points", points, least=1)

    def average(params: Params, events: Events) -> Array:
        times = start + (end - start) * (jnp.arange(points) + events.latent) / points
        return _observe("observable", observable, events, times).mean(axis=0)

    model = Model(process, average, latent=dist.Uniform())
    estimate = expectation(model, {}, jnp.asarray, paths=paths, seed=seed)
    return replace(estimate, method="time average")


def event_average(
    process: Process,
    observable: Observable,
    *,
    window: tuple[float, float] | None = None,
    where: Observable | None = None,
    paths: int,
    seed: int | Array,
) -> Estimate:
    """Estimate the mean of an observable over the events of a process: its Palm mean.

    Every event counts the same, whichever path it is on.

    Args:
        process: A process, such as `Poisson`.
        observable: A JAX function `(events, times)` with one row for each time.
        window: The first and the last time at which events count, by default the whole path.
        where: An observable that is true for the events to keep. The default keeps all.
        paths: The number of paths.
        seed: An int or a JAX key.

    Returns:
        An `Estimate`.

    Raises:
        ValueError: The window does not lie within the horizon.

    Example:
        >>> def arrived(events, times):
        ...     return events.sum(events.times[:, None] < times)
        >>> mean = mx.models.event_average(mx.Poisson(2.0, 2.0), arrived, paths=1e4, seed=0)
        >>> print(f"{mean.value:.1f}")
        2.0
    """
    start, end = _window(process, window)

    def sums(params: Params, events: Events) -> Array:
        chosen = events.mask & (events.times >= start) & (events.times <= end)
        if where is not None:
            chosen &= _observe("where", where, events, events.times) != 0
        values = _observe("observable", observable, events, events.times)
        total = replace(events, mask=chosen).sum(values)
        return jnp.stack([total, jnp.full_like(total, chosen.sum())])

    estimate = expectation_ratio(
        Model(process, sums),
        {},
        lambda value: value[0],
        lambda value: value[1],
        paths=paths,
        seed=seed,
    )
    return replace(estimate, method="event average")
