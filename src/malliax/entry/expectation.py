"""E[h(F)], and ratios of two such means."""

from concurrent.futures import Executor
from dataclasses import replace
from functools import partial

import jax.numpy as jnp
import numpy as np

from malliax._precision import in_float64
from malliax._types import Array, Params, Payoff
from malliax.calculus.batch import make_batch
from malliax.calculus.setup import Setup
from malliax.entry.running import announce, shortfall, to_estimate
from malliax.model import Model
from malliax.planning.plan import Method
from malliax.processes.draw import Draw
from malliax.request.problem import Problem
from malliax.results.estimate import Estimate
from malliax.results.moments import Moments
from malliax.sampling.job import Job
from malliax.sampling.loop import Budget, run
from malliax.sampling.seeds import Stream
from malliax.validity.concern import Concern
from malliax.validity.review import review_finiteness, review_tails

# Beyond this relative error of the denominator, a ratio's error is far from normal.
_NOISIEST_DENOMINATOR = 0.1
_NOISY = Concern(
    "The denominator's mean is too uncertain for the error bar to hold.", ("use more paths",)
)


def _payoffs(setup: Setup, draws: Draw) -> Array:
    return make_batch(setup, draws).payoffs[None]


def _sides(setup: Setup, draws: Draw) -> tuple[Array, Array, Array]:
    above, below = np.split(np.asarray(_payoffs(setup, draws)), 2, axis=1)
    return above, below, above * below


def _review(payoff: Moments) -> list[Concern]:
    return [*review_finiteness(payoff), *review_tails(payoff, payoff)]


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
    job = Job(partial(_payoffs, problem.setup), problem.source(Stream.MAIN))
    moments = run(job, budget, lambda x: shortfall(x, x, budget))
    method = Method("plain Monte Carlo", "plain Monte Carlo")
    estimate = to_estimate(problem, budget, moments, (), method, _review(moments))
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
    job = Job(partial(_sides, problem.setup), problem.source(Stream.MAIN))
    above, below, products = run(job, budget, lambda _: 1.0)
    with np.errstate(all="ignore"):
        ratio = above.mean / below.mean
        cross = above.count * (products.mean - above.mean * below.mean)
        residual = np.maximum(above.m2 - 2 * ratio * cross + ratio**2 * below.m2, 0.0)
        moments = replace(above, mean=ratio, m2=residual / below.mean**2)
        # Whichever side carries more of the variance must be well sampled.
        concerns = _review(below.where(ratio**2 * below.m2 > above.m2, above))
    if (noisy := below.stderr >= _NOISIEST_DENOMINATOR * np.abs(below.mean)).any():
        concerns.append(_NOISY.about(noisy))
    problem = replace(problem, payoff_shape=problem.payoff_shape[1:])
    method = Method("ratio of Monte Carlo means", "ratio of Monte Carlo means")
    estimate = to_estimate(problem, budget, moments, (), method, concerns)
    announce({"The ratio": estimate})
    return estimate
