"""The entry points that return every path's numbers: F, the events, or the terms of a derivative.

They serve histograms, plots of paths and checks by hand. Their memory grows with the paths.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray

from malliax._core import arguments
from malliax._core.compiling.compiler import Compiled
from malliax._core.compiling.frozen import at_width
from malliax._core.fields import joined, split
from malliax._core.precision import in_float64
from malliax._core.types import Array, Floats, Payoff, PyTree, UserParams
from malliax._core.warnings import ReliabilityWarning, warn
from malliax.api.estimates import announce
from malliax.api.estimators.auto import or_auto
from malliax.api.estimators.base import Estimator, Planner, plan_for
from malliax.api.kinks import with_kinks_flagged
from malliax.api.running import with_retries
from malliax.engine.facts.admission import admit, warn_of_unused
from malliax.engine.plan.plan import Columns, Plan, Term
from malliax.engine.request.problem import Problem
from malliax.engine.request.request import Request
from malliax.engine.run.batch import Batch, in_time_order, make_batch, observed_events
from malliax.engine.run.loop import collect, map_batches
from malliax.engine.run.seeds import Stream, as_integer
from malliax.engine.run.source import Source
from malliax.paths.events import Events
from malliax.paths.model import Model
from malliax.paths.path import Path
from malliax.paths.payoffs import takes_params
from malliax.paths.processes.draw import Draw
from malliax.paths.realise import refuse_out_of_bounds
from malliax.paths.setup import Setup
from malliax.results.moments import Moments


def _problem(model: Model, params: UserParams, paths: int, seed: int | Array) -> Problem:
    """Return a checked problem for F itself, on stored paths."""
    paths = arguments.whole_number("paths", paths, least=1)
    request = Request(model, params, joined, paths=max(paths, 2), seed=as_integer(seed))
    return replace(admit(request).stored, paths=paths)


def plain_source(problem: Problem) -> Source:
    """Return the draws that depend on the model, the seed and the paths, and on nothing else."""
    return replace(problem.with_setup(wrt=()), payoff_shape=()).source(Stream.MAIN)


@in_float64
def sample(model: Model, params: UserParams, *, paths: int, seed: int | Array) -> Floats | Any:
    """Simulate F itself, as for a histogram. Unlike an estimate, this stores every path's value.

    Args:
        model: A `Model`.
        params: The parameters that its functions read, or `{}`.
        paths: The number of independent paths.
        seed: An int or a JAX key.

    Returns:
        A NumPy array with one row for each path, or a dict of them if F is a dict. A
        `ReliabilityWarning` reports any NaN.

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
    return split(problem.value_fields or problem.setup.value_shape, values)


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


