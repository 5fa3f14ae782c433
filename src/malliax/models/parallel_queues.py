"""M parallel M/G/∞ queues: the classical type-II counter (the main paper's section 4).

Equation numbers are that paper's. The system is empty when an M/G/∞ queue with the service time ζ
is, where ζ is the longest of an arrival's M services.
"""

import functools
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike
from scipy import signal, special, stats

from malliax._core import arguments
from malliax._core.types import Array, Floats, Law, Params
from malliax.engine.run.widths import safe_count
from malliax.laws.given import GivenLaw
from malliax.models import _inputs
from malliax.models._system import MOST_EVENTS, System
from malliax.models.numerics.maximum import maximum_law
from malliax.models.numerics.piecewise import Piecewise, geometric_edges
from malliax.models.numerics.scalar_law import ScalarLaw
from malliax.models.numerics.tails import tail_integral
from malliax.paths.events import Events
from malliax.paths.model import Additive, Model
from malliax.paths.processes.poisson import Poisson


class QueueTuning(NamedTuple):
    #: The expected number of customers who came before the model's start and are still present.
    forgotten: float = 1e-7
    #: A memory of this many mean services is blamed on the tail, as a light one takes some tens.
    long_memory: float = 1e3
    #: The arrivals whose integrals share one quadrature, each of which adds panels to all.
    arrivals_at_once: int = 128


TUNING = QueueTuning()


@functools.lru_cache(maxsize=16)
def _longest_law(law: Law, mixing: tuple | None) -> ScalarLaw:
    """Return the law of ζ, cached because an exact derivative rebuilds its system many times."""
    return maximum_law(law, None if mixing is None else np.array(mixing))


