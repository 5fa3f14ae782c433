"""`compare`, which runs several estimators of the same derivatives and tabulates their errors."""

import time
import zlib
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial

import numpy as np

from malliax._core import arguments
from malliax._core.precision import in_float64
from malliax._core.types import Array, Floats, UserParams
from malliax.api.estimates import announce
from malliax.api.estimators.base import Estimator, Planner, check_estimator, plan_for
from malliax.api.estimators.weight import Weight
from malliax.api.kinks import with_kinks_flagged
from malliax.api.long_run.horizons import in_the_limit, searched
from malliax.api.pairing import Entry, paired
from malliax.api.running import run_plan, warm_up
from malliax.api.sensitivity import derivatives
from malliax.engine.facts.admission import admit, warn_of_unused
from malliax.engine.plan.plan import Plan
from malliax.engine.request.problem import Problem
from malliax.engine.request.request import Request
from malliax.engine.run.job import Job
from malliax.engine.run.loop import Budget
from malliax.engine.run.seeds import Stream, child_seed
from malliax.paths.long_run import NeedsHorizon
from malliax.paths.model import Model, at_horizon
from malliax.paths.payoffs import Target
from malliax.results.comparison import Comparison
from malliax.results.estimate import Sensitivities


@in_float64
def compare(
    model: Model,
    params: UserParams,
    payoff: Target,
    *,
    wrt: str | Sequence[str] | None = None,
    estimators: Mapping[str, Estimator],
    exact: Array | Mapping[str, Array] | None = None,
    reference: str | None = None,
    paths: int = 100_000,
    seed: int | Array | None = None,
    progress: bool | None = None,
    executor: Executor | None = None,
    quasi_random: bool | None = None,
) -> Comparison:
    """Run several estimators of the same derivatives, and tabulate their errors and their times.

    The estimators share their paths, unless one takes quasi-random or weighted ones, or differences
    in a rate. Their order changes no number. One that disagrees with `exact`, or else with the most
    precise of the built-in ones, is flagged.

    Args:
        model: A `Model`.
        params: The parameters, in any form that `sensitivity` takes.
        payoff: Any payoff that `sensitivity` takes.
        wrt: A parameter's name, or several. The default is all.
        estimators: A dict from labels to estimators.
        exact: The true derivatives if they are known, in a dict by parameter if there are several.
        reference: The label of the estimator by whose variance the others' are divided.
        paths: The number of paths for each estimator.
        seed: An int or a JAX key. The default is a fresh seed, which the result records.
        progress: Whether to show a bar. By default, for large runs in a terminal or a notebook.
        executor: Any `concurrent.futures.Executor`. The default is this process's threads.
        quasi_random: Whether to use scrambled Sobol points. By default only `Auto()` may.

    Returns:
        A `Comparison`, with each estimator's `Sensitivities` under its label.

    Raises:
        TypeError: As `sensitivity` does, and if `estimators` is not a dict of estimators.
        ValueError: As `sensitivity` does, if `exact` does not match the derivatives, and if
            `reference` is no label, or is given for a target that is not the mean of a payoff.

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
        paths=arguments.whole_number("paths", paths, least=2),
        seed=seed,
        quasi_random=quasi_random,
        progress=progress,
        executor=executor,
    )
    check_estimators(estimators)
    if reference is not None and reference not in estimators:
        raise ValueError(f"reference must be one of {list(estimators)}; got {reference!r}.")
    try:
        shared, search = admit(request, takes_limit=True), None
    except NeedsHorizon as pending:
        search = searched(request, pending.long_run)
        shared = admit(replace(request, model=at_horizon(model, search.last_horizon)))
    budget = Budget(shared.paths, progress, executor)
    warn_of_unused(shared)
    truth, is_mean = exact_values(shared, exact), callable(payoff)
    if reference is not None and not is_mean:
        raise ValueError(
            "reference needs a payoff, since a Quantile, a Shortfall, a Ratio or a Statistic has "
            "no sample for each path. Leave it out, and use the column of variances."
        )

    def on_own_paths(estimator: Estimator, seed: int) -> Sensitivities:
        if search is None:
            return derivatives(estimator, replace(shared, seed=seed), budget)
        return in_the_limit(partial(derivatives, estimator), replace(request, seed=seed), 1, search)

    if is_mean and search is None:
        runs, seconds = _on_common_paths(shared, estimators, budget)
    else:
        runs, seconds = _on_own_paths(on_own_paths, estimators, shared.seed)
    trusted = {
        k for k, x in estimators.items() if isinstance(x, Planner) and not isinstance(x, Weight)
    }
    results, pairings = paired(runs, trusted, truth, reference, budget)
    for label, result in results.items():
        announce({f"The sensitivity to {n!r} by {label!r}": x for n, x in result.items()})
    return Comparison(results, seconds, truth, shared.seed, reference, pairings)


def _number(label: object) -> int:
    """Return a positive number from the label alone, so the estimators' order cannot matter."""
    return 1 + zlib.crc32(str(label).encode())


