"""Parameters at the edge of their range, where moving them creates what no path has yet.

A score only reweights the paths that occur. It misses a rate or a probability that rises from 0,
and is hardly better where that is so near 0 that a pilot meets too few such draws.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from malliax._tracing.compiler import Compiled
from malliax._types import Array, Bools
from malliax.coordinates import Group
from malliax.diagnostics.concern import Concern, either
from malliax.laws.composition import parts
from malliax.laws.ranges import probabilities
from malliax.paths.path import Path
from malliax.paths.setup import Setup, Theta, value_and_derivative
from malliax.request.problem import Problem
from malliax.validity.structure import affecting, rows_affecting


class ScoreTuning(NamedTuple):
    #: Where the intensity is read, as fractions of the horizon. Midpoints avoid its steps.
    grid: Array = (np.arange(4096) + 0.5) / 4096
    #: A kind of draw must occur this often on a path, which is 30 times in the smallest pilot, for
    #: its score to be trusted.
    least_frequency: float = 30 / 6144


TUNING = ScoreTuning()

_PROBABILITY = Concern(
    "The parameter moves a weight or a probability that is at the edge of its range, 0 or 1, or so "
    "near it that the run meets too few such draws, so the score misses them.",
    ("use Auto()", "move the parameter off the edge"),
)
_ZERO_INTENSITY = Concern(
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
    def of_every_kind(theta: Theta) -> Array:
        return setup.event_rates(theta, TUNING.grid).ravel()

    rate, growth = value_and_derivative(of_every_kind, setup.theta)
    relative = jnp.where(rate > 0, growth / rate, 0.0)
    relative /= jnp.maximum(jnp.abs(relative).max(axis=1, keepdims=True), 1e-300)
    second, fourth = (jnp.sum(rate * relative**k, axis=1) / len(TUNING.grid) for k in (2, 4))
    carriers = jnp.where(fourth > 0, second * (second / fourth), jnp.inf)
    return _Rates(jnp.mean((rate == 0) & (growth != 0), axis=1), carriers)


def _has_one_rate(problem: Problem) -> bool:
    process = problem.setup.process
    return process.kind_count == 1 and process.constant_rate is not None


def creates_events(path: Path) -> Array | None:
    """For each component of θ, whether it raises a rate that is 0 in a state of this path."""
    if not path.setup.process.rates_can_vanish:
        return None
    pairs = zip(*path.compensators, strict=True)
    return jnp.sum(sum(jnp.where(x == 0, jnp.abs(growth), 0.0) for x, growth in pairs), axis=1) > 0


def zero_intensity(problem: Problem) -> Concern | None:
    """The components of θ that would create events where now there are none."""
    if not affecting(problem, "arrivals") or (_has_one_rate(problem) and problem.expected_events):
        return None
    silent = np.asarray(_rates(problem.setup).silent) > 0
    return _ZERO_INTENSITY.about(silent) if silent.any() else None


def few_carriers(problem: Problem) -> Bools:
    """For which components of θ the score of the times rests on events too rare for a pilot."""
    timed = rows_affecting(problem, "arrivals")
    if problem.expected_events < TUNING.least_frequency:
        return np.ones_like(timed)
    if not timed.any() or _has_one_rate(problem):
        return np.zeros_like(timed)
    return np.asarray(_rates(problem.setup).carriers) < TUNING.least_frequency


@Compiled
def _smallest_probabilities(setup: Setup) -> dict[Group, Array]:
    def smallest(group: Group) -> Array:
        def of(theta: Theta) -> Array:
            return probabilities(setup.at(theta).laws[group])

        value, change = value_and_derivative(of, setup.theta)
        return jnp.where(change != 0, value, jnp.inf).min(axis=1)

    return {group: smallest(group) for group in setup.laws}


def _rare_probability(problem: Problem) -> Concern | None:
    """The components of θ that move a probability too close to 0 or 1."""
    laws = problem.setup.laws.values()
    if not affecting(problem, "shapes") or not any(
        x.is_discrete or "gate" in vars(x) for law in laws for x in parts(law)
    ):
        return None
    events = max(problem.expected_events, 1.0)
    found = _smallest_probabilities(problem.setup).items()
    rare = np.any(
        [
            np.asarray(x) * (events if group.per_event else 1) < TUNING.least_frequency
            for group, x in found
        ],
        axis=0,
    )
    return _PROBABILITY.about(rare) if rare.any() else None


def unscorable(problem: Problem) -> Concern | None:
    """The components of θ whose effect on the law neither a score nor an added event would see."""
    timed = rows_affecting(problem, "arrivals")
    return either(
        _rare_probability(problem),
        _BURST.about(timed) if problem.has_burst and timed.any() else None,
    )
