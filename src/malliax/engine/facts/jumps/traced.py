"""The search for jumps, repeated briefly at the parameters of each call of `differentiable`.

A model can be continuous in a whole region of its parameters and jump outside it, as when a fee
applies only above a limit. Planning cannot see that from inside the region. So wherever a plan
relies on a switch that was seen to flip harmlessly, each call follows a few short segments again.
Everything that a call does here is traced, so there is one round and no widening.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp

from malliax._core.tracing.smoothness import WATCHED, Kind
from malliax._core.types import Floats
from malliax.engine.facts.jumps.evidence import JumpSearchResult, SegmentLengths
from malliax.engine.facts.jumps.parameter_jumps import (
    ModelSearch,
    PayoffSearch,
    hidden_dependence,
    may_jump_in,
    moved_steps,
)
from malliax.engine.facts.jumps.payoff_jumps import payoff_has_step, payoff_reach, search_line
from malliax.engine.facts.jumps.tolerances import TOLERANCES
from malliax.engine.facts.structure import payoff_reads_params, structure
from malliax.engine.request.problem import Problem
from malliax.engine.run.batch import Batch
from malliax.paths.path import Path
from malliax.paths.setup import Setup


class JumpWatchTuning(NamedTuple):
    #: The range of the segments' lengths, in units of each parameter's size. Longer segments would
    #: fail a call for a region that it has not entered.
    lengths: tuple[float, float] = (0.02, 0.1)
    #: A segment costs some thirty paths, so one is followed for this many paths of the call.
    paths_per_segment: int = 64
    #: The least and the most segments. The least finds a jump that most paths have nearby.
    segments: tuple[int, int] = (32, 256)
    #: Jumps at this many distances, each met once, show a continuum and not a few fixed places.
    lone_jumps: int = 3


TUNING = JumpWatchTuning()


@dataclass(frozen=True)
class JumpWatch:
    """The switches that a plan takes to be harmless. The watch is false if there are none.

    Attributes:
        in_model: The parameters that reach a switch of F or of a law.
        in_payoff: The parameters that reach a switch of the payoff.
        in_value: Whether F reaches a switch of a payoff that changes with the parameters.
        paths: How many paths to search.
    """

    in_model: tuple[str, ...]
    in_payoff: tuple[str, ...]
    in_value: bool
    paths: int

    @classmethod
    def of(cls, problem: Problem, names: Sequence[str], values: Floats) -> Self:
        """Make the watch, from samples of F, for a plan that follows `names` by autodiff."""
        effects = structure(problem).parameters
        hidden = hidden_dependence(problem)
        stepped = problem.component_names[x.entries] if (x := moved_steps(problem)) else ()
        least, most = TUNING.segments
        return cls(
            tuple(x for x in names if may_jump_in(effects[x]) and x not in hidden),
            tuple(x for x in names if effects[x].payoff.may_jump and x not in stepped),
            any(effects[x].value for x in names)
            and payoff_reads_params(problem)
            and payoff_reach(problem.setup).may_jump
            and not payoff_has_step(problem, values),
            min(max(problem.paths // TUNING.paths_per_segment, least), most),
        )

    def __bool__(self) -> bool:
        return bool(self.in_model or self.in_payoff or self.in_value)

    def finds_jump(self, setup: Setup, batch: Batch) -> jax.Array:
        """Whether a watched switch jumps at the parameters of `setup`, on ordered paths."""
        lengths = SegmentLengths(*TUNING.lengths, False)
        searches = [
            kind(lengths, names, quick=True)
            for kind, names in ((ModelSearch, self.in_model), (PayoffSearch, self.in_payoff))
            if names
        ]
        found = [_is_continuum(batch.map(setup, search)) for search in searches]
        if self.in_value:
            spread = jnp.nanstd(batch.values, axis=1)
            found.append(
                _jumps_off_poles(batch.map(setup, lambda x: _search_value(x, spread))).any()
            )
        return jnp.array(found).any()


def _search_value(path: Path, spread: jax.Array) -> JumpSearchResult:
    """Search the payoff at fixed parameters, as F moves about `spread` from one path's value."""
    direction_key, search_key = jax.random.split(path.probe_key())
    direction = 2 * spread * jax.random.normal(direction_key, spread.shape)
    return search_line(path.setup, path.value, direction, jnp.ones(()), search_key, quick=True)


def _jumps_off_poles(seen: JumpSearchResult) -> jax.Array:
    """Mark the segments that jump. A pole is left out, since the samples show it if it is near."""
    is_pole = (seen.kinds == WATCHED.index(Kind.POLE)).any(axis=0)
    return jnp.any(seen.jumps | seen.breaks, axis=0) & ~jnp.any(seen.flipped & is_pole, axis=0)


def _is_continuum(seen: JumpSearchResult) -> jax.Array:
    """Whether the jumps lie at a distance that varies with the path, and so reach the start."""
    jumps = _jumps_off_poles(seen)
    resolution = 2 * TUNING.lengths[1] * 0.5**TOLERANCES.quick_halvings
    coincide = jumps & (jnp.abs(seen.distance[:, None] - seen.distance) < resolution)
    return jnp.sum(jumps & (coincide.sum(axis=1) == 1)) >= TUNING.lone_jumps
