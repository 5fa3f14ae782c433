"""Drawing weighted paths from a `Proposal`, and judging a run that was made with weights.

`ImportanceSampler` is the `Sampler` that a search hands to the engine. A path first picks its
component, which sets the mean of its count. Its times are then moved by the inverse of the tilted
compensator, which keeps them in order. The cells of its marks and latent variable come from
Walker's alias tables, and each number is uniform within its cell. The weight is that of the whole
mixture, as `proposal` gives it.

`review_weighted` is the last step of a call with importance sampling. It reads only the run's
moments, and takes the place of the plain review of tails.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from malliax._core.arrays import array_module
from malliax._core.compiling.compiler import Compiled
from malliax._core.types import Array, Bools
from malliax.engine.run.sampler import Sampler
from malliax.importance.proposal import CELLS, CellIndices, Grid, Proposal
from malliax.paths.coordinates import Group
from malliax.paths.processes.draw import Draw, Purpose
from malliax.results.concern import Concern
from malliax.results.moments import Moments
from malliax.results.review import THRESHOLDS, Samples, identity_z, in_words


class WeightedReviewTuning(NamedTuple):
    #: A mean this many standard errors from 0 is sharp, so that one large weight, which hardly
    #: moves it, only widens the error bar.
    sharp: float = 20.0
    #: A payoff whose mean is within `blurred` standard errors of 0, and whose kurtosis is above
    #: `kurtosis`, has been sampled hardly better than by plain paths.
    blurred: float = 7.0
    kurtosis: float = 1000.0


TUNING = WeightedReviewTuning()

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
    """Yield the reasons to doubt a finished run of weighted paths.

    There are three: the mean of the weights is not 1, the payoff never changed, or so few paths
    carry the variance that the error bar may not hold.
    """
    values = samples.values
    payoff = samples.payoff
    weights = samples.weights
    finite = samples.finite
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


class WeightedSampler(Sampler):
    """A sampler whose paths carry likelihood ratios, and whose run is judged by them."""

    name = "importance sampling"
    is_weighted = True

    def review(self, samples: Samples) -> Iterator[Concern]:
        return review_weighted(samples)


@dataclass(frozen=True, eq=False)
class ImportanceSampler(WeightedSampler):
    """Draws each path from one component of the proposal, and weights it against all of them.

    Attributes:
        sizes: How many uniform numbers the sampler supplies for a draw of each group. Any other
            group keeps its law's own sampler.
    """

    proposal: Proposal
    sizes: dict[Group, int]

    @property
    def count_range(self) -> tuple[float, float]:
        return 1 + float(self.proposal.surplus.min()), float(self.proposal.growth.max())

    def count_factors(self, selectors: Array) -> Array:
        return array_module(selectors).asarray(self.proposal.growth)[self._components(selectors)]

    def transform(self, draws: Draw, selectors: Array) -> Draw:
        proposed = _propose(self.proposal, draws, self._components(selectors))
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

    def _components(self, selectors: Array) -> Array:
        """The number of each path's component, by inversion of its uniform selector."""
        shares = self.proposal.shares
        xp = array_module(selectors)
        ends = np.cumsum(shares)[: np.count_nonzero(shares) - 1]
        return xp.searchsorted(ends, selectors, "right").astype(np.int32)


class _Proposed(NamedTuple):
    """The uniform numbers of a batch of draws from a proposal."""

    cells: CellIndices
    #: Thinning levels, or None to leave them as they are.
    levels: Array | None  # (paths, width)
    #: Signed tails, as `from_tails` takes them.
    per_event: Array  # (paths, width, D)
    per_path: Array  # (paths, E)
    #: Each draw's likelihood under the model, over that under the proposal.
    weights: Array  # (paths,)


def _at(table: Array, index: Array) -> jax.Array:
    """The entries of the flattened table at an `index` that is known to be in bounds."""
    flat = jnp.ravel(table)
    return flat.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _uniform(draw: Draw, stream: int, shape: tuple[int, ...]) -> jax.Array:
    """Uniform numbers for one path. Each use within the sampler has its own `stream`."""
    return jax.random.uniform(jax.random.fold_in(draw.key(Purpose.SAMPLER), stream), shape)


def _times(proposal: Proposal, draw: Draw, component: Array) -> tuple[Array, Array, Array | None]:
    """One path's candidates: their times as fractions, their cells of time and thinning levels.

    The cell is T for a slot that no table touches. The levels are None without thinning.
    """
    ends, paces = (jnp.asarray(x)[component] for x in (proposal.ends, proposal.paces))
    wanted = draw.time_fractions() * ends[-1]
    # A pass over the few cells is quicker than looking them up, as it is vectorised.
    cell = jnp.zeros(draw.width, jnp.int32)
    fractions = wanted * paces[0]
    for k in range(1, len(ends)):
        later = wanted >= ends[k - 1]
        cell += later
        inside = proposal.edges[k] + (wanted - ends[k - 1]) * paces[k]
        fractions = jnp.where(later, inside, fractions)
    touched = jnp.arange(draw.width) < draw.count
    levels = None
    if proposal.region is not None:
        size = len(proposal.region)
        rate = _at(proposal.rates, component * len(ends) + cell)
        top = _at(proposal.region, jnp.minimum((fractions * size).astype(jnp.int32), size - 1))
        # The region is stretched by the rate, and what is pushed past a level of 1 is thinned out.
        raised = _uniform(draw, 0, (draw.width,)) / _at(paces, cell)
        touched &= raised < rate * top
        levels = jnp.where(touched, raised / rate, raised + top * (1 - rate))
        levels = jnp.where(levels < 1, levels, jnp.inf)
    cell = jnp.where(touched, cell, len(ends)).astype(jnp.int8)
    return jnp.minimum(fractions, 1.0), cell, levels


