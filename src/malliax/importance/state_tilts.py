"""A proposal for a jump process, whose factors on the rates depend on the state.

An overflow or an extinction may come at any time, from wherever the state happens to be, so factors
that depend on the time alone suit it poorly. Here a component multiplies the rate λₖ of each kind
by rₖ = exp(βₖ · φ), where the features φ are those of the state and the time at the last event.
Its likelihood ratio is Π rₖ over the events, times exp(−Σₖ ∫ (rₖ − 1) λₖ dt).

Once the event has happened, any further tilt only adds noise. So each component changes to a second
set of coefficients when the path first passes a level, in a linear function of its *record*: the
state, and the number of events of each kind so far.

The sampler simulates the tilted chain, and supplies the gaps and the uniform numbers from which the
model's own process makes that very path. So the weight is a ratio of densities of those numbers,
and holds at other parameters too. `state_fitting` finds the coefficients β.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from malliax._core.arrays import array_module
from malliax._core.compiling.compiler import Compiled
from malliax._core.types import Array, Carry, Floats
from malliax.engine.run.sampler import Sampler
from malliax.importance.sampler import review_weighted
from malliax.paths.processes.draw import SPARE_SLOTS, Draw, Purpose
from malliax.paths.processes.jump.dynamics import Step, flattened
from malliax.paths.processes.jump.process import JumpProcess
from malliax.paths.setup import Setup
from malliax.results.concern import Concern
from malliax.results.review import Samples


class StateTuning(NamedTuple):
    #: Knots of a linear spline in each component of the state, across the range that was seen.
    knots: Floats = np.linspace(0.0, 1.0, 7)
    #: Powers of the time, as a fraction of the horizon. The high ones resolve its end.
    powers: Floats = np.array([1.0, 4.0, 16.0])
    #: The greatest size of a factor's logarithm, which keeps the paths short.
    strongest: float = 12.0


TUNING = StateTuning()


class StateTilt(NamedTuple):
    """A mixture of C tilted chains. The first has no tilt."""

    shares: Floats  # (C,)
    #: Before the level is passed, and after.
    coefficients: Floats  # (2, C, K, features)
    directions: Floats  # (C, components of the state + K)
    levels: Floats  # (C,)
    #: The range of each component of the state, beyond which the features stay constant.
    lowest: Floats
    highest: Floats

    def features(self, states: Array, fractions: Array) -> Array:
        """Return φ, on a last axis in place of that of the states' components."""
        xp, knots = array_module(states, fractions), TUNING.knots
        places = (states - self.lowest) / xp.maximum(self.highest - self.lowest, 1e-300)
        places = xp.clip(places, 0.0, 1.0)[..., None]
        hats = xp.maximum(1 - xp.abs(places - knots) / knots[1], 0.0)
        times = fractions[..., None, None] ** TUNING.powers
        parts = hats, times, (places - 0.5) * times
        rows = [x.reshape(*fractions.shape, x.shape[-2] * x.shape[-1]) for x in parts]
        return xp.concatenate(rows, axis=-1)

    def time_profiles(self) -> tuple[Floats, Floats]:
        """Return the coefficients of the constant 1, and of the highest power of the time."""
        numbers, knots = np.arange(self.coefficients.shape[-1]), len(TUNING.knots)
        highest_power = knots * len(self.lowest) + len(TUNING.powers) - 1
        return (numbers < knots).astype(float), (numbers == highest_power).astype(float)


def _tilted(setup: Setup, tilt: StateTilt, draw: Draw, component: Array) -> Draw:
    process = setup.process
    assert isinstance(process, JumpProcess)
    dynamics, horizon = process.dynamics, process.horizon

    def advance(carry: Carry, uniforms: Array) -> tuple[Carry, tuple[Array, Array]]:
        position, counts, passed, log_ratios = carry
        flat, time = flattened(position.state), position.time
        passed |= jnp.sum(tilt.directions * jnp.append(flat, counts), axis=1) >= tilt.levels
        before, after = jnp.sum(tilt.coefficients * tilt.features(flat, time / horizon), axis=-1)
        logs = jnp.where(passed[:, None], after, before).clip(-TUNING.strongest, TUNING.strongest)
        rates = dynamics.rates(position.state, 0.0)
        tilted = rates * jnp.exp(logs)
        own, total = jnp.cumsum(tilted[component]), rates.sum()
        waits = -jnp.log1p(-uniforms[:2])
        fires = waits[0] < own[-1] * (horizon - time)
        spent = jnp.where(fires, waits[0] / own[-1], horizon - time)
        kind = jnp.sum(own[:-1] <= uniforms[2] * own[-1])
        log_ratios += jnp.where(fires, logs[:, kind], 0.0) - (tilted.sum(axis=1) - total) * spent
        # Past the horizon the numbers are the model's own.
        gap = total * spent + jnp.where(fires, 0.0, waits[1])
        level = (jnp.cumsum(rates)[kind] - (1 - uniforms[3]) * rates[kind]) / total
        time = jnp.where(fires, time + spent, horizon)
        counts += fires & (kind == np.arange(len(counts)))
        position = dynamics.moved(position, Step(time, kind, fires, fires), jnp.ones(()))
        carry = position, counts, passed, log_ratios
        return carry, (gap, jnp.where(fires, level, uniforms[3]))

    steps = draw.width - SPARE_SLOTS
    uniforms = jax.random.uniform(draw.key(Purpose.SAMPLER), (steps, 4))
    none = jnp.zeros(len(tilt.shares))
    first = dynamics.start(), jnp.zeros(process.kind_count), none > 0, none
    (*_, log_ratios), (gaps, levels) = jax.lax.scan(advance, first, uniforms)
    ticks = jnp.cumsum(gaps)
    return replace(
        draw,
        count=jnp.int32(steps),
        mean=ticks[-1],
        fractions=jnp.pad(ticks / ticks[-1], (0, SPARE_SLOTS), constant_values=1.0),
        levels=jnp.pad(levels, (0, SPARE_SLOTS)),
        tails={},
        weight=1 / jnp.sum(jnp.where(tilt.shares > 0, tilt.shares * jnp.exp(log_ratios), 0.0)),
        leading=0,
    )


@Compiled
def _all_tilted(setup: Setup, tilt: StateTilt, draws: Draw, selectors: Array) -> Draw:
    components = jnp.sum(jnp.cumsum(tilt.shares) <= selectors[:, None], axis=1)
    components = jnp.minimum(components, jnp.sum(tilt.shares > 0) - 1)
    return jax.vmap(partial(_tilted, setup, tilt))(draws, components)


@dataclass(frozen=True, eq=False)
class StateTiltSampler(Sampler):
    """Each path comes from one chain of the tilt, and is weighted against all of them.

    Attributes:
        setup: The model, at the parameters for which the tilt was fitted.
        growth: The factor by which its paths need more slots than the model's own.
    """

    setup: Setup
    tilt: StateTilt
    growth: float

    name = "importance sampling"
    is_weighted = True

    @property
    def count_range(self) -> tuple[float, float]:
        return 1.0, self.growth

    def count_factors(self, selectors: Array) -> float:
        return self.growth

    def transform(self, draws: Draw, selectors: Array) -> Draw:
        return _all_tilted(self.setup, self.tilt, draws, selectors)

    def review(self, samples: Samples) -> Iterator[Concern]:
        return review_weighted(samples)
