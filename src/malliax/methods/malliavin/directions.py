"""Directions v in which a Malliavin weight moves a path's coordinates.

The weight's field is V = v ∂θF / (v·∇F), so any v will do along which F moves. A good one keeps
v·∇F away from 0, and vanishes at the ends of the horizon and of each law's support.

`Shift` is the direction of Roumelioti and Zazanis, for a perturbation such as their `parabola` and
`sine`, or any JAX function `w(t, horizon)`. `Covariance`, `Marks` and `Direction` are the public
alternatives.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from malliax._core import arguments
from malliax._core.types import Array, Law, Numeric, Perturbation, UserParams
from malliax.laws.support import support
from malliax.laws.transport import location_scale, taper
from malliax.paths.binding import as_given
from malliax.paths.coordinates import MARKS, TIMES, Coordinates, Group, masked
from malliax.paths.events import Events
from malliax.paths.path import gradients
from malliax.paths.setup import Setup


def parabola(t: Array, horizon: Array) -> Array:
    """The perturbation w(t) = t (T − t) on a horizon T, which is the default of `Malliavin`.

    Example:
        >>> print(mx.parabola(1.0, 4.0))
        3.0
    """
    return t * (horizon - t)


def sine(t: Array, horizon: Array) -> Array:
    """The perturbation w(t) = sin(π t / T) on a horizon T, for `Malliavin`.

    Example:
        >>> print(mx.sine(2.0, 4.0))
        1.0
    """
    return jnp.sin(jnp.pi * t / horizon)


class Field(ABC):
    """The interface of a direction: one velocity for each component of F, at any path."""

    @abstractmethod
    def velocities(self, setup: Setup, events: Events) -> list[Coordinates]: ...

    @abstractmethod
    def coordinates(self, setup: Setup) -> tuple[Group, ...]:
        """Return the groups of coordinates that move."""

    def is_local(self, setup: Setup, separable: bool) -> bool:
        """Whether each event's velocity depends on it alone, so that ∇·v is cheap and exact.

        `separable` says whether F is evaluated as a sum over the events.
        """
        return True

    def given(self, args: Mapping[str, Array]) -> Self:
        """Return this field with `args` bound by keyword to each of the user's functions."""
        if not args:
            return self
        functions = {name: partial(x, **args) for name, x in vars(self).items() if callable(x)}
        if not functions:
            raise TypeError(f"args needs a function to take it, and {self!r} has none.")
        return replace(self, **functions)  # type: ignore[type-var]


def at_times(w: Perturbation, events: Events) -> Array:
    """Return the perturbation w at each of the path's times."""
    values = jax.vmap(lambda t: jnp.asarray(w(t, jnp.asarray(events.horizon)), float))(events.times)
    if values.ndim != 1:
        raise ValueError(f"perturbation(t, horizon) must be one number; got {values.shape[1:]}.")
    return values


def _components(setup: Setup) -> int:
    return int(np.prod(setup.value_shape))


@dataclass(frozen=True)
class Shift(Field):
    """The main paper's direction: the event at t moves at the speed −w(t)."""

    perturbation: Perturbation

    def coordinates(self, setup: Setup) -> tuple[Group, ...]:
        return (TIMES,)

    def velocities(self, setup: Setup, events: Events) -> list[Coordinates]:
        return [masked({TIMES: -at_times(self.perturbation, events)}, events)]


@dataclass(frozen=True)
class Covariance(Field):
    """A direction for `Malliavin` that moves each event time up the gradient of F.

    The velocity is v_i = `weight(t_i, horizon)` · ∂F/∂t_i. Then v·∇F is a sum of squares, so this
    serves pulses that rise and then fall, and a vector F.

    Attributes:
        weight: A JAX function `(t, horizon)` that is not negative.

    Example:
        >>> counter = mx.models.ShotNoise(rate=1.0, decay=0.5, horizon=20.0)
        >>> work = counter.model, {"decay": 0.5}, mx.exceeds(2.0)
        >>> estimator = mx.Malliavin(mx.Covariance())
        >>> print(f"{float(mx.sensitivity(*work, estimator=estimator, paths=1e5, seed=0)):.1f}")
        -1.6
    """

    weight: Perturbation = parabola

    def __post_init__(self) -> None:
        arguments.function("weight", self.weight, "t", "horizon")

    def coordinates(self, setup: Setup) -> tuple[Group, ...]:
        return (TIMES,)

    def is_local(self, setup: Setup, separable: bool) -> bool:
        return separable

    def velocities(self, setup: Setup, events: Events) -> list[Coordinates]:
        weight = at_times(self.weight, events)
        slopes = gradients(setup, events, (TIMES,))
        return [masked({TIMES: weight * slope[TIMES]}, events) for slope in slopes]


