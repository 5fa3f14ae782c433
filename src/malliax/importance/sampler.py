"""The importance sampler: paths from a `Proposal`, each weighted by its likelihood ratio.

Reasons to doubt an estimate from importance sampling that show in the moments of its run.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from malliax._core.arrays import array_module
from malliax._core.types import Array, Bools
from malliax.engine.run.sampler import Sampler
from malliax.importance.proposal import Proposal, propose
from malliax.paths.coordinates import Group
from malliax.paths.processes.draw import Draw
from malliax.results.concern import Concern
from malliax.results.moments import Moments
from malliax.results.review import THRESHOLDS, Samples, identity_z, in_words


class WeightedReview(NamedTuple):
    #: A mean this many standard errors from 0 is sharp, so that one large weight, which hardly
    #: moves it, only widens the error bar.
    sharp: float = 20.0
    #: A payoff's mean that is nearer to 0 than this, with a kurtosis above the next, has been
    #: sampled hardly better than by plain paths.
    blurred: float = 7.0
    kurtosis: float = 1000.0


TUNING = WeightedReview()

_POOR_PROPOSAL = Concern(
    "The samples are heavy-tailed, as importance sampling found no proposal that suits them: about "
    "{count:.0f} of {paths:,} paths carry the variance, so the error bar may not hold.",
    ("use more paths", "choose a less extreme threshold", "bound the payoff"),
)
_UNREACHED = Concern(
    "The payoff never changed, though importance sampling searched for paths on which it does. "
    "The event is impossible, or too rare to reach.",
    ("check the threshold", "let F measure how near a path comes to it"),
)
_LOST_WEIGHT = Concern(
    "The weights of importance sampling have a mean {z} standard errors from 1.",
    ("use more paths", "choose a less extreme threshold"),
)


def review_weighted(samples: Samples) -> Iterator[Concern]:
    values, payoff, weights, finite = (
        samples.values,
        samples.payoff,
        samples.weights,
        samples.finite,
    )
    assert weights is not None
    if (z := float(identity_z(replace(weights, mean=weights.mean - 1)))) > THRESHOLDS.identity_z:
        yield _LOST_WEIGHT.about(z=in_words(z))
    if (unreached := (payoff.m2 == 0) & finite).any():
        yield _UNREACHED.about(unreached)

    def rests_on_few(moments: Moments) -> Bools:
        is_sharp = np.abs(moments.z_score) >= TUNING.sharp
        return (moments.effective_count < THRESHOLDS.fewest_hits) & ~is_sharp

    # A payoff in the bulk is centred on its own mean, so its z-score alone says nothing.
    is_peaked = payoff.effective_count < payoff.count / TUNING.kurtosis
    blurred = (np.abs(payoff.z_score) < TUNING.blurred) & is_peaked
    poor = (rests_on_few(payoff) | blurred | (rests_on_few(values) & (values.m2 > 0))) & finite
    if (poor := poor & ~unreached).any():
        count = np.minimum(
            payoff.effective_count, np.where(values.m2 > 0, values.effective_count, np.inf)
        )
        yield _POOR_PROPOSAL.about(poor, count=count[poor].min(), paths=values.count)


@dataclass(frozen=True, eq=False)
class ImportanceSampler(Sampler):
    """Each path comes from one component of the proposal, and is weighted against all of them.

    Attributes:
        sizes: How many uniform numbers it supplies for a draw of each group. Any other group keeps
            its law's own sampler.
    """

    proposal: Proposal
    sizes: dict[Group, int]

    name = "importance sampling"
    is_weighted = True

    @property
    def count_range(self) -> tuple[float, float]:
        return 1 + float(self.proposal.surplus.min()), float(self.proposal.growth.max())

    def count_factors(self, selectors: Array) -> Array:
        return array_module(selectors).asarray(self.proposal.growth)[self._components(selectors)]

    def transform(self, draws: Draw, selectors: Array) -> Draw:
        proposed = propose(self.proposal, draws, self._components(selectors))
        tails: dict[Group, Array] = {}
        for per_event, uniforms in ((True, proposed.per_event), (False, proposed.per_path)):
            sizes = {x: size for x, size in self.sizes.items() if x.per_event == per_event}
            ends = np.cumsum(list(sizes.values()))[:-1]
            tails |= dict(
                zip(sizes, jnp.split(uniforms, ends, -1) if len(ends) else [uniforms], strict=False)
            )
        return replace(
            draws,
            fractions=proposed.cells.fractions,
            levels=proposed.levels,
            tails=tails,
            weight=proposed.weights,
            strata=proposed.cells,
            leading=0,
        )

    def review(self, samples: Samples) -> Iterator[Concern]:
        return review_weighted(samples)

    def _components(self, selectors: Array) -> Array:
        shares, xp = self.proposal.shares, array_module(selectors)
        ends = np.cumsum(shares)[: np.count_nonzero(shares) - 1]
        return xp.searchsorted(ends, selectors, "right").astype(np.int32)
