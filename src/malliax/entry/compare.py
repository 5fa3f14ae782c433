"""Several estimators on the same work."""

import time
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import replace

import numpy as np

from malliax import _arguments
from malliax._precision import in_float64
from malliax._types import Array, Floats, UserParams
from malliax.entry.running import announce, warm_up
from malliax.entry.sensitivity import derivatives
from malliax.estimators.base import Estimator, check_estimator, plan_for
from malliax.model import Model
from malliax.payoffs import Target
from malliax.request.problem import Problem
from malliax.request.request import Request
from malliax.results.comparison import Comparison
from malliax.sampling.loop import Budget
from malliax.sampling.seeds import child_seed
from malliax.validity.admission import admit, warn_of_unused


@in_float64
def compare(
    model: Model,
    params: UserParams,
    payoff: Target,
    *,
    wrt: str | Sequence[str] | None = None,
    estimators: Mapping[str, Estimator],
    exact: Array | Mapping[str, Array] | None = None,
    paths: int = 100_000,
    seed: int | Array | None = None,
    progress: bool | None = None,
    executor: Executor | None = None,
    quasi_random: bool | None = None,
) -> Comparison:
    """Run several estimators of the same derivatives, and tabulate their errors and their times.

    Args:
        model: A `Model`.
        params: The parameters, in any form that `sensitivity` takes.
        payoff: Any payoff that `sensitivity` takes.
        wrt: A parameter's name, or several. The default is all.
        estimators: A dict from labels to estimators.
        exact: The true derivatives if they are known, in a dict by parameter if there are several.
        paths: The number of paths for each estimator. Each has its own.
        seed: An int or a JAX key. The default is a fresh seed, which the result records.
        progress: Whether to show a bar. By default, for long runs in a terminal or a notebook.
        executor: Any `concurrent.futures.Executor`. The default is this process's threads.
        quasi_random: Whether to use scrambled Sobol points. By default only `Auto()` may.

    Returns:
        A `Comparison`, with each estimator's `Sensitivities` under its label.

    Raises:
        TypeError: As `sensitivity` does, and if `estimators` is not a dict of estimators.
        ValueError: As `sensitivity` does, and if `exact` does not match the derivatives.

    Example:
        >>> total = mx.models.CompoundPoisson(rate=2.0, horizon=1.0, jumps=dist.Exponential(1.0))
        >>> work = total.model, {"rate": 2.0}, mx.exceeds(2.0)
        >>> rivals = {"score": mx.LikelihoodRatio(), "added": mx.AddOnePoint()}
        >>> found = mx.compare(*work, estimators=rivals, paths=5e4, seed=0)
        >>> print(*(f"{result['rate'].value:.2f}" for result in found.values()))
        0.21 0.21
    """
    request = Request(
        *(model, params, payoff),
        wrt=wrt,
        paths=_arguments.whole_number("paths", paths, least=2),
        seed=seed,
        quasi_random=quasi_random,
        progress=progress,
        executor=executor,
    )
    if not isinstance(estimators, Mapping) or not estimators:
        raise TypeError(
            f"estimators must be a dict such as {{'auto': Auto()}}; got {estimators!r}."
        )
    for label, estimator in estimators.items():
        check_estimator(f"estimators[{label!r}]", estimator)
    shared = admit(request)
    budget = Budget(shared.paths, progress, executor)
    warn_of_unused(shared)
    truth = _exact_values(shared, exact)
    # Independent paths make the z-scores between estimators valid.
    problems = {
        k: replace(shared, seed=child_seed(shared.seed, i)) for i, k in enumerate(estimators)
    }

    # A short first round raises any refusal early, and keeps compilation out of the timings.
    for label, problem in problems.items():
        if problem.measure:
            derivatives(estimators[label], problem, budget)
        else:
            warm_up(plan_for(estimators[label], problem), budget)
    results, seconds = {}, {}
    for label, problem in problems.items():
        start = time.perf_counter()
        results[label] = derivatives(estimators[label], problem, budget)
        seconds[label] = time.perf_counter() - start
        announce({f"The sensitivity to {n!r} by {label!r}": x for n, x in results[label].items()})
    return Comparison(results, seconds, truth, shared.seed)


def _exact_values(problem: Problem, exact: Array | Mapping[str, Array] | None) -> dict[str, Floats]:
    if exact is None:
        return {}
    if not isinstance(exact, Mapping):
        if len(problem.names) > 1:
            raise ValueError(f"exact must be a dict by parameter, as wrt has {problem.names}.")
        exact = {problem.names[0]: exact}
    values = {}
    for name, value in exact.items():
        if name not in problem.names:
            raise ValueError(f"exact names {name!r}, which is not in wrt: use {problem.names}.")
        values[name] = _arguments.real_array("exact", value)
        shape = problem.result_shape + problem.setup.params[name].shape
        if values[name].size != np.prod(shape):
            raise ValueError(f"exact needs the shape {shape} for {name!r}; got {np.shape(value)}.")
        values[name] = values[name].reshape(shape)
    return values
