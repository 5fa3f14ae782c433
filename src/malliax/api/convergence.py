"""`convergence`, which shows how the actual and claimed errors fall with the number of paths."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from malliax._core import arguments
from malliax._core.precision import in_float64
from malliax._core.types import Array, UserParams
from malliax.api.compare import check_estimators, exact_values
from malliax.api.estimators.base import Estimator
from malliax.api.sensitivity import derivatives
from malliax.engine.facts.admission import admit, warn_of_unused
from malliax.engine.request.request import Request
from malliax.engine.run.loop import Budget, progress_bar
from malliax.engine.run.seeds import child_seed
from malliax.paths.model import Model
from malliax.paths.payoffs import Target
from malliax.results.convergence import Convergence
from malliax.results.estimate import Sensitivities


@in_float64
def convergence(
    model: Model,
    params: UserParams,
    payoff: Target,
    *,
    estimators: Mapping[str, Estimator],
    paths: Sequence[int],
    wrt: str | Sequence[str] | None = None,
    exact: Array | Mapping[str, Array] | None = None,
    repeats: int = 20,
    seed: int | Array | None = None,
) -> Convergence:
    """Repeat several estimators at several numbers of paths, and tabulate their errors.

    Each repeat is a whole call of `sensitivity`, with its own pilots. The share of them that were
    flagged goes into the table, and raises no warning.

    Args:
        model: A `Model`.
        params: The parameters, in any form that `sensitivity` takes.
        payoff: Any payoff that `sensitivity` takes.
        estimators: A dict from labels to estimators.
        paths: The numbers of paths to try.
        wrt: A parameter's name, or several. The default is all.
        exact: The true derivatives, as for `compare`. Without them, errors are measured from the
            mean of the longest runs of the most precise unbiased estimator.
        repeats: The runs of each estimator at each number of paths.
        seed: An int or a JAX key. The default is a fresh seed, which the result records.

    Returns:
        A `Convergence`.

    Raises:
        TypeError: As `compare` does, and if `paths` is not a list of whole numbers.
        ValueError: As `compare` does.

    Example:
        >>> total = mx.models.CompoundPoisson(rate=2.0, horizon=1.0, jumps=dist.Exponential(1.0))
        >>> work = total.model, {"rate": 2.0}, mx.exceeds(2.0)
        >>> rivals = {"score": mx.LikelihoodRatio()}
        >>> found = mx.convergence(*work, estimators=rivals, paths=[1000, 4000], seed=0)
        >>> print(*(f"{row['claimed_error']:.3f}" for row in found.to_records()))
        0.015 0.008
    """
    check_estimators(estimators)
    if np.ndim(paths) != 1 or not len(paths):
        raise TypeError(f"paths must be a list such as [1000, 10_000]; got {paths!r}.")
    sizes = sorted({arguments.whole_number("each of paths", x, least=2) for x in paths})
    repeats = arguments.whole_number("repeats", repeats, least=2)
    request = Request(model, params, payoff, wrt=wrt, paths=sizes[0], seed=seed, quasi_random=None)
    problem = admit(request)
    warn_of_unused(problem)
    truth = exact_values(problem, exact)
    runs: dict[tuple[str, int], list[Sensitivities]] = {
        (x, n): [] for x in estimators for n in sizes
    }
    with progress_bar(repeats * len(estimators) * sum(sizes), None) as bar:
        for size in sizes:
            for repeat in range(repeats):
                own = replace(
                    problem, paths=size, seed=child_seed(child_seed(problem.seed, size), repeat)
                )
                for label, estimator in estimators.items():
                    runs[label, size].append(derivatives(estimator, own, Budget(size, False)))
                    bar.update(size)
    return Convergence(runs, truth, problem.seed)
