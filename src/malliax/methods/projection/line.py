"""A line through a path: a curve s ↦ z(s) in its coordinates, and the law of s given the curve.

Given the line, the density of s is q(s) = p(s) / ∫ p(t) dt, where p is the density of z(s) times
the Jacobian of the move. For normal coordinates that are shifted, Gamma ones that are scaled, and
uniform times, q has a closed form. Otherwise the integral is replaced by a sum over a grid through
the sampled point. The line depends on nothing that it moves, so the grid's offset is random, and
the estimate of q is unbiased.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple, Protocol, Self

import jax
import jax.numpy as jnp
from jax.scipy import special, stats

from malliax._core.types import Numeric
from malliax.engine.run.batch import Batch
from malliax.paths.coordinates import Group
from malliax.paths.events import Events
from malliax.paths.path import Path
from malliax.paths.setup import Setup


class LineTuning(NamedTuple):
    #: Nodes one spread apart integrate a bell to about 1e-6, and these reach five to each side.
    nodes: int = 10
    #: In spreads, how far a line is followed. A light tail has no mass beyond the first figure.
    light_reach: float = 40.0
    heavy_reach: float = 1e5
    #: The least logarithm of a scale factor, which keeps clear of underflow.
    least_scale: float = -600.0
    #: The most by which the logit of a bounded coordinate moves. It stays clear of its ends.
    longest_shift: float = 28.0


TUNING = LineTuning()


class LineLaw(NamedTuple):
    """The conditional law of the place s on a line, given the line.

    The sampled path is at s = 0. The `centre`, `low` and `high` mark the same points of the line
    whichever of its paths was sampled, which the unbiasedness of `density` rests on.
    """

    #: The logarithm of q, up to a constant unless it `is_normalised`.
    log_density: Callable[[jax.Array], jax.Array]
    is_normalised: bool
    #: A location and a scale of s, which need only be rough.
    centre: jax.Array
    spread: jax.Array
    #: The range that holds all but a negligible part of the law.
    low: jax.Array
    high: jax.Array

    @classmethod
    def normal(cls, centre: jax.Array, spread: jax.Array) -> Self:
        """Return the normal law with this mean and standard deviation."""
        reach = TUNING.light_reach * spread

        def log_density(s: jax.Array) -> jax.Array:
            return stats.norm.logpdf(s, centre, spread)

        return cls(log_density, True, centre, spread, centre - reach, centre + reach)

    @classmethod
    def log_gamma(cls, shape: jax.Array, total: jax.Array) -> Self:
        """Return the law under which `total` · exp(s) is Gamma(`shape`, 1)."""
        shape, total = (jnp.where(shape > 0, x, 1.0) for x in (shape, total))
        offset = jnp.log(total)
        spread = jnp.sqrt(1 + shape) / shape
        centre = jnp.log(shape) - offset
        constant = special.gammaln(shape)
        reach = TUNING.light_reach * spread

        def log_density(s: jax.Array) -> jax.Array:
            return shape * (s + offset) - total * jnp.exp(s) - constant

        low = jnp.maximum(-reach, TUNING.least_scale)
        high = jnp.log1p(2 * reach)
        return cls(log_density, True, centre, spread, centre + low, centre + high)

    @classmethod
    def logit_beta(cls, first: jax.Array, second: jax.Array, odds: jax.Array) -> Self:
        """Return the law under which `odds` · exp(s) are the odds of Beta(`first`, `second`)."""
        offset = jnp.log(odds)
        spread = jnp.sqrt((1 + first) / first**2 + (1 + second) / second**2)
        centre = jnp.log(first / second)
        constant = (
            special.gammaln(first) + special.gammaln(second) - special.gammaln(first + second)
        )
        reach = jnp.minimum(TUNING.light_reach * spread, TUNING.longest_shift)

        def log_density(s: jax.Array) -> jax.Array:
            return first * (s + offset) - (first + second) * jnp.log1p(odds * jnp.exp(s)) - constant

        centre -= offset
        return cls(log_density, True, centre, spread, centre - reach, centre + reach)

    @property
    def ends(self) -> jax.Array:
        """The range of s in which to search for a crossing. It includes the sampled path."""
        return jnp.stack([jnp.minimum(self.low, 0.0), jnp.maximum(self.high, 0.0)])

    def density(self, places: jax.Array) -> jax.Array:
        """Return q at `places`, or an unbiased estimate of q if the law is not normalised.

        The estimate divides by a Riemann sum on a grid through the sampled path, and is 0 if that
        path lies beyond the grid's nodes. A poor grid costs variance and nothing else.
        """
        if self.is_normalised:
            return jnp.exp(jax.vmap(self.log_density)(places))
        first = jnp.ceil(self.centre / self.spread - TUNING.nodes / 2)
        nodes = (first + jnp.arange(TUNING.nodes)) * self.spread
        logs = jax.vmap(self.log_density)(jnp.concatenate([nodes, places]))
        logs = jnp.where(jnp.isnan(logs), -jnp.inf, logs)
        relative = jnp.exp(logs - logs[: TUNING.nodes].max())
        on_grid = (first <= 0) & (first > -TUNING.nodes)
        return jnp.where(
            on_grid, relative[TUNING.nodes :] / (self.spread * relative[: TUNING.nodes].sum()), 0.0
        )

    def density_from_side(self, places: jax.Array, sides: jax.Array) -> jax.Array:
        """Return an unbiased estimate of q at `places`, for paths drawn by importance sampling.

        The estimate is k(0) p(place) / p(0), for a triangular kernel k just beyond each place, on
        its side of ±1. Those are the paths that a sampler for a tail makes common. Any kernel that
        is fixed on the line keeps the estimate unbiased, and this one is about as long as the
        density takes to fall.
        """
        step = 0.01 * self.spread
        points = jnp.concatenate([jnp.zeros(1), places, places + sides * step])
        own, *others = jnp.split(jax.vmap(self.log_density)(points), [1, 1 + len(places)])
        length = 2 / (jnp.abs(others[1] - others[0]) / step + 1 / self.spread)
        beyond = -sides * places / length
        kernel = 2 * (1 - beyond) / length
        return jnp.where((beyond >= 0) & (beyond < 1), kernel * jnp.exp(others[0] - own), 0.0)


class Line(ABC):
    """A curve of paths `at(s)`, of which `at(0)` is the sampled one, with the `law` of s."""

    law: LineLaw

    def __init__(self, path: Path) -> None:
        self._path = path

    @abstractmethod
    def at(self, s: jax.Array) -> Events:
        """Return the events at the place s."""

    def value(self, s: jax.Array) -> jax.Array:
        """Return the scalar F at the place s."""
        return jnp.asarray(self._path.setup.evaluate(self.at(s)))[0]

    def d_param(self, s: jax.Array) -> jax.Array:
        """Return ∂θF at the place s, with shape (P,)."""
        return jnp.asarray(self._path.jet(self.at(s)))[1:, 0]


class LineFamily(Protocol):
    """The interface of a direction of projection: a pytree that gives every path its line."""

    @property
    def groups(self) -> tuple[Group, ...]:
        """The groups of coordinates that move along the lines."""

    @property
    def growth(self) -> Numeric:
        """A κ such that F is nearly linear in exp(κs), or 0. It only speeds up the search."""

    @property
    def may_jump(self) -> bool:
        """Whether F's traced program has an operation that could jump along a line."""

    def through(self, path: Path) -> Line: ...

    def refitted(self, setup: Setup, batch: Batch) -> "LineFamily":
        """Return the direction for other parameters, at which `batch` has a few plain paths."""

    def describe(self, horizon: float) -> str:
        """Name what the direction moves, for `Estimate.method`."""
