"""Truncated normal, Laplace and logistic laws, computed in logarithms for a cut at any depth.

NumPyro's truncated laws divide by the mass that is kept, which underflows or cancels far from the
centre. So `given.as_law` replaces them with `Truncated`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.scipy import special
from jax.typing import ArrayLike
from numpyro.distributions import constraints

from malliax._core.arguments import is_traced
from malliax._core.types import Array, Law

_LOG_HALF = -np.log(2)


def _normal_quantile_of_log(log_tail: Array) -> jax.Array:
    """Return the standard normal quantile with the log probability `log_tail` below it.

    Where the probability would underflow, the asymptotic series of the tail is solved for the
    square of the quantile, by fixed-point iteration.
    """
    twice = square = -2 * jnp.minimum(log_tail, -600.0)
    for _ in range(4):
        square = twice - jnp.log(2 * np.pi * square) - (2 - (5 - 74 / 3 / square) / square) / square
    near = special.ndtri(jnp.exp(jnp.maximum(log_tail, -600.0)))
    return jnp.where(log_tail < -600, -jnp.sqrt(square), near)


def _laplace_log_cdf(z: Array) -> jax.Array:
    return jnp.where(z < 0, z + _LOG_HALF, jnp.log1p(-jnp.exp(-jnp.where(z < 0, 0.0, z)) / 2))


class _Symmetric(NamedTuple):
    """A symmetric law in its standard form."""

    log_cdf: Callable[[Array], jax.Array]
    #: The inverse of `log_cdf`, below the median.
    quantile: Callable[[Array], Array]


_BASES: dict[type, _Symmetric] = {
    dist.Normal: _Symmetric(lambda z: special.log_ndtr(z, 6), _normal_quantile_of_log),
    dist.Laplace: _Symmetric(_laplace_log_cdf, lambda x: x - _LOG_HALF),
    dist.Logistic: _Symmetric(jax.nn.log_sigmoid, lambda x: x - jnp.log1p(-jnp.exp(x))),
}


class _Kept(NamedTuple):
    """The interval that is kept, after a reflection that puts it mostly below the centre."""

    #: −1 if the interval is reflected, and else 1.
    sign: Array | float
    #: The logs of the base's mass below the upper end, and of the share of that which is cut off.
    log_below: Array
    log_cut: Array | float


class Truncated(dist.Distribution):
    """The law `base_dist` conditioned to lie between `low` and `high`. One end may be None."""

    pytree_data_fields = ("base_dist", "low", "high")

    def __init__(self, base_dist: Any, low: Any, high: Any) -> None:
        self.base_dist = base_dist
        self.low = low
        self.high = high
        shape = np.broadcast_shapes(base_dist.batch_shape, np.shape(low), np.shape(high))
        super().__init__(shape, validate_args=False)

    @property
    def support(self) -> Any:
        if self.low is None or self.high is None:
            is_left = self.high is None
            return (
                constraints.greater_than(self.low) if is_left else constraints.less_than(self.high)
            )
        return constraints.interval(self.low, self.high)

    def _ends(self) -> list[tuple[float, jax.Array]]:
        """Return (direction, end) for each end in standard units. The direction points inward."""
        ends = ((1.0, self.low), (-1.0, self.high))
        base = self.base_dist
        return [(way, (jnp.asarray(x) - base.loc) / base.scale) for way, x in ends if x is not None]

    def _kept(self) -> _Kept:
        log_cdf = _BASES[type(self.base_dist)].log_cdf
        (way, first), *others = self._ends()
        if not others:
            return _Kept(-way, log_cdf(-way * first), -np.inf)
        ends = jnp.stack(jnp.broadcast_arrays(first, others[0][1]))
        is_reflected = ends[0] > -ends[1]
        lower, upper = log_cdf(jnp.where(is_reflected, -ends[::-1], ends))
        return _Kept(jnp.where(is_reflected, -1.0, 1.0), upper, lower - upper)

    def quantile(self, tail: Array) -> jax.Array:
        """Return the quantile that a signed tail stands for, as in `quantiles`."""
        base = self.base_dist
        kept = self._kept()
        tail = kept.sign * tail
        width = -jnp.expm1(kept.log_cut)
        share = jnp.exp(kept.log_cut) - tail * width
        logs = kept.log_below + jnp.where(tail > 0, jnp.log1p(-tail * width), jnp.log(abs(share)))
        is_lower = logs < _LOG_HALF
        z = _BASES[type(base)].quantile(jnp.where(is_lower, logs, jnp.log(-jnp.expm1(logs))))
        x = base.loc + base.scale * kept.sign * jnp.where(is_lower, z, -z)
        return jnp.clip(x, self.low, self.high)

    def sample(self, key: jax.Array | None, sample_shape: tuple[int, ...] = ()) -> jax.Array:
        assert key is not None
        uniforms = jax.random.uniform(key, sample_shape + self.batch_shape) + 2.0**-53
        return self.quantile(jnp.where(uniforms < 0.5, -uniforms, 1 - uniforms))

    def _log_mass(self) -> jax.Array:
        kept = self._kept()
        return jnp.log(-jnp.expm1(kept.log_cut)) + kept.log_below

    def log_prob(self, value: ArrayLike, intermediates: Any = None) -> jax.Array:
        return self.base_dist.log_prob(value) - self._log_mass()

    def icdf(self, q: ArrayLike) -> jax.Array:
        q = jnp.asarray(q)
        return self.quantile(jnp.where(q > 0.5, 1 - q, -q))

    def cdf(self, value: ArrayLike) -> jax.Array:
        below = Truncated(self.base_dist, self.low, jnp.clip(value, self.low, self.high))
        return jnp.exp(below._log_mass() - self._log_mass())

    def _moments(self) -> tuple[Array, Array]:
        """Return the mean and the mean square in standard units. The base must be normal."""
        if not isinstance(self.base_dist, dist.Normal):
            raise NotImplementedError
        log_mass = self._log_mass()
        first = jnp.zeros(())
        second = jnp.ones(())
        for way, z in self._ends():
            density = way * jnp.exp(-z * z / 2 - log_mass) / np.sqrt(2 * np.pi)
            first = first + density
            second = second + z * density
        return first, second

    @property
    def mean(self) -> jax.Array:
        return self.base_dist.loc + self.base_dist.scale * self._moments()[0]

    @property
    def variance(self) -> jax.Array:
        first, second = self._moments()
        return self.base_dist.scale**2 * (second - first**2)


_TRUNCATIONS = (
    dist.LeftTruncatedDistribution,
    dist.RightTruncatedDistribution,
    dist.TwoSidedTruncatedDistribution,
)


def with_exact_truncation(law: Any) -> Law:
    """Return a `Truncated` for a NumPyro truncation that it covers, or any other law as is."""
    if type(law) not in _TRUNCATIONS or type(law.base_dist) not in _BASES:
        return law
    low, high = (
        None if x is None or (not is_traced(x) and np.isinf(np.asarray(x)).all()) else x
        for x in (vars(law).get("low"), vars(law).get("high"))
    )
    return law if low is None and high is None else Truncated(law.base_dist, low, high)
