"""Checks, before the run, that a Malliavin weight is valid at the ends of the horizon and supports.

Paths come near an end too seldom for any sample to show a failure there, so these checks place
events at the ends on purpose. Let the density fall as distance^β towards an end.

- `end_speeds` tests a direction in time. The weight holds the slope w′ of the speed. If w changes
  as distance^b near the end, then w′² has a finite integral only if b > (1 − β) / 2.
- `fails_at_an_end` tests the whole field V. If V does not vanish at the end, then β ≤ 0 lets flux
  through, and −1 < β < 1 gives the weight an infinite variance. The exception is β = 0 for times
  and marks, which a boundary term serves.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from malliax._core.compiling.compiler import Compiled
from malliax._core.pytree import pytree, static
from malliax._core.types import Array, Bools, PyTree
from malliax.engine.facts.probing import probe
from malliax.engine.request.problem import Problem
from malliax.methods.malliavin.weight import LEVEL_EXPONENT, Solver, end_of, exponents, first_order
from malliax.paths.coordinates import TIMES, Coordinates, Group, placed
from malliax.paths.path import Path
from malliax.paths.setup import Setup
from malliax.results.concern import Concern


class EndSpeedTuning(NamedTuple):
    #: The distances from an end, as shares of the horizon, whose speeds give the power.
    power_distances: tuple[float, float, float] = (1e-6, 1e-8, 1e-10)
    #: A speed, or a change of it, below this share of the largest is rounding error, as in sin π.
    rounding: float = 1e-12
    #: A power is measured to about this.
    tolerance: float = 2e-3
    #: The least β that gives a finite variance is 1, and it is measured with a little error.
    harmless_exponent: float = 0.95
    #: V is compared at these distances from the end, to see whether it vanishes there.
    distances: tuple[float, float] = (1e-6, 1e-9)
    #: Paths to try, and how many of them may pass for degenerate by chance.
    paths: int = 1024
    tolerated: int = 2


TUNING = EndSpeedTuning()
_NEAR = np.array([*TUNING.power_distances, 0.0])
_FRACTIONS = np.concatenate([_NEAR, 1 - _NEAR, np.linspace(0.0, 1.0, 65)[1:-1]])
_STEEP = Concern(
    "The perturbation changes as distance^{power:.2g} near t = {end}, so the square of its slope "
    "has no finite integral, and the weight's variance is infinite.",
    ("give it a power above {least:.2g} there", "use Auto()"),
)


class EndSpeeds(NamedTuple):
    """How a direction in time behaves at the two ends of the horizon."""

    #: Whether the direction moves an event that lies at 0, and one at the horizon.
    moves: Bools
    #: The objection to a speed that changes too steeply near an end, or None.
    concern: Concern | None


@Compiled
def _speeds(setup: Setup, owner: PyTree) -> Array:
    """Return the speed of a lone event at each of the `_FRACTIONS`."""
    example = setup.example_events(width=8, count=1)

    def at(fraction: Array) -> Array:
        is_first = np.arange(8) == 0
        times = example.horizon * jnp.where(is_first, fraction, 1.0)
        events = replace(example, times=times, mask=is_first)
        return owner.field.velocities(setup, events)[0][TIMES][0]

    return jax.vmap(at)(_FRACTIONS)


@np.errstate(all="ignore")
def end_speeds(setup: Setup, owner: PyTree) -> EndSpeeds:
    """Measure the speed of `owner.field`, which must move the times, near both ends."""
    speeds = np.asarray(_speeds(setup.model_only(), owner))
    noise = TUNING.rounding * np.nanmax(np.abs(speeds[2 * len(_NEAR) :]), initial=0.0)
    near = speeds[: 2 * len(_NEAR)].reshape(2, -1)
    far_change, near_change = np.abs(np.diff(near[:, :-1])).T
    powers = np.log(far_change / near_change) / np.log(_NEAR[0] / _NEAR[1])
    least = (1 - exponents(setup, TIMES)[:, 0]) / 2
    is_steep = (near_change > noise) & (powers <= least + TUNING.tolerance)
    end = int(is_steep.argmax())
    concern = _STEEP.about(power=powers[end], end=("0", "T")[end], least=least[end])
    return EndSpeeds(~(np.abs(near[:, -1]) <= noise), concern if is_steep.any() else None)


class _End(NamedTuple):
    """The lower or upper end of the range of one component of a group of coordinates."""

    group: Group
    component: int
    upper: bool


@pytree
class _FieldNearEnd:
    """A probe that moves one coordinate of a path towards one of the `ends`, chosen at random.

    It returns, for each component of θ, whether V's component along that coordinate fails to
    shrink.
    """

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
        """Return |V| along the coordinate at this `distance`, and |F − F(empty path)|."""
        setup = path.setup
        events = path.events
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
    """For each component of θ, whether the weight has a flux or infinite variance at an end.

    Args:
        owner: A weight, with a `field` and a `centring`.
        twice: Whether the weight is of second order. It then has no boundary terms, and needs a
            density whose exponent β is greater by 2.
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
        probe(problem, _FieldNearEnd(owner, tuple(ends)), TUNING.paths).sum(axis=-1)
        > TUNING.tolerated
    )
