"""Numerical inversion of a scalar law's distribution function in JAX, from its density alone.

`quantiles` comes here for a law without a closed-form quantile function, after taking mixtures
apart. The tables have fixed sizes, so the law's parameters may be traced, and a batch of laws gets
a table for each. Probabilities are signed tails, as `quantiles` defines them.

A continuous law's table is a `QuantileSpline` with evenly spaced log-odds. A discrete law's table
holds the masses of runs of whole numbers. A table can miss a narrow peak far from the rest of the
mass, or a rough density. So before a run relies on a table, `table_error` measures it against the
law, unless the law's family `is_tested`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.scipy import special

from malliax._core.arguments import is_traced
from malliax._core.arrays import array_module
from malliax._core.compiling.compiler import Compiled
from malliax._core.types import Array, Law, Numeric
from malliax.laws.density import component_log_prob
from malliax.laws.spline import QuantileSpline
from malliax.laws.support import support
from malliax.laws.transport import location_scale


class TableTuning(NamedTuple):
    """The extent and the resolution of the tables."""

    #: The largest log-odds. A tail of e⁻⁴⁰ is below the spacing of floats near 1.
    reach: float = 40.0
    #: Nodes are then 0.02 apart in log-odds, and interpolation errs as the cube of that.
    nodes: int = 4097
    #: Passes that move the nodes onto the quantiles, each with its factor on the reach. The first
    #: ones only locate a narrow law, and so leave a wide margin.
    passes: tuple[float, ...] = (16.0, 4.0, 1.0, 1.0, 1.0)
    #: The density is read up to this coordinate, where the square of a draw is still a float, and
    #: this near to an end, relative to that end, where floats still resolve a pole.
    widest: float = 300.0
    nearest: float = 2.0**-40
    #: Whole numbers beside a discrete law's mean, and at each end, that have a cell to themselves.
    single_cells: int = 256
    #: Beyond those, each cell is this much wider than the last.
    growth: float = 1.02
    #: The number of such cells in each direction, which at that growth reach 5 × 10¹².
    wide_cells: int = 1280
    #: The error of a probability that a table may have. Beyond the outer hundredths of a
    #: continuous law it shrinks in proportion to the tail.
    accuracy: float = 1e-5


TUNING = TableTuning()
_ODDS = np.linspace(-TUNING.reach, TUNING.reach, TUNING.nodes)
_WIDTHS = np.round(TUNING.growth ** np.arange(-TUNING.single_cells, TUNING.wide_cells).clip(0))
# Common families by their density, with the ranges of their shapes in which the tests show that a
# table has that accuracy. To measure it would cost a first call one more compilation.
_TESTED: dict[object, Callable[[Any], list[tuple[float, Numeric, float]]]] = {
    dist.Beta.log_prob: lambda x: [(0.01, x.concentration1, 1e4), (0.01, x.concentration0, 1e4)],
    dist.BinomialProbs.log_prob: lambda x: [(0, x.total_count, 1e8)],
    dist.Gamma.log_prob: lambda x: [(1e-6, x.concentration, 1e8)],
    dist.GammaPoisson.log_prob: lambda x: [(0.01, x.concentration, 1e4), (1e-5, x.rate, 1e6)],
    dist.Poisson.log_prob: lambda x: [(0, x.rate, 1e8)],
    dist.StudentT.log_prob: lambda x: [(0.1, x.df, 1e4)],
}


def upper_tail(tail: Array) -> jax.Array:
    """Return the probability above the quantile that a signed tail stands for."""
    return jnp.where(tail > 0, tail, 1 + tail)


def log_odds(tail: Array) -> jax.Array:
    """Return log(p / (1 − p)), for the probability p below the quantile of a signed tail."""
    return jnp.sign(tail) * jnp.log(1 / jnp.abs(tail) - 1)


def normal_quantile(tail: Array) -> jax.Array:
    """Return the standard normal quantile that a signed tail stands for."""
    return -jnp.sign(tail) * special.ndtri(jnp.abs(tail))


def pick_cell(masses: Array, tail: Array) -> tuple[Array, Array]:
    """Invert a vector of masses at signed tails.

    Returns the index of the cell that holds each quantile, and the share of that cell's mass which
    lies below the quantile. The masses are summed from the top, so a small upper tail keeps its
    digits.
    """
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
        return _over_batch(_read_masses, "(m),(n),(n),()->()", _mass_table(law), tails)
    table = _ContinuousTable(law)
    return table.point(table.coordinates_at(log_odds(tails)))


def has_fixed_table(law: Law) -> bool:
    """Whether a law is of a common tabulated family, and none of its parameters is traced."""
    return type(law) in (dist.Beta, dist.Gamma) and not is_traced(vars(law))


def fixed_quantile(law: Law, odds: Array) -> jax.Array:
    """Return the quantiles at these log-odds, for one scalar law that `has_fixed_table`.

    The table becomes a constant of the caller's program, which would otherwise compile its making
    and repeat that for every batch. This costs one compilation for each family, so it suits a law
    that many programs read.
    """
    with jax.core.eval_context():
        spline = QuantileSpline(_ODDS[::2], *jax.device_get(_spline_of(law)))
    odds = jnp.clip(odds, -TUNING.reach, TUNING.reach)
    return _ContinuousTable(law).point(spline.coordinate_at(odds))


@Compiled
def _spline_of(law: Law) -> tuple[Array, Array]:
    return QuantileSpline.through_midpoints(_ODDS, _ContinuousTable(law).nodes())[1:]


def tabulated_coordinate(law: Law, tails: Array) -> jax.Array:
    """Return a continuous law's quantiles as coordinates z, which cannot underflow."""
    return _ContinuousTable(law).coordinates_at(log_odds(tails))


