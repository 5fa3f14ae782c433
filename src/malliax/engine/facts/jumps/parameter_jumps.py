"""Whether F, the law or the payoff jumps in a parameter, or has a steep ramp in it.

Every unbiased method differentiates a path in θ, and so assumes that the path is continuous in θ.
The curves here start at θ, on each of many paths, with the path's draws carried along as θ moves.
The planner asks `hidden_dependence` and `moved_steps` before it offers any such method.
"""

from collections.abc import Callable
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from malliax._core.compiling.cache import cached_by_shapes
from malliax._core.pytree import pytree, static
from malliax._core.tracing.dependence import Reach, read
from malliax._core.types import Array, Bools, PyTree
from malliax.engine.facts.jumps.bisection import Bracket
from malliax.engine.facts.jumps.evidence import (
    TUNING,
    JumpSearchResult,
    SegmentLengths,
    Verdict,
    gather_evidence,
    search_segment,
)
from malliax.engine.facts.jumps.ramps import TUNING as RAMPS
from malliax.engine.facts.jumps.ramps import find_ramp, misses_ramp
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


def _padded_with_last(setup: Setup, events: Events) -> Events:
    """Fill the padding with copies of the last event, so a site flips there only with it."""
    last = jnp.maximum(events.count - 1, 0)
    slots = coordinates_of(events, (group for group in setup.groups if group.per_event))
    return placed(events, {g: g.masked(events, x, x[last][None]) for g, x in slots.items()})


def _ray(
    start: Theta, lengths: SegmentLengths, keys: Array
) -> tuple[Callable[[Array], Theta], Array]:
    """Draw a ray from the parameters `start`, as a function of the distance, and its length.

    Distances are in units of each entry's size, or of 1 where the entry is 0.
    """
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
    """Searches one path for jumps as the parameters `names` move.

    The three outputs are F, the intensity's terms with the laws' parameters, and the laws'
    densities.
    """

    lengths: SegmentLengths
    names: tuple[str, ...] = static()
    #: Whether the search is the quick one of `search_segment`.
    quick: bool = static(default=False)

    #: The outputs whose switches must flip. A density's own checks of its support need not.
    strict = True, True, False

    def __call__(self, path: Path) -> JumpSearchResult:
        setup = path.setup
        start = {name: setup.params[name] for name in self.names}
        events = _padded_with_last(setup, path.events)
        keys = jax.random.split(path.probe_key(), 5)
        ray, length = _ray(start, self.lengths, keys)
        # A part of the horizon where the intensity is 0 has no events to show its edge.
        slots = len(events.times)
        anywhere = (jnp.arange(slots) + jax.random.uniform(keys[3], (slots,))) / slots
        # Only what θ moves may count as an input, or every switch on the path would be a site.
        carried_fields = _carried_by(setup, start, events)

        def point(distance: Array) -> tuple[Theta, dict[str, Array]]:
            moved = setup.carried(theta := ray(distance), events)
            return theta, {name: getattr(moved, name) for name in carried_fields}

        def outputs(at: tuple[Theta, dict[str, PyTree]]) -> list[PyTree]:
            there = setup.at(at[0])
            moved = replace(events, **at[1])
            seen = observables(there, moved)
            arrivals = there.process.likelihood_terms(
                replace(moved, times=anywhere * moved.horizon)
            )
            return [seen.value, (arrivals, seen.laws), masked(seen.densities, events)]

        return search_segment(outputs, point, length, keys[4], self.quick)


def _carried_by(setup: Setup, start: Theta, events: Events) -> list[str]:
    """Return the fields of the events that change when the parameters `start` do."""
    fields = "horizon", *(group.field for group in setup.groups)

    def carried(fixed: dict[str, Theta], _: object) -> list[Array]:
        moved = setup.carried(fixed["θ"], events)
        return [getattr(moved, x) for x in fields]

    reaches = read(carried, {"θ": start}, {})["θ"]
    return [x for x, reach in zip(fields, reaches, strict=True) if reach]


@pytree
class PayoffSearch:
    """Searches the payoff for jumps as the parameters `names` move, at one path's fixed F."""

    lengths: SegmentLengths
    names: tuple[str, ...] = static()
    quick: bool = static(default=False)

    strict = (True,)

    def __call__(self, path: Path) -> JumpSearchResult:
        setup = path.setup
        keys = jax.random.split(path.probe_key(), 4)
        ray, length = _ray({x: setup.params[x] for x in self.names}, self.lengths, keys)

        def pay(theta: Theta) -> list[Array]:
            return [setup.at(theta).pay(path.value)]

        return search_segment(pay, ray, length, keys[3], self.quick)


def _verdict(problem: Problem, kind: type[ModelSearch | PayoffSearch], name: str) -> Verdict:
    """Search from one parameter's value. The verdict is kept, as several methods ask for it."""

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
    """Return the parameters whose effect on F or the law autodiff may miss, with reasons."""
    found = {
        name: _hidden_in(problem, name) or (_STEEP if has_ramp_in(problem, name) else None)
        for name in problem.names
    }
    return {name: concern for name, concern in found.items() if concern}


