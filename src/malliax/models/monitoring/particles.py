"""The monitored particle system, its exact results and its best fixed period (section 6.2).

Particles form an M/G/∞ queue, which is scanned at intervals Δ. From an empty start, the number
present at time t is Poisson with the mean Λ(t) = λ E[min(lifetime, t)]. A scan that finds none
starts the system afresh, so the number K of scans up to the first detection is geometric. τ is the
time of that detection, and N(τ) the number of particles that it finds.
"""

import math
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from functools import cached_property

import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike
from scipy import optimize, stats

from malliax._core import arguments
from malliax._core.types import Array, Floats, Params
from malliax._core.warnings import AccuracyWarning, warn
from malliax.laws.given import GivenLaw
from malliax.laws.joint import Joint
from malliax.models import _inputs
from malliax.models._system import System, check_length
from malliax.models.monitoring.regimes import Cycle, LoadIndependent, Regime, read_cycle
from malliax.models.numerics.compound import geometric_sum
from malliax.models.numerics.piecewise import Piecewise, geometric_edges
from malliax.models.numerics.scalar_law import ScalarLaw
from malliax.paths.events import Events
from malliax.paths.model import Model
from malliax.paths.processes.poisson import Poisson

#: A simulated path has room for this many mean cycles; a geometric tail leaves about e⁻³⁰.
_MEAN_CYCLES = 30
#: Each scan is a component of the latent variable, and more would not fit a batch in memory.
_MOST_SCANS = 100_000
#: Periods are searched this far below the system's shortest time, and above its longest.
_REACH = 1e25
#: The grid's periods are then 10% apart, which separates the minima of a cost with kinks.
_POINTS_A_DECADE = 24
_AT_BOUNDARY = (
    "The search for the best period ended at its boundary, {period:.3g}, where the cost is still "
    "falling, so it gives no verdict. Check the prices and their units."
)


@dataclass(frozen=True)
class OptimalPeriod:
    """The `period` with the least `cost` a unit of time.

    It is 0 if monitoring should be continuous, and infinite if it does not pay at all. `cost` is
    then a limit, which no period attains. It is NaN if the search ended at its boundary, and `cost`
    is the least that it found.

    Example:
        >>> system = mx.models.MonitoredParticles(1.0, dist.Exponential(1.0), period=1.0)
        >>> print(system.optimal_period(scan=5.0, particle=1.0).period)  # Scans do not pay.
        inf
    """

    period: float
    cost: float

    def __str__(self) -> str:
        if np.isnan(self.period):
            return f"No verdict: the search ended at its boundary, at a cost of {self.cost:.6g}."
        if self.period == 0:
            return f"Monitor continuously: the cost falls to {self.cost:.6g} as the period shrinks."
        if self.period == np.inf:
            return f"Do not monitor: the cost falls to {self.cost:.6g} as the period grows."
        return f"Monitor every {self.period:.6g}, at a cost of {self.cost:.6g} a unit of time."


