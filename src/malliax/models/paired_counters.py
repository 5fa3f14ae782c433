"""Two counters that share their pulses' arrivals (the main paper's section 3)."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from functools import cached_property

import jax.numpy as jnp
import numpy as np

from malliax import _arguments
from malliax._types import Array, Floats, Law, Params, Payoff
from malliax.entry.samples import sample
from malliax.model import Additive, Model
from malliax.models import _inputs
from malliax.models._equilibrium import MEMORY, check_memory, guard_memory
from malliax.models._system import System
from malliax.models.paired_law import BivariateGamma, PairedLaw, PulsePair
from malliax.numerics.euler import invert_2d
from malliax.processes.poisson import Poisson


@dataclass(frozen=True, eq=False)
class PairedCounters(System):
    """Two shot-noise counters at equilibrium, with F = (X¹, X²).

    The parameters are `rate`, and the pairs `decay` and `pulse_mean`.

    Attributes:
        rate: λ, the rate of particles.
        decay: (α₁, α₂), or one number for both.
        pulses: The law of a particle's two pulses, such as `Joint(law1, law2)` or any law with a
            joint density. A scalar law gives two independent pulses.
        mixing: A matrix with two rows, which makes the pulses `mixing @ draw`. `[[1], [1]]` gives
            both counters one pulse, and `[[1, 0, 1], [0, 1, 1]]` adds a common shock.
        pulse_mean: Rescales the two pulses to these means.
    """

    rate: float
    decay: Array
    pulses: Law
    _: KW_ONLY
    mixing: Array = None
    pulse_mean: Array = None

    def __post_init__(self) -> None:
        self._require_positive("rate")
        law = _inputs.as_law("pulses", self.pulses, scalar=False)
        mixing = _inputs.mixing_matrix(self.mixing, law)
        law = law.expand((2,)) if mixing is None and not law.shape() else law
        if (law.shape()[0] if mixing is None else len(mixing)) != 2:
            raise ValueError("pulses must have two components, or mixing two rows: one a counter.")
        self._set(decay=_pair("decay", self.decay), pulses=law, mixing=mixing)
        means = self._given.means if self.pulse_mean is None else self.pulse_mean
        self._set(pulse_mean=_pair("pulse_mean", means))

    def _parameter_names(self) -> tuple[str, ...]:
        return ("rate", "decay", "pulse_mean")

    @cached_property
    def _given(self) -> PulsePair:
        return PulsePair(self.pulses, np.eye(2) if self.mixing is None else self.mixing)

    @cached_property
    def model(self) -> Model:
        """A parameter that is left out of `params` keeps this system's value."""
        length, own_means = MEMORY / self.decay.min(), self._given.means

        def kernel(params: Params, time: Array, mark: Array) -> Array:
            decay = params.get("decay", self.decay)
            pulse = mark if self.mixing is None else (self.mixing * mark).sum(axis=1)
            pulse = pulse * params.get("pulse_mean", self.pulse_mean) / own_means
            return pulse * jnp.exp(-decay * (length - time)) + guard_memory(
                decay / self.decay.min()
            )

        def process(params: Params) -> Poisson:
            check_memory(params.get("decay", self.decay) / self.decay.min())
            return Poisson(params.get("rate", self.rate), length, self.pulses)

        return Model(process, Additive(kernel))

    @staticmethod
    def registers(u1: Array, u2: Array) -> Payoff:
        """The payoff 1(X¹ ≤ u1, X² ≤ u2), whose mean is `cdf(u1, u2)`."""
        first, second = _inputs.levels("u1", u1), _inputs.levels("u2", u2)
        return lambda value: (value[0] <= first) & (value[1] <= second)

    def sample(self, *, paths: int, seed: int | Array) -> Floats:
        """Draws of (X¹, X²), with shape (paths, 2). They omit only pulses that faded by e⁻⁴⁰."""
        return sample(self.model, self.params, paths=paths, seed=seed)

    @cached_property
    def _law(self) -> PairedLaw | BivariateGamma:
        if self._given.is_exponential and self.decay[0] == self.decay[1]:
            return BivariateGamma(self.rate / self.decay[0], 1 / self.pulse_mean)
        return PairedLaw(self.rate, self.decay, self._given, self.pulse_mean / self._given.means)

    def transform(self, s1: Array, s2: Array) -> Floats:
        """E[exp(−s1 X¹ − s2 X²)] to 1e-8: equation (9), or (10) where that holds."""
        arguments = _inputs.non_negative_array("s1", s1), _inputs.non_negative_array("s2", s2)
        return _at_each(
            lambda *s: self._law.transform(*np.array(s)[:, None]).item().real, *arguments
        )

    def cdf(self, u1: Array, u2: Array) -> Floats:
        """P(X¹ ≤ u1, X² ≤ u2) to 1e-5: the probability that a particle is registered."""

        def transform(s1: Array, s2: Array) -> Array:
            return self._law.transform(s1, s2) / np.outer(s1, s2)

        return np.clip(_invert("The joint distribution function", transform, u1, u2, 1e-5), 0, 1)

    def density(self, x1: Array, x2: Array) -> Floats:
        """The joint density of (X¹, X²), to 1e-4 over the product of their means."""
        tolerance = 1e-4 / self.mean.prod()
        return np.maximum(_invert("The joint density", self._law.transform, x1, x2, tolerance), 0)

    def levy_density(self, v1: Array, v2: Array) -> Floats:
        """The Lévy density (13), for independent exponential pulses and equal decay rates."""
        if not isinstance(self._law, BivariateGamma):
            raise ValueError(
                "levy_density needs independent exponential pulses and one decay rate."
            )
        return self._law.levy_density(
            _arguments.real_array("v1", v1), _arguments.real_array("v2", v2)
        )

    @property
    def mean(self) -> Floats:
        """(E[X¹], E[X²])."""
        return self.rate * self.pulse_mean / self.decay

    @property
    def covariance(self) -> Floats:
        """The matrix λ E[ξⁱ ξʲ] / (α_i + α_j)."""
        scale = self.pulse_mean / self._given.means
        products = self._given.second_moments() * np.outer(scale, scale)
        return self.rate * products / np.add.outer(self.decay, self.decay)

    @property
    def correlation(self) -> float:
        """The correlation of X¹ and X²."""
        covariance = self.covariance
        return float(covariance[0, 1] / np.sqrt(covariance[0, 0] * covariance[1, 1]))


def _pair(name: str, value: Array) -> Floats:
    array = _arguments.real_array(name, value)
    if array.shape not in ((), (2,)) or np.any(array <= 0):
        raise ValueError(f"{name} must be one positive number, or two; got {value}.")
    return array * np.ones(2)


def _at_each(function: Callable[[float, float], float], x: Floats, y: Floats) -> Floats:
    return np.vectorize(function, [float])(x, y)[()]


def _invert(
    what: str, transform: Callable[[Array, Array], Array], x: Array, y: Array, tolerance: float
) -> Floats:
    return _at_each(
        lambda a, b: invert_2d(what, transform, a, b, tolerance) if min(a, b) > 0 else 0.0,
        _arguments.real_array("the first level", x),
        _arguments.real_array("the second level", y),
    )