def may_jump_in(effects: Effects) -> bool:
    """Whether a parameter with these effects reaches a site of F or of the law.

    Only such a parameter needs a search.
    """
    suspects = [effects.value, effects.arrivals, effects.laws]
    return any(x.may_jump for x in suspects) or bool(effects.laws and effects.densities.may_jump)


def _hidden_in(problem: Problem, name: str) -> Concern | None:
    effects = structure(problem).parameters[name]
    if effects.misdeclared:
        return _MISDECLARED
    if not may_jump_in(effects):
        return None
    verdict = _verdict(problem, ModelSearch, name)
    in_value, *in_law = verdict.jumps
    if any(in_law):
        return _HIDDEN_IN_LAW
    if in_value:
        return _HIDDEN_IN_F
    return _NEVER_FLIPPED if verdict.untested.any() else None


def find_jumps(problem: Problem, name: str) -> Verdict:
    """Return the verdicts on the model and on the payoff in one parameter, joined into one.

    The distances of the jumps tell finite differences their scale. The heights are those in F, and
    so are 0 for a jump of a law or of the payoff.
    """
    effects = structure(problem).parameters[name]
    size = problem.value_size
    found = [Verdict(np.zeros(0, bool), np.zeros(0, bool), np.zeros(0), np.zeros((size, 0)))]
    if may_jump_in(effects):
        found.append(_verdict(problem, ModelSearch, name))
    if effects.payoff.may_jump:
        in_payoff = _verdict(problem, PayoffSearch, name)
        found.append(in_payoff._replace(heights=np.zeros((size, len(in_payoff.distances)))))
    return Verdict(*(np.concatenate(x, axis=-1) for x in zip(*found, strict=True)))


def moved_steps(problem: Problem) -> Concern | None:
    """Return any concern about the components of θ in which the payoff may jump at a fixed F."""
    effects = structure(problem).parameters
    names = [
        name
        for name in problem.names
        if effects[name].payoff.may_jump and not _verdict(problem, PayoffSearch, name).is_continuous
    ]
    return _MOVED_STEP.about(problem.rows(names)) if names else None


def parameter_step(setup: Setup, rows: Bools, key: Array) -> Array:
    """Draw a flat change of θ: each of the `rows` moves by ± its own size, or ±1 at 0."""
    theta = setup.flat_theta
    return rows * jnp.where(theta == 0, 1.0, theta) * jax.random.rademacher(key, theta.shape)


@pytree
class _RampSearch:
    """Searches one path for a ramp, as the components `rows` of θ move.

    The curve is F if only `moves_value`, the payoff at a fixed F if only `pays`, and h(F) if both.
    """

    rows: Bools
    moves_value: bool = static()
    pays: bool = static()

    def __call__(self, path: Path) -> Bracket:
        setup = path.setup
        keys = jax.random.split(path.probe_key())
        step = parameter_step(setup, self.rows, keys[0])

        def curve(s: Array) -> Array:
            there = setup.shifted(s * step)
            value = setup.value(there.theta, path.events) if self.moves_value else path.value
            return there.pay(value) if self.pays else value

        return find_ramp(curve, keys[1], RAMPS.in_parameter)


def has_ramp_in(problem: Problem, name: str, in_payoff: bool = False) -> bool:
    """Whether F has a ramp in `name` that a run would miss.

    With `in_payoff`, the question is about the payoff at a fixed F.
    """
    effects = structure(problem).parameters[name]
    reach = effects.payoff if in_payoff else effects.value
    search = _RampSearch(problem.rows([name]), moves_value=not in_payoff, pays=in_payoff)
    return _finds_ramp(problem, search, reach)


def has_joint_ramp(problem: Problem, in_value: Reach) -> bool:
    """Whether F's kinks and the payoff make a ramp together, though neither may have one alone.

    An example is a call spread whose legs are two components of F. `in_value` is how F reaches the
    payoff.
    """
    if problem.value_size == 1 and not (in_value.sites or in_value.curvature):
        return False
    kinked = (x for x, effects in structure(problem).parameters.items() if effects.value.may_bend)
    return any(
        _finds_ramp(
            problem,
            _RampSearch(problem.rows([name]), moves_value=True, pays=True),
            _joint_reach(problem.setup, name, problem.width),
        )
        for name in kinked
    )


@cached_by_shapes
def _joint_reach(setup: Setup, name: str, width: int) -> Reach:
    """Return how the parameter `name` reaches h(F), through F and directly."""

    def paid(fixed: PyTree, random: PyTree) -> list[Array]:
        rest = fixed["setup"]
        theta = {name: fixed["θ"]}
        return [rest.at(theta).pay(rest.value(theta, random["events"]))]

    events = jax.eval_shape(lambda x: x.example_events(width), setup)
    return read(paid, {"θ": setup.params[name], "setup": setup}, {"events": events})["θ"][0]


def _finds_ramp(problem: Problem, search: _RampSearch, reach: Reach) -> bool:
    if not reach.may_be_steep:
        return False
    # A ramp that few paths can reach is a small part beside the error bar of a short run.
    paths = min(2 * search_size(problem), max(problem.paths, search_size(problem)) // 2)
    return misses_ramp(probe(problem, search, paths), reach, problem)
