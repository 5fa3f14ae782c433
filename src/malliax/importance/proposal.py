"""The proposal of importance sampling: a mixture of Poisson processes on the uniform numbers.

A path's candidates are a Poisson process on time × thinning level × the uniform numbers behind the
marks. A component multiplies its intensity Λ by a factor r that is constant on cells, which gives
the likelihood ratio exp(−∫(r − 1) dΛ) Π r(xᵢ). It also redistributes the uniform numbers behind the
latent variable. A path comes from one component, and is weighted against the whole mixture. No
model enters, so the weight holds for every process and at any parameters.

Drawing a batch's uniform numbers from a proposal, and computing the paths' weights.

Times are moved by the inverse of the tilted compensator, which keeps them in order. The cells of
the marks and the latent variable come from Walker's alias tables.
"""

import functools
import itertools
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from malliax._core.compiling.compiler import Compiled
from malliax._core.pytree import pytree
from malliax._core.types import Array, Bools, Floats
from malliax.importance.cells import CELLS, Grid, Uniforms
from malliax.laws.empirical import alias_table
from malliax.paths.processes.draw import Draw, Purpose


class Component(NamedTuple):
    """One law of the mixture, by its factors on the model's own.

    In the cell of time t, an event whose mark has the uniform numbers u₁ … u_D gets the factor

        rates[t] · (background[t] + (1 − background[t]) · Π_d marks[d, t, u_d]).

    Without a background the numbers are tilted independently. With one, ordinary events go on and
    further ones are added, which may be unusual in several numbers at once: a large claim in one
    line of business, say.
    """

    rates: Floats  # (T,)
    background: Floats  # (T,)
    marks: Floats  # (D, T, CELLS)
    #: For each of the latent variable's E uniform numbers.
    latent: Floats  # (E, CELLS)
    uniforms: Uniforms

    @classmethod
    def own_law(cls, times: int, uniforms: Uniforms) -> Self:
        """The model's own, on so many cells of time."""
        marks = np.ones((len(uniforms.marks.masses), times, CELLS))
        return cls(
            np.ones(times), np.zeros(times), marks, np.ones_like(uniforms.latent.masses), uniforms
        )

    def superposed(self, ordinary: Floats, added: Floats) -> Self:
        """With the model's events at the rates `ordinary`, and those with the factors `added`."""
        grid = self.uniforms.marks
        rates = ordinary + grid.means(added).max(axis=0)
        return self._replace(rates=rates, background=ordinary / rates, marks=grid.normalised(added))

    @property
    def marginals(self) -> Floats:
        """The factors on each of a mark's uniform numbers alone, given the cell of time."""
        return self.background[:, None] + (1 - self.background[:, None]) * self.marks


@pytree
class Proposal:
    """A mixture of components, with all that sampling looks up. Build it with `of`.

    The first component is the model's own law, and any with a share of 0 come last. The tables of
    the marks have a last row of time, full of ones, for the slots that keep their own law.
    """

    shares: Floats  # (K,)
    #: Which components were fitted. The others are defensive.
    is_fitted: Bools  # (K,)
    #: Of the cells of time, as fractions of the horizon.
    edges: Floats  # (T + 1,)
    rates: Floats  # (K, T)
    #: The thinning levels that the tables apply to are those below this, on an even grid of times.
    #: It follows the intensity, so that little is spent on candidates that are thinned away.
    region: Floats | None
    #: For each cell of time: the candidates up to its end, over all that the model has, and the
    #: inverse of the factor on their rate.
    ends: Floats  # (K, T)
    paces: Floats  # (K, T)
    #: How many more events each component expects than the model does, for each candidate.
    surplus: Floats  # (K,)
    #: The background's share of the events, and its factor. None if a mark has but one number.
    background: tuple[Floats, Floats] | None  # (K, T + 1)
    #: For the marks and the latent variable: each cell's alias plus its own share, and its log
    #: factor. The first table of the marks carries the rates too.
    aliases: tuple[Floats, Floats]
    logs: tuple[Floats, Floats]
    grids: tuple[Grid, Grid]

    @classmethod
    def of(
        cls,
        shares: Floats,
        is_fitted: Bools,
        edges: Floats,
        components: Sequence[Component],
        region: Floats | None,
    ) -> Self:
        rates, share, marks, latent = map(np.stack, zip(*(x[:4] for x in components), strict=True))
        _, grid, latent_grid = components[0].uniforms
        if not (has_background := marks.shape[1] > 1):
            share, marks = 0 * share, np.stack([x.marginals for x in components])
        factors = marks.copy() if marks.shape[1] else np.ones((len(rates), 1, len(edges) - 1, 1))
        factors[:, 0] *= (rates * (1 - share))[..., None]
        marks, factors = (
            np.pad(x, ((0, 0), (0, 0), (0, 1), (0, 0)), constant_values=1.0)
            for x in (marks, factors)
        )
        share, factor = (np.pad(x, ((0, 0), (0, 1))) for x in (share, share * rates))
        raised = candidate_factors(rates, edges, region)
        return cls(
            *(shares, is_fitted, edges, rates, region),
            ends=np.cumsum(raised * np.diff(edges), axis=1),
            paces=1 / raised,
            surplus=(rates - 1) @ areas(edges, region),
            background=(share, factor) if has_background else None,
            aliases=(_aliases(marks * grid.masses[:, None]), _aliases(latent * latent_grid.masses)),
            logs=(np.log(factors), np.log(latent)),
            grids=(grid, latent_grid),
        )

    @property
    def growth(self) -> Floats:
        """Each component's factor on the mean number of candidates."""
        return self.ends[:, -1]


