"""Groups of coordinates: the parts of a path that have a density, and so can be moved.

Estimators ask a model for its groups (`Setup.groups`, `Setup.laws`) and handle them all alike.
Only a method that is about one group by its nature, such as a shift of the times, names it.
"""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp

from malliax._core.types import Array, Numeric, PyTree
from malliax.paths.events import Events, select


class Group(NamedTuple):
    """Coordinates that share a law. A group is hashable and ordered, so it can key a pytree."""

    #: The attribute of `Events` that holds them.
    field: str
    #: Whether there is one draw for each event slot, or one for the whole path.
    per_event: bool
    #: What messages call them.
    label: str

    def of(self, events: Events) -> Array:
        """Return the group's coordinates on this path."""
        return getattr(events, self.field)

    def draws(self, width: int) -> tuple[int, ...]:
        """Return the batch shape of the group's independent draws, on a path with `width` slots."""
        return (width,) if self.per_event else ()

    def masked(self, events: Events, x: Array, padding: Numeric = 0.0) -> Array:
        """Return `x`, which has a row for each draw, with `padding` in the empty slots."""
        return select(events.mask, x, padding) if self.per_event else x

    def total(self, events: Events, x: Array) -> Array:
        """Sum the entries of `x`, which has a row for each draw, over the real draws."""
        return jnp.sum(self.masked(events, x))


TIMES = Group("times", per_event=True, label="times")
MARKS = Group("marks", per_event=True, label="marks")
LATENT = Group("latent", per_event=False, label="latent variable")
#: A rate that is drawn once for the whole path, which the functional does not see.
RATE = Group("_rate", per_event=False, label="rate")
#: The random numbers of a jump process's initial state.
START = Group("_start", per_event=False, label="initial state")
#: What chooses each event's kind. A sampler may supply it, but a path keeps only the outcome.
CHOICE = Group("_choice", per_event=True, label="kinds")

#: An array for each of some groups, in that group's shape: a position, a velocity or a gradient.
Coordinates: TypeAlias = dict[Group, Array]


def coordinates_of(events: Events, groups: Iterable[Group]) -> Coordinates:
    """Return the path's coordinates in each of these groups."""
    return {group: group.of(events) for group in groups}


def placed(events: Events, coordinates: Mapping[Group, Array]) -> Events:
    """Return the path with these groups at new coordinates."""
    fields: PyTree = {group.field: x for group, x in coordinates.items()}
    return replace(events, **fields)


def displaced(events: Events, steps: Mapping[Group, Array], size: Numeric = 1.0) -> Events:
    """Return the path with `size` times `steps` added to its coordinates."""
    return placed(events, {group: group.of(events) + size * x for group, x in steps.items()})


def masked(coordinates: Mapping[Group, Array], events: Events) -> Coordinates:
    """Return the arrays with zeros in the slots that hold no event."""
    return {group: group.masked(events, x) for group, x in coordinates.items()}
