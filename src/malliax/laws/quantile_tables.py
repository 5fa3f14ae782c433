"""Numerical inversion of a scalar law's distribution function, from its density alone.

For a continuous law a table holds the quantiles at evenly spaced log-odds, log(F(x) / (1 − F(x))),
so that it has the same relative accuracy in both tails as in the bulk. For a discrete law it holds
the masses of runs of whole numbers. Both are built in JAX, so the law's parameters may be traced.
The density is assumed to have no narrow peak far from the rest of its mass; mixtures, which often
do, are taken apart before they come here. Probabilities are signed tails, as in `quantiles`.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import special

from malliax._arrays import array_module
from malliax._types import Array, Law
from malliax.laws.density import component_log_prob
from malliax.laws.support import support
from malliax.laws.transport import location_scale


class TableTuning(NamedTuple):
    """The extent and the resolution of the tables."""

    #: The largest log-odds. A tail of e⁻⁴⁰ is below the spacing of floats near 1.
    reach: float = 40.0
    #: Nodes are then 0.02 apart in log-odds, and interpolation errs as the cube of that.
    nodes: int = 4097
    #: Passes that move the nodes onto the quantiles. The first ones only locate a narrow law.
    passes: int = 5
    #: Whole numbers on each side of a discrete law's mean that have a cell to themselves.
    single_cells: int = 1024
    #: Beyond those, each cell is this much wider than the last, and its mass is spread evenly.
    growth: float = 1.01
    #: The number of such cells on each side, which at that growth reach 7 × 10¹⁰ from the mean.
    wide_cells: int = 2048


TUNING = TableTuning()
_ODDS = np.linspace(-TUNING.reach, TUNING.reach, TUNING.nodes)
_WIDTHS = np.round(TUNING.growth ** np.arange(-TUNING.single_cells, TUNING.wide_cells).clip(0))


def upper_tail(tail: Array) -> jax.Array:
    """Return the probability above the quantile that a signed tail stands for."""
    return jnp.where(tail > 0, tail, 1 + tail)


def log_odds(tail: Array) -> jax.Array:
    """Return log(p / (1 − p)), where p is the probability below that quantile."""
    return jnp.sign(tail) * jnp.log(1 / jnp.abs(tail) - 1)


def normal_quantile(tail: Array) -> jax.Array:
    """Return the standard normal quantile that a signed tail stands for."""
    return -jnp.sign(tail) * special.ndtri(jnp.abs(tail))


def pick_cell(masses: Array, tail: Array) -> tuple[Array, Array]:
    """Return the cell that holds each quantile, and the share of the cell's mass below it."""
    size = len(masses)
    if isinstance(masses, np.ndarray) and np.ptp(masses) == 0:
        scaled = upper_tail(tail) * size
        back = jnp.clip(jnp.ceil(scaled) - 1, 0, size - 1)
        return size - 1 - back.astype(jnp.int32), back + 1 - scaled
    # A compiled program would add up a sample's masses again for every batch.
    beyond = jnp.asarray(array_module(masses).cumsum(masses[::-1]))
    wanted = upper_tail(tail) * beyond[-1]
    method = "compare_all" if size <= 32 else "scan_unrolled"
    back = jnp.minimum(jnp.searchsorted(beyond, wanted, method=method), size - 1)
    cell = size - 1 - back
    return cell, (beyond[back] - wanted) / jnp.asarray(masses)[cell]


def tabulated_quantile(law: Law, tails: Array) -> jax.Array:
    """Return the quantiles of a batch of scalar laws, at tails of shape (..., *batch_shape)."""
    if law.is_discrete:
        return _over_batch(_read_masses, "(m),(n),()->()", _mass_table(law), tails)
    return _over_batch(_read_quantiles, "(n),()->()", [_quantile_table(law)], tails)


def _over_batch(
    read: Callable[..., Array], signature: str, tables: list[Array], tails: Array
) -> jax.Array:
    return jnp.vectorize(read, signature=signature)(
        *(jnp.moveaxis(x, 0, -1) for x in tables), tails
    )


