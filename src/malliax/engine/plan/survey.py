"""Cached pilot statistics of F: samples, atoms, influence and the payoff's discontinuities.

Each is computed when a candidate first asks for it.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from malliax._core.arrays import spread_indices
from malliax._core.compiling.cache import cached_by_shapes
from malliax._core.compiling.compiler import Compiled
from malliax._core.pytree import pytree, static
from malliax._core.types import Array, Floats
from malliax.engine.facts.jumps.parameter_jumps import has_joint_ramp
from malliax.engine.facts.jumps.payoff_jumps import payoff_has_step, payoff_reach
from malliax.engine.facts.jumps.steps import Steps, find_steps
from malliax.engine.facts.structure import structure
from malliax.engine.request.problem import Problem
from malliax.engine.run.batch import Batch
from malliax.engine.run.seeds import Stream
from malliax.laws.transport import taper
from malliax.paths.coordinates import TIMES, Group
from malliax.paths.path import Path, gradients
from malliax.paths.payoffs import AtLevels
from malliax.paths.setup import Setup


class SurveyTuning(NamedTuple):
    #: Enough values of F to place quantiles down to 1%.
    paths: int = 1024
    #: With fewer expected events, the empty path has a chance above 2e-9, which a large run meets.
    events_without_atom: float = 20.0
    #: Events whose influence is measured. They place its centre to under 1% of its spread.
    influence_events: int = 100_000
    #: Components of F whose influence is measured, since each costs a reverse pass.
    influence_components: int = 4
    #: A weighted sampler serves every event with a chance below this as a rare one.
    uncommon: float = 0.02


TUNING = SurveyTuning()


class Influence(NamedTuple):
    """Where in time F's gradient is concentrated, as fractions of the horizon."""

    centre: float = 0.5
    #: The mean distance from the centre.
    spread: float = 1.0


@dataclass(frozen=True)
class Survey:
    """Statistics of F, from `paths` paths that neither the pilot nor the estimate uses."""

    problem: Problem
    paths: int = TUNING.paths
    #: What another survey of the same paths has `seen`.
    known: tuple[Floats, Floats | None] | None = None

    @cached_property
    def seen(self) -> tuple[Floats, Floats | None]:
        """The values of F on the survey's paths, and the paths' weights or None."""
        source = self.problem.source(Stream.CHECKS)
        return self.known or self.problem.observe(
            lambda batch: (batch.values, batch.weights), self.paths, source
        )

    @property
    def values(self) -> Floats:
        """F, with shape (M, paths)."""
        return self.seen[0]

    @property
    def weights(self) -> Floats:
        """The weights of the survey's paths, which are 1 for plain paths."""
        values, weights = self.seen
        return np.ones(values.shape[1]) if weights is None else weights

    @property
    def is_weighted(self) -> bool:
        """Whether paths carry weights, so that an event that an estimator adds is unlike theirs."""
        return self.problem.sampler.is_weighted

    @cached_property
    def has_atom(self) -> bool:
        """Whether F takes its value on the empty path with a chance that could matter."""
        if self.problem.facts.expected_events < TUNING.events_without_atom:
            return True
        return bool((self.empty_value[:, None] == self.values).all(axis=0).any())

    @cached_property
    def empty_value(self) -> Floats:
        """F on the empty path, with shape (M,)."""
        return np.asarray(_empty_value(self.problem.setup.model_only().stored()))

    @cached_property
    def has_step(self) -> bool:
        """Whether the payoff may jump in F, or makes a steep ramp with the kinks of F."""
        return payoff_has_step(self.problem, self.values) or self._has_joint_ramp

    @cached_property
    def _has_joint_ramp(self) -> bool:
        setup = self.problem.setup
        is_given = not isinstance(setup.payoff, AtLevels)
        return is_given and has_joint_ramp(self.problem, payoff_reach(replace(setup, wrt=())))

    @cached_property
    def steps(self) -> Steps | None:
        """The payoff's jumps, if it has any and they can all be found."""
        steps = find_steps(self.problem, self.values) if self.has_step else None
        steps = None if steps is None or self._has_joint_ramp else steps
        if steps is None or not self.is_weighted:
            return steps
        above = (self.values > steps.levels[:, None]) @ self.weights / self.weights.sum()
        return steps._replace(sides=1.0 * (above < TUNING.uncommon) - (1 - above < TUNING.uncommon))

    @cached_property
    def active_coordinates(self) -> tuple[Group, ...]:
        """The groups of coordinates that can move, and that F depends on."""
        effects = structure(self.problem).coordinates
        setup = self.problem.setup
        movable = filter(setup.process.can_move, (TIMES, *setup.movable_laws))
        # Moving the times would take the events of a narrow peak out of it at once.
        held = (TIMES,) if self.problem.facts.has_narrow_peak else ()
        return tuple(x for x in movable if effects[x].value and x not in held)

    @property
    def active_laws(self) -> tuple[Group, ...]:
        """The active coordinates that are draws from a law, such as the marks."""
        return tuple(group for group in self.active_coordinates if group != TIMES)

    @cached_property
    def has_gradient(self) -> bool:
        """Whether reverse mode can differentiate F in its coordinates.

        A `while_loop` allows only forward mode.
        """
        groups, setup = self.active_coordinates, self.problem.setup.model_only()
        return bool(groups) and _has_gradient(setup, groups, self.problem.width)

    @cached_property
    def influence(self) -> Influence:
        """The weighted median and spread of the event times, by the size of F's gradient."""
        problem, groups = self.problem, tuple(x for x in self.active_coordinates if x.per_event)
        if not groups or not self.has_gradient:
            return Influence()
        times, weights = problem.observe(
            lambda batch: _influence(problem.setup.model_only(), _Groups(groups), batch),
            int(
                np.clip(
                    TUNING.influence_events / (problem.facts.expected_events + 1), 4, TUNING.paths
                )
            ),
            problem.source(Stream.CHECKS),
        )
        if not (matters := weights > 0).any():
            return Influence()
        times, weights = times[matters], weights[matters]
        centre = float(np.quantile(times, 0.5, weights=weights, method="inverted_cdf"))
        return Influence(centre, max(np.average(np.abs(times - centre), weights=weights), 1e-12))


_empty_value = Compiled(Setup.empty_value)


@cached_by_shapes
def _has_gradient(setup: Setup, groups: tuple[Group, ...], width: int) -> bool:
    try:
        jax.eval_shape(lambda x: gradients(x, x.example_events(width), groups, [0]), setup)
    except ValueError:
        return False
    return True


@pytree
class _Groups:
    groups: tuple[Group, ...] = static()


@Compiled
def _influence(setup: Setup, moved: _Groups, batch: Batch) -> tuple[Array, Array]:
    """Return each event's time as a share of the horizon, and its share of F's gradient size."""
    components = spread_indices(len(batch.values), TUNING.influence_components)

    def one(path: Path) -> tuple[Array, Array]:
        events, influence = path.events, jnp.zeros(path.events.times.shape)
        for gradient in gradients(setup, events, moved.groups, components):
            for group, slope in gradient.items():
                if group in setup.laws:
                    slope = taper(setup.laws[group], group.of(events), slope)
                size = jnp.abs(slope).reshape(len(influence), -1).sum(axis=1)
                influence += jnp.nan_to_num(size / size.sum())
        return events.times / events.horizon, influence

    return batch.map(setup, one)
