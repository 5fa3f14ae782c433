"""How a direction in time behaves at the two ends of the horizon.

The weight holds the slope w′ of the speed. If w changes as distance^b near an end, where the
intensity falls as distance^β, then w′² has a finite integral only if b > (1 − β) / 2. Paths so
seldom come near enough to show that, that no sample can be trusted to.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from malliax._tracing.compiler import Compiled
from malliax._types import Array, Bools, PyTree
from malliax.coordinates import TIMES
from malliax.diagnostics.concern import Concern
from malliax.methods.malliavin.faces import exponents
from malliax.paths.setup import Setup


class EndSpeedTuning(NamedTuple):
    #: The distances from an end, as shares of the horizon, whose speeds give the power.
    distances: tuple[float, float, float] = (1e-6, 1e-8, 1e-10)
    #: A speed, or a change of it, below this share of the largest is rounding error, as in sin π.
    rounding: float = 1e-12
    #: A power is measured to about this.
    tolerance: float = 2e-3


TUNING = EndSpeedTuning()
_NEAR = np.array([*TUNING.distances, 0.0])
_FRACTIONS = np.concatenate([_NEAR, 1 - _NEAR, np.linspace(0.0, 1.0, 65)[1:-1]])
_STEEP = Concern(
    "The perturbation changes as distance^{power:.2g} near t = {end}, so the square of its slope "
    "has no finite integral, and the weight's variance is infinite.",
    ("give it a power above {least:.2g} there", "use Auto()"),
)


class EndSpeeds(NamedTuple):
    """What a direction does at the start and at the horizon."""

    #: Whether it moves an event that lies on each end.
    moves: Bools
    #: The objection to it, if it has one.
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
    """Return what `owner.field`, which moves the times, does at the ends."""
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
