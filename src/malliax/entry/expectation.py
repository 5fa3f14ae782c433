"""E[h(F)], and ratios of two such means."""

from concurrent.futures import Executor
from dataclasses import replace

import jax.numpy as jnp
import numpy as np

from malliax._precision import in_float64
from malliax._pytree import pytree
from malliax._types import Array, Params, Payoff
from malliax.calculus.path import Path
from malliax.entry.running import announce, to_estimate
from malliax.estimators.problem import Problem
from malliax.estimators.rule import Kernel, Rule
from malliax.model import Model
from malliax.results.diagnostics import Concern, review
from malliax.results.estimate import Estimate
from malliax.sampling.job import Summary
from malliax.sampling.loop import Budget, run
from malliax.sampling.seeds import Stream

# Beyond this relative error of the denominator, a ratio's error is far from normal.
_NOISIEST_DENOMINATOR = 0.1


@pytree
class _PayoffRule(Rule):
    def __call__(self, path: Path) -> dict[str, Array]:
        return {"values": path.setup.pay(path.value)[None]}


@pytree
class _RatioRule(Rule):
    def __call__(self, path: Path) -> dict[str, Array]:
        numerator, denominator = path.setup.pay(path.value).reshape(2, -1)
        return {
            "values": jnp.concatenate([numerator, denominator]),
            "products": numerator * denominator,
        }


def _summarise(problem: Problem, rule: Rule, budget: Budget) -> Summary:
    return run(problem.job(Kernel(problem.setup, rule), not problem.separable, Stream.MAIN), budget)


@in_float64
def expectation(
    model: Model,
    params: Params,
    payoff: Payoff,
    *,
    paths: int,
    seed: int | Array,
    target_stderr: float | None = None,
    progress: bool | None = None,
    executor: Executor | None = None,
) -> Estimate:
    """Estimate E[`payoff`(F)] by plain Monte Carlo. The arguments are those of `sensitivity`."""
    budget = Budget(paths, target_stderr, progress, executor)
    problem = Problem.checked(model, params, payoff, wrt=False, paths=budget.paths, seed=seed)
    summary = _summarise(problem, _PayoffRule(), budget)
    concerns = list(review(summary))
    estimate = to_estimate(problem, budget, summary["values"], (), "plain Monte Carlo", concerns)
    announce({"The expectation": estimate})
    return estimate


@in_float64
def expectation_ratio(
    model: Model,
    params: Params,
    numerator: Payoff,
    denominator: Payoff,
    *,
    paths: int,
    seed: int | Array,
    progress: bool | None = None,
    executor: Executor | None = None,
) -> Estimate:
    """Estimate E[`numerator`(F)] / E[`denominator`(F)], with the delta method's error bar.

    Conditional means, long-run rates and averages over events have this form. The two payoffs
    broadcast against each other. The bias is of order 1 / `paths`, far below the error bar.
    """

    def both(value: Array) -> Array:
        return jnp.stack(jnp.broadcast_arrays(numerator(value), denominator(value)))

    budget = Budget(paths, None, progress, executor)
    problem = Problem.checked(model, params, both, wrt=False, paths=budget.paths, seed=seed)
    summary = _summarise(problem, _RatioRule(), budget)
    above, below = (
        summary["payoff"][rows[None]] for rows in np.arange(problem.outputs).reshape(2, -1)
    )
    with np.errstate(all="ignore"):
        ratio = above.mean / below.mean
        cross = above.count * (summary["products"].mean - above.mean * below.mean)
        residual = np.maximum(above.m2 - 2 * ratio * cross + ratio**2 * below.m2, 0.0)
        moments = replace(above, mean=ratio, m2=residual / below.mean**2)
        # Whichever side carries more of the variance must be well sampled.
        rows = np.arange(ratio.size) + ratio.size * (ratio**2 * below.m2 > above.m2)
    noisier = summary["payoff"][rows]
    concerns = list(review({"values": noisier, "payoff": noisier}))
    if (noisy := below.stderr >= _NOISIEST_DENOMINATOR * np.abs(below.mean)).any():
        message = (
            "The denominator's mean is too uncertain for the error bar to hold. Use more paths."
        )
        concerns.append(Concern(message, noisy))
    problem = replace(problem, payoff_shape=problem.payoff_shape[1:])
    estimate = to_estimate(problem, budget, moments, (), "ratio of Monte Carlo means", concerns)
    announce({"The ratio": estimate})
    return estimate
