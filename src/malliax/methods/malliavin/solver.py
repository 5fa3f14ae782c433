"""The small linear system that matches directions to the components of F."""

import jax.numpy as jnp

from malliax._types import Array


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
        rounding = 1e-13 * jnp.prod(jnp.abs(unit_rows).max(axis=0))
        self.singular = jnp.abs(self.determinant) <= rounding

    def __call__(self, b: Array) -> Array:
        """From shape (P, M) to (P, K)."""
        a = (b[:, :, None] * self._inverse).sum(axis=1) / self._scale
        return jnp.where(self.singular, 0.0, a)


def _invert(matrix: Array) -> tuple[Array, Array]:
    """The determinant and inverse, by Gauss–Jordan steps that vectorise across paths.

    LAPACK would make one call for each path, and keep batches from running side by side.
    """
    size = len(matrix)
    rows, determinant = list(jnp.hstack([matrix, jnp.eye(size)])), jnp.ones(())
    for k in range(size):
        for j in range(k + 1, size):
            swap = jnp.abs(rows[j][k]) > jnp.abs(rows[k][k])
            rows[k], rows[j] = jnp.where(swap, rows[j], rows[k]), jnp.where(swap, -rows[k], rows[j])
        pivot = rows[k][k]
        determinant *= pivot
        unit = rows[k] / jnp.where(pivot == 0, 1.0, pivot)
        rows = [unit if j == k else row - row[k] * unit for j, row in enumerate(rows)]
    return determinant, jnp.stack(rows)[:, size:]
