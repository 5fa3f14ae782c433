"""The way from a request to its result, which `expectation`, `sensitivity` and `hessian` share."""

from malliax.api.long_run.horizons import in_the_limit, searched
from malliax.api.stages import Attempt, in_stages
from malliax.engine.facts.admission import admit, warn_of_unused
from malliax.engine.request.request import Request
from malliax.paths.long_run import NeedsHorizon
from malliax.results.precision import Result


def answer(attempt: Attempt[Result], request: Request, order: int) -> Result:
    """Return what `attempt` gives for the request, or its limit if the horizon is a `LongRun`.

    `order` is the order of the derivative that `attempt` estimates, which is 0 for a value.
    """
    try:
        problem = admit(request, takes_limit=True)
    except NeedsHorizon as pending:
        long_run = pending.long_run
    else:
        warn_of_unused(problem)
        return in_stages(attempt, problem, request, order)
    return in_the_limit(attempt, request, order, searched(request, long_run))
