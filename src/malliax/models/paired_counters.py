"""Two counters that share their pulses' arrivals (the main paper's section 3).

Equation numbers are that paper's. `paired_law` gives the joint Laplace transform, which is inverted
here by Euler summation in two dimensions.
"""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from malliax._core import arguments
from malliax._core.types import Array, Floats, Params, Payoff
from malliax.api.samples import sample
from malliax.laws.given import GivenLaw
from malliax.models import _inputs
from malliax.models._equilibrium import check_equilibrium, memory_of
from malliax.models._system import System
from malliax.models.numerics.accuracy import refine
from malliax.models.numerics.euler import euler_rule, upper_half
from malliax.models.paired_law import BivariateGamma, PairedLaw, PulsePair
from malliax.paths.model import Additive, Model
from malliax.paths.processes.poisson import Poisson


class InversionTuning(NamedTuple):
    #: The terms of Euler's series that are tried in turn. The cost grows as their square.
    terms: tuple[int, ...] = (8, 16, 32, 64, 128, 256)
    #: This damping of the inversion integral leaves an aliasing error of 6e-7, and multiplies
    #: rounding errors by 3e6 in two dimensions.
    damping: float = 15.0
    #: A level this many means up stands for infinity, by Markov's inequality.
    far: float = 1e8


