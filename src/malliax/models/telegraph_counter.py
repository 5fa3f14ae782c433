"""Counts and intervals of a Poisson process with a telegraph intensity (Picinbono 2014)."""

from dataclasses import dataclass
from functools import cached_property
from math import comb, factorial

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from scipy import linalg, special

from malliax import _arguments
from malliax._types import Array, Floats, Params
from malliax.events import Events
from malliax.model import Model
from malliax.models import _inputs
from malliax.models._system import System
from malliax.processes.poisson import Poisson
from malliax.processes.telegraph import TelegraphPoisson

_SIGNS = np.array([1.0, -1.0])


@dataclass(frozen=True, eq=False)
class TelegraphCounter(System):
    """F is the number of events of `TelegraphPoisson(rate, depth, switch_rate, horizon)`.

    Z is the integral of the ±1 signal over the horizon. The parameters are `rate` (λ₀), `depth` (α)
    and `switch_rate` (ν). Results are exact to rounding.
    """

    rate: float
    depth: float
    switch_rate: float
    horizon: float

    def __post_init__(self) -> None:
        self._set(**{name: getattr(self._process({}), name) for name in (*self.params, "horizon")})

    def _parameter_names(self) -> tuple[str, ...]:
        return ("rate", "depth", "switch_rate")

    def _process(self, params: Params) -> TelegraphPoisson:
        rate, depth, switch_rate = (params.get(name, own) for name, own in self.params.items())
        return TelegraphPoisson(rate, depth, switch_rate, self.horizon)

    @cached_property
    def model(self) -> Model:
        """A parameter that is left out of `params` keeps this system's value."""
        return Model(self._process, lambda params, events: events.count)

    @cached_property
    def signal_model(self) -> Model:
        """F = Z. Its events are the signal's switches."""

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
        return -self.switch_rate * np.outer(_SIGNS, _SIGNS)

    @property
    def _intensities(self) -> Floats:
        return self.rate * (1 + self.depth * _SIGNS)

    def _ordered_integrals(self, generator: Floats, weights: Floats, order: int) -> Floats:
        """The Taylor coefficients in z of E[exp(z ∫ weight)], by Van Loan's block exponential."""
        blocks = np.kron(np.eye(order + 1), generator) + np.kron(
            np.eye(order + 1, k=1), np.diag(weights)
        )
        return linalg.expm(self.horizon * blocks)[:2].reshape(2, -1, 2).sum(axis=(0, 2)) / 2

    def signal_moment(self, order: int) -> float:
        """E[Z^order]: equations (6) and (7) for orders 2 and 4."""
        order = _arguments.whole_number("order", order, least=0)
        coefficient = self._ordered_integrals(self._generator, _SIGNS, order)[order]
        return 0.0 if order % 2 else float(factorial(order) * coefficient)

    @property
    def signal_atom(self) -> float:
        """P(|Z| = horizon), the chance of no switch."""
        return float(np.exp(-self.switch_rate * self.horizon))

    def signal_density(self, z: Array) -> Floats:
        """The density of Z between its two atoms. It integrates to 1 − `signal_atom`."""
        z, nu = _arguments.real_array("z", z), self.switch_rate
        x = nu * np.sqrt(np.maximum(self.horizon**2 - z**2, 1e-300))
        bessels = special.i0e(x) + nu * self.horizon * special.i1e(x) / x
        return ((np.abs(z) <= self.horizon) * nu / 2 * np.exp(x - nu * self.horizon) * bessels)[()]

    def count_moment(self, order: int) -> float:
        """E[F^order]: equations (12) to (19) for orders 1 to 4."""
        order = _arguments.whole_number("order", order, least=0)
        spread = [self.depth**k * self.signal_moment(k) for k in range(order + 1)]

        def mean_power(n: int) -> float:
            return self.rate**n * sum(
                comb(n, k) * self.horizon ** (n - k) * spread[k] for k in range(n + 1)
            )

        return float(sum(special.stirling2(order, n) * mean_power(n) for n in range(order + 1)))

    def count_probability(self, n: Array) -> Floats:
        """P(F = n)."""
        numbers = _inputs.counts("n", n, 0).astype(int)
        silent = self._generator - np.diag(self._intensities)
        return self._ordered_integrals(silent, self._intensities, numbers.max())[numbers]

    def _wait_density(self, start: Floats, x: Array) -> Floats:
        x = _arguments.real_array("x", x)
        rates, modes = np.linalg.eigh(self._generator - np.diag(self._intensities))
        weights = (start @ modes) * (self._intensities @ modes)
        return ((x >= 0) * (np.exp(np.multiply.outer(np.maximum(x, 0), rates)) @ weights))[()]

    def lifetime_density(self, x: Array) -> Floats:
        """The density of the gap between events. As ν → 0 it is (21) divided by λ₁ + λ₂."""
        return self._wait_density(self._intensities / (2 * self.rate), x)

    def residual_lifetime_density(self, x: Array) -> Floats:
        """The density of the wait from a fixed time to the next event. As ν → 0 it is (20)."""
        return self._wait_density(np.full(2, 0.5), x)