def is_tested(law: Law) -> bool:
    """Whether a concrete law's table is known to be accurate, and so needs no `table_error`."""
    ranges = _TESTED.get(type(law).log_prob)
    return ranges is not None and all(a <= np.min(x) <= np.max(x) <= b for a, x, b in ranges(law))


def table_error(law: Law) -> jax.Array:
    """Return the largest error of a batch's tables, to be compared with `TUNING.accuracy`.

    For a discrete law the error is that of the total mass. A continuous law's table is also read
    between its nodes, and the density is integrated up to those points. The result may be NaN,
    which must count as a failure.
    """
    if law.is_discrete:
        return jnp.abs(_mass_table(law)[1].sum(axis=0) - 1).max()
    table = _ContinuousTable(law)
    wanted = _for_each_law((_ODDS[1:] + _ODDS[:-1]) / 2, law)
    logs = table.log_masses(table.coordinates_at(wanted))
    weights = jnp.maximum(jax.nn.sigmoid(wanted) * jax.nn.sigmoid(-wanted), 0.01)
    # The outermost nodes rest on a guess at what lies beyond them.
    gaps = jnp.where(jnp.abs(wanted) < TUNING.reach - 10, _odds_of(logs) - wanted, 0.0)
    total = jnp.exp(logs).sum(axis=(0, 1))
    return jnp.maximum(jnp.abs(gaps * weights).max(), jnp.abs(total - 1).max())


def _over_batch(
    read: Callable[..., Array], signature: str, tables: list[Array], tails: Array
) -> jax.Array:
    """Call `read` for each law of a batch. The tables have the shape (n, *batch_shape)."""
    return jnp.vectorize(read, signature=signature)(
        *(jnp.moveaxis(x, 0, -1) for x in tables), tails
    )


def _for_each_law(values: Array, law: Law) -> jax.Array:
    """Broadcast a vector of n values to the shape (n, *law.shape())."""
    return jnp.broadcast_to(
        values.reshape(-1, *(1,) * len(law.shape())), (len(values), *law.shape())
    )