@dataclass(frozen=True, eq=False)
class ParallelQueues(System):
    """Each arrival starts one service in each of M infinite-server queues.

    As a counter, it registers the arrivals that find every queue empty. Only ζ, the longest of an
    arrival's services, matters. F is the number present at equilibrium, so the payoff `registers`
    has the mean `registration_probability`. The parameters are `rate` and `service_scale`.

    Results are exact to 1e-8 for independent services and for a smooth joint density of two or
    three. For other laws that of ζ comes from 8 million points, and warns if it misses 1e-5.

    Attributes:
        rate: λ, the rate of arrivals.
        service: The joint law of the M service times, or a list of constants.
        mixing: A matrix that makes the service times `mixing @ draw`, as for a common shock.
        service_scale: A factor on every service time.

    Example:
        >>> queues = mx.models.ParallelQueues(rate=0.5, service=[1.0, 2.0])
        >>> print(f"{queues.registration_probability:.4f}")
        0.3679
    """

    rate: float
    service: GivenLaw
    _: KW_ONLY
    mixing: Floats | Any = None
    service_scale: float = 1.0

    _parameters = ("rate", "service_scale")

    def __post_init__(self) -> None:
        self._require_positive("rate", "service_scale")
        law = _inputs.as_law("service", self.service, scalar=False)
        self._set(service=law, mixing=_inputs.mixing_matrix(self.mixing, law))

    @cached_property
    def _longest(self) -> ScalarLaw:
        mixing = None if self.mixing is None else tuple(map(tuple, self.mixing))
        return _longest_law(self.service, mixing).scaled(self.service_scale)

    @property
    def mean_dead_time(self) -> float:
        """E[ζ], the mean of the longest of an arrival's services."""
        return _inputs.finite_moment("service", self._longest)

    def _duration(self, mark: Array) -> Array:
        """Return ζ for one arrival's mark, before `service_scale`."""
        return jnp.max(_inputs.mixed(self.mixing, mark))

    @cached_property
    def model(self) -> Model:
        """The model of the number F of arrivals that are still present, at equilibrium.

        Time runs backward in units of `service_scale`, which puts both parameters in the rate.
        """
        ages = self.mean_dead_time * np.geomspace(1, 1e12, 400)
        left = self.rate * self._longest.mean_excess(ages)
        memory = ages[np.argmax(left < TUNING.forgotten)] if left[-1] < TUNING.forgotten else np.inf
        if self.rate * memory > MOST_EVENTS:
            cause = (
                "service has too heavy a tail to reach equilibrium"
                if memory > TUNING.long_memory * self.mean_dead_time
                else f"Equilibrium takes too many events a path, about {self.rate * memory:.2g}"
            )
            raise ValueError(f"{cause}: use counts_model, or the exact number_present.")

        def process(params: Params) -> Poisson:
            load = params.get("rate", self.rate) * params.get("service_scale", self.service_scale)
            return Poisson(load, memory / self.service_scale, self.service)

        return Model(
            process, Additive(lambda params, age, mark: 1.0 * (self._duration(mark) > age))
        )

    @staticmethod
    def registers(present: Array) -> Array:
        """The payoff 1(F = 0)."""
        return present == 0

    def _finds_empty(self, params: Params, events: Events) -> tuple[Array, Array]:
        """Return whether each arrival finds every queue empty, and when its last service ends."""
        scale = params.get("service_scale", self.service_scale)
        ends = jnp.asarray(events.times + scale * jax.vmap(self._duration)(events.marks))
        return events.times >= jnp.append(0.0, jax.lax.cummax(ends)[:-1]), ends

    def _from_empty(self, horizon: float, functional: Any) -> Model:
        return Model(lambda p: Poisson(p.get("rate", self.rate), horizon, self.service), functional)

    def counts_model(self, horizon: float) -> Model:
        """Return a model of four counts of arrivals at `horizon`, from an empty start.

        F is (registered, lost, present, departed).
        """

        def counts(params: Params, events: Events) -> Array:
            registered, ends = self._finds_empty(params, events)
            present = ends > events.horizon
            return events.sum(jnp.stack([registered, ~registered, present, ~present], axis=1))

        return self._from_empty(float(arguments.positive("horizon", horizon)), counts)

    def arrivals_model(self, arrivals: int) -> Model:
        """Return a model of which of the first `arrivals` after an empty start are registered."""
        arrivals = arguments.whole_number("arrivals", arrivals, least=1)

        def registered(params: Params, events: Events) -> Array:
            flags = jnp.append(self._finds_empty(params, events)[0], jnp.zeros(arrivals))
            return jnp.where(events.count >= arrivals, flags[:arrivals], jnp.nan)

        return self._from_empty((safe_count(arrivals) + 20) / self.rate, registered)

    @property
    def registration_probability(self) -> float:
        """The long-run share of arrivals that register, exp(−λ E[ζ]): equation (16), corrected."""
        return float(np.exp(-self.rate * self._longest.mean))

    def empty_probability(self, i: ArrayLike) -> Floats:
        """p_i, equation (14): P(the i-th arrival after an empty start finds the system empty)."""

        def at(numbers: Floats) -> Floats:
            distinct, places = np.unique(numbers, return_inverse=True)
            cuts = np.arange(TUNING.arrivals_at_once, len(distinct), TUNING.arrivals_at_once)
            found = [self._empty_probabilities(x) for x in np.split(distinct, cuts)]
            return np.concatenate(found)[places]

        return _inputs.with_limit(at, _inputs.counts("i", i, 1), self.registration_probability)

    def _empty_probabilities(self, numbers: Floats) -> Floats:
        def integrand(t: Floats) -> Floats:
            present = np.minimum(self._longest.limited_mean(t) / t, 1.0)[:, None]
            logs = stats.gamma.logpdf(t[:, None], numbers, scale=1 / self.rate)
            return np.exp(logs + special.xlog1py(numbers - 1, -present))

        # Even steps in √t follow the width of every Erlang density.
        roots = np.unique(np.round(np.sqrt(numbers))[:, None] + np.arange(-8, 9))
        bulk = np.maximum(roots, 0) ** 2 / self.rate
        edges = np.append(bulk, np.clip(self._longest.breaks, bulk[0], bulk[-1]))
        return Piecewise.fit(integrand, edges, 10 * numbers[-1]).integral

    def busy_period_pgf(self, z: ArrayLike) -> Floats:
        """g(z), equation (15): the generating function of a busy period's number of arrivals."""
        z = _inputs.pgf_argument("z", z)
        inner = np.where(z < 1, z, 0.0).ravel()

        def integrand(t: Floats) -> Floats:
            present = np.outer(self._longest.limited_mean(t), inner)
            return self.rate * np.exp(-self.rate * (present + np.outer(t, 1 - inner)))

        ends = geometric_edges(1 / self.rate, 0.25, 800 / (1 - inner.max()))
        edges = np.concatenate([[0.0], ends, np.minimum(self._longest.breaks, ends[-1])])
        total = Piecewise.fit(integrand, edges, 100.0).integral.reshape(z.shape)
        return np.where(z < 1, 1 - 1 / total, self._busy_period_ends() if 1 in z else 1.0)[()]

    def _busy_period_ends(self) -> float:
        """Return g(1), the chance that a busy period ends, which is below 1 only if E[ζ] = ∞."""
        longest = self._longest
        if longest.mean < np.inf:
            return 1.0

        def log_term(t: Floats) -> Floats:
            # Near its truncation the law's limited mean falls short, so the integrand ends before.
            is_known = t < np.sqrt(longest.breaks[-1] * longest.typical)
            return np.where(
                is_known, np.log(self.rate) - self.rate * longest.limited_mean(t), np.nan
            )

        edges = np.unique([0.0, *np.minimum(longest.breaks, longest.typical), np.inf])
        return 1 - 1 / tail_integral(log_term, np.zeros_like, edges, longest.typical)

    def busy_period_probability(self, n: ArrayLike) -> Floats:
        """P(a busy period has n arrivals), from 1 − g(z) = 1 / Σ p_i z^(i − 1)."""

        def at(numbers: Floats) -> Floats:
            series = self.empty_probability(np.arange(1, numbers.max() + 2))
            inverse = signal.lfilter([1.0], series, np.eye(1, len(series))[0])
            return np.maximum(-inverse, 0.0)[numbers.astype(int)]

        return _inputs.with_limit(at, _inputs.counts("n", n, 1), 0.0)

    @property
    @np.errstate(over="ignore")
    def busy_period_mean(self) -> float:
        """g′(1) = exp(λ E[ζ]), the mean number of arrivals in a busy period."""
        return float(np.exp(self.rate * self._longest.mean))

    def number_present(self, t: float | None = None) -> Any:
        """The law of the number present at time t after an empty start, or else at equilibrium.

        It is a frozen Poisson law of SciPy's.
        """
        if t is None or t == np.inf:
            return stats.poisson(self.rate * self.mean_dead_time)
        arguments.non_negative("t", t)
        return stats.poisson(self.rate * self._longest.limited_mean(t))

    def departures(self, t: float) -> Any:
        """The Poisson law of the departures by time t, independent of the number present."""
        arguments.non_negative("t", t)
        return stats.poisson(self.rate * self._longest.mean_gap(t))

    def true_rates(self, registered_rate: float) -> tuple[float, ...]:
        """The two rates λ, ascending, that solve λ exp(−λ E[ζ]) = `registered_rate`.

        There are none if that exceeds 1 / (e E[ζ]). This system's own `rate` plays no part.
        """
        load = float(arguments.positive("registered_rate", registered_rate)) * self.mean_dead_time
        if abs(load * np.e - 1) < 1e-12:
            return (1 / self.mean_dead_time,) * 2
        if load * np.e > 1:
            return ()
        return tuple(float(-special.lambertw(-load, k).real / self.mean_dead_time) for k in (0, -1))
