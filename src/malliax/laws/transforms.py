"""Increasing maps that NumPyro lacks, with which `from_scipy` builds laws from simple ones.

`composition.is_mapped` knows that these maps are monotone. So the image of a simple law under them
is sampled, reparametrised and tilted in the simple law's coordinates.
"""

from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.distributions import constraints
from numpyro.distributions.transforms import Transform

from malliax._core.types import Array, Numeric
from malliax.laws.host import HostLaw
from malliax.laws.spline import QuantileSpline


class InverseBoxCox(Transform):
    """The map x ↦ (exp(c x) − 1) / c, which is the identity at c = 0.

    It takes the exponential law to the generalised Pareto law, and Gumbel's law to the generalised
    extreme value law. It is differentiable in c at 0 too.
    """

    domain = codomain = constraints.real

    def __init__(self, c: Numeric) -> None:
        self.c = c

    def _over_c(self, function: Any, x: Array, second: float, third: float) -> jax.Array:
        """Return `function`(u) / c for u = c x.

        Near u = 0 the function is replaced by its series, u + `second` u² + `third` u³.
        """
        u = self.c * jnp.where((self.c == 0) & jnp.isinf(x), 0.0, x)
        near = jnp.abs(u) < 1e-5
        small = jnp.where(near, u, 0.0)
        c = jnp.where(near, 1.0, self.c)
        return jnp.where(near, x * (1 + small * (second + third * small)), function(u) / c)

    def __call__(self, x: Any) -> jax.Array:
        return self._over_c(jnp.expm1, x, 1 / 2, 1 / 6)

    def _inverse(self, y: Any) -> jax.Array:
        # A draw may have been rounded onto the end of the support.
        return self._over_c(lambda u: jnp.log1p(jnp.maximum(u, 2.0**-53 - 1)), y, -1 / 2, 1 / 3)

    def log_abs_det_jacobian(self, x: Any, y: Any, intermediates: Any = None) -> jax.Array:
        return self.c * x

    def tree_flatten(self) -> Any:
        return (self.c,), (("c",), {})


class Unbounding(NamedTuple):
    """An unbounded coordinate y for an interval with concrete ends.

    The coordinate is a logit on a bounded interval, a logarithm on a half line, and an asinh on the
    whole line. A density that behaves as a power towards an end is exponential in y. The methods
    take the array module `xp`, since a table is built in NumPy and read in JAX.
    """

    lower: float
    upper: float
    #: The place and the size of the bulk, which matter only on the whole line.
    centre: float = 0.0
    spread: float = 1.0

    def point(self, xp: ModuleType, y: Array) -> Array:
        """Return the point whose coordinate is y."""
        lower, upper, centre, spread = self
        if np.isfinite(upper - lower):
            gap = (upper - lower) / (1 + xp.exp(xp.where(y > 0, y, -y)))
            return xp.where(y > 0, upper - gap, lower + gap)
        if np.isfinite(lower):
            return lower + xp.exp(y)
        return upper - xp.exp(-y) if np.isfinite(upper) else centre + spread * xp.sinh(y)

    def coordinate(self, xp: ModuleType, x: Array) -> tuple[Array, Array]:
        """Return y and log(dx/dy), which are finite even for a draw that is rounded onto an end."""
        lower, upper, centre, spread = self
        if np.isinf(lower) and np.isinf(upper):
            return xp.arcsinh((x - centre) / spread), xp.log(xp.hypot(x - centre, spread))
        above, below = (
            xp.log(xp.maximum(side * (x - end), max(1e-300, 1e-17 * abs(end))))
            if np.isfinite(end)
            else 0.0
            for side, end in ((1, lower), (-1, upper))
        )
        width = np.log(upper - lower) if np.isfinite(upper - lower) else 0.0
        return xp.asarray(above - below), xp.asarray(above + below - width)


class QuantileMap(Transform):
    """The map from the log-odds of a probability to the quantile of a tabulated law.

    The spline has an inverse in closed form, so the density that the map implies is exactly that of
    its draws.

    Attributes:
        spline: Gives the quantile's coordinate on `interval`.
        law: The law from which the table was made.
        is_smooth: Whether the density has no jump, gap or pole, outside its far tails.
    """

    domain = codomain = constraints.real

    def __init__(
        self, spline: QuantileSpline, interval: Unbounding, law: HostLaw, is_smooth: bool
    ) -> None:
        self.spline = spline
        self.interval = interval
        self.law = law
        self.is_smooth = is_smooth

    def __call__(self, x: Any) -> Array:
        return self.interval.point(jnp, self.spline.coordinate_at(x))

    def _inverse(self, y: Any) -> Array:
        return self.spline.odds_at(self.interval.coordinate(jnp, y)[0])

    def log_abs_det_jacobian(self, x: Any, y: Any, intermediates: Any = None) -> Array:
        coordinate, stretch = self.interval.coordinate(jnp, y)
        return stretch + jnp.log(self.spline.slope_at(coordinate))

    def tree_flatten(self) -> Any:
        fixed = {"interval": self.interval, "law": self.law, "is_smooth": self.is_smooth}
        return (self.spline,), (("spline",), fixed)
