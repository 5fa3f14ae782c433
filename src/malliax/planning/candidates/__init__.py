"""The methods that `Auto` considers, one to a file."""

from malliax.planning.candidate import Candidate
from malliax.planning.candidates.added_point import AddedPoint
from malliax.planning.candidates.pathwise import PathwiseSlope
from malliax.planning.candidates.score import Score
from malliax.planning.candidates.windowed_weight import WindowedWeight

#: In the order in which they are tried.
CANDIDATES: list[type[Candidate]] = [PathwiseSlope, Score, AddedPoint, WindowedWeight]
