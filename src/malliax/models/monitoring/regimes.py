"""How a monitored system is cleared once particles are detected (section 5).

Each `Regime` gives its mean service time for the exact results, and its service time on a simulated
path. `read_cycle` reads a whole `Cycle` off such a path, whose marks are each particle's lifetime
and processing time.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from scipy import special

from malliax._core import arguments
from malliax._core.types import Array, Floats, Law, Numeric
from malliax.laws.given import GivenLaw
from malliax.models import _inputs
from malliax.models._workload import clearing_time
from malliax.models.numerics.accuracy import check_accuracy
from malliax.models.numerics.piecewise import Piecewise, gauss_rule, geometric_edges
from malliax.models.numerics.tails import power_remainder
from malliax.paths.events import Events


class Regime(ABC):
    """A way to clear the particles, given by its mean for exact results and its law on a path."""

    def mark_law(self) -> Law:
        """The law of a particle's second mark: its processing time, where the regime has one."""
        return dist.Delta(0.0)

    @abstractmethod
    def psi(self, mean: Floats, rate: float) -> Floats:
        """Return Ψ, the mean time to clear a Poisson number of particles, for each `mean` of it.

        `rate` is that of new particles, which an exhaustive service must clear too.
        """

    @abstractmethod
    def duration(self, events: Events, detected: Array, start: Array) -> Numeric:
        """Return the length of the service that begins at `start`, or NaN if it is unfinished.

        `detected` is the mask of the events whose particles the scan has found.
        """


@dataclass(frozen=True, eq=False)
class _Processed(Regime):
    """A regime in which each particle needs its own processing time."""

    processing: GivenLaw
    _: KW_ONLY
    exhaustive: bool = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "processing", _inputs.as_law("processing", self.processing))
        _inputs.finite_moment("processing", _inputs.numerical(self.processing))

    def mark_law(self) -> Law:
        return self.processing


class Sequential(_Processed):
    """A service for `MonitoredParticles` that processes the particles one by one.

    Attributes:
        processing: The law of one particle's time, or a number.
        exhaustive: Whether those that arrive meanwhile are served too. Otherwise they are lost.

    Example:
        >>> service = mx.models.Sequential(0.3)
        >>> print(f"{mx.models.MonitoredParticles(1.0, 1.0, 1.0, service).means.service:.3f}")
        0.475
    """

    def psi(self, mean: Floats, rate: float) -> Floats:
        each = _inputs.numerical(self.processing).mean
        if self.exhaustive and _inputs.rounded(rate * each) >= 1:
            raise ValueError(
                f"Exhaustive sequential service is unstable, with a load of {rate * each:.4g}. "
                "Lower rate, or shorten processing."
            )
        return mean * each / (1 - self.exhaustive * rate * each)

    def duration(self, events: Events, detected: Array, start: Array) -> Numeric:
        work = jnp.where(detected, events.marks[:, 1], 0.0).sum()
        return clearing_time(work, start, events, events.marks[:, 1]) if self.exhaustive else work


class Parallel(_Processed):
    """A service for `MonitoredParticles` that processes the particles all at once.

    Attributes:
        processing: The law of one particle's time, or a number.
        exhaustive: Whether those that arrive meanwhile are served too. Otherwise they are lost.

    Example:
        >>> service = mx.models.Parallel(0.3)
        >>> print(f"{mx.models.MonitoredParticles(1.0, 1.0, 1.0, service).means.service:.3f}")
        0.300
    """

    def psi(self, mean: Floats, rate: float) -> Floats:
        law = _inputs.numerical(self.processing)

        def integrand(x: Floats, mean: Floats) -> Floats:
            prolonged = np.exp(self.exhaustive * rate * law.mean_excess(x))
            return -np.expm1(-np.outer(law.tail(x), mean)) * prolonged[:, None]

        # Beyond the law's truncation the integrand is linear in the tail, which has a closed form.
        rest = law.mean_left_out * special.exprel(self.exhaustive * rate * law.mean_left_out)
        return _integrate_for_all(integrand, np.append(0.0, law.breaks), mean) + mean * rest

    def duration(self, events: Events, detected: Array, start: Array) -> Numeric:
        first = jnp.where(detected, events.marks[:, 1], 0.0).max()
        if not self.exhaustive:
            return first
        later = events.mask & (events.times > start)
        ends = jnp.where(later, events.times + events.marks[:, 1], 0.0)
        busy_until = jax.lax.cummax(jnp.append(start + first, ends))
        end = jnp.where(
            later & (busy_until[:-1] < events.times), busy_until[:-1], busy_until[-1]
        ).min()
        return jnp.where(end <= events.horizon, end - start, jnp.nan)


