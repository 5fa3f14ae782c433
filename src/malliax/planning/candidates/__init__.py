"""The methods that `Auto` considers, one to a file."""

from malliax.planning.candidate import Candidate
from malliax.planning.candidates.added_point import AddedPoint
from malliax.planning.candidates.known_means import KnownMeans
from malliax.planning.candidates.pathwise import PathwiseSlope
from malliax.planning.candidates.payoff import MovingSteps, PayoffSlope
from malliax.planning.candidates.projection import Projected, WindowedProjection
from malliax.planning.candidates.removed_point import RemovedPoint
from malliax.planning.candidates.score import Score
from malliax.planning.candidates.windowed_weight import WindowedWeight

#: In the order in which they are tried: the cheap ones first.
CANDIDATES: list[type[Candidate]] = [
    PathwiseSlope,
    Score,
    PayoffSlope,
    Projected,
    MovingSteps,
    KnownMeans,
    AddedPoint,
    RemovedPoint,
    WindowedWeight,
    WindowedProjection,
]
