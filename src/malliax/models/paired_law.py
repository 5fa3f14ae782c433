"""The joint Laplace transform of `PairedCounters`, on a grid of complex arguments.

By Campbell's theorem its logarithm is

    λ ∫ (E[exp(−s₁ ξ¹ e^(−α₁ t) − s₂ ξ² e^(−α₂ t))] − 1) dt,

over all ages t. The integrand is the transform of the pair of pulses less 1, and is computed as
such, since subtracting 1 afterwards would cancel at small arguments. The pair is a linear image of
independent scalars, or has a joint density that a product Gauss rule integrates. Equation numbers
are the main paper's.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial, reduce
from typing import TypeAlias

import numpy as np
import numpyro.distributions as dist
from numpyro.distributions.transforms import ExpTransform
from scipy import special

from malliax._core.types import Complexes, Floats, Law
from malliax.models import _inputs
from malliax.models.numerics.accuracy import check_accuracy
from malliax.models.numerics.components import bounds, draws, log_densities
from malliax.models.numerics.piecewise import Piecewise, gauss_rule
from malliax.models.numerics.scalar_law import ScalarLaw, oscillation_edges
from malliax.models.numerics.tails import HEAVY_TAIL
from malliax.models.shot_noise_law import ShotNoiseLaw

#: From shapes (n, S1) and (n, S2) to E[exp(−s1 X − s2 Y)] − 1, with shape (n, S1, S2).
GridTransform: TypeAlias = Callable[[Complexes, Complexes], Complexes]

#: The ages times the columns of the grid that are evaluated at once, which keeps them in cache.
_NUMBERS_AT_ONCE = 1 << 12


def _exp_less_one(s: Complexes, x: Floats) -> Complexes:
    return np.expm1(-s[..., None] * x)


def _product_less_one(first: Complexes, second: Complexes, product: Complexes) -> Complexes:
    """Return E[(1 + a)(1 + b)] − 1 on the grid, from the means of a, of b and of ab."""
    return first[:, :, None] + second[:, None, :] + product


def of_linear_image(
    parts: list[ScalarLaw], mixing: Floats, s1: Complexes, s2: Complexes
) -> GridTransform:
    """Return the `GridTransform` of (X, Y) = `mixing` @ the independent `parts`.

    Its quadrature is accurate at `s1` and `s2` times any factors in (0, 1].
    """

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
    """Return a product Gauss rule for a joint density: nodes in x and in y, and their weights.

    The nodes follow the oscillation of the transform at `s1` and `s2`, and end at `reach` times the
    largest of some thousand draws.
    """
    typical = draws(law)
    lower, upper = bounds(law)
    axes = []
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
    """Return the function (j, k) -> E[X^j Y^k], for a law with a joint density."""
    maps = getattr(law, "transforms", ())
    base = getattr(law, "base_dist", None)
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


@dataclass(frozen=True)
class PulsePair:
    """The two pulses `mixing @ draw`, for a draw from `law`."""

    law: Law
    mixing: Floats

    def __post_init__(self) -> None:
        if _inputs.independent_parts(self.law) is None and not self._is_unmixed:
            raise ValueError("mixing needs pulses with independent components, such as Joint(...).")

    @property
    def _is_unmixed(self) -> bool:
        return np.array_equal(self.mixing, np.eye(2))

    @property
    def is_exponential(self) -> bool:
        """Whether the two pulses are independent and exponential."""
        shapes = {x.gamma and x.gamma[0] for x in _inputs.independent_parts(self.law) or ()}
        return self._is_unmixed and shapes == {1}

    @cached_property
    def _joint_moment(self) -> Callable[[int, int], float]:
        return joint_moments(self.law)

    @cached_property
    def means(self) -> Floats:
        if parts := _inputs.independent_parts(self.law):
            found = self.mixing @ [_inputs.finite_moment("pulses", part) for part in parts]
        else:
            found = np.array([self._joint_moment(1, 0), self._joint_moment(0, 1)])
        return np.array([_inputs.rounded(mean) for mean in found])

    def second_moments(self) -> Floats:
        """Return the matrix E[ξⁱ ξʲ]."""
        if parts := _inputs.independent_parts(self.law):
            variances = [_inputs.finite_moment("pulses", p, 2) - p.mean**2 for p in parts]
            return self.mixing * variances @ self.mixing.T + np.outer(self.means, self.means)
        return np.array([[self._joint_moment(2 - j - k, j + k) for k in (0, 1)] for j in (0, 1)])

    def lowest(self, loads: Floats) -> Floats:
        """Return values that the two counters are almost never below, at these values of λ / α."""
        if not (parts := _inputs.independent_parts(self.law)):
            x, y, weights = density_rule(self.law)
            parts = [ScalarLaw(x, weights.sum(axis=1)), ScalarLaw(y, weights.sum(axis=0))]
        floors = [[ShotNoiseLaw(x, y, np.inf, 0.0).lattice.lowest for y in parts] for x in loads]
        return (self.mixing * floors).sum(axis=1)

    def transform(self, s1: Complexes, s2: Complexes) -> GridTransform:
        """Return the pulses' `GridTransform`, for arguments up to `s1` and `s2`."""
        if parts := _inputs.independent_parts(self.law):
            return of_linear_image(parts, self.mixing, s1, s2)
        return of_density(density_rule(self.law, s1, s2))


