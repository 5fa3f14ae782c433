"""The empirical law of a weighted sample.

Draws take constant time by Walker's alias method, and the sample is held as pytree data, so it is
an input of a compiled program and not a constant in it. Weights that depend on traced parameters
have no alias table, and are searched by their cumulative sums instead.
"""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.typing import ArrayLike

from malliax._core import arguments
from malliax._core.arrays import array_module
from malliax._core.types import Array, Floats, Ints, Numeric


def alias_table(masses: Floats) -> tuple[Floats, Ints] | None:
    """Return the shares and aliases of Walker's method, or None if the masses are equal.

    A draw picks a cell k uniformly, keeps it with the probability `shares[k]`, and otherwise takes
    `aliases[k]`. That costs two look-ups however many cells there are. The masses must sum to 1.
    """
    shares = masses * len(masses)
    if np.ptp(shares) < 1e-12:
        return None
    light = np.flatnonzero(shares < 1)
    heavy = np.flatnonzero(shares >= 1)
    # The light cells' deficits, laid end to end, are met by the heavy cells' surpluses in turn.
    deficits = np.append(0.0, np.cumsum(1 - shares[light]))
    surpluses = np.cumsum(shares[heavy] - 1)
    aliases = np.empty(len(shares), np.int32)
    aliases[light] = heavy[
        np.minimum(np.searchsorted(surpluses, deficits[:-1], "right"), len(heavy) - 1)
    ]
    # A heavy cell meets its last deficit in full, and is itself topped up by the next.
    excess = deficits[np.minimum(np.searchsorted(deficits, surpluses), len(light))] - surpluses
    shares[heavy], aliases[heavy] = 1 - np.maximum(excess, 0.0), np.append(heavy[1:], heavy[-1])
    return shares, aliases


class Empirical(dist.Distribution):
    """The law that draws each of `values` with a probability in proportion to its weight.

    Args:
        values: Numbers in a list, an array or a column of pandas or polars. The rows of a frame or
            a matrix are drawn whole, as vectors, unless it has only one column.
        weights: One for each value, in the same order. The default is equal weights. They may come
            from `params`, as the rates of a table of events do.
        smooth: Interpolate the quantiles linearly between the distinct values. The law then has a
            density between the least and the largest of them, so that `Projection` can move it.

    Raises:
        TypeError: The values are not numbers, or depend on `params`.
        ValueError: The data are empty or have missing entries, or the weights do not fit them.

    Example:
        >>> print(mx.Empirical([1.0, 2.0, 7.0], weights=[2, 1, 1]).mean)
        2.75
    """

    arg_constraints = {"masses": dist.constraints.unit_interval}  # noqa: RUF012
    pytree_data_fields = ("points", "masses", "_alias_table")
    pytree_aux_fields = ("smooth",)

    def __init__(self, values: Any, weights: Any = None, *, smooth: bool = False) -> None:
        rows, weights = _checked_sample(values, weights)
        is_traced = arguments.is_traced(weights)
        if smooth and (is_traced or rows.ndim > 1):
            raise ValueError(
                "smooth=True needs one column of values, and weights that do not depend on "
                "params: leave it out."
            )
        if is_traced:
            # A weight of 0 has a derivative too, so its value stays.
            points, places = _distinct(rows)
            self._set_table(points, jnp.zeros(len(points)).at[places].add(weights), False)
            return
        points, places = _distinct(rows[weights > 0])
        masses = np.bincount(places, weights[weights > 0] / weights.max())
        if smooth and len(masses) < 2:
            raise ValueError("smooth=True needs two or more distinct values: leave it out.")
        self._set_table(points, masses[1:] + masses[:-1] if smooth else masses, bool(smooth))

    @classmethod
    def histogram(cls, edges: Floats, masses: Floats) -> Self:
        """Return the law that spreads each of the masses evenly between two of the edges."""
        first, last = np.flatnonzero(masses)[[0, -1]]
        law = cls.__new__(cls)
        law._set_table(edges[first : last + 2], masses[first : last + 1], True)
        return law

    def _set_table(self, points: Floats, masses: Array, smooth: bool) -> None:
        #: The distinct values, ascending. Rows are in lexicographic order.
        self.points = points
        self.smooth = smooth
        #: The probability of each point, or if smooth, of each gap between two.
        self.masses = masses / abs(masses.sum())
        #: None for equal masses, and () for traced ones.
        self._alias_table = alias_table(self.masses) if isinstance(self.masses, np.ndarray) else ()
        super().__init__(event_shape=points.shape[1:], validate_args=False)

    def __repr__(self) -> str:
        return f"Empirical({len(self.points):,} distinct values, smooth={self.smooth})"

    @property
    def support(self) -> Any:
        if not self.event_shape:
            return dist.constraints.interval(self.points[0], self.points[-1])
        box = dist.constraints.interval(self.points.min(axis=0), self.points.max(axis=0))
        return dist.constraints.independent(box, 1)

    @property
    def has_traced_masses(self) -> bool:
        """Whether the weights were computed from traced parameters."""
        return self._alias_table == ()

    def sample(self, key: jax.Array | None, sample_shape: tuple[int, ...] = ()) -> jax.Array:
        assert key is not None
        scaled, place = jax.random.uniform(key, (2, *sample_shape))
        if self.has_traced_masses:
            below = jnp.cumsum(self.masses)
            return self.at(jnp.searchsorted(below, scaled * below[-1], "right"))
        scaled *= len(self.masses)
        cell = scaled.astype(jnp.int32)
        if self._alias_table:
            own_share, alias = (_at(column, cell) for column in self._alias_table)
            cell = jnp.where(scaled - cell < own_share, cell, alias)
        return self.at(cell, place)

    def at(self, cell: Array, place: Numeric = 0.0) -> jax.Array:
        """Return the value of a cell of `masses`.

        A smooth law's cell is an interval, and `place` is the share of the way across it.
        """
        start = _at(self.points, cell)
        return start + place * (_at(self.points, cell + 1) - start) if self.smooth else start

    def log_prob(self, value: ArrayLike, intermediates: Any = None) -> jax.Array:
        value = jnp.asarray(value)
        last = max(len(self.points) - 2, 0)
        if self.event_shape:
            cell = _row_number(self.points, value)
            known = jnp.all(self.at(cell) == value, axis=-1)
            return jnp.where(known, jnp.log(_at(self.masses, cell)), -jnp.inf)
        cell = jnp.clip(jnp.searchsorted(self.points, value, "right") - 1, 0, last)
        start = _at(self.points, cell)
        end = _at(self.points, cell + 1)
        if self.smooth:
            inside = (start <= value) & (value <= end)
            return jnp.where(inside, jnp.log(_at(self.masses, cell) / (end - start)), -jnp.inf)
        cell += end - value < value - start
        # A map and its inverse may have rounded the value.
        known = jnp.isclose(_at(self.points, cell), value, 1e-12, 0.0)
        return jnp.where(known, jnp.log(_at(self.masses, cell)), -jnp.inf)

    def moment_about(self, origin: Numeric, power: int) -> Any:
        """Return E[(X − origin)^power], in NumPy's float64 unless the law is traced."""
        x = self.points - origin
        if not self.smooth:
            return self.masses @ x**power
        products = sum(x[1:] ** k * x[:-1] ** (power - k) for k in range(power + 1))
        return self.masses @ products / (power + 1)

    @property
    def mean(self) -> jax.Array:
        return self.moment_about(0.0, 1)

    @property
    def variance(self) -> jax.Array:
        return self.moment_about(self.mean, 2)

    @property
    def base_dist(self) -> dist.Uniform:
        """The uniform law, of which a smooth law is the image under its `transforms`."""
        return dist.Uniform(0.0, 1.0)

    @property
    def transforms(self) -> list["_Interpolation"]:
        """A smooth law's quantile function, as the only map of a transformed law."""
        xp = array_module(self.masses)
        return [_Interpolation(xp.append(0.0, xp.cumsum(self.masses)), self.points)]


