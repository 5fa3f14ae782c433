"""Generic values of the parameters beside the given ones, for a plan that will be reused there.

A given point is often special. A fee of 0 hides a jump, a volatility of 0 hides a coordinate that F
depends on, and two equal parameters hide both. Such coincidences hold on sets of lower dimension,
so almost any small change of all the parameters at once ends them. The neighbours are one such
change and its opposite, which gives both signs to a 0 and both orders to a tie.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from malliax._core.types import Floats, Params
from malliax.engine.facts.audit import misdeclared
from malliax.engine.request.problem import Problem


class NeighbourTuning(NamedTuple):
    #: The range of each entry's relative change. It is small enough to stay in the same regime,
    #: and leaves a jump far above rounding error.
    relative_change: tuple[float, float] = (0.02, 0.08)
    #: A value of 0 has no scale, so its change is relative to the first of these that the model's
    #: range allows. The first makes it about 0.25.
    scales_for_zero: tuple[float, ...] = (5.0, 0.05, 5e-4)
    #: A neighbour may have twice the events, plus this many, which bounds the time that it takes.
    extra_events: float = 4.0


TUNING = NeighbourTuning()


def with_neighbours(problem: Problem, names: Iterable[str]) -> Problem:
    """Return the problem with its two neighbours, for a plan that must hold as `names` change."""
    generator = np.random.default_rng(0)
    params = problem.setup.params
    changes = {
        name: generator.uniform(*TUNING.relative_change, params[name].shape) for name in names
    }
    neighbours = tuple(
        _neighbour(problem, {name: sign * x for name, x in changes.items()}) for sign in (1, -1)
    )
    # A law may hide an atom behind a weight of 0.
    wrong = {group for x in neighbours for group in misdeclared(problem.setup.at(x))}
    problem = problem.with_setup(misdeclared=tuple(sorted({*problem.setup.misdeclared, *wrong})))
    return replace(problem, reused_at_other_params=True, neighbours=neighbours)


def _neighbour(problem: Problem, changes: dict[str, Floats]) -> Params:
    """Apply these relative `changes` to the parameters, as nearly as the model's range allows."""
    params = problem.setup.params
    options = {name: list(_options(np.asarray(params[name]), x)) for name, x in changes.items()}
    if _is_allowed(problem, preferred := {name: x[0] for name, x in options.items()}):
        return preferred
    # A parameter for which no option is in range stays where it is.
    found: Params = {}
    for name, values in options.items():
        trials = ({**found, name: value} for value in values)
        found = next((trial for trial in trials if _is_allowed(problem, trial)), found)
    return found


def _options(value: Floats, change: Floats) -> Iterator[Floats]:
    """Yield changed values, the preferred one first. The rest serve at an edge of the range."""
    for signed in (change, -change):
        for scale in TUNING.scales_for_zero if np.any(value == 0) else (1.0,):
            moved = np.asarray(value + signed * np.where(value == 0, scale, value))
            yield moved
            if value.ndim:
                # Probabilities stay positive, and keep their sum.
                share = np.abs(moved) / np.abs(moved).sum(axis=-1, keepdims=True)
                yield share * value.sum(axis=-1, keepdims=True)


def _is_allowed(problem: Problem, params: Params) -> bool:
    """Whether these parameters are in the model's range, and make its paths not much longer."""
    try:
        return (
            problem.at(params).facts.candidates
            <= 2 * problem.facts.candidates + TUNING.extra_events
        )
    except ValueError:
        return False