def _cells(proposal: Proposal, draw: Draw, component: Array, times: Array) -> list[Array]:
    """The cells of one path's marks, with shape (width, D), and of its latent variable, (E,)."""
    size = len(proposal.edges)
    marks, latent = (
        component * x.shape[1] + jnp.arange(x.shape[1], dtype=jnp.int32) for x in proposal.aliases
    )
    if proposal.background is not None:
        share = _at(proposal.background[0], component * size + times)
        times = jnp.where(_uniform(draw, 5, times.shape) < share, size - 1, times)
    found: list[Array] = []
    for k, rows in enumerate((marks * size + times[:, None], latent)):
        scaled = CELLS * _uniform(draw, 1 + k, rows.shape)
        own = scaled.astype(jnp.int32)
        entry = _at(proposal.aliases[k], rows * CELLS + own) if rows.size else scaled
        alias = entry.astype(jnp.int32)
        found.append(jnp.where(scaled - own < entry - alias, own, alias).astype(jnp.int8))
    return found


@partial(Compiled, elementwise=True)
def _all_times(
    proposal: Proposal, draws: Draw, components: Array
) -> tuple[Array, Array, Array | None]:
    return jax.vmap(partial(_times, proposal))(draws, components)


@partial(Compiled, elementwise=True)
def _all_cells(proposal: Proposal, draws: Draw, components: Array, times: Array) -> list[Array]:
    return jax.vmap(partial(_cells, proposal))(draws, components, times)


@partial(Compiled, elementwise=True)
def _all_tails(grids: tuple[Grid, Grid], draws: Draw, cells: CellIndices) -> list[Array]:
    """A uniform place in each cell of the marks and of the latent variable, as signed tails."""

    def tails(draw: Draw, k: int, own: Array) -> Array:
        index = CELLS * np.arange(own.shape[-1], dtype=np.int32) + own
        if not own.size:
            return 1.0 * index
        places = 1 - _uniform(draw, 3 + k, own.shape)
        sizes = _at(grids[k].beyond, index) + places * _at(grids[k].masses, index)
        return jnp.where(own < CELLS // 2, -sizes, sizes)

    def one(draw: Draw, *own: Array) -> list[Array]:
        return [tails(draw, k, x) for k, x in enumerate(own)]

    return jax.vmap(one)(draws, cells.marks, cells.latent)


@Compiled
def _weights(proposal: Proposal, mean: Array, cells: CellIndices) -> tuple[Array, Array]:
    """Each path's weight 1 / Σ πₖ Lₖ, and the fitted components' share of that sum.

    `mean` is the model's own mean number of candidates.
    """
    times = cells.times.astype(jnp.int32)
    shares = jnp.asarray(proposal.shares)
    marks = list(jnp.moveaxis(cells.marks, -1, 0)) or [jnp.zeros((), jnp.int8)]

    def add(number: Array, totals: tuple[Array, Array]) -> tuple[Array, Array]:
        tables, latent, surplus = (
            jnp.asarray(x)[number] for x in (*proposal.logs, proposal.surplus)
        )
        pairs = zip(tables, marks, strict=True)
        each = sum((_at(x, times * x.shape[1] + own) for x, own in pairs), jnp.zeros(()))
        if proposal.background is not None:
            each = jnp.log(jnp.exp(each) + _at(jnp.asarray(proposal.background[1])[number], times))
        logs = each.sum(axis=-1) - mean * surplus
        if len(latent):
            logs += _at(latent, CELLS * np.arange(len(latent)) + cells.latent).sum(axis=-1)
        term = shares[number] * jnp.exp(logs)
        return totals[0] + term, totals[1] + jnp.asarray(proposal.is_fitted)[number] * term

    own = jnp.full(len(times), shares[0])
    total, fitted = jax.lax.fori_loop(1, jnp.sum(shares > 0), add, (own, 0 * own))
    return 1 / total, fitted / total


def _propose(proposal: Proposal, draws: Draw, components: Array) -> _Proposed:
    """Draw the uniform numbers for plain draws whose counts have the means of their `components`.

    Each step is its own program, since XLA would repeat it in every loop that reads it.
    """
    fractions, times, levels = _all_times(proposal, draws, components)
    cells = CellIndices(fractions, times, *_all_cells(proposal, draws, components, times))
    marks, latent = _all_tails(proposal.grids, draws, cells)
    weights, fitted_share = _weights(proposal, draws.mean, cells)
    return _Proposed(cells._replace(fitted_share=fitted_share), levels, marks, latent, weights)
