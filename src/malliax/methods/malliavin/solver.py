"""The small linear system that matches directions to the components of F."""

import jax
import jax.numpy as jnp

from malliax._types import Array

# A determinant below this share of its natural size is rounding error.
_ROUNDING = 1e-13


class Solver:
    """Solves Σ_k a_k D_k F = b for a, given `slopes[k]` = D_k F. Gives 0 if that is singular."""

    def __init__(self, slopes: Array) -> None:
        if slopes.shape == (1, 1):
            self.determinant, self.singular = slopes[0, 0], slopes[0, 0] == 0
            self._scale, self._inverse = slopes[0], jnp.ones((1, 1))
            return
        self._scale = jnp.abs(slopes).max(axis=1)
        unit_rows = slopes / jnp.where(self._scale > 0, self._scale, 1.0)[:, None]
        self.determinant, self._inverse = _invert(unit_rows)
        rounding = _ROUNDING * jnp.prod(jnp.abs(unit_rows).max(axis=0))
        self.singular = jnp.abs(self.determinant) <= rounding

    def __call__(self, b: Array) -> Array:
        """From shape (P, M) to (P, K)."""
        a = (b[:, :, None] * self._inverse).sum(axis=1) / self._scale
        return jnp.where(self.singular, 0.0, a)


def _invert(matrix: Array) -> tuple[jax.Array, jax.Array]:
    """The determinant and inverse, by Gauss–Jordan steps that vectorise across paths.

    LAPACK would make one call for each path, and keep batches from running side by side.
    """
    size = len(matrix)
    table, determinant = jnp.hstack([matrix, jnp.eye(size)]), jnp.ones(())
    rows = jnp.arange(size)[:, None]
    for k in range(size):
        best = k + jnp.argmax(jnp.abs(table[k:, k]))
        pivot_row = jnp.where(rows == best, table, 0.0).sum(axis=0)
        # The row that gives way changes its sign, which keeps the determinant's.
        table, pivot = jnp.where(rows == best, -table[k], table), pivot_row[k]
        determinant *= pivot
        unit = pivot_row / jnp.where(pivot == 0, 1.0, pivot)
        table = jnp.where(rows == k, unit, table - table[:, k : k + 1] * unit)
    return determinant, table[:, size:]
