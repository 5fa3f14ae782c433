"""The interface of a method that a plan can use.

By the chain rule a derivative has up to three shares: through F on a fixed path, through the law of
the path, and through the payoff at a fixed F. A candidate samples one of them, or their sum.
"""

import enum
from collections.abc import Iterator, Sequence
from typing import ClassVar, NamedTuple, Self

import numpy as np

from malliax._core.types import Array, Bools, Floats, Numeric
from malliax.engine.facts.structure import Effect
from malliax.engine.plan.survey import Survey
from malliax.engine.run.batch import Batch
from malliax.paths.basis import Basis
from malliax.paths.path import Path
from malliax.paths.setup import Setup
from malliax.results.concern import Concern
from malliax.results.moments import Moments

#: A sample has no more controls than this, or than the basis has test payoffs. It fixes the shape
#: of their coefficients, so that the pilot and the run share one program.
MOST_CONTROLS = 48
#: An identity is checked on the lower, the middle and the upper test payoffs.
CHECKS = 3


class Share(enum.Enum):
    """A part of a derivative, with the effects of θ that give rise to it.

    The derivative is the sum of the shares in F, the law and the payoff. Candidates for one
    share estimate the same number, so they can be blended.
    """

    VALUE = ("value",)
    LAW = ("arrivals", "shapes")
    PAYOFF = ("payoff",)
    WHOLE = ("value", "arrivals", "laws", "payoff")
    #: For a candidate that only brings control variates.
    NONE = ()

    @property
    def effects(self) -> tuple[Effect, ...]:
        return self.value


class Sample(NamedTuple):
    """What a candidate makes of one path, for P components of θ and H payoffs."""

    estimate: Array  # (P, H)
    #: Terms of mean 0, to subtract as control variates. One row serves all components.
    controls: Array | None = None  # (P, K)
    #: Terms whose mean is 0 only if the method is valid.
    checks: Array | None = None  # (P, C)
    #: Whether the method fails on this path.
    fault: Array | None = None  # (P,)
    #: A sign that changes between paths where the estimate is likely to have a pole.
    orientation: Array | None = None  # ()
    #: A term whose mean is the estimate's bias, and then others that reveal one, for `review`.
    bias: Array | None = None  # (P, terms, H)
    #: Whether a path made on the way met an intensity out of its bounds.
    out_of_bounds: Array | None = None  # ()


class Outlook(NamedTuple):
    """A prior estimate of what a group of candidates costs to compile, and of its variance."""

    #: The seconds that it takes to compile, roughly.
    compiling: float
    #: The least variance to hope for, over the squared derivative.
    variance: float
    #: The most by which it may cut the variance.
    most_gain: float = 1000.0


class Candidate:
    """A method that samples one share of a derivative.

    A candidate is a pytree, so changing its numbers compiles nothing.
    """

    share: ClassVar[Share]
    #: A few words, for printing.
    name: ClassVar[str]
    #: What it means when its `checks` miss 0 by {z} standard errors, and when it has a `fault`.
    failed_check: ClassVar[Concern] = Concern(
        "A check of the method misses 0 by {z} standard errors.", ("use Auto()", "use cross_check")
    )
    failed_path: ClassVar[Concern] = Concern(
        "The method fails on some paths of this model.", ("use Auto()", "use cross_check")
    )
    #: What it means when every sample is 0, if it has a meaning of its own.
    all_zero: ClassVar[Concern | None] = None
    unbiased: ClassVar[bool] = True
    #: Whether it learns of a threshold only from the paths that fall on each side.
    needs_hits: ClassVar[bool] = True
    #: Whether its checks apply it to the test payoffs, which must then span the range of F.
    checks_on_basis: ClassVar[bool] = False
    #: A floor on the variance: the error bar assumes that this many samples of 0 went unobserved.
    rare_zeros: ClassVar[float] = 0.0
    #: Whether another method may do better where its samples are too heavy-tailed for a run.
    has_fallback: ClassVar[bool] = True

    @classmethod
    def propose(cls, survey: Survey) -> Iterator[Sequence[Self]]:
        """Yield this kind's candidates for the model, in groups that share one program."""
        raise NotImplementedError

    @classmethod
    def outlook(cls, survey: Survey) -> Outlook:
        """Return the cost and the variance to expect, which decide whether this kind is tried
        beside a valid method.
        """
        return Outlook(compiling=0.3, variance=0.1)

    def sample(self, path: Path, basis: Basis) -> Sample:
        """Return one path's sample. `basis` holds smooth test payoffs for controls and checks."""
        raise NotImplementedError

    def parts(self, path: Path) -> dict[str, Array]:
        """Return the named terms of the sample that `sample_terms` shows.

        A plan adds up the terms of its candidates.
        """
        return {}

    def cost(self, survey: Survey) -> float:
        """Return the cost of a sample, in plain paths.

        The cost is never timed, so that the seed alone decides a result.
        """
        return 0.0

    def describe(self, survey: Survey, rows: Bools) -> str:
        """Return in words what the candidate does for the components of θ in `rows`."""
        return self.name

    def objection(self, survey: Survey) -> Concern | None:
        """Return why the candidate is invalid for this model, with the components of θ as the
        concern's `entries`, or None.
        """
        return None

    def is_doubtful(self, survey: Survey, estimates: Floats, payoffs: Floats) -> Bools:
        """Return the components of θ whose pilot samples pass their checks but may mislead."""
        return np.zeros(len(estimates), bool)

    def review(self, values: Moments, bias: Moments | None) -> Iterator[Concern]:
        """Yield the candidate's own reasons to doubt a run.

        `values` and `bias` are the moments of `Sample.estimate` and `Sample.bias`.
        """
        return iter(())

    def refitted(self, setup: Setup, batch: Batch) -> Self:
        """Return the candidate fitted at other parameters, which may be traced. `batch` has a few
        plain paths made there.
        """
        return self

    def needs_order(self, setup: Setup) -> bool:
        """Return whether the candidate needs the events in time order, even if F does not."""
        return False

    def ceiling(self, setup: Setup) -> Numeric | None:
        """Return the mean count of events to draw and then thin.

        Only a candidate that remakes the path at other rates needs such a ceiling.
        """
        return None
