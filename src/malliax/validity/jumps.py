"""Whether F or the law jumps in a parameter, and whether the payoff jumps in F."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from malliax._pytree import pytree, static
from malliax._tracing.compiler import Compiled
from malliax._tracing.dependence import read
from malliax._types import Array, Floats
from malliax.events import Events, select
from malliax.paths.path import Path
from malliax.paths.setup import Setup
from malliax.payoffs import Exceeds
from malliax.request.problem import Problem
from malliax.validity.concern import Concern
from malliax.validity.evidence import Continuity, JumpSearchResult, SegmentLengths, examine, weigh
from malliax.validity.probing import probe, search_size
from malliax.validity.structure import observables, structure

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
_MISDECLARED = Concern(
    "The parameter is in a law whose density or support does not describe its draws, as with an "
    "atom beside a density, so neither a score nor a weight is valid.",
    _DIFFERENCES,
)
_MOVED_STEP = Concern(
    "The parameter moves a step of the payoff, which autodiff cannot see.",
    ("use Auto()", "use Projection()", "subtract the threshold in the functional"),
)
_PAYOFF_SEGMENTS = 1024


def _length(round_: SegmentLengths, key: Array) -> Array:
    return round_.shortest * (round_.longest / round_.shortest) ** jax.random.uniform(key)


def without_padding(events: Events) -> Events:
    """The padding as copies of the last event, so that a switch flips there only when it does."""
    last = jnp.maximum(events.count - 1, 0)
    times, marks = (select(events.mask, x, x[last][None]) for x in (events.times, events.marks))
    return replace(events, times=times, marks=marks)


def _segment(centre: Array, round_: SegmentLengths, keys: Array) -> tuple[Array, Array]:
    """A random direction from the parameter's value, and how far to follow it."""
    direction = jnp.where(centre == 0, 1.0, jnp.abs(centre)) * jax.random.rademacher(
        keys[0], centre.shape
    )
    if centre.size > 1:
        # One entry at a time on half of the paths, since entries may only matter together.
        alone = jnp.arange(centre.size) == jax.random.randint(keys[1], (), 0, centre.size)
        direction *= alone.reshape(centre.shape) | jax.random.bernoulli(keys[1])
    length = _length(round_, keys[2])
    inward = jnp.any(direction * centre < 0) & ~round_.crosses_zero
    length = jnp.where(inward, length / (1 + length), length)
    return direction, length


@pytree
class _ParameterSearch:
    round: SegmentLengths
    name: str = static()

    def __call__(self, path: Path) -> JumpSearchResult:
        setup, events, centre = (
            path.setup,
            without_padding(path.events),
            path.setup.params[self.name],
        )
        keys = jax.random.split(path.draw.key_for("probe"), 5)
        direction, length = _segment(centre, self.round, keys)
        # A part of the horizon where the intensity is 0 has no events to show its edge.
        anywhere = events.horizon * jax.random.uniform(keys[3], events.times.shape)

        def point(distance: Array) -> tuple[Any, Events]:
            theta = {self.name: centre + distance * direction}
            return theta, setup.carried(theta, events)

        def outputs(at: tuple[Any, Events]) -> tuple[Any, Any, Any]:
            theta, moved = at
            value, _, numbers, densities = observables(setup, theta, moved)
            scattered = replace(moved, times=anywhere * moved.horizon / events.horizon)
            used = [select(events.mask, x, 0.0) if np.ndim(x) else x for x in densities]
            return value, (observables(setup, theta, scattered)[1], numbers), used

        # Only what θ moves may count as an input, or every switch on the path would be a site.
        moves = _carried_by(setup, self.name, events)

        def moving_part(distance: Array) -> Any:
            theta, moved = point(distance)
            return theta, {name: getattr(moved, name) for name in moves}

        return examine(
            lambda x: outputs((x[0], replace(events, **x[1]))), moving_part, length, keys[4]
        )


def _carried_by(setup: Setup, name: str, events: Events) -> list[str]:
    """The attributes of the events that a parameter carries along."""
    names = ("times", "horizon", "marks", "latent")

    def carried(theta: Any, _: Any) -> list[Any]:
        return [getattr(setup.carried(theta, events), x) for x in names]

    reaches = read(carried, {name: setup.params[name]}, {})[name]
    return [x for x, reach in zip(names, reaches, strict=True) if reach]


