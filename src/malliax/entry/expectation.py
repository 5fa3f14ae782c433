"""E[h(F)], and ratios of two such means."""

from concurrent.futures import Executor
from dataclasses import replace

import jax.numpy as jnp
import numpy as np

from malliax._arrays import array_module
from malliax._precision import in_float64
from malliax._types import Array, Payoff, PyTree, UserParams
from malliax.diagnostics.concern import Concern
from malliax.entry.risk.values import risk_value
from malliax.entry.running import announce, growth_needed, mean_estimate, to_estimate
from malliax.methods.importance.rarity import with_sampler
from malliax.model import Model
from malliax.paths.batch import Batch, BatchStatistics, payoffs_of
from malliax.paths.setup import Setup
from malliax.payoffs import Target, with_params
from malliax.planning.judgement import review_mean
from malliax.planning.plan import Method
from malliax.request.problem import Problem
from malliax.results.estimate import Estimate
from malliax.sampling.job import Job
from malliax.sampling.loop import Budget, run
from malliax.sampling.seeds import Stream
from malliax.validity.admission import admit

# Beyond this relative error of the denominator, a ratio's error is far from normal.
_NOISIEST_DENOMINATOR = 0.1
_NOISY = Concern(
    "The denominator's mean is too uncertain for the error bar to hold.", ("use more paths",)
)


def _payoffs(setup: Setup, batch: Batch) -> tuple[PyTree, Array | None]:
    return (payoffs_of(setup, batch), batch.weights), batch.out_of_bounds


def _sides(setup: Setup, batch: Batch) -> tuple[PyTree, Array | None]:
    payoffs = array_module(batch).asarray(payoffs_of(setup, batch))
    above, below = payoffs.reshape(2, 1, -1, payoffs.shape[-1])
    return (above, below, above * below, batch.weights), batch.out_of_bounds


def _mean(problem: Problem, budget: Budget) -> Estimate:
    job = Job(BatchStatistics.of(problem.setup, _payoffs), problem.source(Stream.MAIN))
    payoff, weights = run(job, budget, lambda x: growth_needed(x[0], x[0], budget))
    return mean_estimate(problem, budget, payoff, weights)


@in_float64
def expectation(
    model: Model,
    params: UserParams,
    payoff: Target,
    *,
    paths: int,
    seed: int | Array,
    target_stderr: float | None = None,
    progress: bool | None = None,
    executor: Executor | None = None,
) -> Estimate:
    """Estimate E[`payoff`(F)], by importance sampling if a pilot sees it change too rarely.

    The arguments are those of `sensitivity`. A `Quantile` or a `Shortfall` gives that instead.
    """
    budget = Budget(paths, target_stderr, progress, executor)
    problem = admit(
        model, params, payoff, wrt=False, paths=budget.paths, seed=seed, target_stderr=target_stderr
    )
    estimate = (
        risk_value(problem, budget) if problem.measure else _mean(with_sampler(problem), budget)
    )
    announce({"The expectation": estimate})
    return estimate


@in_float64
def expectation_ratio(
    model: Model,
    params: UserParams,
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

    sides = with_params("numerator", numerator), with_params("denominator", denominator)

    def both(params: UserParams, value: Array) -> Array:
        return jnp.stack(jnp.broadcast_arrays(*(side(params, value) for side in sides)))

    budget = Budget(paths, None, progress, executor)
    problem = with_sampler(admit(model, params, both, wrt=False, paths=budget.paths, seed=seed))
    job = Job(BatchStatistics.of(problem.setup, _sides), problem.source(Stream.MAIN))
    above, below, products, weights = run(job, budget)
    with np.errstate(all="ignore"):
        ratio = above.mean / below.mean
        cross = above.count * (products.mean - above.mean * below.mean)
        residual = np.maximum(above.m2 - 2 * ratio * cross + ratio**2 * below.m2, 0.0)
        moments = replace(above, mean=ratio, m2=residual / below.mean**2)
        # Whichever side carries more of the variance must be well sampled.
        is_below = ratio**2 * below.m2 > above.m2
    outputs = np.arange(is_below.size) + is_below.size * is_below
    concerns = review_mean(problem, below.where(is_below, above), weights, outputs)
    if (noisy := below.stderr >= _NOISIEST_DENOMINATOR * np.abs(below.mean)).any():
        concerns.append(_NOISY.about(noisy))
    problem = replace(problem, payoff_shape=problem.payoff_shape[1:])
    method = Method("", "ratio of Monte Carlo means").for_problem(problem)
    estimate = to_estimate(problem, budget, moments, (), method, concerns)
    announce({"The ratio": estimate})
    return estimate
