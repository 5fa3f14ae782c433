"""`expectation` and `expectation_ratio`, which estimate values and no derivatives."""

from concurrent.futures import Executor
from typing import Any

from malliax._core.precision import in_float64
from malliax._core.types import Array, Payoff, UserParams
from malliax.api.answer import answer
from malliax.api.statistics.fields import announce_each, by_target
from malliax.api.values import value_of
from malliax.engine.request.request import Request
from malliax.paths.model import Model
from malliax.paths.payoffs import Ratio, Target
from malliax.results.estimate import Estimate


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
) -> Estimate | Any:
    """Estimate E[payoff(F)], by importance sampling if plain paths would miss what matters.

    Args:
        model: A `Model`.
        params: The parameters that its functions read, or `{}`.
        payoff: A JAX function of F or of `(params, F)`. A `Quantile`, a `Shortfall`, a `Ratio`
            or a `Statistic` gives that quantity in place of a mean. A dict may hold any of these.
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
        An `Estimate` with the payoff's shape. If it is in doubt, a `ReliabilityWarning` says why.
        A dict of targets, or a payoff that returns a dict, gives a dict of them.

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
        takes_dict=True,
    )
    result = by_target(answer(value_of, request, order=0), payoff)
    announce_each(result, "The ratio" if isinstance(payoff, Ratio) else "The expectation")
    return result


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
