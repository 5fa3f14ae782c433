"""The Laplace transform of a random pair that is not negative, on grids of complex arguments.

It is returned less 1, since the exponent of a shot noise is an integral of that, which would
otherwise cancel at small arguments. The pair is a linear image of independent scalars, or has a
joint density that a product Gauss rule integrates.
"""

from collections.abc import Callable
from functools import partial
from typing import TypeAlias

import numpy as np
import numpyro.distributions as dist
from numpyro.distributions.transforms import ExpTransform
from scipy import special

from malliax._types import Complexes, Floats, Law
from malliax.numerics.accuracy import check_accuracy
from malliax.numerics.components import bounds, draws, log_densities
from malliax.numerics.piecewise import gauss_rule
from malliax.numerics.scalar_law import ScalarLaw, oscillation_edges
from malliax.numerics.tails import HEAVY_TAIL

#: From shapes (n, S1) and (n, S2) to E[exp(−s1 X − s2 Y)] − 1, with shape (n, S1, S2).
GridTransform: TypeAlias = Callable[[Complexes, Complexes], Complexes]


def _exp_less_one(s: Complexes, x: Floats) -> Complexes:
    return np.expm1(-s[..., None] * x)


def _product_less_one(first: Complexes, second: Complexes, product: Complexes) -> Complexes:
    """(1 + a)(1 + b) − 1, from the means of a, of b and of their product."""
    return first[:, :, None] + second[:, None, :] + product


def of_linear_image(
    parts: list[ScalarLaw], mixing: Floats, s1: Complexes, s2: Complexes
) -> GridTransform:
    """For (X, Y) = mixing @ independent parts, at `s1` and `s2` times any factors in (0, 1]."""

    def factor(
        part: ScalarLaw, rule: tuple[Floats, Floats], t1: Complexes, t2: Complexes
    ) -> Complexes:
        if part.gamma is not None:
            shape, rate = part.gamma
            return np.expm1(-shape * special.log1p((t1[:, :, None] + t2[:, None, :]) / rate))
        nodes, weights = rule
        first, second = _exp_less_one(t1, nodes), _exp_less_one(t2, nodes)
        return _product_less_one(first @ weights, second @ weights, (first * weights) @ second.mT)

    factors = [
        (partial(factor, part, part.rule(np.append(a * s1, b * s2))), a, b)
        for part, (a, b) in zip(parts, mixing.T, strict=True)
    ]

    def transform(t1: Complexes, t2: Complexes) -> Complexes:
        found = np.zeros((len(t1), t1.shape[1], t2.shape[1]))
        for of_part, a, b in factors:
            # A part that only one side depends on needs only one row or column.
            own = of_part(a * (t1 if a else t1[:, :1]), b * (t2 if b else t2[:, :1]))
            found = found + own + found * own
        return found

    return transform


def density_rule(
    law: Law, s1: Complexes | float = 0.0, s2: Complexes | float = 0.0, reach: float = 1e3
) -> tuple[Floats, Floats, Floats]:
    """Nodes in x and in y, and the matrix of their weights, for a law with a joint density.

    They end at `reach` times the largest of some thousand draws.
    """
    typical, (lower, upper), axes = draws(law), bounds(law), []
    for k, s in enumerate((s1, s2)):
        low = max(lower[k], 1e-4 * typical[:, k].min())
        high = min(upper[k], reach * typical[:, k].max())
        bulk = np.quantile(typical[:, k], np.linspace(0, 1, 9))
        spread = np.geomspace(low, high, int(np.log(high / low)) + 2)
        edges = np.unique(
            [lower[k], *bulk, *spread, *oscillation_edges(np.asarray(s), low, bulk[-1])]
        )
        axes.append(tuple(map(np.ravel, gauss_rule(edges))))
    (x, x_weights), (y, y_weights) = axes
    points = np.stack(np.meshgrid(x, y, indexing="ij"), axis=-1).reshape(-1, 2)
    density = np.nan_to_num(np.exp(log_densities(law, points))).reshape(len(x), -1)
    weights = density * np.outer(x_weights, y_weights)
    cause = "the density has a ridge, a jump or a tail that its grid does not follow"
    check_accuracy("The integral of the joint density", abs(weights.sum() - 1), 1e-6, cause)
    return x, y, weights / weights.sum()


def of_density(rule: tuple[Floats, Floats, Floats]) -> GridTransform:
    """Return the transform from the nodes and weights of `density_rule`."""
    x, y, weights = rule

    def transform(t1: Complexes, t2: Complexes) -> Complexes:
        first, second = _exp_less_one(t1, x), _exp_less_one(t2, y)
        left = first.reshape(-1, len(x))
        real, imaginary = (np.ascontiguousarray(z) @ weights for z in (left.real, left.imag))
        product = (real + 1j * imaginary).reshape(*t1.shape, -1) @ second.mT
        return _product_less_one(first @ weights.sum(axis=1), second @ weights.sum(axis=0), product)

    return transform


def joint_moments(law: Law) -> Callable[[int, int], float]:
    """E[X^j Y^k], for a law with a joint density."""
    maps, base = getattr(law, "transforms", ()), getattr(law, "base_dist", None)
    if [type(x) for x in maps] == [ExpTransform] and isinstance(base, dist.MultivariateNormal):
        centre, root = (np.asarray(x, float) for x in (base.loc, base.scale_tril))
        return lambda *powers: float(np.exp(powers @ centre + np.sum((powers @ root) ** 2) / 2))
    x, y, weights = density_rule(law, reach=1e12)
    endless = np.isinf(bounds(law)[1])
    far = np.logical_or.outer(
        *((z > 1e-3 * z.max()) & end for z, end in zip((x, y), endless, strict=True))
    )

    def moment(j: int, k: int) -> float:
        terms = weights * np.outer(x**j, y**k)
        check_accuracy("A moment, relatively,", terms[far].sum() / terms.sum(), 1e-6, HEAVY_TAIL)
        return float(terms.sum())

    return moment
