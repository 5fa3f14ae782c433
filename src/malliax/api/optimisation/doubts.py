"""The reasons why the outcome of a search may be no optimum, in words."""

import numpy as np

from malliax._core.types import Bools
from malliax.api.optimisation.evaluation import Point
from malliax.api.optimisation.formulation import Formulation
from malliax.api.optimisation.subproblem import Step
from malliax.api.optimisation.surrogate import Surrogate
from malliax.results.concern import Concern
from malliax.results.precision import MORE_PATHS
from malliax.results.review import THRESHOLDS

INFEASIBLE = Concern(
    "The problem is infeasible near here: no step within the bounds meets the constraints, and "
    "this is the point of least violation.",
    ("loosen a constraint", "widen the bounds", "start elsewhere"),
)
BARELY_FEASIBLE = Concern(
    "The problem may be infeasible: the constraints are not met here, and the runs cannot tell "
    "whether any step would meet them.",
    ("loosen a constraint", "widen the bounds", "start elsewhere"),
)
UNBOUNDED = Concern(
    "The problem seems unbounded: the search still gains as {names} grows without limit.",
    ("give bounds", "add the cost that limits it", "negate the objective if a maximum is meant"),
)
FLAT = Concern(
    "The objective is flat in a direction of {names}, or has no minimum along it, so the best "
    "value is not determined.",
    ("hold one of these parameters by leaving it out of wrt", "add a cost that depends on them"),
)
STALLED = Concern(
    "The search has stalled, since no step from here succeeds. {reason}",
    ("give bounds within which the model is valid", "start elsewhere"),
)
NO_GAIN = (
    "None gains what the gradients promise, as in a valley that is not smooth, or if a chance "
    "about a count moves in jumps."
)
NOT_FINITE = Concern(
    "The objective, a constraint or a gradient is not finite at the start.", ("start elsewhere",)
)
OUT_OF_PATHS = Concern(
    "The budget ran out: rtol={rtol:g} was not reached within the cap of {cap:,} paths.",
    ("raise paths", "raise rtol", "start again from .params"),
)
WANDERS = Concern(
    "The search did not settle, as happens if the objective is flat or not smooth.",
    ("give narrower bounds", "start again from .params"),
)
INTERRUPTED = Concern(
    "The search was interrupted, and this is the best point that it had found.",
    ("start again from .params",),
)


def _is_seldom_met(formulation: Formulation, point: Point) -> Bools:
    """Return which inputs are chances near 0 or 1, whose limits the paths would have met often."""
    value, limits = point.table.value[0], formulation.limits[:, formulation.output_of]
    is_near_end = (
        point.paths * np.minimum(np.abs(value), np.abs(1 - value)) < THRESHOLDS.fewest_hits
    )
    hits = point.paths * np.abs(limits - value).min(axis=0)
    return is_near_end & (hits > THRESHOLDS.enough_hits) & (formulation.output_of > 0)


def needs_new_plan(formulation: Formulation, point: Point) -> bool:
    """Whether a plan that was moved to the point can no longer steer the search.

    A rough gradient can, but not a failed method, nor a value that its paths do not reach.
    """
    matters = np.broadcast_to(~_is_seldom_met(formulation, point), point.flagged.shape)
    has_failed = any(MORE_PATHS not in x.lower() for x in point.warnings(matters))
    return has_failed or bool(np.any(matters[0] & point.flagged[0]))


def about_inputs(
    formulation: Formulation, point: Point, solved: tuple[Surrogate, Step] | None
) -> list[Concern]:
    """Return the warnings about a point's estimates, except those that cannot affect its step.

    The gradient of a constraint that is slack does not matter. Nor does the rarity of a chance that
    no path has met, if its bound would have been met often.
    """
    matters = np.ones(point.flagged.shape, bool)
    if solved:
        surrogate, step = solved
        is_slack = ~np.isin(formulation.output_of, [0, *surrogate.rows.outputs[step.is_active]])
        matters &= ~is_slack
        matters[0] |= ~_is_seldom_met(formulation, point)
    return [
        Concern(f"A value or a gradient at the last point cannot be trusted. {warning}", ())
        for warning in point.warnings(matters)
    ]