def areas(edges: Floats, region: Floats | None) -> Floats:
    """The share of all candidates that lie in the region, in each cell of time."""
    grid = np.ones(1) if region is None else region
    below = np.append(0.0, np.cumsum(grid)) / len(grid)
    return np.diff(np.interp(edges, np.linspace(0, 1, len(below)), below))


def candidate_factors(rates: Floats, edges: Floats, region: Floats | None) -> Floats:
    """The factors on the rate of candidates that give these factors on the rate of events.

    A thinned draw needs room for the region at its highest, and lowers a rate by its levels alone.
    """
    if region is None:
        return rates
    ends = (edges * len(region)).astype(int)
    heights = [region[min(a, len(region) - 1) : b + 1].max() for a, b in itertools.pairwise(ends)]
    return 1 + np.maximum(rates - 1, 0.0) * heights


def _aliases(masses: Floats) -> Floats:
    rows = [_packed_alias_table(row.tobytes()) for row in masses.reshape(-1, CELLS)]
    return np.array(rows, float).reshape(masses.shape)


# Most rows recur, within a proposal and from one to the next.
@functools.lru_cache(maxsize=1024)
def _packed_alias_table(row: bytes) -> Floats:
    whole = np.arange(CELLS)
    shares, others = alias_table(np.frombuffer(row)) or (np.ones(CELLS), whole)
    return np.where(shares < 1, others + np.minimum(shares, 1 - 1e-13), whole)


class CellIndices(NamedTuple):
    """Where the candidates and the latent variable of each path fell."""

    fractions: Array  # (paths, width)
    #: Each slot's cell of time, or the number of cells if no table touches it.
    times: Array  # (paths, width)
    marks: Array  # (paths, width, D)
    latent: Array  # (paths, E)
    #: The fitted components' part in the proposal's density there.
    fitted_share: Array | None = None  # (paths,)


class Proposed(NamedTuple):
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
    flat = jnp.ravel(table)
    return flat.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _uniform(draw: Draw, stream: int, shape: tuple[int, ...]) -> jax.Array:
    return jax.random.uniform(jax.random.fold_in(draw.key(Purpose.SAMPLER), stream), shape)


def _times(proposal: Proposal, draw: Draw, component: Array) -> tuple[Array, Array, Array | None]:
    """Each candidate's time, cell and thinning level."""
    ends, paces = (jnp.asarray(x)[component] for x in (proposal.ends, proposal.paces))
    wanted = draw.time_fractions() * ends[-1]
    # A pass over the few cells is quicker than looking them up, as it is vectorised.
    cell, fractions = jnp.zeros(draw.width, jnp.int32), wanted * paces[0]
    for k in range(1, len(ends)):
        later = wanted >= ends[k - 1]
        cell += later
        inside = proposal.edges[k] + (wanted - ends[k - 1]) * paces[k]
        fractions = jnp.where(later, inside, fractions)
    touched, levels = jnp.arange(draw.width) < draw.count, None
    if proposal.region is not None:
        size, rate = len(proposal.region), _at(proposal.rates, component * len(ends) + cell)
        top = _at(proposal.region, jnp.minimum((fractions * size).astype(jnp.int32), size - 1))
        # The region is stretched by the rate, and what is pushed past a level of 1 is thinned out.
        raised = _uniform(draw, 0, (draw.width,)) / _at(paces, cell)
        touched &= raised < rate * top
        levels = jnp.where(touched, raised / rate, raised + top * (1 - rate))
        levels = jnp.where(levels < 1, levels, jnp.inf)
    cell = jnp.where(touched, cell, len(ends)).astype(jnp.int8)
    return jnp.minimum(fractions, 1.0), cell, levels


def _cells(proposal: Proposal, draw: Draw, component: Array, times: Array) -> list[Array]:
    """Those of the marks and of the latent variable."""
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
    """The paths' weights, and their `Cells.fitted_share`."""
    times, shares = cells.times.astype(jnp.int32), jnp.asarray(proposal.shares)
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


def propose(proposal: Proposal, draws: Draw, components: Array) -> Proposed:
    """The uniform numbers for plain draws whose counts have the means of their `components`.

    Each step is its own program, since XLA would repeat it in every loop that reads it.
    """
    fractions, times, levels = _all_times(proposal, draws, components)
    cells = CellIndices(fractions, times, *_all_cells(proposal, draws, components, times))
    marks, latent = _all_tails(proposal.grids, draws, cells)
    weights, fitted_share = _weights(proposal, draws.mean, cells)
    return Proposed(cells._replace(fitted_share=fitted_share), levels, marks, latent, weights)
