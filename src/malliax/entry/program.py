"""A tuned estimator, sealed as a compiled function of the parameters and a key."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from malliax._precision import in_float64, to_float64
from malliax._types import Array, Params
from malliax.entry.running import announce, run_plan
from malliax.estimators.base import Estimator
from malliax.estimators.problem import Problem
from malliax.estimators.rule import Kernel
from malliax.laws.density import is_valid
from malliax.processes.draw import Draw
from malliax.sampling.loop import Budget
from malliax.sampling.traced import safe_count, traced_means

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
    plan = estimator._plan(problem)
    for name, concerns in plan.concerns.items():
        raise ValueError(f"The derivative in {name!r} would not be reliable. {concerns[0]}")
    if rehearse:
        result = run_plan(problem, plan, Budget(problem.paths, progress=False))
        announce({f"The derivative in {name!r}": estimate for name, estimate in result.items()})
    if max_events is None:
        moves = replace(problem, setup=replace(problem.setup, wrt=tuple(problem.setup.params)))
        headroom = _HEADROOM if moves.affecting("arrivals") else 1.0
        max_events = safe_count(headroom * float(problem.mean_count(plan.kernel)))
    shapes = {name: value.shape for name, value in problem.setup.params.items()}
    estimate = partial(_estimate, problem, plan.kernel, plan.ordered, max_events)
    # Exported now, the program stays float64 inside whatever the caller's setting is later.
    sealed = {
        np.dtype(dtype): jax.export.export(jax.jit(partial(estimate, dtype)))(
            {name: jax.ShapeDtypeStruct(shape, dtype) for name, shape in shapes.items()},
            jax.ShapeDtypeStruct((2,), np.uint32),
        ).call
        for dtype in (np.float32, np.float64)
    }

    @jax.jit
    @jax.custom_batching.sequential_vmap
    def run(params: Params, key_data: Array) -> Any:
        return sealed[jnp.result_type(float)](params, key_data)

    return Program(run, shapes)


def _estimate(
    problem: Problem,
    tuned: Kernel,
    ordered: bool,
    capacity: int,
    dtype: Any,
    params: Params,
    key_data: Array,
) -> tuple[Array, dict[str, Array], Array]:
    kernel = jax.tree.map(jnp.asarray, tuned)
    kernel = replace(kernel, setup=replace(kernel.setup, params=to_float64(params)))

    def per_path(draw: Draw) -> dict[str, Array]:
        outputs = kernel(draw)
        checks = jnp.append(outputs.get("identity", 0.0), outputs.get("score", 0.0))
        return {
            **{name: outputs.get(name, 0.0) for name in ("payoff", "values", "fault", "stuck")},
            "checks": jnp.stack([checks, checks**2, checks**4]),
        }

    key, mean = jax.random.wrap_key_data(key_data, impl="threefry2x32"), problem.mean_count(kernel)
    means = traced_means(
        per_path, key, mean, capacity=capacity, ordered=ordered, paths=problem.paths
    )
    first, second, fourth = means["checks"]
    fails = (problem.paths * first**2 > _IDENTITY_LIMIT**2 * second) & (
        problem.paths * second**2 > _IDENTITY_SUPPORT * fourth
    )
    setup = kernel.setup
    valid = [setup.process.is_valid, *map(is_valid, setup.laws.values()), means["fault"] == 0]
    faults = jnp.stack(
        [means["overflow"] > 0, ~jnp.array(valid).all(), fails.any() | (means["stuck"] > 0).any()]
    )
    value = jnp.where(faults[:2].any(), jnp.nan, means["payoff"]).reshape(problem.payoff_shape)
    slopes = jnp.where(faults.any(), jnp.nan, means["values"]).astype(dtype)
    derivatives = {
        name: slopes[problem.owners == name].T.reshape(value.shape + params[name].shape)
        for name in problem.names
    }
    return value.astype(dtype), derivatives, faults
