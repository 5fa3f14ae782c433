"""The functions of a path's past from which the martingale control is fitted.

Each is a hat function of the time, times a polynomial in the squashed state. Both are read at the
last event, so they are predictable. For a threshold payoff an event matters only while the outcome
is in doubt, so there the polynomials are damped by a logistic model of that outcome. The degree
falls as the network grows, so that a large one has a fixed number of functions for each kind.

The code is written term by term, so that XLA fuses it into one vectorised pass.
"""

import functools
import itertools
import math
import operator
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from malliax._core.arrays import array_module
from malliax._core.cpu.operations import computed_once
from malliax._core.pytree import pytree, static
from malliax._core.types import Array, Bools, Floats


class StateBasisTuning(NamedTuple):
    #: The grid on which paths are read for the fit, as fractions of the horizon. It is finest at
    #: the ends, where a path is decided and where it is read.
    grid: Floats = np.sin(np.linspace(0, np.pi / 2, 61)) ** 2
    #: The number of knots of the hat functions, and the weight on spreading them evenly on `grid`.
    knots: int = 8
    even_share: float = 0.3
    #: The most polynomials at a knot, over all kinds. Each costs every step a multiplication.
    most_terms: int = 48
    #: The state is squashed to within this many standard deviations, so no term has a heavy tail.
    reach: float = 2.0
    #: A component's spread is at least this share of its largest, since at time 0 it may be 0.
    least_spread: float = 0.05
    #: The penalty in the logistic regression, which keeps it finite where the state decides all.
    logistic_ridge: float = 0.3


TUNING = StateBasisTuning()


def dot(first: Iterable[Array], second: Iterable[Array]) -> Array:
    """Return Σ xᵢyᵢ over two sequences of arrays, term by term so that XLA can fuse it."""
    return functools.reduce(operator.add, (x * y for x, y in zip(first, second, strict=True)))


def _clipped(x: Array, low: float, high: float) -> Array:
    """Clip `x` in two instructions. `jnp.clip` takes six, because it propagates NaN."""
    xp = array_module(x)
    x = xp.where(x > low, x, low)
    return xp.where(x < high, x, high)


def _monomials(size: int, degree: int) -> list[tuple[int, ...]]:
    each = (itertools.combinations_with_replacement(range(size), k) for k in range(degree + 1))
    return list(itertools.chain(*each))


@pytree
class StateBasis:
    """The basis ψ: hat functions at C knots in time, times polynomials in the standardised state.

    The state has D components, each with a centre and a scale at each knot. D is 0 if no function
    reads the state.
    """

    knots: Array  # (C,)
    #: The inverses of the gaps between the knots.
    slopes: Array  # (C − 1,)
    centres: Array  # (D, C)
    #: The inverse of each component's spread, or 0 for a component that never varied.
    scales: Array  # (D, C)
    #: The log-odds of a payoff with two values: a constant, and a slope in each standard score.
    log_odds: Array | None  # (1 + D, C)
    degree: int = static()

    def __call__(self, time: Array, states: Iterable[Array]) -> tuple[list[Array], list[Array]]:
        """Return the C hat functions, and the B terms that multiply them.

        `time` is a fraction of the horizon, and broadcasts against each component of the state.
        """
        spans = list(zip(self.knots[:-1], self.slopes, strict=True))
        ramps = [computed_once(_clipped((time - knot) * slope, 0, 1)) for knot, slope in spans]
        hats = [1 - ramps[0], *(x - y for x, y in itertools.pairwise(ramps)), ramps[-1]]
        moments = zip(self.centres, self.scales, states, strict=False)
        scores = [(x - dot(hats, centre)) * dot(hats, scale) for centre, scale, x in moments]
        scores = list(map(computed_once, scores))
        squashed = [_clipped(x, -TUNING.reach, TUNING.reach) for x in scores]
        factors = [[squashed[k] for k in x] for x in _monomials(len(scores), self.degree)]
        # As in a spline, this term's coefficients are second derivatives in time at the knots.
        factors.append([computed_once(dot((x * (1 - x) for x in ramps), self.slopes**-2))])
        doubt = self._doubt(hats, scores) * array_module(time).ones_like(time)
        return hats, [functools.reduce(operator.mul, x, doubt) for x in factors]

    @property
    def sizes(self) -> Floats:
        """About the largest value of each term times each hat function, with the shape (B, C)."""
        gaps = np.pad(np.diff(self.knots), 1)
        polynomials = np.ones((len(_monomials(len(self.centres), self.degree)), len(self.knots)))
        return np.vstack([polynomials, np.maximum(gaps[1:], gaps[:-1]) ** 2 / 4])

    def _doubt(self, hats: Sequence[Array], scores: list[Array]) -> Array | float:
        """About 4p(1 − p) for the chance p of the higher payoff, without a costly exponential."""
        if self.log_odds is None:
            return 1.0
        constant, *slopes = (dot(hats, x) for x in self.log_odds)
        return 1 / (1 + (constant + dot(slopes, scores)) ** 2 / 8) ** 2


class OnGrid(NamedTuple):
    """The martingales and the states of some paths, on the G cells of the grid in time."""

    #: The increment of each of the K martingales over each cell.
    changes: Array  # (G, K, paths)
    #: The state at the edges of the cells.
    states: Array  # (D, G + 1, paths)

    def integrals(self, basis: StateBasis) -> Floats:
        """Return about ∫ ψ dMₖ for each function ψ of the basis, with shape (K, B, C, paths)."""
        changes, states = map(np.asarray, self)
        hats, terms = basis((TUNING.grid[:-1, None] + TUNING.grid[1:, None]) / 2, states[:, :-1])
        weights = np.hstack(hats).T
        each = [[weights @ (x * y) for y in terms] for x in changes.swapaxes(0, 1)]
        return np.array(each, np.float32)


@np.errstate(all="ignore")
def fit_state_basis(seen: OnGrid, payoffs: Floats, outcomes: Bools | None) -> StateBasis | None:
    """Fit a basis whose knots are densest where events affect the payoff most.

    Returns None if there is nothing to fit.

    Args:
        payoffs: The payoff's centred components on the paths that were `seen`.
        outcomes: Whether each path has the higher payoff, if the payoff takes only two values.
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

    terms = [changes.shape[1] * math.comb(len(states) + k, k) for k in (1, 2)]
    degree, log_odds = sum(x <= TUNING.most_terms for x in terms), None
    # Each component of the state costs the log-odds three terms.
    is_damped = outcomes is not None and 0 < 3 * len(states) <= TUNING.most_terms
    states = states[: len(states) * (degree > 0 or is_damped)]
    states = states[:, np.abs(TUNING.grid[:, None] - knots).argmin(axis=0)]
    centres, spreads = states.mean(axis=-1), states.std(axis=-1)
    least = TUNING.least_spread * spreads.max(axis=1, keepdims=True) + 1e-6 * np.abs(centres)
    scales = np.where(least > 0, 1 / np.maximum(spreads, least), 0.0)
    if outcomes is not None and is_damped:
        log_odds = _fit_log_odds((states - centres[..., None]) * scales[..., None], outcomes)
    return StateBasis(knots, 1 / np.diff(knots), centres, scales, log_odds, degree)


def _fit_log_odds(scores: Floats, outcomes: Bools) -> Floats:
    """Fit a logistic regression at each knot, on standard scores of the shape (D, C, paths)."""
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