@dataclass(frozen=True)
class PairedLaw:
    """The joint law of the counters by equation (9), for the `pulses` times `scale`."""

    rate: float
    decay: Floats
    pulses: PulsePair
    scale: Floats

    def log_transform(self, s1: Complexes, s2: Complexes) -> Complexes:
        """Return log E[exp(−s1 X¹ − s2 X²)], with shape (len(s1), len(s2))."""
        s1 = s1 * self.scale[0]
        s2 = s2 * self.scale[1]
        of_pulses = self.pulses.transform(s1, s2)

        def missing(ages: Floats, t1: Complexes, t2: Complexes) -> Complexes:
            faded = np.exp(-np.outer(self.decay, ages))[..., None]
            return -of_pulses(faded[0] * t1, faded[1] * t2)

        # The grid's corners oscillate fastest, so panels that suit them suit it all.
        size = max(
            np.abs(s1).max() * self.pulses.means[0], np.abs(s2).max() * self.pulses.means[1], 1
        )
        oldest = (30 + np.log(size)) / self.decay.min()
        panels = 6 + int(np.log(self.decay.max() / self.decay.min()))
        edges = np.append(0.0, np.geomspace(1 / self.decay.max(), oldest, panels))
        corners = s1[[0, -1]], s2[[0, len(s2) // 2, -1]]
        fitted = Piecewise.fit(lambda ages: missing(ages, *corners), edges, 100 / self.decay.min())
        ages, weights = map(np.ravel, gauss_rule(fitted.edges))
        blocks = np.array_split(np.arange(len(ages)), len(ages) * len(s2) // _NUMBERS_AT_ONCE + 1)
        terms = (np.tensordot(weights[x], missing(ages[x], s1, s2), 1) for x in blocks)
        return -self.rate * reduce(np.add, terms)


@dataclass(frozen=True)
class BivariateGamma:
    """The closed forms (10) and (13), for independent exponential pulses and one decay rate.

    `load` is λ / α, and `rates` are μ₁ and μ₂, the reciprocals of the pulses' means.
    """

    load: float
    rates: Floats

    def log_transform(self, s1: Complexes, s2: Complexes) -> Complexes:
        """Return log E[exp(−s1 X¹ − s2 X²)], with shape (len(s1), len(s2))."""
        # With a = s₁/μ₁ and b = s₂/μ₂ the exponent is (a log(1 + a) − b log(1 + b)) / (a − b). As
        # a multiple of log(1 + z) / z it has no cancellation where a = b.
        a = s1[:, None] / self.rates[0]
        b = s2 / self.rates[1]
        z = (a - b) / (1 + b)
        near = np.abs(z) < 1e-3
        series = 1 - z * (1 / 2 - z * (1 / 3 - z * (1 / 4 - z / 5)))
        ratio = np.where(near, series, (special.log1p(a) - special.log1p(b)) / np.where(near, 1, z))
        return -self.load * (special.log1p(a) + b / (1 + b) * ratio)

    def levy_density(self, v1: Floats, v2: Floats) -> Floats:
        inside = (v1 > 0) & (v2 > 0) & (v1 + v2 < np.inf)
        size = np.where(inside, v1 * self.rates[0] + v2 * self.rates[1], 1.0)
        return (inside * self.load * self.rates.prod() * (1 + size) / size**2 * np.exp(-size))[()]
