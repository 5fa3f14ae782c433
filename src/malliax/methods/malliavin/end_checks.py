"""Whether a weight fails at an end of the horizon or of a law's support.

Let the density fall as distance^β towards an end. If the field V does not vanish there, then β ≤ 0
lets flux through and −1 < β < 1 gives the weight an infinite variance, except that a boundary
term serves β = 0 for times and marks.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from malliax._pytree import pytree, static
from malliax._types import Array, Bools, PyTree
from malliax.coordinates import TIMES, Coordinates, Group, placed
from malliax.methods.malliavin.faces import LEVEL_EXPONENT, end_of, exponents
from malliax.methods.malliavin.solver import Solver
from malliax.methods.malliavin.terms import first_order
from malliax.paths.path import Path
from malliax.request.problem import Problem
from malliax.validity.probing import probe


class EndTuning(NamedTuple):
    #: The least β that gives a finite variance is 1, and it is measured with a little error.
    harmless_exponent: float = 0.95
    #: V is compared at these distances from the end, to see whether it vanishes there.
    distances: tuple[float, float] = (1e-6, 1e-9)
    #: Paths to try, and how many of them may pass for degenerate by chance.
    paths: int = 1024
    tolerated: int = 2


TUNING = EndTuning()


class _End(NamedTuple):
    group: Group
    component: int
    upper: bool


@pytree
class _Approach:
    """Moves one coordinate of a path ever closer to an end, and watches V there."""

    #: A pytree with a `field` and a `centring`.
    owner: PyTree
    ends: tuple[_End, ...] = static()

    def __call__(self, path: Path) -> Array:
        pick, slot_key = jax.random.split(path.probe_key())
        chosen = jax.random.randint(pick, (), 0, len(self.ends))
        slot = jax.random.randint(slot_key, (), 0, jnp.maximum(path.count, 1))
        outflows, gaps = jax.vmap(partial(self._at, path, chosen, slot))(np.array(TUNING.distances))
        # Where F returns to its value on the empty path, the centred payoff stops the flow.
        stopped = (gaps[1] < 0.1 * gaps[0]) | (gaps[1] == 0)
        return (outflows[1] > 0.5 * outflows[0]) & ~(stopped & (self.owner.centring > 0))

    def _at(self, path: Path, chosen: Array, slot: Array, distance: Array) -> tuple[Array, Array]:
        setup, events = path.setup, path.events
        places: Coordinates = {}
        for number, (group, component, upper) in enumerate(self.ends):
            x = group.of(events)
            if group == TIMES:
                end = events.horizon * (1 - distance if upper else distance)
                place = jnp.arange(len(x)) == (path.count - 1 if upper else 0)
            else:
                end = end_of(setup.laws[group], upper, distance)
                place = (np.arange(end.size) == component).reshape(end.shape)
                if group.per_event:
                    place = (jnp.arange(len(x)) == slot).reshape(-1, *(1,) * end.ndim) & place
            place = place & (chosen == number)
            places[group] = places.get(group, False) | place
            events = placed(events, {group: jnp.where(place, end, x)})
        velocities = partial(self.owner.field.velocities, setup)
        jet, first = first_order(path.jet, velocities, events)
        speeds = [
            sum(jnp.where(at, v[group], 0.0).sum() for group, at in places.items())
            for v in velocities(events)
        ]
        outflow = jnp.abs(Solver(first[:, 0])(jet[1:]) @ jnp.stack(speeds))
        return outflow, jnp.abs(jet[0] - setup.empty_value()).sum()


def fails_at_an_end(problem: Problem, owner: PyTree, twice: bool = False) -> Bools:
    """For which components of θ a weight along `owner.field` has a flux or an infinite variance.

    A weight that is taken `twice` has no boundary terms, and needs a density that falls faster.
    """
    ends = []
    for group in owner.field.coordinates(problem.setup):
        powers = exponents(problem.setup, group)
        served = (np.abs(powers) < LEVEL_EXPONENT) & group.per_event & (not twice)
        ends += [
            _End(group, int(k), bool(upper))
            for upper, k in np.argwhere((powers < TUNING.harmless_exponent + 2 * twice) & ~served)
        ]
    if not ends:
        return np.zeros(problem.dimension, bool)
    return (
        probe(problem, _Approach(owner, tuple(ends)), TUNING.paths).sum(axis=-1) > TUNING.tolerated
    )