class _Interpolation(NamedTuple):
    """The piecewise linear map that takes each of `sources` to its target."""

    sources: Array
    targets: Array

    def __call__(self, x: Array) -> Array:
        return jnp.interp(x, self.sources, self.targets)

    def inv(self, y: Array) -> Array:
        return jnp.interp(y, self.targets, self.sources)


def _at(table: Array, index: Array) -> jax.Array:
    return jnp.take(table, index, axis=0, mode="clip")


def _row_number(rows: Array, value: jax.Array) -> jax.Array:
    """Return the last of the sorted rows that is not after `value`, by bisection."""
    found = jnp.zeros(value.shape[:-1], jnp.int32)
    for power in reversed(range((len(rows) - 1).bit_length())):
        gaps = value - _at(rows, found + (1 << power))
        deciding = jnp.take_along_axis(gaps, jnp.argmax(gaps != 0, axis=-1, keepdims=True), -1)
        found += (deciding[..., 0] >= 0) * jnp.int32(1 << power)
    return found


def _distinct(rows: Floats) -> tuple[Floats, Array]:
    """Return the distinct rows in ascending order, and the index among them of each given row."""
    points, places = np.unique(rows, return_inverse=True, axis=0 if rows.ndim > 1 else None)
    return points, places.ravel()


def _checked_sample(values: Any, weights: Any) -> tuple[Floats, Array]:
    """Validate a user's sample. Return its values, as a vector or a matrix, and weights."""
    indexed = [x.index for x in (values, weights) if hasattr(getattr(x, "index", 0), "equals")]
    if len(indexed) == 2 and not indexed[0].equals(indexed[1]):
        raise ValueError("weights must have the index of values: use weights.loc[values.index].")
    if arguments.is_traced(values):
        raise TypeError(
            "values cannot depend on params, though weights can. Scale or shift the marks in the "
            "functional."
        )
    rows = arguments.real_array("values", values)
    if rows.ndim not in (1, 2):
        raise ValueError(f"values must be a column or a table; got the shape {rows.shape}.")
    if not rows.size:
        raise ValueError("values is empty: give at least one number.")
    given = np.ones(len(rows)) if weights is None else arguments.data_array("weights", weights)
    if given.shape not in ((len(rows),), (len(rows), 1)):
        raise ValueError(
            f"weights needs one entry for each of {len(rows)} values; got the shape {given.shape}."
        )
    if not arguments.is_traced(given) and (np.any(given < 0) or not given.any()):
        raise ValueError("weights must not be negative, nor all 0: mend or drop those rows.")
    return rows[:, 0] if rows.shape[1:] == (1,) else rows, given.ravel().astype(float)
