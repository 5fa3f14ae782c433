"""`sensitivity`, the main entry point, which estimates ∂E[h(F)]/∂θ."""

from collections.abc import Sequence
from concurrent.futures import Executor
from functools import partial
from typing import Any

from malliax._core.precision import in_float64
from malliax._core.types import Array, UserParams
from malliax.api.answer import answer
from malliax.api.estimators.auto import or_auto
from malliax.api.estimators.base import Estimator, plan_for
from malliax.api.kinks import with_kinks_flagged
from malliax.api.ratio import ratio_sensitivity
from malliax.api.risk.slopes import risk_sensitivity
from malliax.api.running import run_plan
from malliax.api.statistics.estimation import statistic_result
from malliax.api.statistics.fields import announce_each, by_target
from malliax.engine.request.problem import Problem
from malliax.engine.request.request import Request
from malliax.engine.run.loop import Budget
from malliax.paths.model import Model
from malliax.paths.payoffs import Target
from malliax.results.estimate import Sensitivities


def derivatives(estimator: Estimator, problem: Problem, budget: Budget) -> Sensitivities:
    """Estimate the derivatives of the problem's target, with no Python warning."""
    if problem.composite:
        return statistic_result(partial(derivatives, estimator), problem, budget)
    if problem.is_ratio:
        return ratio_sensitivity(problem, estimator, budget)
    if problem.measure:
        return risk_sensitivity(problem, estimator, budget)
    return with_kinks_flagged(run_plan(plan_for(estimator, problem), budget))


@in_float64
def sensitivity(
    model: Model,
    params: UserParams,
    payoff: Target,
    *,
    wrt: str | Sequence[str] | None = None,
    estimator: Estimator | None = None,
    paths: int | None = None,
    seed: int | Array | None = None,
    rtol: float | None = None,
    target_stderr: Array | float | None = None,
    progress: bool | None = None,
    executor: Executor | None = None,
    quasi_random: bool | None = None,
) -> Sensitivities | Any:
    """Estimate ∂E[payoff(F)]/∂θ for each parameter θ, all on the same simulated paths.

    An estimate is within its error bar of the truth, or its `.reliable` is false and a
    `ReliabilityWarning` names the cause and the remedy.

    Args:
        model: A `Model`: the process, and the functional that computes F from one path.
        params: Numbers or arrays in a dict, a dataclass, a named tuple or a Series, perhaps nested.
            Results are named by dotted path. Other leaves, and `Fixed` ones, are held still.
        payoff: Any JAX function of F or of `(params, F)`, scalar or array, continuous or not.
            A `Quantile`, a `Shortfall`, a `Ratio`, a `Statistic` or a dict of any of these may
            stand in its place.
        wrt: A parameter's name, or several. The default is all.
        estimator: An `Estimator`. The default is `Auto()`.
        paths: The number of paths, or only their cap if there is a target. Without either, the
            target is `rtol=0.01` and the cap is 10⁷ paths or 10⁹ events. The pilot paths, on
            which a method is chosen and tuned, are extra.
        seed: An int or a JAX key. The default is a fresh seed, which the result records.
        rtol: Stop once each standard error is at most this share of its result. Each output of
            the payoff is judged alone, and a parameter's components against their largest. A
            result near 0 is judged against a floor, about a tenth of the value over θ.
        target_stderr: Stop once each standard error is at most this number, or its entry of this
            array. An entry that meets either target is done.
        progress: Whether to show a bar. By default, for large runs in a terminal or a notebook.
        executor: Any `concurrent.futures.Executor`. The default is this process's threads.
        quasi_random: Whether to take a path's leading random numbers from scrambled Sobol points.
            The error bar then comes from independent scramblings. By default `Auto()` does so in
            long runs where they pay, and any other estimator keeps independent paths.

    Returns:
        `Sensitivities`, with an `Estimate` for each parameter and E[payoff(F)] as `.baseline`.
        A dict of targets, or a payoff that returns a dict, gives a dict of them.

    Raises:
        TypeError: An argument has the wrong type, or JAX cannot trace one of the functions.
        ValueError: An argument is out of range, F depends on the padding of its events, or the
            estimator does not apply to this model.

    Example:
        >>> total = mx.models.CompoundPoisson(rate=2.0, horizon=1.0, jumps=dist.Exponential(1.0))
        >>> result = mx.sensitivity(total.model, {"rate": 2.0}, mx.exceeds(2.0), paths=1e4, seed=0)
        >>> print(f"{result['rate'].value:.2f}", result.reliable)
        0.21 True
    """
    request = Request(
        *(model, params, payoff),
        wrt=wrt,
        paths=paths,
        seed=seed,
        rtol=rtol,
        target_stderr=target_stderr,
        quasi_random=quasi_random,
        progress=progress,
        executor=executor,
        takes_dict=True,
    )
    result = by_target(answer(partial(derivatives, or_auto(estimator)), request, order=1), payoff)
    announce_each(result, "The sensitivity to {}")
    return result
