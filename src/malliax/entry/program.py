"""A tuned estimator, sealed as a compiled function of the parameters and a key."""

import functools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from malliax._precision import in_float64, to_float64
from malliax._types import Array, Params
from malliax.entry.running import announce, settle
from malliax.estimators.base import Estimator, plan_for
from malliax.laws.ranges import is_valid
from malliax.planning.plan import Columns, Plan
from malliax.processes.draw import Draw
from malliax.realise import expected_candidates
from malliax.request.problem import Problem
from malliax.sampling.loop import Budget
from malliax.sampling.source import Source
from malliax.sampling.traced import safe_count, traced_means
from malliax.validity.identity import distance_from_zero
from malliax.validity.structure import affecting

# Room for the expected count to grow, where parameters move it.
_HEADROOM = 4.0
# Stricter than a single run's check, since an optimiser repeats it thousands of times.
_IDENTITY_LIMIT, _IDENTITY_SUPPORT = 6.0, 30.0

#: Why a program's results are NaN, in the order of its third output.
FAULTS = (
    "A path has more events than fit. Build differentiable with a larger max_events=.",
    "params leave the valid range of the process or of a law. Constrain them, as exp does.",
    "The estimator fails its checks at these params. Build differentiable again with params= here.",
)


@dataclass(frozen=True)
class Program:
    """`run(params, key_data)` gives E[h(F)], its derivatives by name, and which `FAULTS` hold."""

    run: Callable[..., Any]
    shapes: dict[str, tuple[int, ...]]


@in_float64
def build(
    problem: Problem, estimator: Estimator, max_events: int | None, rehearse: bool
) -> Program:
    """Tune and check at the problem's parameters. `rehearse` adds a full run's diagnostics."""
    plan = plan_for(estimator, problem)
    for name, concern in plan.concerns.items():
        reason = concern.message(plan.estimator)
        raise ValueError(f"The derivative in {name!r} would not be reliable. {reason}")
    if rehearse:
        plan, result = settle(problem, plan, Budget(problem.paths, progress=False))
        announce({f"The derivative in {name!r}": estimate for name, estimate in result.items()})
    source = plan.source(problem)
    if max_events is None:
        moves = replace(problem, setup=replace(problem.setup, wrt=tuple(problem.setup.params)))
        max_events = safe_count((_HEADROOM if affecting(moves, "arrivals") else 1.0) * source.mean)
    shapes = {name: value.shape for name, value in problem.setup.params.items()}

    @functools.cache
    @in_float64
    def sealed(dtype: Any) -> Callable[..., Any]:
        # Exported, the program stays float64 inside whatever the caller's setting is.
        return jax.export.export(
            jax.jit(partial(_estimate, problem, plan, source, max_events, dtype))
        )(
            {name: jax.ShapeDtypeStruct(shape, dtype) for name, shape in shapes.items()},
            jax.ShapeDtypeStruct((2,), np.uint32),
        ).call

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
    problem: Problem,
    tuned: Plan,
    source: Source,
    room: int,
    dtype: Any,
    params: Params,
    key_data: Array,
) -> tuple[Array, dict[str, Array], Array]:
    setup = replace(jax.tree.map(jnp.asarray, tuned.setup), params=to_float64(params))
    plan = replace(tuned, setup=setup, terms=jax.tree.map(jnp.asarray, tuned.terms))

    def outputs(draws: Draw) -> tuple[Columns, Array, Array]:
        columns, out_of_bounds = plan.sampler.finish(draws)
        powers = jax.tree.map(lambda x: jnp.stack([x, x**2, x**4]), (columns.checks, columns.bias))
        return columns._replace(checks=powers[0], bias=powers[1]), out_of_bounds, columns.values**2

    key, mean = jax.random.wrap_key_data(key_data, impl="threefry2x32"), plan.ceiling()
    mean = expected_candidates(setup.model, setup.params) if mean is None else mean
    (means, out_of_bounds, squares), overflow = traced_means(
        outputs, key, source, mean, room, problem.paths
    )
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
        setup.process.is_valid,
        *map(is_valid, setup.laws.values()),
        out_of_bounds is None or out_of_bounds == 0,
    ]
    faults = jnp.stack([overflow, ~jnp.array(valid).all(), jnp.array(fails, bool).any()])
    value = jnp.where(faults[:2].any(), jnp.nan, means.payoff).reshape(problem.payoff_shape)
    slopes = jnp.where(faults.any(), jnp.nan, means.values).astype(dtype)
    derivatives = {
        name: slopes[problem.owners == name].T.reshape(value.shape + params[name].shape)
        for name in problem.names
    }
    return value.astype(dtype), derivatives, faults
