"""The empirical law of a sample, drawn by the alias method."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.typing import ArrayLike

from malliax import _arguments
from malliax._arrays import array_module
from malliax._types import Array, Floats, Numeric
from malliax.laws.aliases import alias_table


class Empirical(dist.Distribution):
    """The law that draws each of `values` with a probability in proportion to its weight.

    Args:
        values: A list, an array or a pandas Series of numbers.
        weights: One for each value, in the same order. The default is equal weights.
        smooth: Interpolate the quantiles linearly between the distinct values. The law then has a
            density between the least and the largest of them, so that `Projection` can move it.
    """

    pytree_data_fields = ("points", "masses", "_alias_table")
    pytree_aux_fields = ("smooth",)

    def __init__(self, values: Any, weights: Any = None, *, smooth: bool = False) -> None:
        indexed = [x.index for x in (values, weights) if hasattr(getattr(x, "index", 0), "equals")]
        if len(indexed) == 2 and not indexed[0].equals(indexed[1]):
            raise ValueError(
                "weights must have the index of values: use weights.loc[values.index]."
            )
        values = _column("values", values)
        weights = np.ones(len(values)) if weights is None else _column("weights", weights)
        if len(weights) != len(values):
            raise ValueError(
                f"weights needs one entry for each of {len(values)} values; got {len(weights)}."
            )
        if np.any(weights < 0) or not weights.any():
            raise ValueError("weights must not be negative, nor all 0: mend or drop those rows.")
        #: The distinct values, ascending.
        self.points, places = np.unique(values[weights > 0], return_inverse=True)
        masses = np.bincount(places, weights[weights > 0] / weights.max())
        if smooth and len(masses) < 2:
            raise ValueError("smooth=True needs two or more distinct values: leave it out.")
        masses = masses[1:] + masses[:-1] if smooth else masses
        #: The probability of each point, or if smooth, of each gap between two.
        self.masses, self.smooth = masses / masses.sum(), bool(smooth)
        self._alias_table = alias_table(self.masses)
        super().__init__(validate_args=False)

    def __repr__(self) -> str:
        return f"Empirical({len(self.points):,} distinct values, smooth={self.smooth})"

    @property
    def support(self) -> Any:
        return dist.constraints.interval(self.points[0], self.points[-1])

    def sample(self, key: jax.Array | None, sample_shape: tuple[int, ...] = ()) -> jax.Array:
        assert key is not None
        scaled, place = jax.random.uniform(key, (2, *sample_shape))
        scaled *= len(self.masses)
        cell = scaled.astype(jnp.int32)
        if self._alias_table is not None:
            own_share, alias = (_at(column, cell) for column in self._alias_table)
            cell = jnp.where(scaled - cell < own_share, cell, alias)
        start = _at(self.points, cell)
        return start + place * (_at(self.points, cell + 1) - start) if self.smooth else start

    def log_prob(self, value: ArrayLike, intermediates: Any = None) -> jax.Array:
        value, last = jnp.asarray(value), max(len(self.points) - 2, 0)
        cell = jnp.clip(jnp.searchsorted(self.points, value, "right") - 1, 0, last)
        start, end = _at(self.points, cell), _at(self.points, cell + 1)
        if self.smooth:
            inside = (start <= value) & (value <= end)
            return jnp.where(inside, jnp.log(_at(self.masses, cell) / (end - start)), -jnp.inf)
        cell += end - value < value - start
        # A map and its inverse may have rounded the value.
        known = jnp.isclose(_at(self.points, cell), value, 1e-12, 0.0)
        return jnp.where(known, jnp.log(_at(self.masses, cell)), -jnp.inf)

    def _moment_about(self, origin: Numeric, power: int) -> Any:
        """Return E[(X − origin)^power], in NumPy's float64 unless the law is traced."""
        x = self.points - origin
        if not self.smooth:
            return self.masses @ x**power
        products = sum(x[1:] ** k * x[:-1] ** (power - k) for k in range(power + 1))
        return self.masses @ products / (power + 1)

    @property
    def mean(self) -> jax.Array:
        return self._moment_about(0.0, 1)

    @property
    def variance(self) -> jax.Array:
        return self._moment_about(self.mean, 2)

    @property
    def base_dist(self) -> dist.Uniform:
        """A smooth law is the image of this one under its `transforms`."""
        return dist.Uniform(0.0, 1.0)

    @property
    def transforms(self) -> list["_Interpolation"]:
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
    return jnp.take(table, index, mode="clip")


def _column(name: str, data: Any) -> Floats:
    if _arguments.is_traced(data):
        raise TypeError(
            f"{name} cannot depend on params. Scale or shift the marks in the functional."
        )
    try:
        column = (
            data.to_numpy(float, na_value=np.nan)
            if hasattr(data, "to_numpy")
            else np.array(data, float)
        )
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"{name} must be a list, an array or a Series of numbers ({error})."
        ) from None
    if column.ndim != 1:
        raise ValueError(
            f"{name} must be one column; got shape {column.shape}. Use Joint for several."
        )
    if not len(column):
        raise ValueError(f"{name} is empty: give at least one number.")
    if bad := np.count_nonzero(~np.isfinite(column)):
        raise ValueError(f"{name} holds {bad:,} NaN or infinite entries: drop or fill them first.")
    return column
