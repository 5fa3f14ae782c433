"""Directions v in which to move a path's times and marks."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from malliax import _arguments
from malliax._types import Array, Params, Perturbation
from malliax.binding import as_given
from malliax.events import Events, select
from malliax.laws.support import support
from malliax.laws.transport import frame, taper
from malliax.methods.malliavin.perturbations import parabola
from malliax.paths.setup import Setup

#: A velocity for some of "times", "marks" and "latent", each with that attribute's shape.
Velocity: TypeAlias = dict[str, Array]


class Field(ABC):
    """One velocity for each component of F, as a function of the path."""

    @abstractmethod
    def velocities(self, setup: Setup, events: Events) -> list[Velocity]: ...

    @abstractmethod
    def coordinates(self, setup: Setup) -> tuple[str, ...]:
        """The attributes of `Events` that move."""

    def is_local(self, setup: Setup, separable: bool) -> bool:
        """Whether each event's velocity depends on that event alone."""
        return True


def masked(velocity: Velocity, events: Events) -> Velocity:
    return {
        name: v if name == "latent" else select(events.mask, v, 0.0) for name, v in velocity.items()
    }


def at_times(w: Perturbation, events: Events) -> Array:
    values = jax.vmap(lambda t: jnp.asarray(w(t, events.horizon), float))(events.times)
    if values.ndim != 1:
        raise ValueError(f"perturbation(t, horizon) must be one number; got {values.shape[1:]}.")
    return values


def gradients(setup: Setup, events: Events, names: tuple[str, ...]) -> list[Velocity]:
    """The gradient of each component of F in the named coordinates."""

    def value(coordinates: Velocity) -> Array:
        return setup.evaluate(setup.params, replace(events, **coordinates))

    point, pull_back = jax.vjp(value, {name: getattr(events, name) for name in names})
    return [masked(pull_back(row)[0], events) for row in jnp.eye(point.size)]


def movable_laws(setup: Setup) -> tuple[str, ...]:
    return tuple(
        name
        for name, law in setup.laws.items()
        if support(law).movable and name not in setup.misdeclared
    )


def _components(setup: Setup) -> int:
    return int(np.prod(setup.value_shape))


@dataclass(frozen=True)
class Shift(Field):
    """The main paper's direction: the event at t moves at the speed −w(t)."""

    perturbation: Perturbation

    def coordinates(self, setup: Setup) -> tuple[str, ...]:
        return ("times",)

    def velocities(self, setup: Setup, events: Events) -> list[Velocity]:
        return [masked({"times": -at_times(self.perturbation, events)}, events)]


@dataclass(frozen=True)
class Covariance(Field):
    """Move each event up F's gradient: v_i = `weight(t_i, horizon)` · ∂F/∂t_i, with weight ≥ 0.

    v·∇F is then a sum of squares, so this serves where D_wF changes sign, and for vector F.
    """

    weight: Perturbation = parabola

    def __post_init__(self) -> None:
        _arguments.function("weight", self.weight, "t", "horizon")

    def coordinates(self, setup: Setup) -> tuple[str, ...]:
        return ("times",)

    def is_local(self, setup: Setup, separable: bool) -> bool:
        return separable

    def velocities(self, setup: Setup, events: Events) -> list[Velocity]:
        weight = at_times(self.weight, events)
        slopes = gradients(setup, events, ("times",))
        return [masked({"times": weight * slope["times"]}, events) for slope in slopes]


