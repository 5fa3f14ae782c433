"""Drawing a batch's uniform numbers from a proposal, and computing the paths' weights.

Times are moved by the inverse of the tilted compensator, which keeps them in order. The cells of
the marks and the latent variable come from Walker's alias tables.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from malliax._tracing.compiler import Compiled
from malliax._types import Array
from malliax.methods.importance.cells import CELLS, Grid
from malliax.methods.importance.proposal import Proposal
from malliax.processes.draw import Draw, Purpose


class Cells(NamedTuple):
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

    cells: Cells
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
def _all_tails(grids: tuple[Grid, Grid], draws: Draw, cells: Cells) -> list[Array]:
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
def _weights(proposal: Proposal, mean: Array, cells: Cells) -> tuple[Array, Array]:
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
    cells = Cells(fractions, times, *_all_cells(proposal, draws, components, times))
    marks, latent = _all_tails(proposal.grids, draws, cells)
    weights, fitted_share = _weights(proposal, draws.mean, cells)
    return Proposed(cells._replace(fitted_share=fitted_share), levels, marks, latent, weights)
