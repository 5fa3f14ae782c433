"""`expectation` and `expectation_ratio`, which estimate values and no derivatives."""

from concurrent.futures import Executor

from malliax._core.precision import in_float64
from malliax._core.types import Array, Payoff, PyTree, UserParams
from malliax.api.estimates import announce, mean_estimate
from malliax.api.ratio import ratio_value
from malliax.api.risk.values import risk_value
from malliax.api.stages import in_stages
from malliax.engine.facts.admission import admit
from malliax.engine.facts.constants import constant_outputs
from malliax.engine.plan.judgement import growth_for_hits
from malliax.engine.plan.quasi_random import with_quasi_random
from malliax.engine.plan.survey import Survey
from malliax.engine.request.problem import Problem
from malliax.engine.request.request import Request
from malliax.engine.run.batch import Batch, BatchStatistics, payoffs_of
from malliax.engine.run.job import Job
from malliax.engine.run.loop import Budget, run
from malliax.engine.run.seeds import Stream
from malliax.importance.rarity import with_sampler
from malliax.paths.model import Model
from malliax.paths.payoffs import Ratio, Target
from malliax.paths.setup import Setup
from malliax.results.estimate import Estimate


def _payoffs(setup: Setup, batch: Batch) -> tuple[PyTree, Array | None]:
    return (payoffs_of(setup, batch), batch.weights), batch.out_of_bounds


def _value(problem: Problem, budget: Budget) -> Estimate:
    """Estimate the problem's mean, ratio or risk measure within one stage's budget."""
    if problem.is_ratio:
        return ratio_value(problem, budget)
    if problem.measure:
        return risk_value(problem, budget)
    problem = with_quasi_random(Survey(with_sampler(problem)))
    job = Job(BatchStatistics.of(problem.setup, _payoffs), problem.source(Stream.MAIN))

    def growth(summary: PyTree) -> float:
        assert budget.precision is not None
        payoff = summary[0]
        certain = constant_outputs(problem, payoff.m2 == 0).value
        return max(
            budget.precision.growth(mean_estimate(problem, *summary)),
            growth_for_hits(payoff, payoff, True, certain),
        )

    return mean_estimate(problem, *run(job, budget, growth))


@in_float64
def expectation(
    model: Model,
    params: UserParams,
    payoff: Target,
    *,
    paths: int | None = None,
    seed: int | Array | None = None,
    rtol: float | None = None,
    target_stderr: Array | float | None = None,
    progress: bool | None = None,
    executor: Executor | None = None,
    quasi_random: bool | None = None,
) -> Estimate:
    """Estimate E[payoff(F)], by importance sampling if plain paths would miss what matters.

    Args:
        model: A `Model`.
        params: The parameters that its functions read, or `{}`.
        payoff: A JAX function of F or of `(params, F)`. A `Quantile`, a `Shortfall` or a `Ratio`
            gives that quantity in place of a mean.
        paths: The number of paths, or only their cap if there is a target. Without either, the
            target is `rtol=0.01` and the cap is 10⁷ paths or 10⁹ events.
        seed: An int or a JAX key. The default is a fresh seed, which the result records.
        rtol: Stop once each standard error is at most this share of its result.
        target_stderr: Stop once each standard error is at most this number, or its entry of this
            array. An entry that meets either target is done.
        progress: Whether to show a bar. By default, for long runs in a terminal or a notebook.
        executor: Any `concurrent.futures.Executor`. The default is this process's threads.
        quasi_random: Whether to use scrambled Sobol points. By default, in long runs where
            they pay.

    Returns:
        An `Estimate` with the payoff's shape. If it is in doubt, a `ReliabilityWarning` says why.

    Raises:
        TypeError: An argument has the wrong type, or JAX cannot trace one of the functions.
        ValueError: An argument is out of range, or F depends on the padding of its events.

    Example:
        >>> total = mx.models.CompoundPoisson(rate=2.0, horizon=1.0, jumps=dist.Exponential(1.0))
        >>> tail = mx.expectation(total.model, {}, mx.exceeds(2.0), paths=1e4, seed=0)
        >>> print(f"{tail.value:.2f}")
        0.40
    """
    request = Request(
        *(model, params, payoff),
        paths=paths,
        seed=seed,
        rtol=rtol,
        target_stderr=target_stderr,
        quasi_random=quasi_random,
        progress=progress,
        executor=executor,
    )
    problem = admit(request)
    estimate = in_stages(_value, problem, request, order=0)
    announce({"The ratio" if problem.is_ratio else "The expectation": estimate})
    return estimate


def expectation_ratio(
    model: Model,
    params: UserParams,
    numerator: Payoff,
    denominator: Payoff,
    *,
    paths: int | None = None,
    seed: int | Array | None = None,
    progress: bool | None = None,
    executor: Executor | None = None,
) -> Estimate:
    """Estimate E[numerator(F)] / E[denominator(F)], with the delta method's error bar.

    This is `expectation` with the payoff `Ratio(numerator, denominator)`. It takes the same other
    arguments, raises the same errors and returns an `Estimate`.

    Example:
        >>> total = mx.models.CompoundPoisson(rate=2.0, horizon=1.0, jumps=dist.Exponential(1.0))
        >>> sides = lambda x: x * (x > 0), lambda x: x > 0  # E[F | F > 0]
        >>> print(f"{mx.expectation_ratio(total.model, {}, *sides, paths=1e4, seed=0).value:.1f}")
        2.3
    """
    ratio = Ratio(numerator, denominator)
    return expectation(
        model, params, ratio, paths=paths, seed=seed, progress=progress, executor=executor
    )