TUNING = InversionTuning()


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

    Example:
        >>> pair = mx.models.PairedCounters(rate=1.0, decay=1.0, pulses=dist.Exponential(1.0))
        >>> print(f"{pair.correlation:.3f}")
        0.500
    """

    rate: float
    decay: Floats | Any
    pulses: GivenLaw
    _: KW_ONLY
    mixing: Floats | Any = None
    pulse_mean: Floats | Any = None

    _parameters = ("rate", "decay", "pulse_mean")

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

    @cached_property
    def _given(self) -> PulsePair:
        """The pulses as they were given, before they are rescaled to `pulse_mean`."""
        return PulsePair(self.pulses, np.eye(2) if self.mixing is None else self.mixing)

    @cached_property
    def model(self) -> Model:
        """The model of the two saturations F = (X¹, X²) at equilibrium.

        A parameter that is left out of `params` keeps this system's value.
        """
        length = memory_of(None) / self.decay.min()
        own_means = self._given.means

        def kernel(params: Params, time: Array, mark: Array) -> Array:
            decay = params.get("decay", self.decay)
            pulse = _inputs.mixed(self.mixing, mark)
            pulse = pulse * params.get("pulse_mean", self.pulse_mean) / own_means
            return pulse * jnp.exp(-decay * (length - time))

        def process(params: Params) -> Poisson:
            check_equilibrium(params.get("decay", self.decay) / self.decay.min(), self.rate, length)
            return Poisson(params.get("rate", self.rate), length, self.pulses)

        return Model(process, Additive(kernel))

    @staticmethod
    def registers(u1: ArrayLike, u2: ArrayLike) -> Payoff:
        """The payoff 1(X¹ ≤ u1, X² ≤ u2), whose mean is `cdf(u1, u2)`."""
        first, second = _inputs.levels("u1", u1), _inputs.levels("u2", u2)
        return lambda value: (value[0] <= first) & (value[1] <= second)

    def sample(self, *, paths: int, seed: int | Array) -> Floats:
        """Draw (X¹, X²), with shape (paths, 2). Only pulses that faded by e⁻⁴⁰ are left out."""
        return sample(self.model, self.params, paths=paths, seed=seed)

    @cached_property
    def _law(self) -> PairedLaw | BivariateGamma:
        if self._given.is_exponential and self.decay[0] == self.decay[1]:
            return BivariateGamma(self.rate / self.decay[0], 1 / self.pulse_mean)
        return PairedLaw(self.rate, self.decay, self._given, self.pulse_mean / self._given.means)

    def transform(self, s1: ArrayLike, s2: ArrayLike) -> Floats:
        """E[exp(−s1 X¹ − s2 X²)] to 1e-8: equation (9), or (10) where that holds."""
        points = _inputs.non_negative_array("s1", s1), _inputs.non_negative_array("s2", s2)

        def at(*s: float) -> float:
            if max(s) == np.inf:
                return 0.0  # Neither counter is ever exactly 0.
            return np.exp(self._law.log_transform(*np.array(s)[:, None])).item().real

        return _at_each(at, *points)

    @cached_property
    def _lowest(self) -> Floats:
        """Values that the two counters are almost never below."""
        return self._given.lowest(self.rate / self.decay) * self.pulse_mean / self._given.means

    def _invert(self, what: str, integrals: int, tolerance: float, *point: float) -> float:
        """Invert the transform at `point`: to the density if `integrals` is 0, and the cdf if 1.

        The point is measured from the counters' least values, so that a narrow law far from 0 needs
        no more terms than any other. `what` names the result in a warning that it misses
        `tolerance`.
        """
        x, y = np.minimum(point, TUNING.far * np.maximum(self.mean, self.pulse_mean)) - self._lowest
        if min(x, y) <= 0:
            return 0.0

        def with_terms(terms: int) -> float:
            s1, rows = upper_half(*euler_rule(x, terms, TUNING.damping))
            s2, columns = euler_rule(y, terms, TUNING.damping)
            shift = np.add.outer(s1 * self._lowest[0], s2 * self._lowest[1])
            logs = self._law.log_transform(s1, s2) + shift
            return (rows @ (np.exp(logs) / np.outer(s1, s2) ** integrals) @ columns).real

        cause = "the law has a ridge or a kink here, as one shared or constant pulse gives it"
        return float(refine(what, with_terms, TUNING.terms, tolerance, cause, margin=4.0))

    def cdf(self, u1: ArrayLike, u2: ArrayLike) -> Floats:
        """P(X¹ ≤ u1, X² ≤ u2) to 1e-5: the probability that a particle is registered."""
        at = partial(self._invert, "The joint distribution function", 1, 1e-5)
        return np.clip(_at_each(at, _inputs.levels("u1", u1), _inputs.levels("u2", u2)), 0, 1)

    def density(self, x1: ArrayLike, x2: ArrayLike) -> Floats:
        """The joint density of (X¹, X²), to 1e-4 of its typical size."""
        widths = np.where(self._lowest > 0, (self.mean - self._lowest) / 8, self.mean)
        invert = partial(self._invert, "The joint density", 0, 1e-4 / widths.prod())

        def at(*point: float) -> float:
            return invert(*point) if max(point) < np.inf else 0.0

        return np.maximum(_at_each(at, _inputs.levels("x1", x1), _inputs.levels("x2", x2)), 0)

    def levy_density(self, v1: ArrayLike, v2: ArrayLike) -> Floats:
        """The Lévy density (13), for independent exponential pulses and equal decay rates."""
        if not isinstance(self._law, BivariateGamma):
            raise ValueError(
                "levy_density needs independent exponential pulses and one decay rate."
            )
        return self._law.levy_density(_inputs.levels("v1", v1), _inputs.levels("v2", v2))

    @property
    def mean(self) -> Floats:
        """(E[X¹], E[X²])."""
        return self.rate * self.pulse_mean / self.decay

    @property
    def covariance(self) -> Floats:
        """The covariance matrix of (X¹, X²), with the entries λ E[ξⁱ ξʲ] / (α_i + α_j)."""
        scale = self.pulse_mean / self._given.means
        products = self._given.second_moments() * np.outer(scale, scale)
        return self.rate * products / np.add.outer(self.decay, self.decay)

    @property
    def correlation(self) -> float:
        """The correlation of X¹ and X²."""
        covariance = self.covariance
        return float(covariance[0, 1] / np.sqrt(np.diag(covariance)).prod())


def _pair(name: str, value: ArrayLike) -> Floats:
    array = arguments.real_array(name, value)
    if array.shape not in ((), (2,)) or np.any(array <= 0):
        raise ValueError(f"{name} must be one positive number, or two; got {array}.")
    return array * np.ones(2)


def _at_each(function: Callable[[float, float], float], x: Floats, y: Floats) -> Floats:
    return np.vectorize(function, [float])(x, y)[()]
