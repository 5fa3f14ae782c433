"""A tuned estimator, sealed as a compiled function of the parameters and a key."""

import functools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from malliax._precision import in_float64, to_float64
from malliax._tracing.export import exported
from malliax._types import Array, Params
from malliax.diagnostics.identity import THRESHOLDS, distance_from_zero
from malliax.entry.risk.traced import TracedMeasure
from malliax.entry.running import announce, run_plan
from malliax.estimators.base import Estimator, plan_for
from malliax.methods.importance.targets import paid
from malliax.planning.plan import Columns, Plan
from malliax.planning.survey import Survey
from malliax.processes.draw import Draw
from malliax.request.problem import Problem
from malliax.sampling.loop import Budget
from malliax.sampling.source import Source
from malliax.sampling.traced import TracedPaths
from malliax.sampling.widths import safe_count
from malliax.validity.structure import affecting

# Room for the expected count to grow, where parameters move it.
_HEADROOM = 4.0
# Stricter than a single run's check, since an optimiser repeats it thousands of times.
_IDENTITY_LIMIT, _IDENTITY_SUPPORT = 6.0, 30.0

#: Why a program's results are NaN, in the order of its third output.
FAULTS = (
    "A path has more events than fit. Build differentiable with a larger max_events=.",
    "params leave the valid range of the process or of a law. Constrain them, as exp does.",
    "Too few paths reach the rare event at these params. Build differentiable again with params= "
    "here.",
    "The estimator fails its checks at these params, or a quantile lies on an atom that may move. "
    "Build differentiable again with params= here.",
)


@dataclass(frozen=True)
class Program:
    """`run(params, key_data)` gives E[h(F)], its derivatives by name, and which `FAULTS` hold."""

    run: Callable[..., Any]
    shapes: dict[str, tuple[int, ...]]


class _Tuned(NamedTuple):
    problem: Problem
    plan: Plan
    source: Source
    room: int
    measure: TracedMeasure | None
    #: Which payoffs the tilt made change where it was learnt, if they must go on doing so.
    reached: Array


@in_float64
def build(
    problem: Problem, estimator: Estimator, max_events: int | None, rehearse: bool
) -> Program:
    """Tune and check at the problem's parameters. `rehearse` adds a full run's diagnostics."""
    shapes = {name: value.shape for name, value in problem.setup.params.items()}
    measure = TracedMeasure.of(problem, estimator) if problem.measure else None
    slopes = measure.slopes if measure else problem
    plan = plan_for(estimator, slopes)
    for name, concern in plan.concerns.items():
        reason = concern.message(plan.estimator)
        raise ValueError(f"The derivative in {name!r} would not be reliable. {reason}")
    if rehearse:
        plan, result, _ = run_plan(plan, Budget(problem.paths, progress=False))
        announce({f"The derivative in {name!r}": estimate for name, estimate in result.items()})
    source = plan.source
    if max_events is None:
        moves = replace(problem, setup=replace(problem.setup, wrt=tuple(problem.setup.params)))
        most = source.mean * source.sampler.count_range[1]
        max_events = safe_count((_HEADROOM if affecting(moves, "arrivals") else 1.0) * most)
    reached = None
    if source.sampler.is_weighted and not measure:
        survey = Survey(replace(problem, sampler=source.sampler))
        reached = np.ptp(paid(problem.setup, survey.values), axis=1) > 0
    tuned = _Tuned(problem, plan, source, max_events, measure, reached)

    @functools.cache
    @in_float64
    def sealed(dtype: Any) -> Callable[..., Any]:
        return exported(
            partial(_estimate, tuned, dtype),
            {name: jax.ShapeDtypeStruct(shape, dtype) for name, shape in shapes.items()},
            jax.ShapeDtypeStruct((2,), np.uint32),
        )

    @jax.jit
    @jax.custom_batching.sequential_vmap
    def run(params: Params, key_data: Array) -> Any:
        return outside_trace(sealed, jnp.result_type(float))(params, key_data)

    return Program(run, shapes)


def outside_trace(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call `function` on a new thread, where the caller's transformations do not reach."""
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(function, *arguments).result()


def _estimate(
    tuned: _Tuned, dtype: Any, params: Params, key_data: Array
) -> tuple[Array, dict[str, Array], Array]:
    problem, plan = tuned.problem, tuned.plan
    setup = jax.tree.map(jnp.asarray, plan.setup)
    setup = replace(setup, params={**setup.params, **to_float64(params)})
    plan = replace(
        plan,
        problem=replace(plan.problem, setup=setup),
        terms=jax.tree.map(jnp.asarray, plan.terms),
    )
    key, mean = jax.random.wrap_key_data(key_data, impl="threefry2x32"), plan.ceiling()
    mean = setup.expected_candidates if mean is None else mean
    paths = TracedPaths(key, tuned.source, mean, tuned.room, problem.paths)
    if tuned.measure:
        plan, on_atom = tuned.measure.aimed(plan, paths)

    def outputs(draws: Draw) -> tuple[Columns, Array, Array, Array]:
        columns, out_of_bounds = plan.statistics.finish(draws)
        powers = jax.tree.map(lambda x: jnp.stack([x, x**2, x**4]), (columns.checks, columns.bias))
        hits = None
        if tuned.reached is not None:
            changes = jnp.abs(columns.payoff - setup.payoff_baseline[:, None])
            hits = jnp.stack([changes, changes**2])
        columns = columns._replace(checks=powers[0], bias=powers[1])
        return columns, out_of_bounds, columns.values**2, hits

    (means, out_of_bounds, squares, hits), overflow = paths.means(outputs)
    fails = [x.any() for x in jax.tree.leaves(means.faults)]

    def misses_zero(powers: Array) -> Array:
        first, second, fourth = powers
        sums = problem.paths * second, problem.paths * fourth
        return distance_from_zero(first, *sums, problem.paths, _IDENTITY_SUPPORT) > _IDENTITY_LIMIT

    fails += [misses_zero(x).any() for x in jax.tree.leaves(means.checks)]
    if means.bias is not None:
        matters = problem.paths * means.bias[0] ** 2 > squares[:, None]
        fails.append(jnp.any(misses_zero(means.bias) & matters))
    valid = [
        setup.is_valid,
        out_of_bounds is None or out_of_bounds == 0,
    ]
    lost = hits is not None and jnp.any(
        tuned.reached & ~(problem.paths * hits[0] ** 2 > THRESHOLDS.fewest_hits * hits[1])
    )
    value, slopes = means.payoff, means.values
    if tuned.measure:
        value, slopes, stuck = tuned.measure.read(plan, means, on_atom)
        fails.append(stuck)
    faults = jnp.stack([overflow, ~jnp.array(valid).all(), lost, jnp.array(fails, bool).any()])
    value = jnp.where(faults[:-1].any(), jnp.nan, value).reshape(problem.payoff_shape)
    slopes = jnp.where(faults.any(), jnp.nan, slopes).astype(dtype)
    derivatives = {
        name: slopes[problem.component_names == name].T.reshape(value.shape + params[name].shape)
        for name in problem.names
    }
    return value.astype(dtype), derivatives, faults
