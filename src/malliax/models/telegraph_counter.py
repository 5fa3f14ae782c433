"""Counts and intervals of a Poisson process with a telegraph intensity (Picinbono 2014)."""

from dataclasses import dataclass
from functools import cached_property, partial
from math import comb

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpy.typing import ArrayLike
from scipy import special

from malliax._core import arguments
from malliax._core.types import Array, Complexes, Floats, Params
from malliax.models import _inputs
from malliax.models._system import System
from malliax.models.numerics.counts import count_probabilities
from malliax.paths.events import Events
from malliax.paths.model import Model
from malliax.paths.processes.poisson import Poisson
from malliax.paths.processes.telegraph import TelegraphPoisson

_SIGNS = np.array([1.0, -1.0])


@dataclass(frozen=True, eq=False)
class TelegraphCounter(System):
    """F is the number of events of `TelegraphPoisson(rate, depth, switch_rate, horizon)`.

    Z is the integral of the ±1 signal over the horizon. The parameters are `rate`, `depth` and
    `switch_rate`. Results are exact to rounding, and equation numbers refer to Picinbono (2014).

    Attributes:
        rate: λ₀, the mean rate of the events.
        depth: α, the relative swing of that rate.
        switch_rate: ν, the rate at which the signal changes sign.
        horizon: The time up to which events are counted.

    Example:
        >>> counter = mx.models.TelegraphCounter(rate=0.5, depth=0.8, switch_rate=0.2, horizon=2.0)
        >>> print(f"{counter.count_moment(1):.3f} {counter.signal_atom:.4f}")
        1.000 0.6703
    """

    rate: float
    depth: float
    switch_rate: float
    horizon: float

    _parameters = ("rate", "depth", "switch_rate")

    def __post_init__(self) -> None:
        self._set(**{name: getattr(self._process({}), name) for name in (*self.params, "horizon")})

    def _process(self, params: Params) -> TelegraphPoisson:
        rate, depth, switch_rate = self._values(params)
        return TelegraphPoisson(rate, depth, switch_rate, self.horizon)

    @cached_property
    def model(self) -> Model:
        """The model of the number of events F.

        A parameter that is left out of `params` keeps this system's value.
        """
        return Model(self._process, lambda params, events: events.count)

    @cached_property
    def signal_model(self) -> Model:
        """The model of F = Z, the signal's integral. Its events are the signal's switches."""

        def integral(params: Params, events: Events) -> Array:
            flips = 2.0 * (-1.0) ** jnp.arange(events.times.shape[0])
            from_high = events.horizon - events.sum(flips * (events.horizon - events.times))
            return (2 * events.latent - 1) * from_high

        return Model(
            lambda params: Poisson(params.get("switch_rate", self.switch_rate), self.horizon),
            integral,
            latent=dist.Bernoulli(0.5),
        )

    @property
    def _generator(self) -> Floats:
        """The generator of the signal's Markov chain, on the states +1 and −1."""
        return -self.switch_rate * np.outer(_SIGNS, _SIGNS)

    @property
    def _intensities(self) -> Floats:
        return self.rate * (1 + self.depth * _SIGNS)

    def _least_scale(self, name: str) -> float:
        return float(name == "depth")

    def _share_moment(self, order: int) -> float:
        """Return E[(Z / horizon)^order], which is 0 for an odd order.

        The even moments come from inverting their Laplace transform in the horizon.
        """
        switches = self.switch_rate * self.horizon
        return 0.0 if order % 2 else special.hyp1f1(order // 2, order + 1, -2 * switches)

    def signal_moment(self, order: int) -> float:
        """E[Z^order]: equations (6) and (7) for orders 2 and 4."""
        order = arguments.whole_number("order", order, least=0)
        return float(np.float64(self.horizon) ** order * self._share_moment(order))

    @property
    def signal_atom(self) -> float:
        """P(Z = ±horizon), the probability of no switch."""
        return float(np.exp(-self.switch_rate * self.horizon))

    def signal_density(self, z: ArrayLike) -> Floats:
        """The density of Z between its two atoms. It integrates to 1 − `signal_atom`."""
        share = _inputs.levels("z", z) / self.horizon
        switches = self.switch_rate * self.horizon
        square = np.minimum(np.abs(share), 1.0) ** 2
        root = np.sqrt(np.maximum(1 - square, 1e-200))
        bessels = special.i0e(switches * root) + special.i1e(switches * root) / root
        inside = self.switch_rate / 2 * np.exp(-switches * square / (1 + root)) * bessels
        return ((np.abs(share) <= 1) * inside)[()]

    def count_moment(self, order: int) -> float:
        """E[F^order]: equations (12) to (19) for orders 1 to 4."""
        order = arguments.whole_number("order", order, least=0)
        spread = [self.depth**k * self._share_moment(k) for k in range(order + 1)]

        def mean_power(n: int) -> float:
            factor = sum(comb(n, k) * spread[k] for k in range(n + 1))
            return np.float64(self.rate * self.horizon) ** n * factor

        return float(sum(special.stirling2(order, n) * mean_power(n) for n in range(order + 1)))

    def _log_pgf(self, log_z: Complexes) -> Complexes:
        """Return log E[z^F], from the eigenvalues of generator + (z − 1) diag(intensities)."""
        mean = self.rate * self.horizon * np.expm1(log_z)
        switches = self.switch_rate * self.horizon
        swing = self.depth * mean
        root = np.sqrt(switches**2 + swing**2)
        faded = -np.expm1(-2 * root) / 2
        return mean + swing**2 / (root + switches) + np.log(1 - faded + switches * faded / root)

    def count_probability(self, n: ArrayLike) -> Floats:
        """P(F = n)."""
        most = self.rate * self.horizon * (1 + abs(self.depth))
        invert = partial(count_probabilities, self._log_pgf, most)
        return _inputs.with_limit(invert, _inputs.counts("n", n, 0), 0.0)

    def _wait_density(self, start: Floats, x: ArrayLike) -> Floats:
        """Return the density at x of the wait for an event, if the signal's law is now `start`."""
        x = _inputs.levels("x", x)
        swing = self.rate * self.depth
        modes = np.linalg.eigh(self._generator - np.diag(self._intensities))[1]
        # In closed form, since the slow rate is lost in the rounding of a fast signal's.
        nu = self.switch_rate
        root = np.hypot(self.switch_rate, swing)
        fast = self.rate + nu + root
        rates = np.array([fast, (2 * nu * self.rate + self._intensities.prod()) / fast])
        weights = (start @ modes) * (self._intensities @ modes)
        return ((x >= 0) * (np.exp(-np.multiply.outer(np.maximum(x, 0), rates)) @ weights))[()]

    def lifetime_density(self, x: ArrayLike) -> Floats:
        """The density of the gap between events. As ν → 0 it is (21) divided by λ₁ + λ₂."""
        return self._wait_density(self._intensities / (2 * self.rate), x)

    def residual_lifetime_density(self, x: ArrayLike) -> Floats:
        """The density of the wait from a fixed time to the next event. As ν → 0 it is (20)."""
        return self._wait_density(np.full(2, 0.5), x)
