"""A process together with the quantity F that is computed from each of its paths."""

from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, replace
from functools import partial
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from malliax._core import arguments
from malliax._core.pickling import HoldsFunctions
from malliax._core.types import Array, Law, Numeric, Params, UserParams
from malliax.laws.composition import widened
from malliax.laws.given import as_law, makes_laws
from malliax.paths.coordinates import LATENT, Group
from malliax.paths.events import Events
from malliax.paths.long_run import NeedsHorizon, PendingProcess, with_horizon
from malliax.paths.processes.base import Process

Functional: TypeAlias = Callable[[UserParams, Events], Numeric]


@dataclass(frozen=True)
class Additive(HoldsFunctions):
    """The functional Σ `kernel(params, time, mark)` over the events, for a `Model`.

    Such a sum needs no ordering of the events, and one more event costs one more term. The library
    also recognises most sums that are written as plain functionals, but only this form has an
    exact law in `models.AdditiveLaw`.

    Attributes:
        kernel: A JAX function that gives one event's term, a scalar or an array.

    Example:
        >>> discounted = mx.Additive(lambda params, time, mark: mark / (1 + params["rate"]) ** time)
        >>> path = mx.Events.from_times([1.0, 2.0], horizon=3.0, marks=[2.0, 4.0])
        >>> print(discounted({"rate": 1.0}, path))
        2.0
    """

    kernel: Callable[[UserParams, Array, Array], Numeric]

    def __post_init__(self) -> None:
        arguments.function("kernel", self.kernel, "params", "time", "mark")

    def __call__(self, params: UserParams, events: Events) -> Array:
        def term(time: Array, mark: Array) -> Array:
            value = self.kernel(params, time, mark)
            if isinstance(value, Mapping):
                raise TypeError(
                    "An Additive kernel must return a number or one array. For a dict, write a "
                    "plain functional with events.sum in each entry."
                )
            return jnp.asarray(value)

        return events.sum(jax.vmap(term)(events.times, events.marks))


@dataclass(frozen=True)
class Model(HoldsFunctions):
    """A random quantity F = `functional(params, events)`.

    Attributes:
        process: A process, or a function `params -> process` when the rate, the horizon or the
            marks' law has parameters.
        functional: Any JAX function of one path, with a scalar or array value.
        latent: The law of a random variable that belongs to the whole path, such as an initial
            level, or a function `params -> law`. Its draw is `events.latent`.

    Raises:
        TypeError: `process` or `functional` is not of such a kind.

    Example:
        >>> model = mx.Model(
        ...     lambda params: mx.Poisson(params["rate"], horizon=1.0, marks=dist.Exponential(1.0)),
        ...     lambda params, events: events.sum(events.marks),
        ... )
        >>> print(f"{mx.sample(model, {'rate': 2.0}, paths=1e4, seed=0).mean():.1f}")
        2.0
    """

    process: Process | Callable[[UserParams], Process]
    functional: Functional
    _: KW_ONLY
    latent: Law | Callable[[UserParams], Law] | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.process, Process):
            arguments.function("process", self.process, "params", remedy=", or a process")
        remedy = ", or Additive(kernel)"
        arguments.function("functional", self.functional, "params", "events", remedy=remedy)
        if self.latent is not None and not makes_laws(self.latent):
            object.__setattr__(self, "latent", as_law("latent", self.latent))


def process_at(model: Model, params: Params) -> Process:
    """Return the model's process at these flat parameters."""
    if isinstance(model.process, Process):
        return model.process
    # A NumPy table could not be indexed by the traced time that an intensity gets.
    process = model.process({k: jnp.asarray(x) if np.ndim(x) else x for k, x in params.items()})
    if isinstance(process, PendingProcess):
        raise NeedsHorizon(process.long_run)
    if not isinstance(process, Process):
        raise TypeError(f"process(params) must return a process, such as Poisson; got {process!r}.")
    return process


def laws_at(model: Model, params: Params) -> dict[Group, Law]:
    """Return the law of each group of coordinates at these parameters, apart from the times."""
    latent = model.latent
    if latent is not None and not isinstance(latent, Law):
        latent = as_law("latent(params)", latent(params))
    laws = {**process_at(model, params).laws, LATENT: latent}
    return {group: widened(law) for group, law in laws.items() if law is not None}


def _with_horizon(process: Callable[[UserParams], Any], horizon: float, params: UserParams) -> Any:
    return with_horizon(process(params), horizon)


def at_horizon(model: Model, horizon: float) -> Model:
    """Return the model with this horizon in place of its `LongRun`."""
    assert callable(model.process)
    return replace(model, process=partial(_with_horizon, model.process, horizon))