@dataclass(frozen=True, eq=False)
class LevyStructured(Regime):
    """A service for `MonitoredParticles` whose mean is a Lévy exponent of the number of particles.

    Clearing n particles takes `drift` · n + ∫ (1 − exp(−n x)) `density(x)` dx on average (Eliazar
    and Yechiali 2008, equation 22). Only this mean is specified, so it is what is simulated.

    Attributes:
        density: A NumPy function on x > 0.
        drift: The time for each particle.

    Example:
        >>> service = mx.models.LevyStructured(lambda x: np.exp(-x), drift=0.3)
        >>> print(f"{mx.models.MonitoredParticles(1.0, 1.0, 1.0, service).means.service:.3f}")
        1.057
    """

    density: Callable[[Floats], Floats]
    drift: float = 0.0

    def __post_init__(self) -> None:
        arguments.function("density", self.density, "x")
        arguments.non_negative("drift", self.drift)

    def _exponent(self, size: Callable[[Floats], Floats], amounts: Floats) -> Floats:
        """Return `drift` · a + ∫ (1 − exp(−a · size(x))) density(x) dx for each a of `amounts`."""

        def integrand(x: Floats, amounts: Floats) -> Floats:
            density = np.asarray(self.density(x), float) * np.ones_like(x)
            if not np.all(density >= 0):
                raise ValueError("density must be zero or positive at every x > 0.")
            return -np.expm1(-np.outer(size(x), amounts)) * density[:, None]

        edges = geometric_edges(1.0, 1e-100, 1e100)
        total = _integrate_for_all(integrand, edges, amounts)
        with np.errstate(divide="ignore"):
            ends = [
                power_remainder(x, np.log(integrand(x, amounts)))
                for x in (edges[16::-8], edges[-17::8])
            ]
        rest, errors = np.sum(ends, axis=0)
        cause = "density does not fall as a power at 0 or at infinity, or has no finite integral"
        error = np.max(errors / np.maximum(total + rest, 1e-300)) if rest.max() < np.inf else np.inf
        check_accuracy("The integral over density", error, 1e-8, cause)
        return self.drift * amounts + total + rest

    def psi(self, mean: Floats, rate: float) -> Floats:
        return self._exponent(lambda x: -np.expm1(-x), mean)

    def duration(self, events: Events, detected: Array, start: Array) -> Numeric:
        means = self._exponent(lambda x: x, np.arange(len(detected) + 1.0))
        return jnp.asarray(means)[detected.sum()]


@dataclass(frozen=True, eq=False)
class LoadIndependent(Regime):
    """A service for `MonitoredParticles` that takes the time `mean`, for any number of particles.

    Example:
        >>> service = mx.models.LoadIndependent(0.3)
        >>> print(f"{mx.models.MonitoredParticles(1.0, 1.0, 1.0, service).means.service:.3f}")
        0.300
    """

    mean: float

    def __post_init__(self) -> None:
        arguments.non_negative("mean", self.mean)

    def psi(self, mean: Floats, rate: float) -> Floats:
        return -self.mean * np.expm1(-mean)

    def duration(self, events: Events, detected: Array, start: Array) -> Numeric:
        return self.mean


def _integrate_for_all(
    integrand: Callable[[Floats, Floats], Floats], edges: Floats, amounts: Floats
) -> Floats:
    """Return ∫ integrand(x, amounts) dx, with an entry for each amount.

    Panels that are fitted to a few amounts across their range serve all.
    """
    probes = np.quantile(amounts, np.linspace(0, 1, 48))
    nodes, weights = gauss_rule(Piecewise.fit(lambda x: integrand(x, probes), edges).edges)
    return np.sum([w @ integrand(x, amounts) for x, w in zip(nodes, weights, strict=True)], axis=0)


class Cycle(NamedTuple):
    """One cycle of `MonitoredParticles`: up to the first detection, and the service that follows.

    `Cycle(*value)` names the components of that system's F, or of an estimate of it.

    Attributes:
        scans: The number of scans.
        time: The time of the first detection.
        detected: The number of particles that are found then.
        departed: The number that left unseen.
        load: The integral over time of the number present.
        free_time: The time for which no particle was present.
        service: The length of the service.

    Example:
        >>> system = mx.models.MonitoredParticles(1.0, dist.Exponential(1.0), period=1.0)
        >>> print(f"{system.means.scans:.3f}")
        2.134
    """

    scans: Numeric
    time: Numeric
    detected: Numeric
    departed: Numeric
    load: Numeric
    free_time: Numeric
    service: Numeric


def read_cycle(events: Events, epochs: Array, regime: Regime) -> Array:
    """Return the path's `Cycle` as one array, for scans at the times `epochs`.

    It is all NaN if the path or the epochs end before a detection.
    """
    ends = events.times + events.marks[:, 0]
    epochs = jnp.append(epochs, jnp.inf)
    next_scan = jnp.searchsorted(epochs, events.times)
    scan = jnp.where(events.mask & (ends > epochs[next_scan]), next_scan, len(epochs) - 1).min()
    time = epochs[scan]
    arrived = events.mask & (events.times <= time)
    detected = arrived & (ends > time)
    leaves = jnp.where(arrived, jnp.minimum(ends, time), 0.0)
    covered = jnp.maximum(events.times, jnp.append(0.0, jax.lax.cummax(leaves)[:-1]))
    cycle = Cycle(
        scans=scan + 1,
        time=time,
        detected=detected.sum(),
        departed=arrived.sum() - detected.sum(),
        load=jnp.where(arrived, leaves - events.times, 0.0).sum(),
        free_time=time - jnp.maximum(leaves - covered, 0.0).sum(),
        service=regime.duration(events, detected, time),
    )
    return jnp.where(time <= events.horizon, jnp.array(cycle, float), jnp.nan)
