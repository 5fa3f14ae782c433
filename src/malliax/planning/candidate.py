"""The interface of a method that a plan can use."""

import enum
from collections.abc import Iterator, Sequence
from typing import ClassVar, NamedTuple, Self

import numpy as np

from malliax._types import Array
from malliax.calculus.basis import Basis
from malliax.calculus.path import Path
from malliax.calculus.setup import Setup
from malliax.planning.survey import Survey
from malliax.validity.concern import Concern
from malliax.validity.structure import Effect


class Share(enum.Enum):
    """A part of a derivative, with the effects of θ that give rise to it.

    The derivative is the sum of the shares in F and in the law. Candidates for one share estimate
    the same number, so they can be blended.
    """

    VALUE = ("value",)
    LAW = ("arrivals", "laws")
    WHOLE = ("value", "arrivals", "laws")

    @property
    def effects(self) -> tuple[Effect, ...]:
        return self.value


class Sample(NamedTuple):
    """What a candidate makes of one path, for P components of θ and H payoffs."""

    estimate: Array  # (P, H)
    #: Terms of mean 0, to subtract as control variates.
    controls: Array = None  # (P, K)
    #: Terms whose mean is 0 only if the method is valid.
    checks: Array = None  # (P, C)
    #: Whether the method fails on this path.
    fault: Array = None  # (P,)
    #: A sign that changes between paths where the estimate is likely to have a pole.
    orientation: Array = None  # ()
    #: A term whose mean is the estimate's bias.
    bias: Array = None  # (P, H)
    #: Whether a path made on the way met an intensity out of its bounds.
    out_of_bounds: Array = None  # ()


class Candidate:
    """A way to sample one share. It is a pytree, so changing its numbers compiles nothing."""

    share: ClassVar[Share]
    #: A few words, for printing.
    name: ClassVar[str]
    #: What it means when its `checks` miss 0 by {z} standard errors, and when it has a `fault`.
    failed_check: ClassVar[Concern]
    failed_path: ClassVar[Concern]

    @classmethod
    def propose(cls, survey: Survey) -> Iterator[Sequence[Self]]:
        """What the model allows, in groups whose members share one compiled program."""
        raise NotImplementedError

    def sample(self, path: Path, steps: Basis) -> Sample:
        raise NotImplementedError

    def cost(self, survey: Survey) -> float:
        """In units of one plain path. Not a timing, so that the seed alone decides a result."""
        return 0.0

    def describe(self, survey: Survey) -> str:
        return self.name

    def objection(self, survey: Survey) -> Concern | None:
        """Why it is invalid for this model, with the components of θ as `entries`."""
        return None

    def is_doubtful(self, survey: Survey, pilot: Sample, payoffs: Array) -> Array:
        """For which components of θ its pilot samples pass their checks, but may mislead."""
        return np.zeros(len(pilot.estimate), bool)

    def needs_order(self, setup: Setup) -> bool:
        """Whether it needs the events in time order, though F does not."""
        return False

    def ceiling(self, setup: Setup) -> Array:
        """The mean count to draw and then thin, if it remakes the path at other rates."""
        return None
