"""Whether F, the law or the payoff jumps in a parameter, which autodiff cannot see.

Every unbiased method here differentiates a path in θ, and so assumes that the path is continuous
in θ. Where the traced program has a comparison, a floor or the like that θ reaches, each of many
paths follows a random segment from θ, and any flip on it is found by bisection and measured.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from malliax._core.pytree import pytree, static
from malliax._core.tracing.dependence import read
from malliax._core.types import Array, Floats, PyTree
from malliax.engine.facts.jumps.evidence import (
    TUNING,
    Continuity,
    Evidence,
    JumpSearchResult,
    SegmentLengths,
    gather_evidence,
    search_segment,
)
from malliax.engine.facts.jumps.payoff_jumps import has_ramp_in
from malliax.engine.facts.probing import probe, search_size
from malliax.engine.facts.structure import Effects, observables, structure
from malliax.engine.request.problem import Problem
from malliax.paths.coordinates import coordinates_of, masked, placed
from malliax.paths.events import Events
from malliax.paths.path import Path
from malliax.paths.setup import Setup, Theta
from malliax.results.concern import Concern

_DIFFERENCES = ("use Auto()", "use FiniteDifference()")
_HIDDEN_IN_F = Concern(
    "F depends on the parameter in a way that autodiff cannot see, such as a comparison, a floor, "
    "an index or stop_gradient.",
    ("move the parameter into the process or the marks' law", *_DIFFERENCES),
)
_HIDDEN_IN_LAW = Concern(
    "The intensity or a law jumps as the parameter changes, which autodiff cannot see.",
    ("smooth the jump", *_DIFFERENCES),
)
_NEVER_FLIPPED = Concern(
    "The parameter reaches a comparison, a floor or an index that no search could flip, so the "
    "model may jump there in a way that autodiff cannot see.",
    ("write a continuous choice with jnp.maximum or jnp.minimum", *_DIFFERENCES),
)
_STEEP = Concern(
    "F has a ramp in the parameter so steep that few paths land on it, though many pass it, so "
    "autodiff misses its part.",
    ("make the ramp wider", *_DIFFERENCES),
)
_MISDECLARED = Concern(
    "The parameter is in a law whose density or support does not describe its draws, as with an "
    "atom beside a density, so neither a score nor a weight is valid.",
    _DIFFERENCES,
)
_MOVED_STEP = Concern(
    "The parameter moves a step of the payoff, which autodiff cannot see.",
    ("use Auto()", "use Projection()", "subtract the threshold in the functional"),
)


def _without_padding(setup: Setup, events: Events) -> Events:
    """The padding as copies of the last event, so that a switch flips there only when it does."""
    last = jnp.maximum(events.count - 1, 0)
    slots = coordinates_of(events, (group for group in setup.groups if group.per_event))
    return placed(events, {g: g.masked(events, x, x[last][None]) for g, x in slots.items()})


def _segment(
    start: Theta, lengths: SegmentLengths, keys: Array
) -> tuple[Callable[[Array], Theta], Array]:
    """A random ray from these parameters, as a function of the distance, and how far to go."""
    centre, unravel = ravel_pytree(start)
    signs = jax.random.rademacher(keys[0], centre.shape)
    direction = signs * jnp.where(centre == 0, 1.0, jnp.abs(centre))
    if centre.size > 1:
        # One entry at a time on half of the paths, since entries may only matter together.
        alone = jnp.arange(centre.size) == jax.random.randint(keys[1], (), 0, centre.size)
        direction *= alone | jax.random.bernoulli(keys[1])
    length = lengths.draw(keys[2])
    inward = jnp.any(direction * centre < 0) & ~jnp.asarray(lengths.crosses_zero)
    length = jnp.where(inward, length / (1 + length), length)
    return lambda distance: unravel(centre + distance * direction), length


@pytree
class ModelSearch:
    """Looks for jumps of F, of the law's numbers, and of its densities, in some parameters."""

    lengths: SegmentLengths
    names: tuple[str, ...] = static()
    #: As for `search_segment`.
    halvings: int | None = static(default=None)

    #: As for `gather_evidence`. A density's own checks of its support need never flip.
    strict = True, True, False

    def __call__(self, path: Path) -> JumpSearchResult:
        setup, start = path.setup, {name: path.setup.params[name] for name in self.names}
        events, keys = _without_padding(setup, path.events), jax.random.split(path.probe_key(), 5)
        ray, length = _segment(start, self.lengths, keys)
        # A part of the horizon where the intensity is 0 has no events to show its edge.
        slots = len(events.times)
        anywhere = (jnp.arange(slots) + jax.random.uniform(keys[3], (slots,))) / slots
        # Only what θ moves may count as an input, or every switch on the path would be a site.
        carried_fields = _carried_by(setup, start, events)

        def point(distance: Array) -> tuple[Theta, dict[str, Array]]:
            moved = setup.carried(theta := ray(distance), events)
            return theta, {name: getattr(moved, name) for name in carried_fields}

        def outputs(at: tuple[Theta, dict[str, PyTree]]) -> list[PyTree]:
            there, moved = setup.at(at[0]), replace(events, **at[1])
            seen = observables(there, moved)
            arrivals = there.process.likelihood_terms(
                replace(moved, times=anywhere * moved.horizon)
            )
            return [seen.value, (arrivals, seen.laws), masked(seen.densities, events)]

        return search_segment(outputs, point, length, keys[4], self.halvings)


