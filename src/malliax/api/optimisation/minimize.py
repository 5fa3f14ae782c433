"""`minimize`, the entry point that finds the best parameters and their error bars."""

from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any

from malliax._core import arguments
from malliax._core.precision import in_float64
from malliax._core.types import Array, UserParams
from malliax.api.estimates import announce
from malliax.api.optimisation.constraint import Constraint
from malliax.api.optimisation.evaluation import Evaluator
from malliax.api.optimisation.formulation import Formulation
from malliax.api.optimisation.report import optimum_of
from malliax.api.optimisation.search import search
from malliax.api.optimisation.state import SearchState
from malliax.engine.request.request import Request
from malliax.engine.run.loop import progress_bar
from malliax.paths.model import Model
from malliax.paths.payoffs import Target
from malliax.results.optimum import Optimum

#: Without a cap from the user, a search may run this many times the paths of one estimate.
_CAPS = 3


@in_float64
def minimize(
    model: Model,
    params: UserParams,
    objective: Target,
    *,
    constraints: Sequence[Constraint] = (),
    bounds: Mapping[str, Any] | None = None,
    wrt: str | Sequence[str] | None = None,
    rtol: float = 0.01,
    paths: int | None = None,
    seed: int | Array | None = None,
    progress: bool | None = None,
    executor: Executor | None = None,
) -> Optimum:
    """Find the parameters with the least objective that meet the constraints, with error bars.

    The optimum is a local one. It is within its error bar of the truth, or its `.reliable` is false
    and a `ReliabilityWarning` says why: the problem may be infeasible, unbounded or flat, a
    gradient may be in doubt, or the paths may have run out. Ctrl-C returns the best point so far,
    flagged.

    Args:
        model: A `Model`.
        params: The start, in any form that `sensitivity` takes. A value outside its bounds is moved
            to the nearer one.
        objective: A payoff, whose mean is minimised, or any other target with one entry. A payoff
            `(params, F)` that ignores F is a plain cost. Negate the objective for a maximum.
        constraints: A list of `Constraint` objects.
        bounds: A dict from names to `(low, high)`, which are numbers, arrays, or None for no bound.
        wrt: The name of the parameter to choose, or several. The default is all.
        rtol: Stop once each best parameter's standard error is at most this share of it.
        paths: A cap on the paths of the whole search. The default is 3 × 10⁷ paths, or 3 × 10⁹
            events.
        seed: An int or a JAX key. The default is a fresh seed, which the result records.
        progress: Whether to show a bar. By default, for large runs in a terminal or a notebook.
        executor: Any `concurrent.futures.Executor`. The default is this process's threads.

    Returns:
        An `Optimum`, with an `Estimate` of each parameter's best value.

    Raises:
        TypeError: As `sensitivity` does, and if `constraints` or `bounds` has the wrong form.
        ValueError: As `sensitivity` does at the start, if the objective has several entries, and if
            a bound does not fit what it bounds.

    Example:
        >>> claims = mx.models.CompoundPoisson(rate=10.0, horizon=1.0, jumps=dist.Exponential(1.0))
        >>> ruin = mx.Constraint(lambda params, total: total > params["capital"], high=0.1)
        >>> cost = lambda params, total: params["capital"]
        >>> best = mx.minimize(claims.model, {"capital": 12.0}, cost, constraints=[ruin], seed=0)
        >>> print(f"{best['capital'].value:.0f}")
        16
    """
    request = Request(
        *(model, params, objective),
        wrt=wrt,
        paths=paths if paths is None else arguments.whole_number("paths", paths, least=100),
        seed=seed,
        rtol=float(arguments.number("rtol", rtol)),
        progress=progress,
        executor=executor,
        takes_dict=True,
        replicated=True,
    )
    formulation = Formulation.checked(replace(request, paths=100, rtol=None), constraints, bounds)
    cap = request.paths or _CAPS * request.cap(formulation.problem.facts.candidates)
    with progress_bar(None, progress) as bar:
        state = SearchState(Evaluator(formulation, cap, bar), float(rtol))
        optimum = optimum_of(state, search(state))
    announce({"The optimum": optimum.objective})
    return optimum