@dataclass(frozen=True)
class Marks(Field):
    """A direction for `Malliavin` that moves the continuous marks and latent variable.

    The times stay as they are. The velocity vanishes at the ends of the support: for positive
    marks it is v_i ∝ ξ_i.

    Attributes:
        weight: An optional factor `weight(t_i, horizon)` for each event's velocity.
        covariance: Multiply by ∂F/∂ξ_i too, for an F that is not monotone in the marks. A vector F
            does so anyway, unless it has one component for each component of a mark.

    Example:
        >>> total = mx.models.CompoundPoisson(rate=2.0, horizon=1.0, jumps=dist.Exponential(1.0))
        >>> work = total.model, {"scale": 1.0}, mx.exceeds(2.0)
        >>> estimator = mx.Malliavin(mx.Marks())
        >>> print(f"{float(mx.sensitivity(*work, estimator=estimator, paths=1e5, seed=0)):.2f}")
        0.36
    """

    weight: Perturbation | None = None
    covariance: bool = False

    def __post_init__(self) -> None:
        if self.weight is not None:
            arguments.function("weight", self.weight, "t", "horizon")

    def coordinates(self, setup: Setup) -> tuple[Group, ...]:
        groups = tuple(setup.movable_laws)
        if not groups:
            raise ValueError(
                "Marks() needs marks with a continuous law, and this model has none. Use a "
                "direction in time, such as Malliavin(parabola), or Auto()."
            )
        return groups

    def is_local(self, setup: Setup, separable: bool) -> bool:
        return separable or not self.follows_gradient(setup)

    def follows_gradient(self, setup: Setup) -> bool:
        """Whether the velocity is multiplied by F's gradient in the draws."""
        size = _components(setup)
        laws = setup.laws
        one_each = all(np.prod(laws[x].shape()) == size for x in self.coordinates(setup))
        return self.covariance or (size > 1 and not one_each)

    def velocities(self, setup: Setup, events: Events) -> list[Coordinates]:
        groups = self.coordinates(setup)
        laws = setup.laws
        size = _components(setup)
        if self.follows_gradient(setup):
            slopes = gradients(setup, events, groups)
            pushes = [
                {x: slope[x] * location_scale(laws[x])[1] for x in groups} for slope in slopes
            ]
        else:
            pushes = [{x: _push(laws[x], k, size) for x in groups} for k in range(size)]
        return [masked(self._tapered(push, setup, events), events) for push in pushes]

    def _tapered(self, push: Coordinates, setup: Setup, events: Events) -> Coordinates:
        """Make a velocity vanish at the ends of each support, and apply the `weight` in time."""
        velocity = {g: taper(setup.laws[g], g.of(events), x) for g, x in push.items()}
        if self.weight is None:
            return velocity
        weight = at_times(self.weight, events)
        return {g: (weight * x.T).T if g.per_event else x for g, x in velocity.items()}


def _push(law: Law, component: int, components: int) -> Array:
    """Return the constant velocity, in the law's shape, that serves one component of F."""
    if components == 1 and not support(law).simplex:
        return np.ones(law.shape())
    return np.eye(int(np.prod(law.shape())))[component].reshape(law.shape())


@dataclass(frozen=True, kw_only=True)
class Direction(Field):
    """A direction of your own for `Malliavin`: the velocity of each event's time or mark.

    For a vector F, return one velocity for each of its components, along a new first axis.

    Attributes:
        times: A JAX function `(params, events)` with the shape of `events.times`.
        marks: The same for `events.marks`, which must have a continuous law.

    Raises:
        TypeError: Neither function is given.

    Example:
        >>> total = mx.models.CompoundPoisson(rate=2.0, horizon=1.0, jumps=dist.Exponential(1.0))
        >>> work = total.model, {"scale": 1.0}, mx.exceeds(2.0)
        >>> estimator = mx.Malliavin(mx.Direction(marks=lambda params, events: events.marks))
        >>> print(f"{float(mx.sensitivity(*work, estimator=estimator, paths=1e5, seed=0)):.2f}")
        0.36
    """

    times: Callable[[UserParams, Events], Numeric] | None = None
    marks: Callable[[UserParams, Events], Numeric] | None = None

    def __post_init__(self) -> None:
        if self.times is None and self.marks is None:
            raise TypeError("Direction needs times=, marks= or both.")
        for group, velocity in self._functions().items():
            arguments.function(group.field, velocity, "params", "events")

    def _functions(self) -> dict[Group, Callable[[UserParams, Events], Numeric]]:
        both = {TIMES: self.times, MARKS: self.marks}
        return {group: function for group, function in both.items() if function is not None}

    def coordinates(self, setup: Setup) -> tuple[Group, ...]:
        if self.marks is not None and MARKS not in setup.movable_laws:
            raise ValueError("Direction(marks=...) needs marks with a continuous law: use times=.")
        return tuple(self._functions())

    def is_local(self, setup: Setup, separable: bool) -> bool:
        return False

    def velocities(self, setup: Setup, events: Events) -> list[Coordinates]:
        size = _components(setup)
        stacks = {}
        params = as_given(setup.model, jax.tree.map(jnp.asarray, setup.params))[1]
        for group, function in self._functions().items():
            shape = group.of(events).shape
            velocity = jnp.asarray(function(params, events), float)
            wanted = shape if size == 1 else (size, *shape)
            if velocity.shape != wanted:
                raise ValueError(
                    f"Direction's {group.field} must return the shape {wanted}; got "
                    f"{velocity.shape}."
                )
            stacks[group] = velocity.reshape(size, *shape)
            if group in setup.laws and not (bounds := support(setup.laws[group])).simplex:
                stacks[group] = jnp.where(bounds.free, stacks[group], 0.0)
        return [masked({g: x[k] for g, x in stacks.items()}, events) for k in range(size)]


def as_field(perturbation: Any, args: Mapping[str, Array]) -> Field:
    """Check the user's perturbation against its `args`, and return it as an unbound `Field`."""
    if isinstance(perturbation, Field):
        perturbation.given(args)
        return perturbation
    others = ", or Covariance(), Marks() or Direction(...)"
    if isinstance(perturbation, type):
        raise TypeError(f"perturbation is a class: write {perturbation.__name__}().")
    remedy = f" that takes {', '.join(args)} by keyword" if args else others
    arguments.function("perturbation", perturbation, "t", "horizon", remedy=remedy, keywords=args)
    return Shift(perturbation)