def hidden_dependence(problem: Problem) -> dict[str, Concern]:
    """The parameters whose effect autodiff may miss, each with the reason."""
    found = {name: _search(problem, name) for name in problem.names}
    return {name: concern for name, concern in found.items() if concern}


def _search(problem: Problem, name: str) -> Concern | None:
    effects = structure(problem).parameters[name]
    if effects.misdeclared:
        return _MISDECLARED
    suspects = [effects.value, effects.arrivals, effects.laws]
    if not any(x.may_jump for x in suspects) and not (effects.laws and effects.densities.may_jump):
        return None
    # A density's own checks of its support need never flip.
    in_value, *in_law = _outcomes(problem, _ParameterSearch, name, strict=[True, True, False])
    if Continuity.JUMPS in in_law:
        return _HIDDEN_IN_LAW
    if in_value == Continuity.JUMPS:
        return _HIDDEN_IN_F
    return _NEVER_FLIPPED if Continuity.UNKNOWN in (in_value, *in_law) else None


def _outcomes(problem: Problem, kind: Any, name: str, strict: list[bool]) -> list[Continuity]:
    def search(number: int, round_: SegmentLengths) -> JumpSearchResult:
        # A few paths settle the common case of a plain jump.
        for paths in (1, 0) if number == 0 else (search_size(problem) // 2,):
            seen = probe(problem, kind(round_, name), paths, number)
            if seen.jumps.sum() >= 8:
                break
        return seen

    sizes = np.abs(problem.setup.params[name])
    return weigh(search, float(np.where(sizes == 0, 1.0, sizes).min()), strict, local=True)


@pytree
class _PayoffSearch:
    round: SegmentLengths
    name: str = static()

    def __call__(self, path: Path) -> JumpSearchResult:
        setup, keys = path.setup, jax.random.split(path.draw.key_for("probe"), 4)
        direction, length = _segment(setup.params[self.name], self.round, keys)

        def pay(x: Array) -> list[Array]:
            return [replace(setup, params={**setup.params, self.name: x}).pay(path.value)]

        return examine(pay, lambda s: setup.params[self.name] + s * direction, length, keys[3])


def moved_steps(problem: Problem) -> Concern | None:
    """The components of θ in which the payoff may jump, at a fixed F."""
    effects = structure(problem).parameters
    names = [
        name
        for name in problem.names
        if effects[name].payoff.may_jump
        and _outcomes(problem, _PayoffSearch, name, [True]) != [Continuity.CONTINUOUS]
    ]
    return _MOVED_STEP.about(np.isin(problem.component_names, names)) if names else None


@Compiled
def _search_payoff(
    setup: Setup, round_: SegmentLengths, starts: Array, directions: Array
) -> JumpSearchResult:
    def one(start: Array, direction: Array, key: Array) -> JumpSearchResult:
        first, second = jax.random.split(key)
        length = _length(round_, first)
        inward = jnp.any(direction * start < 0) & ~round_.crosses_zero
        limit = jnp.where(direction * start < 0, -0.999 * start / direction, jnp.inf).min()
        length = jnp.where(inward, jnp.minimum(length, limit), length)
        return examine(lambda x: [setup.pay(x)], lambda s: start + s * direction, length, second)

    keys = jax.random.split(jax.random.key(0), len(starts))
    return jax.vmap(one, out_axes=-1)(starts, directions, keys)


def payoff_has_step(problem: Problem, values: Floats) -> bool:
    """Whether the payoff may jump among the sampled `values` of F, or beyond them."""
    setup, values = replace(problem.setup, wrt=()), values.T
    if isinstance(setup.payoff, Exceeds):
        return True
    if not read(lambda _, x: [setup.pay(x["F"])], {}, {"F": values[0]})["F"][0].may_jump:
        return False
    values = values[np.isfinite(values).all(axis=1)]
    if not len(values):
        return True
    spread = np.ptp(values, axis=0)
    spread = np.where(spread > 0, spread, np.abs(values[0]) + 1)

    def search(number: int, round_: SegmentLengths) -> JumpSearchResult:
        generator = np.random.default_rng(number)
        starts = generator.choice(values, _PAYOFF_SEGMENTS)
        directions = spread * generator.standard_normal(starts.shape)
        return jax.tree.map(np.asarray, _search_payoff(setup, round_, starts, directions))

    return weigh(search, 1.0, strict=[True], local=False) != [Continuity.CONTINUOUS]
