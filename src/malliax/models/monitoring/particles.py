"""The monitored particle system and its exact results."""

import math
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from functools import cached_property

import jax.numpy as jnp
import numpy as np
from scipy import signal, stats

from malliax import _arguments
from malliax._types import Array, Floats, Law, Params
from malliax.events import Events
from malliax.laws.joint import Joint
from malliax.model import Model
from malliax.models import _inputs
from malliax.models._system import System
from malliax.models.monitoring.cycle import Cycle, read_cycle
from malliax.models.monitoring.optimum import REACH, OptimalPeriod, minimise
from malliax.models.monitoring.regimes import LoadIndependent, Regime
from malliax.numerics.lattice import compose, lattice_cdf
from malliax.numerics.piecewise import Piecewise, spreading
from malliax.numerics.scalar_law import ScalarLaw
from malliax.processes.poisson import Poisson

# A simulated path has room for this many mean cycles; a geometric tail leaves about e⁻³⁰.
_MEAN_CYCLES = 30
_MOST_SCANS = 100_000


@dataclass(frozen=True, eq=False)
class MonitoredParticles(System):
    """Particles come and go; scans look for them; a scan that finds any starts a service.

    F is one `Cycle`, from an empty start. The parameter is `rate`. Results are exact to 1e-6.

    Attributes:
        rate: λ, the rate of particles.
        lifetime: The law of a particle's stay, or a number.
        period: The law of Δ, the time between scans, or a number.
        service: `Sequential`, `Parallel`, `LevyStructured` or `LoadIndependent`. The default
            takes no time.
        horizon: The length of a simulated path, by default 30 mean cycles. A cycle that outlasts
            it is NaN, which flags the result.
    """

    rate: float
    lifetime: Law
    period: Law
    service: Regime | None = None
    _: KW_ONLY
    horizon: float | None = None

    def __post_init__(self) -> None:
        self._require_positive("rate", *(() if self.horizon is None else ("horizon",)))
        self._set(
            **{name: _inputs.as_law(name, getattr(self, name)) for name in ("lifetime", "period")}
        )
        if not isinstance(self._regime, Regime):
            raise TypeError(
                f"service must be a regime, such as Sequential(0.5); got {self.service!r}."
            )

    def _parameter_names(self) -> tuple[str, ...]:
        return ("rate",)

    @property
    def _regime(self) -> Regime:
        return LoadIndependent(0.0) if self.service is None else self.service

    @property
    def _period(self) -> ScalarLaw:
        return _inputs.numerical(self.period)

    @cached_property
    def model(self) -> Model:
        """Its latent variable holds the times between scans."""
        scans = math.ceil(_MEAN_CYCLES / -np.log1p(-min(self.detection_probability, 1 - 1e-14)))
        if scans > _MOST_SCANS:
            raise ValueError("A cycle takes too many scans to simulate: use a longer period.")
        horizon = self.horizon or _MEAN_CYCLES * (self.means.time + self.means.service)
        marks = Joint(self.lifetime, self._regime.mark_law())

        def cycle(params: Params, events: Events) -> Array:
            return read_cycle(events, jnp.cumsum(events.latent), self._regime)

        return Model(
            lambda params: Poisson(params.get("rate", self.rate), horizon, marks),
            cycle,
            latent=self.period.expand((scans,)),
        )

    def _present(self, t: Array) -> Floats:
        """Λ(t), equation (1)."""
        return self.rate * _inputs.numerical(self.lifetime).limited_mean(t)

    def _expect(self, function: Callable[[Floats, Floats], Array]) -> Array:
        """E[function(Δ, Λ(Δ))]."""
        kinks = _inputs.numerical(self.lifetime).breaks
        return self._period.expect(lambda t: function(t, self._present(t)), kinks)

    @cached_property
    def detection_probability(self) -> float:
        """The chance that one scan finds particles. K is geometric with this parameter."""
        return float(self._expect(lambda t, present: -np.expm1(-present)))

    def transform(self, omega: Array, z: Array) -> Floats:
        """E[exp(−omega τ) z^N(τ)], equation (8), for omega ≥ 0 and |z| ≤ 1."""
        omega, z = np.broadcast_arrays(
            _inputs.non_negative_array("omega", omega), _arguments.real_array("z", z)
        )
        if np.any(np.abs(z) > 1):
            raise ValueError(f"z must lie in [-1, 1]; got {z}.")

        def mean(weight: Floats) -> Floats:
            return self._expect(lambda t, m: np.exp(-np.outer(t, omega) - np.outer(m, weight)))

        empty = mean(np.ones_like(z))
        return ((mean(1 - z) - empty) / (1 - empty)).reshape(z.shape)[()]

    def count_probability(self, n: Array) -> Floats:
        """P(N(τ) = n), equation (11)."""
        n = _inputs.counts("n", n, 1)
        found = self._expect(lambda t, present: stats.poisson.pmf(n.ravel(), present[:, None]))
        return found.reshape(n.shape)[()] / self.detection_probability

    def time_cdf(self, t: Array, n: int | None = None) -> Floats:
        """P(τ ≤ t), or the joint law P(τ ≤ t, N(τ) = n)."""
        n = None if n is None else _arguments.whole_number("n", n, least=1)

        def probabilities(step: float, first: int, last: int) -> Floats:
            masses = self._period.on_lattice(step, last)
            present = self._present(step * np.arange(last + 1))
            found = -np.expm1(-present) if n is None else stats.poisson.pmf(n, present)
            misses = compose(lambda z: 1 / (1 - z), masses * np.exp(-present))
            return signal.fftconvolve(misses, masses * found)[: last + 1]

        what, t = "The detection time's distribution function", _arguments.real_array("t", t)
        return lattice_cdf(what, probabilities, t, atom=0.0, span=self._period.span)

    @property
    def covariance(self) -> float:
        """Cov(τ, N(τ)), equation (12)."""
        _inputs.finite_moment("period", self._period)
        product, present, finding = self._expect(
            lambda t, m: np.stack([t * m, m, -t * np.expm1(-m)], axis=-1)
        )
        chance = self.detection_probability
        return float((product * chance - present * finding) / chance**2)

    def _per_scan(self, longest: float) -> Callable[[Floats], Floats]:
        """The means, given Δ up to `longest`, of what one scan adds to each part of a `Cycle`."""
        kinks = np.minimum(_inputs.numerical(self.lifetime).breaks, longest)
        edges = np.concatenate([[0.0], kinks, spreading(longest, REACH**-2 / 4, 1.0)])
        load = Piecewise.fit(self._present, edges)
        free = Piecewise.fit(lambda t: np.exp(-self._present(t)), edges)

        def parts(t: Floats) -> Floats:
            present = self._present(t)
            service = self._regime.psi(present, self.rate)
            departed = self.rate * t - present
            return np.stack([t**0, t, present, departed, load.below(t), free.below(t), service], -1)

        return parts

    @cached_property
    def means(self) -> Cycle:
        """The mean of each path functional (14), and of the service (17)."""
        _inputs.finite_moment("period", self._period)
        parts = self._per_scan(self._period.breaks[-1])
        return Cycle(*(self._expect(lambda t, _: parts(t)) / self.detection_probability).tolist())

    @property
    def performance(self) -> Cycle:
        """Θ, equation (24): each part's long-run amount a unit of time.

        `time` is the share of time out of service, and `service` the share in it.
        """
        return Cycle(*(mean / (self.means.time + self.means.service) for mean in self.means))

    def optimal_period(
        self,
        scan: float,
        *,
        idle: float = 0.0,
        service: float = 0.0,
        particle: float = 0.0,
        loss: float = 0.0,
    ) -> OptimalPeriod:
        """The fixed period with the least long-run cost (30). This system's own plays no part.

        The paper's problems are server utilisation (`idle`), restoration (`service`),
        decontamination (`particle` and `service`) and loss minimisation (`loss` and `service`).

        Args:
            scan: The cost of one scan.
            idle: The cost of a unit of time out of service.
            service: The cost of a unit of time in service.
            particle: The cost of one particle's presence for a unit of time.
            loss: The cost of a particle that leaves unseen.
        """
        given = {"scan": scan, "idle": idle, "service": service, "particle": particle, "loss": loss}
        for name, price in given.items():
            _arguments.non_negative(name, price)
        prices = np.array(Cycle(scan, idle, 0.0, loss, particle, 0.0, service))
        parts = self._per_scan(REACH / self.rate)

        def cost(period: Floats) -> Floats:
            amounts = parts(period)
            return amounts @ prices / (period + Cycle(*amounts.T).service)

        return minimise(cost, 1 / self.rate)