def _mass_table(law: Law) -> list[Array]:
    """Return the edges of cells of whole numbers, the cells' masses, and their tilts.

    Cells widen away from the mean and from each end, where a pole may lie. A cell's mass is the sum
    of the parabola through the masses at its edges and its middle, as in Simpson's rule. Across a
    cell the mass is taken to run linearly from 1 − tilt to 1 + tilt times its mean.
    """
    bounds = support(law)
    outward = _for_each_law(np.cumsum(np.append(0.0, _WIDTHS)), law)
    try:
        mean = jnp.nan_to_num(law.mean, nan=0.0, posinf=0.0)
    except NotImplementedError:
        mean = jnp.zeros(())
    centre = jnp.clip(jnp.floor(mean), bounds.lower, bounds.upper)

    def side(sign: int, end: Array) -> jax.Array:
        if not is_traced(end) and np.isinf(end).all():
            return centre + sign * outward
        length = jnp.minimum(jnp.abs(end - centre), 2 * outward[-1])
        half = jnp.floor(length / 2)
        distances = jnp.minimum(outward, half), jnp.maximum(length - outward[::-1], half)
        return centre + sign * jnp.concatenate(distances)

    edges = jnp.concatenate([side(-1, bounds.lower)[::-1], side(1, bounds.upper + 1)])
    width = jnp.diff(edges, axis=0)
    half = jnp.floor(width / 2)
    points = jnp.minimum(jnp.concatenate([edges, edges[:-1] + half]), bounds.upper)
    heights = jnp.nan_to_num(jnp.exp(component_log_prob(law, points)))
    first = heights[: len(width)]
    rise = jnp.diff(heights[: len(edges)], axis=0)
    bulge = heights[len(edges) :] - first - rise * half / jnp.maximum(width, 1)
    bulge *= width * (width**2 - 1) / (6 * jnp.maximum(half * (width - half), 1))
    masses = jnp.maximum(width * first + rise * jnp.maximum(width - 1, 0) / 2 + bulge, 0.0)
    return [edges, masses, jnp.clip(rise * width / (2 * masses + 1e-300), -1, 1)]


def _read_masses(edges: Array, masses: Array, tilts: Array, tail: Array) -> jax.Array:
    """Return the whole number at a signed tail, from one law's `_mass_table`."""
    cell, share = pick_cell(masses, tail)
    width = edges[cell + 1] - edges[cell]
    start = 1 - tilts[cell]
    place = 2 * share / (start + jnp.sqrt(jnp.abs(start**2 + 4 * tilts[cell] * share)) + 1e-300)
    return (jnp.clip(jnp.floor(place * width), 0, width - 1) + edges[cell]).astype(int)


