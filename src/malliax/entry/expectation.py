"""E[h(F)]."""

from concurrent.futures import Executor

from malliax._precision import in_float64
from malliax._pytree import pytree
from malliax._types import Array, Params, Payoff
from malliax.calculus.path import Path
from malliax.entry.running import announce, to_estimate
from malliax.estimators.problem import Problem
from malliax.estimators.rule import Kernel, Rule
from malliax.model import Model
from malliax.results.diagnostics import review
from malliax.results.estimate import Estimate
from malliax.sampling.loop import Budget, run
from malliax.sampling.seeds import Stream


@pytree
class PayoffRule(Rule):
    def __call__(self, path: Path) -> dict[str, Array]:
        return {"values": path.setup.pay(path.value)[None]}


@in_float64
def expectation(
    model: Model,
    params: Params,
    payoff: Payoff,
    *,
    paths: int,
    seed: int | Array,
    target_stderr: float | None = None,
    progress: bool | None = None,
    executor: Executor | None = None,
) -> Estimate:
    """Estimate E[`payoff`(F)] by plain Monte Carlo. The arguments are those of `sensitivity`."""
    budget = Budget(paths, target_stderr, progress, executor)
    problem = Problem.checked(model, params, payoff, wrt=False, paths=budget.paths, seed=seed)
    kernel = Kernel(problem.setup, PayoffRule())
    summary = run(problem.job(kernel, not problem.separable, Stream.MAIN), budget)
    concerns = list(review(summary))
    estimate = to_estimate(problem, budget, summary["values"], (), "plain Monte Carlo", concerns)
    announce({"The expectation": estimate})
    return estimate
