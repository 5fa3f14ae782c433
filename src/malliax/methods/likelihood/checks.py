"""Parameters at the edge of their range, where moving them creates what no path has yet."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from malliax._tracing.compiler import Compiled
from malliax._types import Array
from malliax.laws.anatomy import parts
from malliax.laws.ranges import probabilities
from malliax.model import laws_at
from malliax.paths.setup import Setup, Theta, value_and_derivative
from malliax.request.problem import Problem
from malliax.validity.concern import Concern, either
from malliax.validity.structure import affecting

_GRID = (np.arange(4096) + 0.5) / 4096
# A pilot must meet a kind of draw this often for its score to be trusted.
_SIGHTINGS, _PILOT = 30, 6144

_CHANCE = Concern(
    "The parameter moves a weight or a probability that is at the edge of its range, 0 or 1, or so "
    "near it that the run meets too few such draws, so the score misses them.",
    ("use Auto()", "move the parameter off the edge"),
)
_SILENCE = Concern(
    "The intensity is 0, the edge of its range, at times where it depends on the parameter, so "
    "only a one-sided derivative exists and the score misses it.",
    ("use Auto()", "use AddOnePoint()"),
)
_BURST = Concern(
    "The intensity has a burst so short that the integral of its derivative is rarely sampled.",
    ("use Auto()", "use FiniteDifference()"),
)


class _Rates(NamedTuple):
    """For each component of θ."""

    #: The share of the horizon in which it would create events where there are none.
    silent: Array
    #: How many of one path's events carry the variance of its score.
    carriers: Array


@Compiled
def _rates(setup: Setup) -> _Rates:
    rate, growth = value_and_derivative(lambda x: setup.event_rate(x, _GRID), setup.theta)
    relative = jnp.where(rate > 0, growth / rate, 0.0)
    relative /= jnp.maximum(jnp.abs(relative).max(axis=1, keepdims=True), 1e-300)
    second, fourth = (jnp.mean(rate * relative**power, axis=1) for power in (2, 4))
    carriers = jnp.where(fourth > 0, second * (second / fourth), jnp.inf)
    return _Rates(jnp.mean((rate == 0) & (growth != 0), axis=1), carriers)


def silence(problem: Problem) -> Concern | None:
    """The components of θ that would create events where now there are none."""
    if not affecting(problem, "arrivals") or (
        problem.setup.process.is_homogeneous and problem.expected_events > 0
    ):
        return None
    silent = np.asarray(_rates(problem.setup).silent) > 0
    return _SILENCE.about(silent) if silent.any() else None


def few_carriers(problem: Problem) -> Array:
    """For which components of θ the score of the times rests on events too rare for a pilot."""
    timed = np.isin(problem.component_names, affecting(problem, "arrivals"))
    if problem.expected_events * _PILOT < _SIGHTINGS:
        return np.ones_like(timed)
    if not timed.any() or problem.setup.process.is_homogeneous:
        return np.zeros_like(timed)
    return np.asarray(_rates(problem.setup).carriers) * _PILOT < _SIGHTINGS


@Compiled
def _smallest_chances(setup: Setup) -> dict[str, Array]:
    def smallest(name: str) -> Array:
        def of(theta: Theta) -> Array:
            return probabilities(laws_at(setup.model, {**setup.params, **theta})[name])

        value, change = value_and_derivative(of, setup.theta)
        return jnp.where(change != 0, value, jnp.inf).min(axis=1)

    return {name: smallest(name) for name in setup.laws}


def _rare_chance(problem: Problem) -> Concern | None:
    """The components of θ that move a probability too close to 0 or 1."""
    laws = problem.setup.laws.values()
    if not affecting(problem, "shapes") or not any(
        x.is_discrete or "gate" in vars(x) for law in laws for x in parts(law)
    ):
        return None
    draws = {"marks": max(problem.expected_events, 1.0), "latent": 1.0}
    found = _smallest_chances(problem.setup).items()
    rare = np.any([np.asarray(x) * draws[name] * _PILOT < _SIGHTINGS for name, x in found], axis=0)
    return _CHANCE.about(rare) if rare.any() else None


def unscorable(problem: Problem) -> Concern | None:
    """The components of θ whose effect on the law neither a score nor an added event would see."""
    timed = np.isin(problem.component_names, affecting(problem, "arrivals"))
    return either(
        _rare_chance(problem), _BURST.about(timed) if problem.has_burst and timed.any() else None
    )