def _carried_by(setup: Setup, start: Theta, events: Events) -> list[str]:
    """The attributes of the events that these parameters carry along."""
    fields = "horizon", *(group.field for group in setup.groups)

    def carried(fixed: dict[str, Theta], _: object) -> list[Array]:
        moved = setup.carried(fixed["θ"], events)
        return [getattr(moved, x) for x in fields]

    reaches = read(carried, {"θ": start}, {})["θ"]
    return [x for x, reach in zip(fields, reaches, strict=True) if reach]


@pytree
class PayoffSearch:
    """Looks for jumps of the payoff in some parameters, at a fixed F."""

    lengths: SegmentLengths
    names: tuple[str, ...] = static()
    halvings: int | None = static(default=None)

    strict = (True,)

    def __call__(self, path: Path) -> JumpSearchResult:
        setup, keys = path.setup, jax.random.split(path.probe_key(), 4)
        ray, length = _segment({x: setup.params[x] for x in self.names}, self.lengths, keys)

        def pay(theta: Theta) -> list[Array]:
            return [setup.at(theta).pay(path.value)]

        return search_segment(pay, ray, length, keys[3], self.halvings)


def _evidence(problem: Problem, kind: type[ModelSearch | PayoffSearch], name: str) -> Evidence:
    """The searches from one parameter's value. Several methods ask, and they are made only once."""

    def search(number: int, lengths: SegmentLengths) -> JumpSearchResult:
        # One batch settles the common case of a plain jump.
        for paths in (1, 0) if number == 0 else (search_size(problem) // 2,):
            seen = probe(problem, kind(lengths, (name,)), paths, number)
            if seen.jumps.sum() >= TUNING.jumps_to_locate:
                break
        return seen

    if (kind, name) not in problem.memo:
        sizes = np.abs(problem.setup.params[name])
        size = float(np.where(sizes == 0, 1.0, sizes).min())
        problem.memo[kind, name] = gather_evidence(search, size, kind.strict, local=True)
    return problem.memo[kind, name]


def hidden_dependence(problem: Problem) -> dict[str, Concern]:
    """The parameters whose effect on F or the law autodiff may miss, each with the reason."""
    found = {
        name: _hidden_in(problem, name) or (_STEEP if has_ramp_in(problem, name) else None)
        for name in problem.names
    }
    return {name: concern for name, concern in found.items() if concern}


def may_jump_in(effects: Effects) -> bool:
    """Whether a parameter with these effects reaches a switch of F or of the law."""
    suspects = [effects.value, effects.arrivals, effects.laws]
    return any(x.may_jump for x in suspects) or bool(effects.laws and effects.densities.may_jump)


def _hidden_in(problem: Problem, name: str) -> Concern | None:
    effects = structure(problem).parameters[name]
    if effects.misdeclared:
        return _MISDECLARED
    if not may_jump_in(effects):
        return None
    in_value, *in_law = _evidence(problem, ModelSearch, name).outcomes
    if Continuity.JUMPS in in_law:
        return _HIDDEN_IN_LAW
    if in_value == Continuity.JUMPS:
        return _HIDDEN_IN_F
    return _NEVER_FLIPPED if Continuity.UNKNOWN in (in_value, *in_law) else None


class Jumps(NamedTuple):
    """The J jumps that the searches from a parameter's value have met."""

    #: How far each lies, in units of the parameter's size, or of 1 where that is 0.
    distances: Floats  # (J,)
    #: What each does to F, which is 0 for a jump of a law or of the payoff.
    heights: Floats  # (M, J)


def find_jumps(problem: Problem, name: str) -> Jumps:
    """Where the model or the payoff jumps in this parameter, which tells differences its scale."""
    effects = structure(problem).parameters[name]
    in_model = _evidence(problem, ModelSearch, name).rounds if may_jump_in(effects) else []
    in_payoff = _evidence(problem, PayoffSearch, name).rounds if effects.payoff.may_jump else []
    distances = np.concatenate([[], *(x.distance[x.jumps.any(0)] for x in in_model + in_payoff)])
    heights = np.hstack(
        [np.zeros((problem.value_size, 0)), *(x.heights[:, x.jumps.any(0)] for x in in_model)]
    )
    return Jumps(distances, np.pad(heights, ((0, 0), (0, len(distances) - heights.shape[1]))))


def moved_steps(problem: Problem) -> Concern | None:
    """The components of θ in which the payoff may jump, at a fixed F."""
    effects = structure(problem).parameters
    names = [
        name
        for name in problem.names
        if effects[name].payoff.may_jump
        and _evidence(problem, PayoffSearch, name).outcomes != [Continuity.CONTINUOUS]
    ]
    return _MOVED_STEP.about(problem.rows(names)) if names else None
