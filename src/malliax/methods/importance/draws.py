"""Moving a batch of draws by a tilt's tables, and weighing them."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from malliax._tracing.compiler import Compiled
from malliax._types import Array
from malliax.methods.importance.proposal import CELLS, HALVINGS, Proposal
from malliax.processes.draw import Draw, Purpose


class Cells(NamedTuple):
    """Where a path's candidates and latent variable fell."""

    fractions: Array  # (width,)
    #: Each slot's cell of time, or the number of cells if no table touches it.
    times: Array  # (width,)
    marks: Array  # (width, D)
    latent: Array  # (E,)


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


def _at(table: Array, index: Array) -> Array:
    flat = jnp.ravel(table)
    return flat.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _uniform(draw: Draw, purpose: int, shape: tuple[int, ...]) -> Array:
    return jax.random.uniform(jax.random.fold_in(draw.key(Purpose.SAMPLER), purpose), shape)


def _times(tilt: Proposal, draw: Draw, member: Array) -> tuple[Array, Array, Array]:
    """Each candidate's time, cell and thinning level. Ordered times stay in order."""
    ends, paces = (jnp.asarray(x)[member] for x in (tilt.ends, tilt.paces))
    wanted = draw.time_fractions() * ends[-1]
    # A pass over the few cells is quicker than looking them up, as it is vectorised.
    cell, fractions = jnp.zeros(draw.width, jnp.int32), wanted * paces[0]
    for k in range(1, len(ends)):
        later = wanted >= ends[k - 1]
        cell += later
        fractions = jnp.where(later, tilt.edges[k] + (wanted - ends[k - 1]) * paces[k], fractions)
    touched, levels = jnp.arange(draw.width) < draw.count, None
    if tilt.region is not None:
        size, rate = len(tilt.region), _at(tilt.members.rates, member * len(ends) + cell)
        top = _at(tilt.region, jnp.minimum((fractions * size).astype(jnp.int32), size - 1))
        # The region is stretched by the rate, and what is pushed past a level of 1 is thinned out.
        raised = _uniform(draw, 0, (draw.width,)) / _at(paces, cell)
        touched &= raised < rate * top
        levels = jnp.where(touched, raised / rate, raised + top * (1 - rate))
        levels = jnp.where(levels < 1, levels, jnp.inf)
    return (
        jnp.minimum(fractions, 1.0),
        jnp.where(touched, cell, len(ends)).astype(jnp.int8),
        levels,
    )


def _cells(tilt: Proposal, draw: Draw, member: Array, times: Array) -> list[Array]:
    """Those of the marks and of the latent variable."""
    marks, latent = (
        member * x.shape[1] + jnp.arange(x.shape[1], dtype=jnp.int32) for x in tilt.aliases
    )
    found = []
    for k, rows in enumerate((marks * len(tilt.edges) + times[:, None], latent)):
        scaled = CELLS * _uniform(draw, 1 + k, rows.shape)
        own = scaled.astype(jnp.int32)
        entry = _at(tilt.aliases[k], rows * CELLS + own) if rows.size else scaled
        alias = entry.astype(jnp.int32)
        found.append(jnp.where(scaled - own < entry - alias, own, alias).astype(jnp.int8))
    return found


def _tails(cells: Array, places: Array) -> Array:
    """`INNER_ENDS` and `OUTER_ENDS` by arithmetic, which is vectorised."""
    number = jnp.maximum(CELLS // 2 - cells, cells + 1 - CELLS // 2).astype(jnp.int64)
    depth = jnp.maximum(number, 2 * number - HALVINGS)
    inner = jax.lax.bitcast_convert_type((1023 - depth) << 52, jnp.float64)
    share = jnp.where(number < HALVINGS, 0.5, jnp.where(number < CELLS // 2, 0.75, 1.0))
    return jnp.where(cells < CELLS // 2, -inner, inner) * (1 - share * places)


@partial(Compiled, elementwise=True)
def _all_times(tilt: Proposal, draws: Draw, members: Array) -> tuple[Array, Array, Array]:
    return jax.vmap(partial(_times, tilt))(draws, members)


@partial(Compiled, elementwise=True)
def _all_cells(tilt: Proposal, draws: Draw, members: Array, times: Array) -> list[Array]:
    return jax.vmap(partial(_cells, tilt))(draws, members, times)


@Compiled
def _ratios(tilt: Proposal, mean: Array, placed: Cells) -> Array:
    times, shares = placed.times.astype(jnp.int32), jnp.asarray(tilt.shares)
    marks = jnp.moveaxis(placed.marks, -1, 0) if placed.marks.shape[-1] else [0]

    def add(number: Array, total: Array) -> Array:
        tables, latent, surplus = (jnp.asarray(x)[number] for x in (*tilt.logs, tilt.surplus))
        logs = -mean * surplus
        for table, cells in zip(tables, marks, strict=True):
            logs += _at(table, times * table.shape[1] + cells).sum(axis=-1)
        if len(latent):
            logs += _at(latent, CELLS * np.arange(len(latent)) + placed.latent).sum(axis=-1)
        return total + shares[number] * jnp.exp(logs)

    own = jnp.full(len(times), tilt.shares[0])
    return 1 / jax.lax.fori_loop(1, jnp.sum(tilt.shares > 0), add, own)


@partial(Compiled, elementwise=True)
def _all_tails(draws: Draw, placed: Cells) -> list[Array]:
    def one(draw: Draw, *cells: Array) -> list[Array]:
        return [_tails(x, _uniform(draw, 3 + k, x.shape)) for k, x in enumerate(cells)]

    return jax.vmap(one)(draws, placed.marks, placed.latent)


def propose(tilt: Proposal, draws: Draw, members: Array) -> Proposed:
    """A batch of draws, whose counts have their `members`' means, moved by the tables.

    Each step is its own program, since XLA would repeat it in every loop that reads it.
    """
    fractions, times, levels = _all_times(tilt, draws, members)
    placed = Cells(fractions, times, *_all_cells(tilt, draws, members, times))
    marks, latent = _all_tails(draws, placed)
    return Proposed(placed, levels, marks, latent, _ratios(tilt, draws.mean, placed))
