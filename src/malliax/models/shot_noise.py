"""The type-II counter with attenuation (the main paper's section 2).

Equation numbers are that paper's. The exact law is a `ShotNoiseLaw` for exponential attenuation,
and an `AdditiveLaw` for any other shape of pulse.
"""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from malliax._core import arguments
from malliax._core.precision import in_float64, to_host
from malliax._core.types import Array, Floats, Params
from malliax.api.samples import sample_events
from malliax.laws.given import GivenLaw
from malliax.models import _inputs
from malliax.models._equilibrium import check_equilibrium, memory_of, old_pulses
from malliax.models._system import System
from malliax.models.additive_law import DEFAULT_TOLERANCE, AdditiveLaw
from malliax.models.numerics.accuracy import check_accuracy
from malliax.models.numerics.scalar_law import ScalarLaw
from malliax.models.shot_noise_law import ShotNoiseLaw
from malliax.paths.events import Events
from malliax.paths.model import Additive, Functional, Model
from malliax.paths.processes.poisson import Poisson


@dataclass(frozen=True, eq=False)
class ShotNoise(System):
    """A counter whose saturation is X_t = Σ ξ_i exp(−decay · (t − T_i)) over T_i ≤ t.

    F is X at the horizon. The parameters are `rate`, `decay` and `pulse_mean`. Probabilities are
    exact to 1e-6 and x · density to 1e-5; with a `shape`, as for `AdditiveLaw`.

    Attributes:
        rate: λ, the rate of pulses.
        decay: α, the rate of attenuation.
        pulses: The law of ξ, or a number.
        horizon: The time at which X is read. Without one, X is at equilibrium.
        start: X_0: a level, or "equilibrium".
        pulse_mean: Rescales the pulses to this mean. It is no parameter if their mean is infinite.
        shape: A JAX function of decay · age that replaces exp(−decay · age).

    Example:
        >>> counter = mx.models.ShotNoise(rate=1.0, decay=0.5, pulses=dist.Exponential(1.0))
        >>> print(f"{counter.tail(2.0):.4f} {counter.tail_derivative(2.0):.3f}")
        0.4060 -1.176
    """

    rate: float
    decay: float
    pulses: GivenLaw = 1.0
    _: KW_ONLY
    horizon: float | None = None
    start: float | Literal["equilibrium"] = 0.0
    pulse_mean: float | None = None
    shape: Callable[[Array], Array] | None = None

    _parameters = ("rate", "decay", "pulse_mean")

    def __post_init__(self) -> None:
        self._require_positive("rate", "decay")
        self._set(pulses=_inputs.as_law("pulses", self.pulses))
        self._allow_endless_horizon()
        if isinstance(self.start, str):
            arguments.one_of("start", self.start, ("equilibrium",))
        elif arguments.non_negative("start", self.start) and (self.horizon is None or self.shape):
            raise ValueError("start can be a level only with a horizon and without a shape.")
        if self.shape is not None:
            arguments.function("shape", self.shape, "decay · age")
        if self.pulse_mean is not None:
            self._require_positive("pulse_mean")
            _inputs.finite_moment("pulses", _inputs.numerical(self.pulses))
        elif np.isfinite(mean := _inputs.numerical(self.pulses).mean):
            self._set(pulse_mean=_inputs.rounded(mean))

    @property
    def _is_stationary(self) -> bool:
        return self.horizon is None or self.start == "equilibrium"

    @cached_property
    def _memory(self) -> float:
        """The decay · age beyond which a pulse no longer matters."""
        return memory_of(self.shape)

    def _pulse_scale(self, params: Params) -> Array | float:
        """Return the factor on the given pulses that makes their mean `pulse_mean`."""
        if self.pulse_mean is None:
            return 1.0
        own_mean = _inputs.rounded(_inputs.numerical(self.pulses).mean)
        return params.get("pulse_mean", self.pulse_mean) / own_mean

    def _pulse(self, params: Params, age: Array, mark: Array) -> Array:
        """Return what is left at this `age` of a pulse with this `mark`."""
        x = params.get("decay", self.decay) * age
        return self._pulse_scale(params) * mark * (self.shape(x) if self.shape else jnp.exp(-x))

    def _model_on(self, length: float, functional: Functional) -> Model:
        """Return a model of `functional` on the pulses that arrive in a time `length`."""
        law = _inputs.numerical(self.pulses)
        constant = law.atoms.tolist() == [1.0] and not law.has_density
        marks = None if constant else self.pulses

        def process(params: Params) -> Poisson:
            if self._is_stationary:
                check_equilibrium(params.get("decay", self.decay) / self.decay, self.rate, length)
            return Poisson(params.get("rate", self.rate), length, marks)

        return Model(process, functional)

    @cached_property
    def model(self) -> Model:
        """The model of the saturation F, at the horizon or at equilibrium.

        A parameter that is left out of `params` keeps this system's value.
        """
        stationary = self._is_stationary
        length = self._memory / self.decay if stationary else self.horizon
        assert length is not None

        def kernel(params: Params, time: Array, mark: Array) -> Array:
            return self._pulse(params, length - time, mark)

        def from_level(params: Params, events: Events) -> Array:
            remainder = float(self.start) * jnp.exp(-params.get("decay", self.decay) * length)
            return remainder + Additive(kernel)(params, events)

        return self._model_on(
            length, from_level if self.start and not stationary else Additive(kernel)
        )

    @in_float64
    def sample_paths(self, times: ArrayLike, *, paths: int, seed: int | Array) -> Floats:
        """Simulate the saturation X at `times`, with shape (paths, len(times))."""
        times = _inputs.non_negative_array("times", times, allow_infinite=False).ravel()
        lead = self._memory / self.decay if self._is_stationary else 0.0
        model = self._model_on(lead + times.max() or 1.0, Additive(lambda *_: 0.0))
        remainder = 0.0 if self._is_stationary else np.exp(-self.decay * times) * self.start

        @jax.jit
        def level(events: Events) -> Array:
            ages = lead + times - events.times[:, None]
            pulses = jnp.vectorize(lambda age, mark: self._pulse(self.params, age, mark))
            return events.sum(jnp.where(ages >= 0, pulses(ages, events.marks[:, None]), 0.0))

        found = sample_events(model, self.params, paths=paths, seed=seed)
        return remainder + np.array([to_host(level(events)) for events in found])

    @cached_property
    def _pulses(self) -> ScalarLaw:
        return _inputs.numerical(self.pulses).scaled(float(self._pulse_scale(self.params)))

    @cached_property
    def _law(self) -> ShotNoiseLaw | AdditiveLaw:
        if self.shape is not None:
            return AdditiveLaw(self.model, self.params)
        fading = np.inf if self._is_stationary or not self.horizon else self.decay * self.horizon
        remainder = 0.0 if self._is_stationary else float(self.start) * np.exp(-fading)
        return ShotNoiseLaw(self.rate / self.decay, self._pulses, fading, remainder)

    def _check_old_pulses(self, what: str, levels: Floats, weights: Floats) -> None:
        """Warn if the pulses that are older than the model's memory matter to an exact result.

        With a `shape`, the exact law is the model's, which leaves those pulses out. `weights` are
        the changes in the result for a relative change in F near the `levels`.
        """
        if self.shape is not None and self._is_stationary:
            errors = weights * self.rate / self.decay * old_pulses(self.shape, self._pulses, levels)
            cause = "pulses older than the model's start still matter here, so give a horizon"
            check_accuracy(what, errors.max(initial=0.0), DEFAULT_TOLERANCE, cause)

    def transform(self, s: ArrayLike) -> Floats:
        """E[exp(−sF)] for s ≥ 0: at equilibrium, equations (4) and (7)."""
        rates = _inputs.non_negative_array("s", s)
        found = self._law.transform(rates)
        self._check_old_pulses("The transform", 1 / np.maximum(rates, 1e-300), found)
        return found

    def cdf(self, u: ArrayLike) -> Floats:
        """P(F ≤ u)."""
        levels = _inputs.levels("u", u)
        found = self._law.cdf(levels)
        # The more pulses overlap, the narrower the law is beside its size.
        steepness = 1 + np.sqrt(self.rate / self.decay) * (1 - found)
        self._check_old_pulses("The distribution function", levels, found * steepness)
        return found

    def tail(self, u: ArrayLike) -> Floats:
        """P(F > u)."""
        return 1 - self.cdf(u)

    def tail_derivative(self, u: ArrayLike, wrt: str = "decay") -> Floats:
        """∂P(F > u)/∂`wrt`."""
        return self.exact_derivative(lambda counter: counter.tail(u), wrt)

    def density(self, x: ArrayLike) -> Floats:
        """The density of F, from the level-crossing equation (6).

        With a finite horizon F also has an atom, which this leaves out.
        """
        if isinstance(self._law, AdditiveLaw):
            raise ValueError(
                "density needs the exponential shape. Take differences of cdf instead."
            )
        return self._law.density(_inputs.levels("x", x))

    def registration_probability(self, u: ArrayLike) -> Floats:
        """The long-run share of pulses that find the saturation below the threshold u."""
        return replace(self, horizon=None, start=0.0).cdf(u)
