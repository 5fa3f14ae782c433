"""A request as a `Problem`, with the checks that its derivatives need."""

from malliax._settings import is_debugging
from malliax._warnings import warn
from malliax.request.debugging import run_eagerly
from malliax.request.problem import Problem
from malliax.request.request import Request
from malliax.validity.audit import misdeclared
from malliax.validity.parameter_jumps import hidden_dependence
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


def for_unbiased_methods(problem: Problem) -> Problem:
    """Return the problem on stored paths, if an unbiased method may need those for a parameter."""
    if not (streaming := problem.setup.streaming):
        return problem
    unscored = set(problem.names) - set(streaming.scored)
    # A step of the payoff is differentiated by moving the draws of a law.
    if affecting(problem, "value") and problem.stored.setup.movable_laws:
        return problem.stored
    needs_events = unscored & set(affecting(problem, "laws"))
    return problem.stored if needs_events or unscored - set(hidden_dependence(problem)) else problem


def warn_of_unused(problem: Problem) -> None:
    """Warn of differentiated parameters that reach neither the model nor the payoff."""
    used = affecting(problem, "value", "arrivals", "laws", "payoff")
    if idle := [repr(name) for name in problem.names if name not in used]:
        warn(_UNUSED.format(names=", ".join(idle)), UserWarning)
