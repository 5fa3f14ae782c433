"""The importance sampler: paths from a `Proposal`, each weighted by its likelihood ratio."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import jax.numpy as jnp
import numpy as np

from malliax._arrays import array_module
from malliax._types import Array
from malliax.coordinates import Group
from malliax.diagnostics.concern import Concern
from malliax.diagnostics.review import Samples
from malliax.methods.importance.draws import propose
from malliax.methods.importance.proposal import Proposal
from malliax.methods.importance.review import review_weighted
from malliax.processes.draw import Draw
from malliax.sampling.sampler import Sampler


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
