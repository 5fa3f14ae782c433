"""The table of quantiles of a continuous law that only the host can evaluate.

`from_scipy` replaces such a law by X = Q(Z), where Z = log(F(X) / (1 − F(X))) is standard logistic
and Q is a `QuantileMap`. JAX can then sample and differentiate the law like any transformed one.

The density is integrated inward from both ends, so that a small tail keeps the relative accuracy
that 1 − cdf would lose. Each cell has five nodes and becomes one segment of the spline. A cell is
halved until the density that the spline implies matches the law's own. Beyond the table, the
coordinate continues linearly in Z, which gives a power tail. The law's `cdf` serves as an
independent check, which reveals a narrow peak that the cells have missed.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from malliax._core.types import Bools, Floats
from malliax.laws.host import HostLaw, quietly
from malliax.laws.spline import QuantileSpline, segment_inverse, segment_slope
from malliax.laws.transforms import QuantileMap, Unbounding


class DensityTuning(NamedTuple):
    """The accuracy and the extent of a table that is built on the host."""

    #: The relative error of the density, and so of each tail. No run of paths could see it.
    accuracy: float = 1e-6
    #: The accuracy holds up to these log-odds, which stand for tails of 1e-100.
    reach: float = 230.0
    #: A cell with less than this share of its tail may err by more, in proportion. That ends the
    #: halving at a kink or a jump.
    least_share: float = 1e-3
    #: Log-odds beyond these belong to a far tail, where many formulas lose their digits.
    far: float = 14.0
    #: The most cells that may need halving at once, in the bulk and in each far tail. More than
    #: that are chasing the noise of the density, which the table then follows as it is.
    most_halved: tuple[int, int] = (2048, 256)
    #: The table stops this near to an end, relative to that end, where floats still resolve a pole.
    nearest: float = 1e-9
    #: The largest coordinate, at which the square of a draw is still a float.
    widest: float = 340.0
    #: The gap to the law's `cdf` that is refused. Some of SciPy's have errors of 1e-6 themselves.
    refused: float = 1e-5


TUNING = DensityTuning()
# Stands for a density of 0, since polynomials cannot interpolate −∞.
_LEAST_LOG_DENSITY = -700.0
_NODES = np.linspace(0.0, 1.0, 5)
_GAUSS, _WEIGHTS = special.roots_sh_legendre(4)
# From values at the nodes to their polynomial at the Gauss points of each quarter.
_INTERPOLATION = np.linalg.solve(
    np.vander(_NODES).T, np.vander((_NODES[:-1, None] + _GAUSS / 4).ravel(), 5).T
)


class _Cells(NamedTuple):
    """The spline through the ends of n cells, and how well it fits the density in each.

    Attributes:
        mass: The integral of the density, which should be 1.
        odds: Shape (n + 1,): the log-odds at the ends of the cells.
        slopes: Shape (2, n), as in `QuantileSpline`.
        errors: Each cell's error in the log density and the log-odds, at its worst inner node.
        depths: Each cell's log-odds at its end nearer the median.
        fails: Whether each cell misses the accuracy, and so should be halved.
    """

    mass: float
    odds: Floats
    slopes: Floats
    errors: Floats
    depths: Floats
    fails: Bools


@np.errstate(all="ignore")
def quantile_map(law: HostLaw) -> QuantileMap:
    """Return the map from log-odds to the law's quantiles.

    Raises:
        ValueError: The quartiles coincide, or the density does not integrate to the law's `cdf`.
    """
    quartiles = quietly(law.quantile, np.array([0.25, 0.5, 0.75]))
    if not quartiles[0] < quartiles[2]:
        law.refuse(f"its quartiles are {quartiles}")
    interval = Unbounding(law.lower, law.upper, quartiles[1], quartiles[2] - quartiles[0])

    def log_density(y: Floats) -> Floats:
        """Return the log density of the coordinate y."""
        x = np.asarray(interval.point(np, y))
        return np.maximum(law.log_density(x) + interval.coordinate(np, x)[1], _LEAST_LOG_DENSITY)

    y = _first_nodes(interval, quartiles)
    y, cells = _refined(y, log_density)
    _check(law, interval, y[::4], cells)
    # A straight segment makes a jump of the density a true one, which the estimators can find.
    is_rough = ~(cells.errors < 1e-3)
    inside = np.flatnonzero(np.abs(cells.depths) < TUNING.reach)
    first = inside[0]
    last = inside[-1] + 1
    knots = np.stack([cells.odds, y[::4]])[:, first : last + 1]
    slopes = np.where(is_rough, 1.0, cells.slopes)[:, first:last]
    # A straight segment is added at each end, so that the tails continue with the end slopes.
    steps = np.diff(knots)[:, [0, -1]] * [[1.0, 1.0], [slopes[0, 0], slopes[1, -1]]]
    steps /= np.maximum(steps[0], 1e-300)
    knots = np.column_stack([knots[:, 0] - steps[:, 0], knots, knots[:, -1] + steps[:, 1]])
    slopes = np.pad(slopes, ((0, 0), (1, 1)), constant_values=1.0)
    is_smooth = not np.any(is_rough & (np.abs(cells.depths) < TUNING.far))
    return QuantileMap(QuantileSpline(knots[0], knots[1], slopes), interval, law, is_smooth)


def _first_nodes(interval: Unbounding, quartiles: Floats) -> Floats:
    """Return the 4n + 1 nodes of the first cells, which widen away from the median."""
    low, middle, high = interval.coordinate(np, quartiles)[0]
    ends = np.array(interval[:2])
    near = interval.coordinate(np, ends + np.abs(ends) * TUNING.nearest * [1, -1])[0]
    limits = np.where(np.isfinite(ends) & (ends != 0), near, [-TUNING.widest, TUNING.widest])
    first, last = np.arcsinh((limits - middle) / (high - low))
    edges = middle + (high - low) * np.sinh(np.linspace(first, last, 65))
    return np.interp(np.arange(4 * 64 + 1) / 4, np.arange(65), edges)


def _refined(y: Floats, log_density: Callable[[Floats], Floats]) -> tuple[Floats, _Cells]:
    """Halve the cells that fail until none does, and return the final nodes and their fit.

    The bulk and the two far tails are separate zones. Halving stops in a zone where too many cells
    fail at once, since the density is then noisy there.
    """
    logs = log_density(y)
    noisy = np.zeros(3, bool)
    while True:
        cells = _fitted(y, logs)
        zones = np.digitize(cells.depths, [-TUNING.far, TUNING.far])
        counts = np.bincount(zones[cells.fails], minlength=3)
        noisy |= counts > np.take(TUNING.most_halved, [1, 0, 1])
        is_wide = np.diff(y[::4]) > 1e-13 * (1 + np.abs(y[4::4]))
        if not len(at := np.flatnonzero(np.repeat(cells.fails & is_wide & ~noisy[zones], 4))):
            return y, cells
        new = (y[at] + y[at + 1]) / 2
        y = np.insert(y, at + 1, new)
        logs = np.insert(logs, at + 1, log_density(new))


def _fitted(y: Floats, logs: Floats) -> _Cells:
    """Fit a segment to each cell, from the log densities `logs` at the 4n + 1 nodes `y`."""

    def by_cell(x: Floats) -> Floats:
        return np.lib.stride_tricks.sliding_window_view(x, 5)[::4]

    # The log density is nearly straight in a tail, so it is what the polynomial interpolates.
    widths = np.diff(y[::4])
    own = by_cell(logs)
    heights = np.exp(np.minimum(own @ _INTERPOLATION, own.max(axis=1, keepdims=True) + 0.5))
    masses = (heights.reshape(-1, 4, 4) @ _WEIGHTS * widths[:, None] / 4).ravel()
    decay = (logs[[4, -5]] - logs[[0, -1]]) / widths[[0, -1]]
    outside = np.exp(logs[[0, -1]]) / np.maximum(decay, 1e-3)
    below = np.cumsum(np.append(outside[0], masses))
    above = np.cumsum(np.append(outside[1], masses[::-1]))[::-1]
    mass = below[-1] + outside[1]
    odds = np.log(below) - np.log(above)
    rises = np.diff(odds[::4])
    # The log of dy/dz, at each node as the density has it, and then as the spline has it.
    wanted = by_cell(np.log(below) + np.log(above / mass) - logs) - np.log(widths / rises)[:, None]
    slopes = np.exp(wanted[:, [0, -1]].T)
    t = segment_inverse(np, _NODES[1:-1, None], *slopes)
    errors = np.abs(np.log(segment_slope(t, *slopes)) - wanted[:, 1:-1].T)
    errors += np.abs(odds[:-1:4] + rises * t - by_cell(odds)[:, 1:-1].T)
    errors = np.nan_to_num(errors.max(axis=0), nan=1.0).clip(max=1.0)
    depths = np.clip(0.0, odds[:-1:4], odds[4::4])
    # A cell that holds a jump may have far more mass than its polynomial gives it.
    shares = np.exp(own.max(axis=1)) * widths / np.minimum(below[4::4], above[:-1:4])
    fails = errors * np.minimum(shares / TUNING.least_share, 1.0) > TUNING.accuracy
    return _Cells(mass, odds[::4], slopes, errors, depths, fails & (np.abs(depths) < TUNING.reach))


def _check(law: HostLaw, interval: Unbounding, edges: Floats, cells: _Cells) -> None:
    """Refuse the law unless the table has the mass 1 and agrees with the `cdf` in the bulk."""
    if not abs(cells.mass - 1) < TUNING.refused:
        law.refuse(f"its density has the integral {cells.mass:.6g}")
    at = np.searchsorted(cells.odds[:-1], np.linspace(-6, 6, 9))
    theirs = quietly(law.cdf, np.asarray(interval.point(np, edges[at])))
    if not (gap := np.abs(special.expit(cells.odds[at]) - theirs).max()) < TUNING.refused:
        law.refuse(f"the integral of its density is {gap:.1g} away from its cdf")
