"""The interface of a sampler, whose default is plain Monte Carlo.

A sampler supplies the uniform numbers and the weight of each path. It works in two steps, on the
host and under `jit` alike: it may change the mean number of candidates, and it may then transform
the plain draws that were made with those means. Both steps get the same *selectors*, one uniform
number a path, with which a mixture chooses its component. The weighted samplers are in
`malliax.importance`.
"""

from collections.abc import Iterator
from typing import ClassVar

from malliax._core.types import Array, Numeric
from malliax.paths.processes.draw import Draw
from malliax.results.concern import Concern
from malliax.results.review import Samples, review_tails


class Sampler:
    """The base class of samplers, which draws from the model's own law with the weight 1."""

    #: How a result describes the sampler.
    name: ClassVar[str] = "plain Monte Carlo"
    #: Whether its paths carry weights. Randomness that an estimator adds is then not like theirs.
    is_weighted: ClassVar[bool] = False

    @property
    def count_range(self) -> tuple[float, float]:
        """The least and the greatest factor by which the sampler changes a path's mean count."""
        return 1.0, 1.0

    def count_factors(self, selectors: Array) -> Numeric:
        """The factor on each path's mean number of candidates, or one factor for all."""
        return 1.0

    def transform(self, draws: Draw, selectors: Array) -> Draw:
        """Turn a batch of plain draws, whose counts have those factors, into the sampler's own."""
        return draws

    def review(self, samples: Samples) -> Iterator[Concern]:
        """Yield the reasons to think that too few of a run's paths stand behind an error bar."""
        return review_tails(samples)

    def describe(self, method: str) -> str:
        """The name that a result shows for a `method` which ran on this sampler's paths."""
        return f"{method}, with {self.name}" if method and self.is_weighted else method


PLAIN = Sampler()
