"""The functions of a path's past from which the martingale control is fitted.

Each is a hat function of the time, times a polynomial in the squashed state. Both are read at the
last event, so they are predictable. For a threshold payoff an event matters only while the outcome
is in doubt, so there the polynomials are damped by a logistic model of that outcome.

The code is written term by term, so that XLA fuses it into one vectorised pass over the slots.
"""

import functools
import itertools
import math
import operator
from collections.abc import Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize, special

from malliax._pytree import pytree, static
from malliax._tracing.compiler import Compiled
from malliax._types import Array, Bools, Floats
from malliax.paths.batch import Batch
from malliax.paths.path import Path
from malliax.paths.setup import Setup


class StateBasisTuning(NamedTuple):
    #: The grid on which the payoff's sensitivity is first measured, as fractions of the horizon. It
    #: is finest at the ends, where a path is decided and where it is read.
    grid: Floats = np.sin(np.linspace(0, np.pi / 2, 49)) ** 2
    #: Knots of the hat functions, and the weight on spreading them evenly over that grid.
    knots: int = 8
    even_share: float = 0.3
    #: The most polynomials at a knot, over all kinds. Each costs every slot a multiplication.
    most_terms: int = 48
    #: The state is squashed to within this many standard deviations, so no term has a heavy tail.
    reach: float = 2.0
    #: A spread counts as at least this share of its largest, since paths start with none.
    least_spread: float = 0.05
    #: The penalty in the logistic regression, which keeps it finite where the state decides all.
    logistic_ridge: float = 0.3


TUNING = StateBasisTuning()


def dot(first: Iterable[Array], second: Iterable[Array]) -> Array:
    return functools.reduce(operator.add, (x * y for x, y in zip(first, second, strict=True)))


def martingale_increments(path: Path, compensators: list[Array]) -> list[Array]:
    """Those of each kind over the interval of each slot."""
    kinds = jnp.where(path.events.mask, path.events.kinds, -1)
    return [jnp.where(kinds == k, 1 - x, -x) for k, x in enumerate(compensators)]


def _last_event(path: Path) -> Array:
    """The time of the one before each slot, as a fraction of the horizon."""
    return jnp.append(0.0, path.events.times[:-1]) * (1 / path.events.horizon)


def _clipped(x: Array, low: float, high: float) -> Array:
    """In two instructions, where `clip` takes six to pass a NaN on."""
    x = jnp.where(x > low, x, low)
    return jnp.where(x < high, x, high)


def _monomials(size: int, degree: int) -> list[tuple[int, ...]]:
    each = (itertools.combinations_with_replacement(range(size), k) for k in range(degree + 1))
    return list(itertools.chain(*each))


@pytree
class StateBasis:
    """C knots in time, at which the D components of the state have these centres."""

    knots: Array  # (C,)
    centres: Array  # (D, C)
    #: The inverses of their spreads, or 0 for one that never varied.
    scales: Array  # (D, C)
    #: The log-odds of a payoff with two values: a constant, and a slope in each standard score.
    log_odds: Array | None  # (1 + D, C)
    degree: int = static()

    def __call__(self, path: Path) -> tuple[list[Array], list[Array]]:
        """The C hat functions and the B terms that multiply them, with an entry for every slot."""
        time, slopes = _last_event(path), 1 / jnp.diff(self.knots)
        ramps = [_clipped((time - x) * y, 0, 1) for x, y in zip(self.knots, slopes, strict=False)]
        levels = [jnp.ones(()), *ramps, jnp.zeros(())]
        hats: list[Array] = [x - y for x, y in itertools.pairwise(levels)]
        moments = zip(path.intervals({}).states, self.centres, self.scales, strict=True)
        scores = [(x - dot(hats, centre)) * dot(hats, scale) for x, centre, scale in moments]
        squashed = [_clipped(x, -TUNING.reach, TUNING.reach) for x in scores]
        factors = [[squashed[k] for k in x] for x in _monomials(len(scores), self.degree)]
        # As in a spline, this term's coefficients are second derivatives in time at the knots.
        factors.append([dot(ramps, ((1 - x) * y**-2 for x, y in zip(ramps, slopes, strict=True)))])
        doubt = self._doubt(hats, scores) * jnp.ones_like(time)
        return hats, [functools.reduce(operator.mul, x, doubt) for x in factors]

    @property
    def sizes(self) -> Floats:
        """About the largest value of each term times each hat function, with the shape (B, C)."""
        gaps = np.pad(np.diff(self.knots), 1)
        polynomials = np.ones((len(_monomials(len(self.centres), self.degree)), len(self.knots)))
        return np.vstack([polynomials, np.maximum(gaps[1:], gaps[:-1]) ** 2 / 4])

    def _doubt(self, hats: list[Array], scores: list[Array]) -> Array | float:
        """About 4p(1 − p) for the chance p of the higher payoff, without a costly exponential."""
        if self.log_odds is None:
            return 1.0
        constant, *slopes = (dot(hats, x) for x in self.log_odds)
        return 1 / (1 + (constant + dot(slopes, scores)) ** 2 / 8) ** 2


