"""Parameters at the edge of their range, where moving them creates what no path has yet.

A score only reweights the paths that occur. It misses a rate or a probability that rises from 0,
and is hardly better where that is so near 0 that a pilot meets too few such draws.
"""

from collections.abc import Callable
from functools import lru_cache, partial
from typing import NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np

from malliax._tracing.compiler import Compiled
from malliax._types import Array, Bools, Law
from malliax.coordinates import Group
from malliax.diagnostics.concern import Concern, either
from malliax.laws.composition import parts
from malliax.laws.empirical import Empirical
from malliax.laws.finite import FiniteTable, finite_table
from malliax.laws.joint import Joint
from malliax.laws.ranges import probabilities
from malliax.paths.path import Path
from malliax.paths.setup import Setup
from malliax.request.problem import Problem
from malliax.validity.structure import affecting, rows_affecting

Tree = TypeVar("Tree")


class ScoreTuning(NamedTuple):
    #: Where the intensity is read, as fractions of the horizon. Midpoints avoid its steps.
    grid: Array = (np.arange(4096) + 0.5) / 4096
    #: A kind of draw must occur this often on a path, which is 30 times in the smallest pilot, for
    #: its score to be trusted.
    least_frequency: float = 30 / 6144
    #: Components of θ that are examined at once, which bounds the memory for a large table.
    at_once: int = 64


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

    #: The share of the places in which it would create events where there are none.
    silent: Array
    #: How many of one path's events carry the variance of its score.
    carriers: Array


def _by_component(
    setup: Setup, function: Callable[[Setup], Array], summary: Callable[[Array, Array], Tree]
) -> Tree:
    """A summary of the function and its derivative in each component of θ, a few at a time."""

    def one(name: str, k: Array) -> Tree:
        x = jnp.asarray(setup.params[name])
        tangent = (jnp.arange(x.size) == k).astype(float).reshape(x.shape)
        return summary(*jax.jvp(lambda y: function(setup.at({name: y})), (x,), (tangent,)))

    each = [
        jax.lax.map(partial(one, name), jnp.arange(x.size), batch_size=min(x.size, TUNING.at_once))
        for name, x in setup.theta.items()
    ]
    return jax.tree.map(lambda *x: jnp.concatenate(x), *each)


def _summary(rate: Array, growth: Array) -> _Rates:
    """From the expected events in each of some places, and their derivatives."""
    relative = jnp.where(rate > 0, growth / rate, 0.0)
    relative /= jnp.maximum(jnp.abs(relative).max(), 1e-300)
    second, fourth = (jnp.sum(rate * relative**k) for k in (2, 4))
    carriers = jnp.where(fourth > 0, second * (second / fourth), jnp.inf)
    return _Rates(jnp.mean((rate == 0) & (growth != 0)), carriers)


@Compiled
def _rates(setup: Setup) -> _Rates:
    return _by_component(
        setup, lambda x: x.event_rates({}, TUNING.grid) / len(TUNING.grid), _summary
    )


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


# Each candidate asks in turn, and a large table takes a second.
@lru_cache(maxsize=1)
@Compiled
def _table_rates(setup: Setup) -> dict[Group, _Rates]:
    def masses(group: Group, moved: Setup) -> Array:
        return cast(FiniteTable, finite_table(moved.laws[group])).masses

    tabled = [group for group, law in setup.laws.items() if finite_table(law)]
    return {x: _by_component(setup, partial(masses, x), _summary) for x in tabled}


def rare_rows(problem: Problem) -> dict[Group, Bools]:
    """For the laws with a table, the components of θ whose score rests on its rare values."""
    if not affecting(problem, "shapes") or not any(
        x.is_discrete or isinstance(x, Empirical) for x in _every_law(problem)
    ):
        return {}
    found = {}
    for group, (silent, carriers) in _table_rates(problem.setup).items():
        per_path = max(problem.expected_events, 1.0) if group.per_event else 1.0
        rare = (np.asarray(silent) > 0) | (np.asarray(carriers) * per_path < TUNING.least_frequency)
        if rare.any():
            # One method then serves the whole table.
            found[group] = problem.rows(problem.component_names[rare])
    return found


def _every_law(problem: Problem) -> list[Law]:
    return [x for law in problem.setup.laws.values() for x in parts(law)]


@Compiled
def _smallest_probabilities(setup: Setup) -> dict[Group, Array]:
    def smallest(group: Group) -> Array:
        return _by_component(
            setup,
            lambda x: probabilities(x.laws[group]),
            lambda value, change: jnp.where(change != 0, value, jnp.inf).min(),
        )

    # A law that is nothing but a table is left to `rare_rows`.
    others = [x for x, law in setup.laws.items() if isinstance(law, Joint) or not finite_table(law)]
    return {group: smallest(group) for group in others}


def _rare_probability(problem: Problem) -> Concern | None:
    """The components of θ that move a probability too close to 0 or 1."""
    if not affecting(problem, "shapes") or not any(
        x.is_discrete or "gate" in vars(x) for x in _every_law(problem)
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


def unscorable(problem: Problem, summed: Group | None = None) -> Concern | None:
    """The components of θ whose effect on the law neither a score nor an added event would see.

    The table of the group `summed` is no obstacle, as the caller tries each of its values.
    """
    timed = rows_affecting(problem, "arrivals")
    return either(
        _rare_probability(problem),
        *(_PROBABILITY.about(x) for group, x in rare_rows(problem).items() if group != summed),
        _BURST.about(timed) if problem.has_burst and timed.any() else None,
    )
