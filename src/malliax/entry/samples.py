"""The samples themselves, for histograms and plots of paths."""

from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from malliax import _arguments
from malliax._precision import in_float64
from malliax._types import Array, Floats, UserParams
from malliax._warnings import ReliabilityWarning, warn
from malliax.events import Events
from malliax.model import Model
from malliax.paths.batch import in_time_order, make_batch, observed_events
from malliax.request.problem import Problem
from malliax.request.request import Request
from malliax.sampling.loop import collect, map_batches
from malliax.sampling.seeds import Stream, as_integer
from malliax.sampling.source import Source
from malliax.validity.admission import admit


def _problem(model: Model, params: UserParams, paths: int, seed: int | Array) -> Problem:
    paths = _arguments.whole_number("paths", paths, least=1)
    request = Request(model, params, jnp.asarray, paths=max(paths, 2), seed=as_integer(seed))
    return replace(admit(request).stored, paths=paths)


def plain_source(problem: Problem) -> Source:
    """Return the draws that depend on the model, the seed and the paths, and on nothing else."""
    return replace(problem.with_setup(wrt=()), payoff_shape=()).source(Stream.MAIN)


@in_float64
def sample(model: Model, params: UserParams, *, paths: int, seed: int | Array) -> Floats:
    """Simulate F itself, as for a histogram. Unlike an estimate, this stores every path's value.

    Args:
        model: A `Model`.
        params: The parameters that its functions read, or `{}`.
        paths: The number of independent paths.
        seed: An int or a JAX key.

    Returns:
        A NumPy array with one row for each path. A `ReliabilityWarning` reports any NaN in it.

    Raises:
        TypeError: An argument has the wrong type, or JAX cannot trace one of the functions.
        ValueError: An argument is out of range, or F depends on the padding of its events.

    Example:
        >>> total = mx.models.CompoundPoisson(rate=2.0, horizon=1.0, jumps=dist.Exponential(1.0))
        >>> values = mx.sample(total.model, {}, paths=1e4, seed=0)
        >>> print(values.shape, f"{values.mean():.1f}")
        (10000,) 2.0
    """
    problem = _problem(model, params, paths, seed)
    values = collect(
        lambda draws: make_batch(problem.setup, draws).values,
        plain_source(problem),
        problem.paths,
    ).T
    if broken := np.isnan(values).any(axis=1).sum():
        warn(f"F is NaN on {broken:,} of {problem.paths:,} paths.", ReliabilityWarning)
    return values.reshape(-1, *problem.setup.value_shape)


@in_float64
def sample_events(
    model: Model, params: UserParams, *, paths: int, seed: int | Array
) -> list[Events]:
    """Simulate the paths of a model's process, as for a plot or to try a functional by hand.

    It takes the arguments of `sample`, and raises the same errors. The same seed and number of
    paths give the same paths here, in `sample` and in `sample_terms`.

    Returns:
        A list of `Events` that hold NumPy arrays. Use `mask` to leave out their padding.

    Example:
        >>> total = mx.models.CompoundPoisson(rate=2.0, horizon=1.0, jumps=dist.Exponential(1.0))
        >>> paths = mx.sample_events(total.model, {}, paths=3, seed=0)
        >>> len([events.times[events.mask] for events in paths])
        3
    """
    problem = _problem(model, params, paths, seed)
    source, setup = plain_source(problem), problem.setup.model_only()
    found = []
    for batch, used in map_batches(partial(make_batch, setup), source, problem.paths):
        events = observed_events(setup, in_time_order(setup, batch))
        found += [jax.tree.map(lambda x, n=n: x[..., n].copy()[()], events) for n in range(used)]
    return found
