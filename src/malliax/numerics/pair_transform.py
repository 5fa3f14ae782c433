"""The Laplace transform of a non-negative random pair, on grids of complex arguments."""

from collections.abc import Callable
from functools import partial
from typing import TypeAlias

import numpy as np

from malliax._types import Array, Floats, Law
from malliax.numerics.accuracy import check_accuracy
from malliax.numerics.components import bounds, density_of, draws
from malliax.numerics.piecewise import gauss_rule
from malliax.numerics.scalar_law import ScalarLaw, resolving

#: From shapes (n, S1) and (n, S2) to E[exp(−s1 X − s2 Y)] with shape (n, S1, S2).
GridTransform: TypeAlias = Callable[[Array, Array], Array]


def _waves(s: Array, x: Floats) -> Array:
    return np.exp(-s[..., None] * x)


def of_mixture(parts: list[ScalarLaw], mixing: Floats, s1: Array, s2: Array) -> GridTransform:
    """For (X, Y) = mixing @ independent parts, at `s1` and `s2` times any factors in (0, 1]."""

    def factor(part: ScalarLaw, rule: tuple[Floats, Floats], t1: Array, t2: Array) -> Array:
        if part.gamma is not None:
            return (1 + (t1[:, :, None] + t2[:, None, :]) / part.gamma[1]) ** -part.gamma[0]
        nodes, weights = rule
        return (_waves(t1, nodes) * weights) @ _waves(t2, nodes).mT

    factors = [
        (partial(factor, part, part.rule(np.append(a * s1, b * s2))), a, b)
        for part, (a, b) in zip(parts, mixing.T, strict=True)
    ]

    def transform(t1: Array, t2: Array) -> Array:
        product = np.ones((len(t1), t1.shape[1], t2.shape[1]))
        for of_part, a, b in factors:
            # A part that only one side feels needs only one row or column.
            product = product * of_part(a * (t1 if a else t1[:, :1]), b * (t2 if b else t2[:, :1]))
        return product

    return transform


def density_rule(law: Law, s1: Array = 0.0, s2: Array = 0.0) -> tuple[Floats, Floats, Floats]:
    """Nodes in x and in y, and the matrix of their weights, for a law with a joint density."""
    typical, (lower, upper), axes = draws(law), bounds(law), []
    for k, s in enumerate((s1, s2)):
        low, high = (
            max(lower[k], 1e-3 * typical[:, k].min()),
            min(upper[k], 30 * typical[:, k].max()),
        )
        bulk = np.quantile(typical[:, k], np.linspace(0, 1, 9))
        spread = np.geomspace(low, high, int(np.log(high / low)) + 2)
        edges = np.unique([lower[k], *bulk, *spread, *resolving(s, low, bulk[-1])])
        axes.append(tuple(map(np.ravel, gauss_rule(edges))))
    (x, x_weights), (y, y_weights) = axes
    points = np.stack(np.meshgrid(x, y, indexing="ij"), axis=-1).reshape(-1, 2)
    weights = np.nan_to_num(density_of(law)(points)).reshape(len(x), -1) * np.outer(
        x_weights, y_weights
    )
    check_accuracy("The integral of the joint density", abs(weights.sum() - 1), 1e-6)
    return x, y, weights / weights.sum()


def of_density(rule: tuple[Floats, Floats, Floats]) -> GridTransform:
    x, y, weights = rule

    def transform(t1: Array, t2: Array) -> Array:
        left = _waves(t1, x).reshape(-1, len(x))
        rows = np.ascontiguousarray(left.real) @ weights + 1j * (
            np.ascontiguousarray(left.imag) @ weights
        )
        return rows.reshape(*t1.shape, -1) @ _waves(t2, y).mT

    return transform