def _column(values: Array, law: Law) -> jax.Array:
    return jnp.broadcast_to(
        values.reshape(-1, *(1,) * len(law.shape())), (len(values), *law.shape())
    )


def _mass_table(law: Law) -> list[Array]:
    """Return the edges of cells of whole numbers, and the cells' masses by the midpoint rule."""
    bounds, outward = support(law), np.cumsum(_WIDTHS)
    try:
        centre = jnp.floor(jnp.nan_to_num(law.mean, nan=0.0, posinf=0.0))
    except NotImplementedError:
        centre = jnp.zeros(())
    edges = _column(np.concatenate([-outward[::-1], [0.0], outward]), law) + centre
    edges = jnp.clip(edges, bounds.lower, bounds.upper + 1)
    middles = jnp.minimum(jnp.floor((edges[1:] + edges[:-1]) / 2), bounds.upper)
    heights = jnp.nan_to_num(jnp.exp(component_log_prob(law, middles)))
    return [edges, jnp.diff(edges, axis=0) * heights]


def _read_masses(edges: Array, masses: Array, tail: Array) -> jax.Array:
    cell, place = pick_cell(masses, tail)
    width = edges[cell + 1] - edges[cell]
    return (jnp.clip(jnp.floor(place * width), 0, width - 1) + edges[cell]).astype(int)


def _quantile_table(law: Law) -> jax.Array:
    """Return the quantiles at `_ODDS`, by a fixed-point iteration in an unbounded coordinate z.

    Each pass integrates the density between the nodes by the two-point Gauss rule, and moves the
    nodes to where the log-odds that it finds take the wanted values.
    """
    bounds, (origin, unit) = support(law), location_scale(law)
    below, above = jnp.isfinite(bounds.lower), jnp.isfinite(bounds.upper)

    def point(z: Array) -> jax.Array:
        one_sided = jnp.where(below, jnp.exp(z), -jnp.exp(-z))
        free = jnp.where(below | above, one_sided, jnp.sinh(z))
        return origin + unit * jnp.where(below & above, jax.nn.sigmoid(z), free)

    def refine(_: Array, z: Array) -> jax.Array:
        widths = jnp.diff(z, axis=0)
        nodes = jnp.stack([z[:-1] + widths * (1 + side / np.sqrt(3)) / 2 for side in (-1, 1)])
        x, lengths = jax.jvp(point, (nodes,), (jnp.stack([widths, widths]),))
        logs = component_log_prob(law, x) + jnp.log(lengths)
        logs = jnp.where(jnp.isfinite(logs), logs, -jnp.inf)
        masses = jnp.exp(logs - logs.max(axis=(0, 1))).sum(axis=0) + 1e-300
        # Beyond the end nodes, cells at the same spacing would hold a geometric series of masses.
        outside = 1 / np.expm1(_ODDS[1] - _ODDS[0])
        before = jnp.cumsum(jnp.concatenate([outside * masses[:1], masses]), axis=0)
        after = jnp.cumsum(jnp.concatenate([outside * masses[-1:], masses[::-1]]), axis=0)[::-1]
        columns = (x.reshape(len(z), -1) for x in (jnp.log(before) - jnp.log(after), z))
        return jax.vmap(jnp.interp, (None, 1, 1), 1)(_ODDS, *columns).reshape(z.shape)

    # The first nodes are dense near z = 0 and reach ±600, near where exp overflows.
    first = _column(1e-3 * np.sinh(np.linspace(-14.0, 14.0, len(_ODDS))), law)
    return point(jax.lax.fori_loop(0, TUNING.passes, refine, first))


def _read_quantiles(quantiles: Array, tail: Array) -> jax.Array:
    """Interpolate three nodes by a ratio of linear functions, which never overshoots them."""
    cells = len(_ODDS) // 2
    place = jnp.clip((log_odds(tail) / TUNING.reach + 1) / 2 * cells, 0, cells - 1e-3)
    cell = place.astype(jnp.int32)
    left, middle, right = (quantiles[2 * cell + k] for k in range(3))
    near, far = (place - cell) * (middle - left), (cell + 1 - place) * (right - middle)
    return left + (right - left) * (near / jnp.where(near + far > 0, near + far, 1.0))
