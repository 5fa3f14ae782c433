"""The one format of a continuous law's table of quantiles, and its reader.

A table is an increasing spline from the log-odds of a probability, log(p / (1 − p)), to an
unbounded coordinate of the quantile, such as its logarithm. Log-odds give both tails the same
relative accuracy as the bulk. Each segment is rational quadratic: scaled to the unit square, with
the slopes a and b at its ends, it is

    (t² + a t (1 − t)) / (1 + (a + b − 2) t (1 − t)).

Such a segment rises for any positive slopes, and its inverse and derivative have closed forms.

Two builders fill the format. `quantile_tables` works in JAX on a fixed number of evenly spaced
knots, so the law's parameters may be traced. `density_table` works on the host and places its knots
adaptively, for a law of SciPy's that JAX cannot evaluate.
"""

from types import ModuleType
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from malliax._core.types import Array


class QuantileSpline(NamedTuple):
    """A spline of n segments. Beyond its end knots it continues with the slopes of the end chords.

    Attributes:
        odds: Shape (n + 1,): the log-odds at the knots, ascending.
        coordinates: Shape (n + 1,): the coordinates of the quantiles there.
        slopes: Shape (2, n): the slopes at both ends of each segment, over the slope of its chord.
    """

    odds: Array
    coordinates: Array
    slopes: Array

    @classmethod
    def through_midpoints(cls, odds: Array, coordinates: Array) -> Self:
        """Interpolate 2n + 1 nodes, of which every second lies midway in `odds` between two knots.

        With the slopes s and 1 / s a segment is s t / (s t + 1 − t). That passes through the middle
        node if s is the rise over the first half divided by the rise over the second.
        """
        rises = jnp.diff(coordinates).reshape(-1, 2).T
        rises = jnp.where((rises > 0).all(axis=0), rises, 1.0)
        return cls(odds[::2], coordinates[::2], rises / rises[::-1])

    def coordinate_at(self, odds: Array) -> jax.Array:
        """Return the coordinates of the quantiles that have these log-odds."""
        segment, share = _locate(self.odds, odds)
        first, last = self._slopes_of(segment)
        t = jnp.clip(share, 0, 1)
        bend = first + last - 2
        height = share + t * (1 - t) * (first - 1 - bend * t) / (1 + bend * t * (1 - t))
        start, rise = _extent(self.coordinates, segment)
        return start + rise * height

    def odds_at(self, coordinates: Array) -> jax.Array:
        """Invert `coordinate_at`."""
        segment, share = _locate(self.coordinates, coordinates)
        height = jnp.clip(share, 0, 1)
        start, width = _extent(self.odds, segment)
        t = segment_inverse(jnp, height, *self._slopes_of(segment))
        return start + width * (t + share - height)

    def slope_at(self, coordinates: Array) -> jax.Array:
        """Return the derivative of `coordinate_at`, where that takes these values."""
        segment, share = _locate(self.coordinates, coordinates)
        slopes = self._slopes_of(segment)
        slope = segment_slope(segment_inverse(jnp, jnp.clip(share, 0, 1), *slopes), *slopes)
        return slope * _extent(self.coordinates, segment)[1] / _extent(self.odds, segment)[1]

    def _slopes_of(self, segment: Array) -> list[jax.Array]:
        return [row[segment] for row in jnp.asarray(self.slopes)]


def segment_slope(t: Array, first: Array, last: Array) -> Array:
    """Return the slope at t of the segment from (0, 0) to (1, 1) with these slopes at its ends."""
    u = t * (1 - t)
    return (last * t**2 + 2 * u + first * (1 - t) ** 2) / (1 + (first + last - 2) * u) ** 2


def segment_inverse(xp: ModuleType, height: Array, first: Array, last: Array) -> Array:
    """Return the t in [0, 1] at which the segment with these slopes at its ends has this height."""
    linear = first - height * (first + last - 2)
    return 2 * height / (linear + xp.sqrt(linear**2 + 4 * (1 - linear) * height))


def _locate(knots: Array, x: Array) -> tuple[jax.Array, jax.Array]:
    """Return the segment that holds each x, or the nearest one, and x's share of the way across."""
    count = len(knots) - 1
    if isinstance(knots, np.ndarray) and np.ptp(np.diff(knots)) == 0:
        # Evenly spaced knots need no search.
        place = jnp.asarray(x - knots[0]) / (knots[1] - knots[0])
        segment = jnp.clip(place, 0, count - 1).astype(jnp.int32)
        return segment, place - segment
    segment = jnp.searchsorted(jnp.asarray(knots)[1:-1], x, "right")
    start, size = _extent(knots, segment)
    return segment, (x - start) / size


def _extent(knots: Array, segment: Array) -> tuple[jax.Array, jax.Array]:
    """Return the knot at which each segment starts, and the distance to the next."""
    knots = jnp.asarray(knots)
    start = knots[segment]
    return start, knots[segment + 1] - start