class _ContinuousTable:
    """The quantiles of a batch of continuous laws, in an unbounded coordinate z.

    After the law's origin and unit are taken out, z is a logit on an interval, a logarithm on a
    half line, and an asinh on the whole line. The ends may be traced, so the choice is made by
    `where`.

    A density that behaves as a power towards an end is exponential in z. It is continued as that
    exponential where floats cannot tell a draw from the end, since a pole may hold much of the mass
    there.
    """

    def __init__(self, law: Law) -> None:
        self._law = law
        bounds = support(law)
        self._origin, self._unit = location_scale(law)
        self._below = jnp.isfinite(bounds.lower)
        self._above = jnp.isfinite(bounds.upper)
        self._lower = bounds.lower
        self._upper = bounds.upper

    def point(self, z: Array) -> jax.Array:
        """Return the point at z, which like a sampler's own draw never lies on an end."""
        below = self._below
        above = self._above
        floats = np.finfo(float)
        rising = jnp.exp(jnp.clip(z, -700, 700))
        free = jnp.where(below, rising, jnp.where(above, -1 / rising, (rising - 1 / rising) / 2))
        x = self._origin + self._unit * jnp.where(below & above, 1 / (1 + 1 / rising), free)
        first, last = (
            end + side * jnp.clip(floats.eps * jnp.abs(end), floats.tiny, floats.max)
            for side, end in ((1, self._lower), (-1, self._upper))
        )
        return jnp.clip(x, first, last)

    def _log_density(self, z: Array) -> jax.Array:
        """Return the log density of the coordinate, at `z` of shape (n, *batch_shape)."""
        # Gaps that are powers of 2 are not rounded, so the slope between two of them is exact.
        least, most = (
            side
            * jnp.maximum(
                jnp.log(TUNING.nearest * 2 ** jnp.ceil(jnp.log2(jnp.abs(end))) / self._unit),
                -TUNING.widest,
            )
            for side, end in (
                (1, jnp.where(self._below, self._lower, 0.0)),
                (-1, jnp.where(self._above, self._upper, 0.0)),
            )
        )
        limits = jnp.stack([least, least + np.log(2), most - np.log(2), most])
        x = self.point(jnp.concatenate([limits, jnp.clip(z, least, most)]))
        gaps = jnp.where(self._below, x - self._lower, self._unit)
        gaps *= jnp.where(self._above, (self._upper - x) / self._unit, 1.0)
        stretch = jnp.where(
            self._below | self._above, gaps, jnp.hypot(x - self._origin, self._unit)
        )
        logs = component_log_prob(self._law, x) + jnp.log(stretch)
        beyond = jnp.where(z < least, (logs[0] - logs[1]) * (least - z), 0.0)
        beyond = jnp.where(z > most, (logs[3] - logs[2]) * (z - most), beyond)
        return logs[4:] + beyond / np.log(2)

    def log_masses(self, z: Array) -> jax.Array:
        """Integrate the density between the nodes `z` by the two-point Gauss rule.

        Returns the logs of the rule's two terms for each cell, in the shape (2, cells,
        *batch_shape).
        """
        widths = jnp.diff(z, axis=0)
        nodes = [z[:-1] + widths * (1 + side / np.sqrt(3)) / 2 for side in (-1, 1)]
        logs = self._log_density(jnp.concatenate(nodes)).reshape(2, *widths.shape)
        logs += jnp.log(widths / 2)
        return jnp.where(jnp.isfinite(logs), logs, -jnp.inf)

    def coordinates_at(self, odds: Array) -> jax.Array:
        """Return z at log-odds of shape (..., *batch_shape), which are clipped to the table's."""

        def read(nodes: Array, odds: Array) -> jax.Array:
            return QuantileSpline.through_midpoints(_ODDS, nodes).coordinate_at(odds)

        odds = jnp.clip(odds, -TUNING.reach, TUNING.reach)
        return _over_batch(read, "(n),()->()", [self.nodes()], odds)

    def nodes(self) -> jax.Array:
        """Return z at each of the log-odds `_ODDS`, by a fixed-point iteration.

        Each pass integrates the density between the nodes, and moves the nodes to where the
        log-odds that it finds take the wanted values.
        """

        def refine(z: Array, factor: Array) -> tuple[jax.Array, None]:
            columns = (x.reshape(len(z), -1) for x in (_odds_of(self.log_masses(z)), z))
            moved = jax.vmap(jnp.interp, (None, 1, 1), 1)(factor * _ODDS, *columns)
            return moved.reshape(z.shape), None

        # The first nodes are dense near z = 0, and reach far enough for the strongest of poles.
        first = _for_each_law(1e-3 * np.sinh(np.linspace(-36.0, 36.0, len(_ODDS))), self._law)
        return jax.lax.scan(refine, first, np.array(TUNING.passes))[0]


def _odds_of(log_masses: Array) -> jax.Array:
    """Return the log-odds at the edges of cells with these `log_masses`."""
    masses = jnp.exp(log_masses - log_masses.max(axis=(0, 1))).sum(axis=0) + 1e-300
    # Beyond the end nodes, cells at the same spacing would hold a geometric series of masses.
    outside = 1 / np.expm1(_ODDS[1] - _ODDS[0])
    before = jnp.cumsum(jnp.concatenate([outside * masses[:1], masses]), axis=0)
    after = jnp.cumsum(jnp.concatenate([outside * masses[-1:], masses[::-1]]), axis=0)[::-1]
    return jnp.log(before) - jnp.log(after)