@dataclass(frozen=True)
class Marks(Field):
    """Move the continuous marks, and any continuous latent variable, and leave the times.

    The velocity vanishes at the ends of the support: for positive marks it is v_i ∝ ξ_i.

    Attributes:
        weight: An optional factor `weight(t_i, horizon)` for each event's velocity.
        covariance: Multiply by ∂F/∂ξ_i too, for an F that is not monotone in the marks. A vector F
            does so anyway, unless it has one component for each component of a mark.
    """

    weight: Perturbation | None = None
    covariance: bool = False

    def __post_init__(self) -> None:
        if self.weight is not None:
            _arguments.function("weight", self.weight, "t", "horizon")

    def coordinates(self, setup: Setup) -> tuple[str, ...]:
        names = movable_laws(setup)
        if not names:
            raise ValueError(
                "Marks() needs marks with a continuous law, and this model has none. Use a "
                "direction in time, such as Malliavin(parabola), or Auto()."
            )
        return names

    def is_local(self, setup: Setup, separable: bool) -> bool:
        return separable or not self.follows_gradient(setup)

    def follows_gradient(self, setup: Setup) -> bool:
        size, laws = _components(setup), setup.laws
        one_each = all(np.prod(laws[name].shape()) == size for name in self.coordinates(setup))
        return self.covariance or (size > 1 and not one_each)

    def velocities(self, setup: Setup, events: Events) -> list[Velocity]:
        names, laws, size = self.coordinates(setup), setup.laws, _components(setup)
        if self.follows_gradient(setup):
            slopes = gradients(setup, events, names)
            pushes = [{n: slope[n] * frame(laws[n])[1] for n in names} for slope in slopes]
        else:
            pushes = [{n: _push(laws[n], k, size) for n in names} for k in range(size)]
        return [masked(self._tapered(push, setup, events), events) for push in pushes]

    def _tapered(self, push: Velocity, setup: Setup, events: Events) -> Velocity:
        velocity = {n: taper(setup.laws[n], getattr(events, n), x) for n, x in push.items()}
        if self.weight is not None and "marks" in velocity:
            velocity["marks"] = (at_times(self.weight, events) * velocity["marks"].T).T
        return velocity


def _push(law: Any, component: int, components: int) -> Array:
    if components == 1 and not support(law).simplex:
        return np.ones(law.shape())
    return np.eye(int(np.prod(law.shape())))[component].reshape(law.shape())


@dataclass(frozen=True, kw_only=True)
class Direction(Field):
    """A direction of your own.

    `times` and `marks` are JAX functions `(params, events) -> velocity`, with the shape of
    `events.times` and of `events.marks`; give either or both. For a vector F, return one
    velocity for each of its components, along a new first axis.
    """

    times: Callable[[Params, Events], Array] | None = None
    marks: Callable[[Params, Events], Array] | None = None

    def __post_init__(self) -> None:
        if self.times is None and self.marks is None:
            raise TypeError("Direction needs times=, marks= or both.")
        for name, velocity in self._functions().items():
            _arguments.function(name, velocity, "params", "events")

    def _functions(self) -> dict[str, Callable[[Params, Events], Array]]:
        both = {"times": self.times, "marks": self.marks}
        return {name: function for name, function in both.items() if function is not None}

    def coordinates(self, setup: Setup) -> tuple[str, ...]:
        if self.marks is not None and "marks" not in movable_laws(setup):
            raise ValueError("Direction(marks=...) needs marks with a continuous law: use times=.")
        return tuple(self._functions())

    def is_local(self, setup: Setup, separable: bool) -> bool:
        return False

    def velocities(self, setup: Setup, events: Events) -> list[Velocity]:
        size, stacks = _components(setup), {}
        for name, function in self._functions().items():
            shape = getattr(events, name).shape
            velocity = jnp.asarray(function(as_given(setup.model, setup.params)[1], events), float)
            wanted = shape if size == 1 else (size, *shape)
            if velocity.shape != wanted:
                raise ValueError(
                    f"Direction's {name} must return the shape {wanted}; got {velocity.shape}."
                )
            stacks[name] = velocity.reshape(size, *shape)
        if "marks" in stacks and not (bounds := support(setup.laws["marks"])).simplex:
            stacks["marks"] = jnp.where(bounds.free, stacks["marks"], 0.0)
        return [masked({n: x[k] for n, x in stacks.items()}, events) for k in range(size)]


def as_field(perturbation: Any) -> Field:
    if isinstance(perturbation, Field):
        return perturbation
    others = ", or Covariance(), Marks() or Direction(...)"
    if isinstance(perturbation, type):
        raise TypeError(f"perturbation is a class: write {perturbation.__name__}().")
    return Shift(_arguments.function("perturbation", perturbation, "t", "horizon", remedy=others))
