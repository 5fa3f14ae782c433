"""Objections to a score, an added event or a difference that would miss part of the law's share.

A score only reweights the paths that occur. It misses a rate or a probability that rises from 0,
and is hardly better where `engine.facts.sources` finds that a source of events is rare. An added
event sees a rate of 0, but draws its mark from the law, and so misses a rare mark. The `missed_by`
functions run while a plan is made, and `creates_events` on each path.
"""

import jax.numpy as jnp
import numpy as np

from malliax._core.types import Array, Bools, Floats
from malliax.engine.facts.sources import rare_sources, unmet_sources
from malliax.engine.facts.structure import rows_affecting
from malliax.engine.request.problem import Problem
from malliax.paths.path import Path
from malliax.paths.payoffs import Exceeds
from malliax.paths.setup import Theta, value_and_derivative
from malliax.results.concern import Concern, either
from malliax.results.review import THRESHOLDS

_RARE_SOURCE = Concern(
    "The parameter moves a rate, a weight or a probability that is at the edge of its range, 0 or "
    "1, or so near it that the run meets too few such events to show their effect.",
    ("use Auto()", "move the parameter off the edge"),
)
_ZERO_INTENSITY = Concern(
    "The intensity is 0, the edge of its range, at times where it depends on the parameter, so "
    "only a one-sided derivative exists and the score misses it.",
    ("use Auto()", "use AddOnePoint()"),
)
_RARE_WITHIN_STEP = Concern(
    "The parameter creates events so rare that no step of a finite difference shows their effect.",
    ("use more paths", "move the parameter a little off the edge of its range"),
)
_BURST = Concern(
    "The intensity has a burst so short that the integral of its derivative is rarely sampled.",
    ("use Auto()", "use FiniteDifference()"),
)


def creates_events(path: Path) -> Array | None:
    """Return, for each component of θ, whether it raises a rate that is 0 in a state of this path.

    The result is None for a process whose rates cannot vanish.
    """
    if not path.setup.process.rates_can_vanish:
        return None
    if summary := path.events._summary:
        return path.setup.flattened(summary.creation) != 0

    def of_zero_rates(theta: Theta) -> Array:
        compensators = jnp.stack(path.intervals(theta).compensators)
        # Unequal weights keep a rate that rises from cancelling one that falls.
        weights = np.sqrt(2 + np.arange(len(compensators)))[:, None]
        return jnp.where(compensators == 0, weights * compensators, 0.0).sum()

    growth = value_and_derivative(of_zero_rates, path.setup.theta, path.setup.reverse)[1]
    return jnp.abs(growth) > 0


def _about(concern: Concern, components: Bools) -> Concern | None:
    return concern.about(components) if np.any(components) else None


def _burst(problem: Problem) -> Concern | None:
    """Object to the parameters of an intensity with a peak too narrow to be sampled."""
    timed = rows_affecting(problem, "arrivals")
    return _about(_BURST, timed & problem.rows(problem.facts.unsampled_peaks))


def missed_by_score(problem: Problem) -> Concern | None:
    """Object to the components of θ whose effect on the law a run's events would not show."""
    found, unmet = rare_sources(problem), unmet_sources(problem)
    # One method serves the whole of a table that has a rare row.
    in_table = problem.rows(problem.component_names[unmet & found.in_table])
    return either(
        _about(_ZERO_INTENSITY, found.zero_intensity),
        _about(_RARE_SOURCE, unmet | in_table),
        _burst(problem),
    )


def missed_by_added_event(problem: Problem, tries_every_row: bool = False) -> Concern | None:
    """Object to the components of θ whose effect on the law an added event would not show.

    The event's mark is drawn from its law, unless the caller `tries_every_row` of its tables.
    """
    found = rare_sources(problem)
    in_table = problem.rows(problem.component_names[found.in_added_table]) & (not tries_every_row)
    return either(_about(_RARE_SOURCE, found.beside_tables | in_table), _burst(problem))


def missed_by_differences(problem: Problem, steps: Floats) -> dict[str, Concern]:
    """Return a concern for each parameter whose rare events a run would hardly meet at these steps.

    `steps` is 0 for a component that takes no differences. On plain paths a threshold is safe,
    since an event that the run does not meet can move a chance by less than the run's noise.
    """
    is_safe = isinstance(problem.setup.payoff, Exceeds) and not problem.sampler.is_weighted
    if is_safe or not steps.any():
        return {}
    events = rare_sources(problem).growth * np.abs(steps) * problem.paths
    missed = (events > 0) & (events < THRESHOLDS.fewest_hits) & unmet_sources(problem)
    if problem.setup.process.kind_count == 1:
        # The grid of sources meets only the flank of a narrow peak, which says nothing of its size.
        missed &= ~problem.rows(problem.facts.unsampled_peaks) | rows_affecting(problem, "shapes")
    return dict.fromkeys(problem.component_names[missed].tolist(), _RARE_WITHIN_STEP)