def _cheapest_period(
    cost: Callable[[Floats], Floats], shortest: float, longest: float, limits: tuple[float, float]
) -> OptimalPeriod:
    """Minimise `cost` on a grid of periods, since it need not be convex, and then locally.

    `limits` are the costs as the period falls to 0 and as it grows without end. A verdict for
    either needs that limit, and not just the end of the grid, to be the least cost.
    """
    periods = np.geomspace(shortest, longest, int(_POINTS_A_DECADE * np.log10(longest / shortest)))
    costs = cost(periods)
    best = int(np.argmin(costs))
    for period, end, limit in ((np.inf, -1, limits[1]), (0.0, 0, limits[0])):
        if limit <= costs[best] * (1 + 1e-11):
            if limit == 0 or costs[end] <= limit * (1 + 1e-6):
                return OptimalPeriod(period, float(limit))
            best = end % len(costs)
    if best in (0, len(costs) - 1):
        warn(_AT_BOUNDARY.format(period=periods[best]), AccuracyWarning)
        return OptimalPeriod(np.nan, float(costs.min()))
    found = optimize.minimize_scalar(
        lambda log: cost(periods[best] * np.exp([log]))[0],
        bounds=np.log(periods[[best - 1, best + 1]] / periods[best]),
        options={"xatol": 1e-10},
    )
    return OptimalPeriod(float(periods[best] * np.exp(found.x)), float(found.fun))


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

    Example:
        >>> system = mx.models.MonitoredParticles(1.0, dist.Exponential(1.0), period=1.0)
        >>> print(f"{system.detection_probability:.4f}")
        0.4685
    """

    rate: float
    lifetime: GivenLaw
    period: GivenLaw
    service: Regime | None = None
    _: KW_ONLY
    horizon: float | None = None

    _parameters = ("rate",)

    def __post_init__(self) -> None:
        self._require_positive("rate", *(() if self.horizon is None else ("horizon",)))
        self._set(**{x: _inputs.as_law(x, getattr(self, x)) for x in ("lifetime", "period")})
        if not isinstance(self._regime, Regime):
            raise TypeError(
                f"service must be a regime, such as Sequential(0.5); got {self.service!r}."
            )

    @property
    def _regime(self) -> Regime:
        return LoadIndependent(0.0) if self.service is None else self.service

    @property
    def _period(self) -> ScalarLaw:
        return _inputs.numerical(self.period)

    @cached_property
    def model(self) -> Model:
        """The model of one `Cycle`, whose latent variable holds the times between scans."""
        scans = math.ceil(_MEAN_CYCLES / -np.log1p(-min(self.detection_probability, 1 - 1e-14)))
        if scans > _MOST_SCANS:
            raise ValueError("A cycle takes too many scans to simulate: use a longer period.")
        horizon = self.horizon or _MEAN_CYCLES * (self.means.time + self.means.service)
        if self.horizon is None:
            check_length(self.rate, horizon, "Its cycles hold so many particles: lower rate")
        marks = Joint(self.lifetime, self._regime.mark_law())

        def cycle(params: Params, events: Events) -> Array:
            return read_cycle(events, jnp.cumsum(events.latent), self._regime)

        return Model(
            lambda params: Poisson(params.get("rate", self.rate), horizon, marks),
            cycle,
            latent=self.period.expand((scans,)),
        )

    def _present(self, t: Floats) -> Floats:
        """Return Λ(t), the mean number present at time t after an empty start: equation (1)."""
        return self.rate * _inputs.numerical(self.lifetime).limited_mean(t)

    @cached_property
    def _kinks(self) -> Floats:
        """The times between which Λ and exp(−Λ) are smooth on the scale of their distance."""
        lifetime = _inputs.numerical(self.lifetime)
        return np.append(lifetime.breaks, geometric_edges(1 / self.rate, 1 / 16, 1e6))

    def _expect(
        self, function: Callable[[Floats, Floats], Floats], breaks: ArrayLike = ()
    ) -> Floats:
        """Return E[function(Δ, Λ(Δ))], by a quadrature that also has edges at `breaks`."""
        breaks = np.append(self._kinks, breaks)
        return self._period.expect(lambda t: function(t, self._present(t)), breaks)

    def _times_near(self, counts: ArrayLike) -> Floats:
        """Return times at which Λ is near these counts, where their Poisson probabilities peak."""
        edges = np.union1d(self._period.breaks, 0.0)
        times = (edges[:-1, None] + np.diff(edges)[:, None] * np.linspace(0, 1, 257)).ravel()
        roots = np.unique(np.round(np.sqrt(counts)).reshape(-1, 1) + np.arange(-4, 5))
        return np.interp(
            np.maximum(roots, 0) ** 2, np.maximum.accumulate(self._present(times)), times
        )

    @cached_property
    def detection_probability(self) -> float:
        """The probability that one scan finds particles. The number of scans is geometric in it."""
        return float(self._expect(lambda t, present: -np.expm1(-present)))

    def transform(self, omega: ArrayLike, z: ArrayLike) -> Floats:
        """E[exp(−omega τ) z^N(τ)] for omega ≥ 0 and `|z| ≤ 1`: equation (8).

        τ is the time of the first detection, and N(τ) the number of particles that are found then.
        """
        omega, z = np.broadcast_arrays(
            _inputs.non_negative_array("omega", omega), _inputs.pgf_argument("z", z)
        )

        rates = np.minimum(omega.ravel(), 1e200 / self._period.typical)
        sizes = z.ravel()

        def terms(t: Floats, present: Floats) -> Floats:
            waited = np.outer(t, rates)
            present = present[:, None]
            # Written so that nothing cancels where a scan hardly ever finds anything.
            found = np.sign(sizes) * np.exp(present * (np.maximum(sizes, 0) - 1) - waited)
            return np.stack(
                [found * -np.expm1(-present * np.abs(sizes)), -np.expm1(-waited - present)], 1
            )

        found, ended = self._expect(terms, np.outer(1 / rates[rates > 0], [0.25, 1, 4, 16]))
        return (found / ended).reshape(z.shape)[()]

    def count_probability(self, n: ArrayLike) -> Floats:
        """P(N(τ) = n), that the first detection finds n particles: equation (11)."""

        def at(counts: Floats) -> Floats:
            return self._expect(
                lambda t, present: stats.poisson.pmf(counts, present[:, None]),
                self._times_near(counts),
            )

        return _inputs.with_limit(at, _inputs.counts("n", n, 1), 0.0) / self.detection_probability

    def time_cdf(self, t: ArrayLike, n: int | None = None) -> Floats:
        """P(τ ≤ t) for the time τ of the first detection, or with `n`, P(τ ≤ t, N(τ) = n)."""
        n = None if n is None else arguments.whole_number("n", n, least=1)

        def finds(period: Floats) -> Floats:
            present = self._present(period)
            return -np.expm1(-present) if n is None else stats.poisson.pmf(n, present)

        misses = self._period.weighted(lambda x: np.exp(-self._present(x)), self._kinks)
        last = self._period.weighted(finds, np.append(self._kinks, self._times_near(n or 1)))
        what = "The detection time's distribution function"
        probability = self.detection_probability
        law = geometric_sum(what, misses.limited_mean, probability, last, self._period.span)
        return law.cdf(_inputs.levels("t", t))

    @property
    def covariance(self) -> float:
        """Cov(τ, N(τ)), of the time of the first detection and its count: equation (12)."""
        _inputs.finite_moment("period", self._period)

        def terms(t: Floats) -> Floats:
            present = self._present(t)
            return np.stack([t * present, present, -t * np.expm1(-present)], axis=-1)

        product, present, finding = self._period.expect_growing(terms, self._kinks)
        probability = self.detection_probability
        return float((product * probability - present * finding) / probability**2)

    @property
    def _shortest_time(self) -> float:
        return min(1 / self.rate, _inputs.numerical(self.lifetime).typical)

    def _per_scan(self, longest: float) -> Callable[[Floats], Floats]:
        """Make the map from Δ ≤ `longest` to the mean of what one scan adds to a `Cycle`.

        The parts of the cycle are on the result's last axis.
        """
        shortest = min(self._shortest_time, longest) / _REACH
        edges = np.concatenate(
            [
                [0.0],
                np.minimum(self._kinks, longest),
                geometric_edges(shortest, 1.0, longest / shortest),
            ]
        )
        load = Piecewise.fit(self._present, edges)
        free = Piecewise.fit(lambda t: np.exp(-self._present(t)), edges)

        def parts(t: Floats) -> Floats:
            present = self._present(t)
            service = self._regime.psi(present, self.rate)
            departed = self.rate * _inputs.numerical(self.lifetime).mean_gap(t)
            return np.stack([t**0, t, present, departed, load.below(t), free.below(t), service], -1)

        return parts

    @cached_property
    def means(self) -> Cycle:
        """The mean of each path functional (14), and of the service (17)."""
        _inputs.finite_moment("period", self._period)
        parts = self._per_scan(self._period.breaks[-1])
        per_scan = self._period.expect_growing(parts, self._kinks)
        return Cycle(*(per_scan / self.detection_probability).tolist())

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
            arguments.non_negative(name, price)
        prices = np.array(Cycle(scan, idle, 0.0, loss, particle, 0.0, service))
        lifetime = _inputs.numerical(self.lifetime)
        shortest = self._shortest_time / _REACH
        longest = _REACH * max(1 / self.rate, lifetime.typical)
        parts = self._per_scan(longest)

        def cost(period: Floats) -> Floats:
            amounts = parts(period)
            return amounts @ prices / (period + Cycle(*amounts.T).service)

        # Without scans every particle leaves unseen, and service takes no share of the time.
        never = idle + self.rate * (loss + (particle and particle * lifetime.mean))
        nearly, always = cost(shortest * np.array([1e3, 1.0]))
        always = np.inf if scan else 0.0 if always < 0.5 * nearly else always
        return _cheapest_period(cost, shortest, longest, (always, never))
