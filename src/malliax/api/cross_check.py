"""`cross_check`, which tests an estimator on a model against two independent estimators."""

from collections.abc import Sequence
from dataclasses import replace

import jax.numpy as jnp

from malliax._core.precision import in_float64
from malliax._core.types import Array, Payoff, UserParams
from malliax.api.estimators.auto import or_auto
from malliax.api.estimators.base import Estimator, plan_for
from malliax.api.estimators.finite_difference import FiniteDifference
from malliax.api.estimators.pathwise import Pathwise
from malliax.api.running import run_plan
from malliax.engine.facts.admission import admit
from malliax.engine.plan.survey import Survey
from malliax.engine.request.request import Request
from malliax.engine.run.loop import Budget
from malliax.engine.run.seeds import child_seed
from malliax.paths.basis import fit_basis
from malliax.paths.model import Model
from malliax.paths.payoffs import with_params
from malliax.results.comparison import Verdict
from malliax.results.estimate import Sensitivities

# Test payoffs on which pathwise autodiff is valid: one for each third of the range of F.
_SMOOTH_STEPS = 3


@in_float64
def cross_check(
    model: Model,
    params: UserParams,
    payoff: Payoff,
    *,
    wrt: str | Sequence[str] | None = None,
    estimator: Estimator | None = None,
    paths: int = 100_000,
    seed: int | Array = 0,
) -> Verdict:
    """Test an estimator against two independent ones on this model, and print the verdict.

    It is compared with finite differences on `payoff`, and with pathwise autodiff on smooth steps
    across the range of F, each on independent paths. Doubts about any of these estimates go into
    the verdict, not into Python warnings.

    Args:
        model: A `Model`.
        params: The parameters, in any form that `sensitivity` takes.
        payoff: A JAX function of F or of `(params, F)`.
        wrt: A parameter's name, or several. The default is all.
        estimator: The `Estimator` to test. The default is `Auto()`.
        paths: The number of paths for each estimate.
        seed: An int or a JAX key.

    Returns:
        A `Verdict`, whose `passed` is true if all agree.

    Raises:
        TypeError: As `sensitivity` does, and for a target that is not the mean of a payoff.
        ValueError: As `sensitivity` does.

    Example:
        >>> total = mx.models.CompoundPoisson(rate=2.0, horizon=1.0, jumps=dist.Exponential(1.0))
        >>> work = total.model, {"rate": 2.0}, mx.exceeds(2.0)
        >>> verdict = mx.cross_check(*work, estimator=mx.LikelihoodRatio(), paths=1e4)
        parameter ...
        PASSED: ...
    """
    request = Request(model, params, payoff, wrt=wrt, paths=paths, seed=seed)
    estimator = or_auto(estimator)
    paid = with_params("payoff", payoff)
    given = admit(request)
    budget = Budget(given.paths)
    basis = fit_basis(Survey(given).values.T, _SMOOTH_STEPS)

    def steps(value: Array) -> Array:
        return basis(jnp.ravel(value))

    def with_steps(params: UserParams, value: Array) -> Array:
        return jnp.append(jnp.asarray(paid(params, value), float), steps(value))

    def run(index: int, payoff: Payoff, method: Estimator) -> Sensitivities:
        problem = admit(replace(request, payoff=payoff, seed=child_seed(given.seed, index)))
        # A step chosen for a far longer run leaves a bias well inside this one's error bar.
        planned = 30 * budget.paths if isinstance(method, FiniteDifference) else budget.paths
        return run_plan(plan_for(method, replace(problem, paths=planned)), budget).result

    def rows(result: Sensitivities, part: slice) -> Sensitivities:
        return Sensitivities({name: x._part(lambda y: y[part]) for name, x in result.items()})

    # One run for both payoffs, so that the pathwise check tests the very weight that is used.
    ours, split = run(0, with_steps, estimator), given.outputs
    differences, pathwise = run(1, with_steps, FiniteDifference()), run(2, steps, Pathwise())
    verdict = Verdict(
        {
            "finite differences": (ours, differences),
            "pathwise autodiff": (rows(ours, slice(split, None)), pathwise),
        }
    )
    print(verdict)
    return verdict