def _timed(tasks: Mapping[str, Callable[[], Entry]]) -> tuple[dict[str, Entry], dict[str, float]]:
    """Run each task, and return the results and the seconds that each took."""
    runs, seconds = {}, {}
    for label, task in tasks.items():
        start = time.perf_counter()
        runs[label] = task()
        seconds[label] = time.perf_counter() - start
    return runs, seconds


def _on_common_paths(
    problem: Problem, estimators: Mapping[str, Estimator], budget: Budget
) -> tuple[dict[str, Entry], dict[str, float]]:
    """Run the estimators of a mean, on the same paths wherever their plans allow that."""
    # A short first round raises any refusal early, and keeps compilation out of the timings.
    plans = {label: plan_for(x, problem) for label, x in estimators.items()}
    if problem.setup.streaming and any(
        x.has_plain_paths > x.source.streamed for x in plans.values()
    ):
        return _on_common_paths(problem.stored, estimators, budget)
    is_ordered = any(x.source.ordered for x in plans.values() if x.has_plain_paths)
    common = problem.source(Stream.MAIN, is_ordered)

    def is_common(plan: Plan) -> bool:
        is_alike = plan.has_plain_paths and plan.source.streamed == common.streamed
        return is_alike and plan.source.ordered <= common.ordered

    def job_of(label: str, plan: Plan) -> Job:
        own = replace(plan.source, part=_number(label))
        return Job(plan.statistics, common if is_common(plan) else own)

    def entry(label: str) -> Entry:
        plan = plan_for(estimators[label], replace(problem))
        finished = run_plan(plan, budget, job_of=partial(job_of, label))
        job = job_of(label, finished.plan) if is_common(finished.plan) else None
        return Entry(with_kinks_flagged(finished), job)

    for label, plan in plans.items():
        warm_up(job_of(label, plan), budget)
    return _timed({label: partial(entry, label) for label in estimators})


def _on_own_paths(
    estimate: Callable[[Estimator, int], Sensitivities],
    estimators: Mapping[str, Estimator],
    seed: int,
) -> tuple[dict[str, Entry], dict[str, float]]:
    """Run each estimator on a seed of its own, for a result that has no sample for each path.

    A first, untimed round keeps compilation out of the timings.
    """

    def entry(label: str) -> Entry:
        return Entry(estimate(estimators[label], child_seed(seed, _number(label))), None)

    tasks = {label: partial(entry, label) for label in estimators}
    _timed(tasks)
    return _timed(tasks)


def check_estimators(estimators: object) -> None:
    """Refuse anything but a dict of estimators by their labels."""
    if not isinstance(estimators, Mapping) or not estimators:
        raise TypeError(
            f"estimators must be a dict such as {{'auto': Auto()}}; got {estimators!r}."
        )
    for label, estimator in estimators.items():
        check_estimator(f"estimators[{label!r}]", estimator)


def exact_values(problem: Problem, exact: Array | Mapping[str, Array] | None) -> dict[str, Floats]:
    """Check the argument `exact`, and return it by parameter, in the shape of each estimate."""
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
        values[name] = arguments.real_array("exact", value)
        shape = problem.result_shape + problem.setup.params[name].shape
        if values[name].size != np.prod(shape):
            raise ValueError(f"exact needs the shape {shape} for {name!r}; got {np.shape(value)}.")
        values[name] = values[name].reshape(shape)
    return values
