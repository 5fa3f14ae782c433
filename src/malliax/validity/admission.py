"""A request as a `Problem`, with the checks that its derivatives need."""

from dataclasses import replace

from malliax._settings import is_debugging
from malliax._types import UserParams
from malliax._warnings import warn
from malliax.model import Model
from malliax.payoffs import Target
from malliax.request.debugging import run_eagerly
from malliax.request.problem import Problem
from malliax.validity.audit import misdeclared
from malliax.validity.reverse import with_best_mode
from malliax.validity.structure import affecting

_UNUSED = (
    "Nothing uses {names}, so the derivative is exactly 0. A number taken from params outside the "
    "model, as in exceeds(params['K']), is a constant: write the payoff as "
    "lambda params, F: F > params['K'] instead, or leave it out of wrt."
)


def admit(
    model: Model,
    params: UserParams,
    payoff: Target,
    *,
    wrt: object,
    paths: int,
    seed: object,
    target_stderr: float | None = None,
    quasi_random: bool | None = False,
) -> Problem:
    """Check a request, and choose how to differentiate it. `wrt=False` asks for no derivative."""
    if quasi_random not in (None, True, False):
        raise TypeError(f"quasi_random must be True, False or None; got {quasi_random!r}.")
    if is_debugging():
        run_eagerly(model, params, payoff, seed)
    problem = Problem.checked(model, params, payoff, wrt=wrt, paths=paths, seed=seed)
    problem = replace(problem, may_stop_early=target_stderr is not None, quasi_random=quasi_random)
    if not problem.names:
        return problem
    return with_best_mode(problem.with_setup(misdeclared=misdeclared(problem.setup)))


def warn_of_unused(problem: Problem) -> None:
    """Warn of differentiated parameters that reach neither the model nor the payoff."""
    used = affecting(problem, "value", "arrivals", "laws", "payoff")
    if idle := [repr(name) for name in problem.names if name not in used]:
        warn(_UNUSED.format(names=", ".join(idle)), UserWarning)