class OnGrid(NamedTuple):
    """Some paths as they pass the G cells of the grid."""

    #: Those of the K martingales in each cell.
    changes: Array  # (G, K, paths)
    #: At the edges of the cells.
    states: Array  # (D, G + 1, paths)


@Compiled
def on_grid(setup: Setup, batch: Batch) -> OnGrid:
    def one(path: Path) -> OnGrid:
        (states, compensators), size = path.intervals({}), len(TUNING.grid) - 1
        cells = jnp.searchsorted(TUNING.grid[1:-1], _last_event(path), "right", method="scan")
        increments = jnp.asarray(martingale_increments(path, compensators)).T
        times = jnp.where(path.events.mask, path.events.times / path.events.horizon, jnp.inf)
        slots = jnp.searchsorted(times, TUNING.grid, "right", method="scan")
        passed = jnp.array([x[slots] for x in states]).reshape(len(states), size + 1)
        return OnGrid(jax.ops.segment_sum(increments, cells, size), passed)

    return batch.map(setup, one)


@np.errstate(all="ignore")
def fit_state_basis(seen: OnGrid, payoffs: Floats, outcomes: Bools | None) -> StateBasis | None:
    """With knots that are close where the payoff is sensitive. None if there is nothing to fit.

    Args:
        payoffs: Its centred components on the paths that were `seen`.
        outcomes: Whether each has the higher payoff, if that takes only two values.
    """
    changes, states = map(np.asarray, seen)
    variances, paths = np.square(changes).sum(axis=-1), changes.shape[-1]
    is_finite = np.isfinite(variances.sum() + np.square(states).sum())
    if not (is_finite and variances.any() and payoffs.any()):
        return None
    # The share of h's variance that each cell explains, less what chance alone would give.
    explained = np.square(changes @ payoffs.T).sum(axis=-1) / variances / np.square(payoffs).sum()
    shares = np.sqrt(np.maximum(np.nansum(explained - 1 / paths, axis=1), 0.0))
    shares = np.nan_to_num(shares / shares.sum()) + TUNING.even_share / len(shares)
    passed = np.append(0.0, np.cumsum(shares) / shares.sum())
    knots = np.interp(np.linspace(0, 1, TUNING.knots), passed, TUNING.grid)
    states = states[:, np.abs(TUNING.grid[:, None] - knots).argmin(axis=0)]
    centres, spreads = states.mean(axis=-1), states.std(axis=-1)
    least = TUNING.least_spread * spreads.max(axis=1, keepdims=True) + 1e-6 * np.abs(centres)
    scales = np.where(least > 0, 1 / np.maximum(spreads, least), 0.0)
    terms = [changes.shape[1] * math.comb(len(states) + k, k) for k in (1, 2)]
    degree, log_odds = sum(x <= TUNING.most_terms for x in terms), None
    # Each component of the state costs the log-odds three terms.
    if outcomes is not None and 0 < 3 * len(states) <= TUNING.most_terms:
        log_odds = _fit_log_odds((states - centres[..., None]) * scales[..., None], outcomes)
    return StateBasis(knots, centres, scales, log_odds, degree)


def _fit_log_odds(scores: Floats, outcomes: Bools) -> Floats:
    """A logistic regression at each knot, on standard scores with the shape (D, C, paths)."""
    rows = np.concatenate([np.ones_like(scores[:1]), scores])

    def loss(flat: Floats) -> tuple[float, Floats]:
        log_odds = np.einsum("dc,dcn->cn", flat.reshape(rows.shape[:2]), rows)
        misfit = np.sum(np.logaddexp(0, log_odds) - outcomes * log_odds)
        slopes = np.einsum("dcn,cn->dc", rows, special.expit(log_odds) - outcomes).ravel()
        penalty = TUNING.logistic_ridge * flat
        return misfit + penalty @ flat / 2, slopes + penalty

    start = np.zeros(rows[..., 0].size)
    found = optimize.minimize(loss, start, jac=True, method="L-BFGS-B", tol=1e-5)
    return found.x.reshape(rows.shape[:2])