@in_float64
def sample_terms(
    model: Model,
    params: UserParams,
    payoff: Payoff,
    *,
    estimator: Estimator | None = None,
    wrt: str | None = None,
    paths: int,
    seed: int | Array,
) -> dict[str, NDArray[Any]]:
    """Simulate each path's sample of a derivative, with the terms that the estimator makes it of.

    The paths are those that `sample` and `sample_events` give for the same seed and number, unless
    the estimator needs importance sampling or differences in a rate. The samples are checked as
    those of `sensitivity` are, and a `ReliabilityWarning` reports any doubt.

    Args:
        model: A `Model`.
        params: The parameters, in any form that `sensitivity` takes.
        payoff: A JAX function of F or of `(params, F)`.
        estimator: An `Estimator`. The default is `Auto()`.
        wrt: One parameter's name. It may be left out if there is no other.
        paths: The number of independent paths.
        seed: An int or a JAX key.

    Returns:
        A dict of arrays with a row for each path. `value` is F, and the mean of `sample` is the
        estimate. A `Weight` or the likelihood ratio adds `weight`. `Malliavin` adds the fields of
        `WeightTerms` for its direction, with the terms of the intensity and the laws in `weight`.
        It also adds `boundary`, the terms at the ends, which are no multiple of h(F). Importance
        sampling adds `path_weight`, which `sample` includes.

    Raises:
        TypeError: As `sensitivity` does, and for a target that is not the mean of a payoff.
        ValueError: As `sensitivity` does, and if `wrt` names several parameters.

    Example:
        >>> counter = mx.models.ShotNoise(rate=1.0, decay=0.5, horizon=20.0)
        >>> work = counter.model, {"decay": 0.5}, mx.exceeds(2.0)
        >>> terms = mx.sample_terms(*work, estimator=mx.Malliavin(), paths=1e5, seed=0)
        >>> print(f"{terms['sample'].mean():.1f}", terms["d_w"].shape)
        -1.6 (100000,)
    """
    takes_params("payoff", payoff)
    estimator = or_auto(estimator)
    problem = admit(
        Request(model, params, payoff, wrt=wrt, paths=paths, seed=as_integer(seed))
    ).stored
    if len(problem.names) > 1:
        raise ValueError(f"wrt must be one parameter's name: choose among {list(problem.names)}.")
    warn_of_unused(problem)
    # The parts of a blend would not add up to its sample.
    has_parts = not (isinstance(estimator, Planner) and estimator.chooses_sampler)
    runs = {}

    def summarise(plan: Plan) -> Columns[Moments]:
        tables = _on_each_path(plan, has_parts)
        runs[id(plan)] = tables
        return jax.tree.map(Moments.of, tables[1])

    finished = with_retries(plan_for(estimator, problem), summarise)
    values, columns, parts = runs[id(finished.plan)]
    announce({f"The mean sample for {k!r}": x for k, x in with_kinks_flagged(finished).items()})
    weights = {} if columns.weights is None else {"path_weight": columns.weights}
    found = _arranged(problem, {"value": values, **parts, **weights, "sample": columns.values})
    if problem.value_fields:
        found["value"] = split(problem.value_fields, found["value"])
    return found


@Compiled
def _parts(setup: Setup, terms: tuple[Term, ...], batch: Batch) -> dict[str, Array]:
    """Return the named parts of each path's sample, added up over the plan's terms."""

    def of_path(path: Path) -> dict[str, Array]:
        total: dict[str, Array] = {}
        for term in terms:
            total |= {k: total.get(k, 0.0) + x for k, x in term.candidate.parts(path).items()}
        return total

    return batch.map(setup, of_path)


def _on_each_path(plan: Plan, has_parts: bool) -> tuple[Array, Columns[Array], dict[str, Array]]:
    """Return F, the run's columns and any parts, with paths on the last axis."""
    setup, is_ordered = plan.setup, plan.source.ordered
    needs_sorting = is_ordered and not plan.problem.facts.ordered
    # Differences simulate a path again from its draw, which sorting would leave behind.
    can_sort = all(term.candidate.unbiased for term in plan.terms)
    is_plain = plan.has_plain_paths and (can_sort or not needs_sorting)

    def read(draws: Draw) -> PyTree:
        batch, (statistics, terms) = (
            make_batch(setup, draws),
            at_width((plan.statistics, plan.terms), draws.width),
        )
        batch = in_time_order(setup, batch) if is_ordered else batch
        columns, out_of_bounds = statistics.read(statistics.setup, batch)
        refuse_out_of_bounds(out_of_bounds)
        return batch.values, columns, _parts(statistics.setup, terms, batch) if has_parts else {}

    return collect(
        read, plain_source(plan.problem) if is_plain else plan.source, plan.problem.paths
    )


def _arranged(problem: Problem, tables: PyTree) -> dict[str, NDArray[Any]]:
    """Return the tables with paths first, then any directions, F's or h's axes, and θ's."""
    value, theta = problem.setup.value_shape, problem.setup.params[problem.names[0]].shape
    directions = (problem.value_size,) * (problem.value_size > 1)
    shapes = {
        "value": value,
        "d_param": value + theta,
        "d_w": directions + value,
        "d_ww": 2 * directions + value,
        "d_w_param": directions + value + theta,
        "weight": theta,
        "boundary": problem.payoff_shape + theta,
        "path_weight": (),
        "sample": problem.payoff_shape + theta,
    }
    with_theta_first = "d_param", "d_w_param", "boundary", "sample"
    moved = {k: x.swapaxes(-2, -3) if k in with_theta_first else x for k, x in tables.items()}
    return {
        k: np.moveaxis(moved[k], -1, 0).reshape(-1, *x) for k, x in shapes.items() if k in moved
    }
