"""Reaching a precision in stages, each of which is planned and checked for its own size.

The first stage is brief: it takes the first valid method, and compiles little. If its paths show
that the target needs more than it was planned for, the next stage is planned for those. The cap
changes nothing unless it would end a stage, and no run is flagged before better methods are tried.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, TypeAlias

import numpy as np

from malliax.engine.request.problem import Problem
from malliax.engine.request.request import Request
from malliax.engine.run.loop import Budget
from malliax.results.precision import Precision, Result, estimates_of

# A stage is planned for this many times the paths that it is expected to need, so that it is
# usually the last.
_HEADROOM = 2.0
# Without a cap from the user, a doubt gets this many paths. Most that outlast them are there to
# stay, as that about a derivative which is 0 on every path is.
_PATIENCE = 200_000


class TargetTuning(NamedTuple):
    #: The paths of the first run, which give a usable error bar.
    first_look: int = 8192
    #: Each further run aims this far past the target, so that it is usually the last.
    overshoot: float = 1.2
    #: The least and the most growth of the paths. The least bounds the work that is done again.
    growth: tuple[float, float] = (2.0, 64.0)


TUNING = TargetTuning()

#: Estimates what a problem asks for, within a budget.
Attempt: TypeAlias = Callable[[Problem, Budget], Result]


def precision_of(problem: Problem, request: Request) -> Precision:
    """Return the targets of a request that has any."""
    return Precision(
        request.target_stderr,
        request.rtol,
        problem.setup.theta,
        problem.result_shape,
        request.paths or _PATIENCE,
    )


def in_stages(
    attempt: Attempt[Result], problem: Problem, request: Request, order: int, share: float = 1.0
) -> Result:
    """Call `attempt` on ever larger stages until its result has the precision that was asked for.

    `order` is the order of the derivative that `attempt` estimates, which is 0 for a value. A
    request without a target has a single stage. A result that is only one term of the answer aims
    at a `share` of the allowed error, and leaves it to the caller to flag a miss.
    """
    budget = Budget(problem.paths, request.progress, request.executor)
    if not request.has_target:
        return attempt(problem, budget)
    cap = request.cap(problem.facts.candidates)
    precision = replace(precision_of(problem, request), share=share)
    precision.check_shapes(order)
    while True:
        is_last = problem.paths >= cap and not problem.is_brief
        budget = replace(budget, paths=min(problem.paths, cap), precision=precision)
        result = attempt(problem, replace(budget, is_last=is_last))
        if is_last or (growth := precision.growth(result)) <= 1:
            return precision.with_misses_flagged(result, cap) if share == 1 else result
        last = next(iter(estimates_of(result).values()))
        needed = growth * last.paths
        if problem.paths >= cap:
            problem = problem.staged(problem.paths, may_be_brief=False)
        else:
            wanted = max(_HEADROOM * min(needed, cap), 2 * problem.paths)
            problem = problem.staged(1 << math.ceil(math.log2(wanted)), needed <= cap)


def until_target(attempt: Callable[[Budget], Result], budget: Budget) -> Result:
    """Call `attempt` with more and more paths, until its result has the budget's precision.

    This serves a run that cannot simply be continued, as when its levels depend on its paths.
    """
    if budget.precision is None:
        return attempt(budget)
    paths = min(TUNING.first_look, budget.paths)
    while True:
        result: Result = attempt(replace(budget, paths=paths).whole())
        if paths == budget.paths or (growth := budget.precision.growth(result)) <= 1:
            return result
        paths = math.ceil(paths * np.clip(TUNING.overshoot * growth, *TUNING.growth))
        if paths > budget.paths and not budget.is_last:
            return result
        paths = min(paths, budget.paths)
