"""`hessian`, which estimates ∂²E[h(F)]/∂a∂b.

A second derivative is planned as the first derivative of a larger payoff, whose outputs are the
first derivatives. This module cuts the result of that plan into one `Estimate` for each pair of
names.
"""

from collections.abc import Sequence
from concurrent.futures import Executor
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from malliax._core.precision import in_float64
from malliax._core.types import Array, Payoff, UserParams
from malliax.api.answer import answer
from malliax.api.estimators.second import first_order_plan, plan_second, too_rare_to_difference
from malliax.api.estimators.ties import find_kinks, kink_by_differences
from malliax.api.kinks import kink_warnings, standard_errors, with_warnings
from malliax.api.running import FinishedRun, run_plan
from malliax.api.statistics.fields import announce_each, by_target
from malliax.engine.plan.quasi_random import with_quasi_random
from malliax.engine.plan.survey import Survey
from malliax.engine.request.problem import Problem
from malliax.engine.request.request import Request
from malliax.engine.request.targets import entries_of
from malliax.engine.run.loop import Budget
from malliax.importance.rare_sources import with_rare_sources
from malliax.importance.rarity import with_sampler
from malliax.methods.differences.step_selection import shows_kink
from malliax.methods.second_order.kinked import SlopeDifferences
from malliax.paths.model import Model
from malliax.paths.payoffs import takes_params
from malliax.results.estimate import Estimate, Sensitivities
from malliax.results.hessian import Hessian

#: The cost grows as the square of the components of θ.
MOST_COMPONENTS = 24


@in_float64
def hessian(
    model: Model,
    params: UserParams,
    payoff: Payoff,
    *,
    wrt: str | Sequence[str] | None = None,
    paths: int | None = None,
    seed: int | Array | None = None,
    rtol: float | None = None,
    target_stderr: Array | float | None = None,
    progress: bool | None = None,
    executor: Executor | None = None,
    quasi_random: bool | None = None,
) -> Hessian | Any:
    """Estimate the second and mixed derivatives ∂²E[payoff(F)]/∂a∂b.

    They are unbiased where F is smooth and a Malliavin weight can be taken twice, and for
    parameters of the law alone. Elsewhere they are finite differences of the first derivatives'
    samples on common random numbers, and the error bar includes their bias.

    Args:
        model: A `Model`.
        params: The parameters, in any form that `sensitivity` takes.
        payoff: A JAX function of F or of `(params, F)`, or a dict of them.
        wrt: A parameter's name, or several, with at most 24 components. The default is all.
        paths: The number of paths, or only their cap if there is a target. Without either, the
            target is `rtol=0.01` and the cap is 10⁷ paths or 10⁹ events.
        seed: An int or a JAX key. The default is a fresh seed, which the result records.
        rtol: Stop once each standard error is at most this share of its result.
        target_stderr: Stop once each standard error is at most this number, or its entry of this
            array. An entry that meets either target is done.
        progress: Whether to show a bar. By default, for large runs in a terminal or a notebook.
        executor: Any `concurrent.futures.Executor`. The default is this process's threads.
        quasi_random: Whether to use scrambled Sobol points. By default, in large runs where
            they pay.

    Returns:
        A `Hessian`, whose entry `[a, b]` is an `Estimate`, or a dict of them.

    Raises:
        TypeError: As `sensitivity` does, and for a target that is not the mean of a payoff.
        ValueError: As `sensitivity` does, and if `wrt` has too many components.

    Example:
        >>> total = mx.models.CompoundPoisson(rate=2.0, horizon=1.0, jumps=dist.Exponential(1.0))
        >>> result = mx.hessian(total.model, {"scale": 1.0}, jnp.square, paths=5e4, seed=0)
        >>> print(f"{result['scale', 'scale'].value:.0f}")  # E[F²] = 8 scale²
        16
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
    for part in entries_of(payoff):
        takes_params("payoff", part)
    result = by_target(answer(_second_derivatives, request, order=2), payoff)
    announce_each(result, "The second derivative in {} and {}")
    return result


def _second_derivatives(given: Problem, budget: Budget) -> Hessian:
    """Estimate every pair's second derivative within one stage's budget, and flag any kink."""
    if given.dimension > MOST_COMPONENTS:
        raise ValueError(
            f"wrt has {given.dimension} components, and hessian takes at most "
            f"{MOST_COMPONENTS}. Name fewer, or let a few parameters drive the others."
        )
    given = given.stored
    problem = with_quasi_random(Survey(with_rare_sources(with_sampler(given))))
    finished = run_plan(plan_second(problem), budget, lambda x: _by_pairs(problem, x.result))
    result = _by_pairs(problem, _with_kinks_of_slopes(finished))
    estimates = dict(result)
    if rare := too_rare_to_difference(finished.plan):
        estimates.update(_second_derivatives(given.with_setup(wrt=rare), budget))
    first = first_order_plan(finished.plan)
    # However small the gap between its slopes, a kink leaves no second derivative.
    tolerance = np.zeros((problem.dimension, problem.outputs))
    kinks = find_kinks(first, tolerance, np.asarray, suspected=problem.rows([]))
    for kink in kink_warnings(problem, kinks, "The value"):
        for other in problem.names:
            entries = np.repeat(kink.entries[..., None], problem.rows([other]).sum(), axis=-1)
            for pair, own in ((kink.name, other), entries), ((other, kink.name), entries.mT):
                estimates[pair] = kink.applied(estimates[pair], own)
    return Hessian(estimates, result.baseline)


def _by_pairs(problem: Problem, rows: Sensitivities) -> Hessian:
    """Return the derivatives of the gradient, which are given by parameter, as a `Hessian`."""
    assert rows.baseline is not None
    estimates = {(a, b): _block(problem, rows, a, b) for a in problem.names for b in problem.names}
    return Hessian(estimates, rows.baseline._part(lambda x: x[0]))


def _with_kinks_of_slopes(finished: FinishedRun) -> Sensitivities:
    """Return the run's result, flagged with both slopes wherever a first derivative has a kink."""
    plan = finished.plan
    factory = partial(SlopeDifferences.of, terms=first_order_plan(plan).terms)
    errors = standard_errors(plan.problem, finished.result)
    found = [
        kink_by_differences(plan.problem, k, errors[k], np.asarray, factory)
        for k in np.flatnonzero(shows_kink(plan, finished.summary)).tolist()
    ]
    kinks = [kink for kink in found if kink and kink.differ.any()]
    return with_warnings(finished.result, kink_warnings(plan.problem, kinks, "The gradient"))


def _block(problem: Problem, rows: Sensitivities, a: str, b: str) -> Estimate:
    """Return the estimate of ∂²/∂a∂b. The run has one for each order of differentiation, and the
    one with fewer flags and less variance is taken.
    """
    shapes = {name: problem.setup.params[name].shape for name in (a, b)}

    def take(inner: str, swapped: bool, table: NDArray[Any]) -> NDArray[Any]:
        own = table[problem.component_names == inner].reshape(
            -1, problem.outputs, table[0].size // problem.outputs
        )
        own = own.transpose((1, 2, 0) if swapped else (1, 0, 2))
        return own.reshape(problem.payoff_shape + shapes[a] + shapes[b])[()]

    options = [rows[b]._part(partial(take, a, False)), rows[a]._part(partial(take, b, True))]
    # A tie must be broken the same way for both orders.
    options = options if a <= b else options[::-1]
    return min(options, key=lambda x: (np.sum(x.flagged), np.sum(np.nan_to_num(x.stderr) ** 2)))
