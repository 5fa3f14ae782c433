"""The methods that `Auto` considers.

To add a method, subclass `Candidate` in `methods`, and list the class in `CANDIDATES`.
"""

from malliax.engine.plan.candidate import Candidate
from malliax.engine.request.problem import Problem
from malliax.methods.control_variates import KnownMeans
from malliax.methods.likelihood.every_value import EveryValue
from malliax.methods.likelihood.martingale_control import ControlledScore
from malliax.methods.likelihood.one_point import AddedPoint, RemovedPoint
from malliax.methods.likelihood.score import HeldRateScore, Score
from malliax.methods.malliavin.windowed import WindowedWeight
from malliax.methods.pathwise import PathwiseSlope
from malliax.methods.projection.candidate import Projected, TimeProjection, WindowedProjection
from malliax.methods.projection.moving_steps import MovingSteps, PayoffSlope

#: In the order in which they are tried: the cheap ones first.
CANDIDATES: list[type[Candidate]] = [
    PathwiseSlope,
    Score,
    EveryValue,
    HeldRateScore,
    ControlledScore,
    PayoffSlope,
    Projected,
    MovingSteps,
    KnownMeans,
    AddedPoint,
    RemovedPoint,
    WindowedWeight,
    WindowedProjection,
    TimeProjection,
]


def candidates_for(problem: Problem) -> list[type[Candidate]]:
    """Return the classes of candidates in the order in which to try them on this problem.

    The windowed methods go last in a brief run, where a plain projection compiles sooner, and with
    quasi-random paths, which suit a projection's smooth samples.
    """
    if not (problem.points or problem.is_brief):
        return CANDIDATES
    return sorted(CANDIDATES, key=lambda kind: kind in (WindowedWeight, WindowedProjection))
