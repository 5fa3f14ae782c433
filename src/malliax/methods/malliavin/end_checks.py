"""Whether a weight is spoilt at an end of the horizon or of a law's support.

Let the density fall as distance^β towards an end. If the field V does not vanish there, then β ≤ 0
lets flux through and −1 < β < 1 gives the weight an infinite variance, except that a boundary
term serves β = 0 for times and marks.
"""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from malliax._pytree import pytree, static
from malliax._types import Array
from malliax.methods.malliavin.faces import end_of, exponents
from malliax.methods.malliavin.solver import Solver
from malliax.methods.malliavin.terms import first_order
from malliax.paths.path import Path
from malliax.request.problem import Problem
from malliax.validity.probing import probe

_HARMLESS = 0.95
_DISTANCES = np.array([1e-6, 1e-9])


class _End(NamedTuple):
    coordinate: str
    component: int
    upper: bool


@pytree
class _Approach:
    """Moves one coordinate of a path ever closer to an end, and watches V there."""

    #: A pytree with a `field` and a `centring`.
    owner: Any
    ends: tuple[_End, ...] = static()

    def __call__(self, path: Path) -> Array:
        pick, slot_key = jax.random.split(path.draw.key_for("probe"))
        chosen = jax.random.randint(pick, (), 0, len(self.ends))
        slot = jax.random.randint(slot_key, (), 0, jnp.maximum(path.count, 1))
        outflows, gaps = jax.vmap(partial(self._at, path, chosen, slot))(_DISTANCES)
        # Where F returns to its value on the empty path, the centred payoff stops the flow.
        stopped = (gaps[1] < 0.1 * gaps[0]) | (gaps[1] == 0)
        return (outflows[1] > 0.5 * outflows[0]) & ~(stopped & (self.owner.centring > 0))

    def _at(self, path: Path, chosen: Array, slot: Array, distance: Array) -> tuple[Array, Array]:
        setup, events = path.setup, path.events
        places: dict[str, Array] = {}
        for number, (name, component, upper) in enumerate(self.ends):
            x = getattr(events, name)
            if name == "times":
                end = events.horizon * (1 - distance if upper else distance)
                place = jnp.arange(len(x)) == (path.count - 1 if upper else 0)
            else:
                end = end_of(setup.laws[name], upper, distance)
                place = (np.arange(end.size) == component).reshape(end.shape)
                if name == "marks":
                    place = (jnp.arange(len(x)) == slot).reshape(-1, *(1,) * end.ndim) & place
            place = place & (chosen == number)
            places[name] = places.get(name, False) | place
            events = replace(events, **{name: jnp.where(place, end, x)})
        velocities = partial(self.owner.field.velocities, setup)
        jet, first = first_order(path.jet, velocities, events)
        speeds = [
            sum(jnp.where(at, v[name], 0.0).sum() for name, at in places.items())
            for v in velocities(events)
        ]
        outflow = jnp.abs(Solver(first[:, 0])(jet[1:]) @ jnp.stack(speeds))
        return outflow, jnp.abs(jet[0] - setup.empty_value()).sum()


def spoilt_at_an_end(problem: Problem, owner: Any, twice: bool = False) -> Array:
    """For which components of θ a weight along `owner.field` has a flux or an infinite variance.

    A weight that is taken `twice` has no boundary terms, and needs a density that falls faster.
    """
    ends = []
    for name in owner.field.coordinates(problem.setup):
        powers = exponents(problem.setup, name)
        served = (np.abs(powers) < 1e-3) & (name != "latent") & (not twice)
        ends += [
            _End(name, int(k), bool(upper))
            for upper, k in np.argwhere((powers < _HARMLESS + 2 * twice) & ~served)
        ]
    if not ends:
        return np.zeros(len(problem.component_names), bool)
    # One path in a thousand may pass for degenerate by chance.
    return probe(problem, _Approach(owner, tuple(ends)), 1024).sum(axis=-1) > 2
