"""A request as a `Problem`, with the checks that its derivatives need."""

from malliax._settings import is_debugging
from malliax._warnings import warn
from malliax.request.debugging import run_eagerly
from malliax.request.problem import Problem
from malliax.request.request import Request
from malliax.validity.audit import misdeclared
from malliax.validity.reverse import with_best_mode
from malliax.validity.structure import affecting

_UNUSED = (
    "Nothing uses {names}, so the derivative is exactly 0. A number taken from params outside the "
    "model, as in exceeds(params['K']), is a constant: write the payoff as "
    "lambda params, F: F > params['K'] instead, or leave it out of wrt."
)


def admit(request: Request) -> Problem:
    """Check a request against its model, and choose how to differentiate it."""
    if is_debugging():
        run_eagerly(request)
    problem = Problem.checked(request)
    if not problem.names:
        return problem
    return with_best_mode(problem.with_setup(misdeclared=misdeclared(problem.setup)))


def warn_of_unused(problem: Problem) -> None:
    """Warn of differentiated parameters that reach neither the model nor the payoff."""
    used = affecting(problem, "value", "arrivals", "laws", "payoff")
    if idle := [repr(name) for name in problem.names if name not in used]:
        warn(_UNUSED.format(names=", ".join(idle)), UserWarning)
