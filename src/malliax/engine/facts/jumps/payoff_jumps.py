"""Whether the payoff jumps in F, or all but jumps, which rules out the pathwise derivative.

Segments start at sampled values of F and widen until each of the payoff's switches has flipped.

Ramps so steep that few or no paths land on them, though many pass them.

A narrow call spread or a sharp sigmoid is continuous, so a pathwise derivative is unbiased. But the
ramp's part of it comes from the paths that land on it, and a run that has none reports the rest
with a small error bar. Such a ramp must be treated as a step.

Random segments are searched for changes that their end slopes do not explain. A ramp of height c
and slope m, on a segment of length l, adds c / l to the mean slope, and a path lands on it with the
chance c / (m l). Averages over the segments tell whether it matters, and whether a run will see it.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from malliax._core.compiling.cache import cached_by_shapes
from malliax._core.compiling.compiler import Compiled
from malliax._core.pytree import pytree, static
from malliax._core.tracing.dependence import Reach, read
from malliax._core.types import Array, Bools, Floats, PyTree
from malliax.engine.facts.jumps.bisection import Rise, find_rise
from malliax.engine.facts.jumps.evidence import TUNING as EVIDENCE
from malliax.engine.facts.jumps.evidence import (
    Continuity,
    JumpSearchResult,
    SegmentLengths,
    gather_evidence,
    search_segment,
)
from malliax.engine.facts.probing import probe, search_size
from malliax.engine.facts.structure import structure
from malliax.engine.request.problem import Problem
from malliax.engine.run.loop import TUNING as LOOP
from malliax.paths.path import Path
from malliax.paths.payoffs import Exceeds
from malliax.paths.setup import Setup
from malliax.results.review import THRESHOLDS


class RampTuning(NamedTuple):
    #: The segments' lengths, in sizes of a parameter and in standard deviations of F. Long ones
    #: meet more ramps, and on short ones a bend hides less.
    in_parameter: tuple[float, float] = (0.02, 0.3)
    in_value: tuple[float, float] = (0.05, 3.0)
    #: The payoff alone is cheap, so it is searched on this many segments, over its outputs' number.
    payoff_segments: int = 8192
    #: Nearly to the resolution of a float64.
    halvings: int = 48
    #: A ramp that is steep takes up less than this share of its segment.
    narrow: float = 1 / 16
    #: Slopes within this factor of each other are seen equally well.
    alike: float = 8.0
    #: Landings are counted among at most this many paths, or those after which a run may stop.
    most_paths: int = 1 << 16
    #: An unseen part matters above this share of the slopes' root mean square over √paths. It is
    #: small because control variates can leave a standard error far below that.
    negligible: float = 0.03


TUNING = RampTuning()


def _find_ramp(curve: Callable[[Array], Array], key: Array, lengths: tuple[float, float]) -> Rise:
    """On a segment of random length and sign, with heights and slopes for a unit of length."""
    u = jax.random.uniform(key, minval=-1.0)
    length = lengths[0] * (lengths[1] / lengths[0]) ** jnp.abs(u)
    rise = find_rise(lambda s: curve(s * jnp.sign(u) * length), TUNING.halvings, margin=0.0)
    return Rise(
        rise.height / length, rise.first_slope / length, rise.steepest / length, rise.is_jump
    )


@np.errstate(all="ignore")
def _is_unseen(rises: Rise, reach: Reach, problem: Problem) -> bool:
    """Whether a part of the mean slope that matters rests on too few of a run's paths."""
    paths = problem.paths
    counted = min(paths, LOOP.first_look if problem.may_stop_early else TUNING.most_paths)
    # Where the program cannot jump, what looks like a jump is a ramp beyond all resolution.
    steepest = np.where(rises.is_jump & (not reach.may_jump), 1e300, rises.steepest)
    for height, first, slope in zip(rises.height, rises.first_slope, steepest, strict=True):
        first, chance = np.nan_to_num(first, posinf=0.0), np.nan_to_num(height / slope)
        ramps = np.flatnonzero((height > 0) & (chance < TUNING.narrow))
        ramps = ramps[np.argsort(-slope[ramps])]
        floors = slope[ramps] / TUNING.alike
        on_ramps = np.cumsum(chance[ramps])[np.searchsorted(-slope[ramps], -floors, "right") - 1]
        # One or two segments may start on the narrowest ramp by luck.
        at_starts = np.maximum(len(first) - np.searchsorted(np.sort(first), floors) - 2, 0)
        landings = (on_ramps + at_starts) * counted / len(height)
        unseen = height[ramps[landings < THRESHOLDS.enough_hits]].sum() / len(height)
        ordinary = np.sqrt(np.mean(np.sort(first)[:-2] ** 2))
        if unseen > TUNING.negligible * ordinary / np.sqrt(paths):
            return True
    return False


def parameter_step(setup: Setup, rows: Bools, key: Array) -> Array:
    """A change of these components of θ by their own size, with random signs."""
    theta = setup.flat_theta
    return rows * jnp.where(theta == 0, 1.0, theta) * jax.random.rademacher(key, theta.shape)


@pytree
class _ParameterSearch:
    """Searches F, the payoff at a fixed F, or the payoff of F, in some components of θ."""

    rows: Bools
    moves_value: bool = static()
    pays: bool = static()

    def __call__(self, path: Path) -> Rise:
        setup, keys = path.setup, jax.random.split(path.probe_key())
        step = parameter_step(setup, self.rows, keys[0])

        def curve(s: Array) -> Array:
            there = setup.shifted(s * step)
            value = setup.value(there.theta, path.events) if self.moves_value else path.value
            return there.pay(value) if self.pays else value

        return _find_ramp(curve, keys[1], TUNING.in_parameter)


def has_ramp_in(problem: Problem, name: str, in_payoff: bool = False) -> bool:
    """Whether F, or the payoff at a fixed F, has a ramp in this parameter that a run would miss."""
    effects = structure(problem).parameters[name]
    reach = effects.payoff if in_payoff else effects.value
    return _finds_ramp(
        problem, _ParameterSearch(problem.rows([name]), not in_payoff, in_payoff), reach
    )


def has_joint_ramp(problem: Problem, in_value: Reach) -> bool:
    """Whether the kinks of F make a ramp with the payoff, though neither may have one alone.

    A call spread whose legs are two components of F does. `in_value` is how F reaches the payoff.
    """
    if problem.value_size == 1 and not (in_value.sites or in_value.curvature):
        return False
    kinked = (x for x, effects in structure(problem).parameters.items() if effects.value.may_bend)
    return any(
        _finds_ramp(
            problem,
            _ParameterSearch(problem.rows([name]), True, True),
            _joint_reach(problem.setup, name, problem.width),
        )
        for name in kinked
    )


@cached_by_shapes
def _joint_reach(setup: Setup, name: str, width: int) -> Reach:
    def paid(fixed: PyTree, random: PyTree) -> list[Array]:
        rest, theta = fixed["setup"], {name: fixed["θ"]}
        return [rest.at(theta).pay(rest.value(theta, random["events"]))]

    events = jax.eval_shape(lambda x: x.example_events(width), setup)
    return read(paid, {"θ": setup.params[name], "setup": setup}, {"events": events})["θ"][0]


def _finds_ramp(problem: Problem, search: _ParameterSearch, reach: Reach) -> bool:
    if not reach.may_be_steep:
        return False
    # A ramp that few paths can reach is a small part beside the error bar of a short run.
    paths = min(2 * search_size(problem), max(problem.paths, search_size(problem)) // 2)
    return _is_unseen(probe(problem, search, paths), reach, problem)


@Compiled
def _search_payoff(setup: Setup, starts: Array, directions: Array) -> Rise:
    def one(start: Array, direction: Array, key: Array) -> Rise:
        return _find_ramp(lambda s: setup.pay(start + s * direction), key, TUNING.in_value)

    keys = jax.random.split(jax.random.key(0), len(starts))
    return jax.vmap(one, out_axes=-1)(starts, directions, keys)


def payoff_has_ramp(problem: Problem, reach: Reach, values: Floats) -> bool:
    """Whether the payoff has one in F, near the sampled `values`. F has this `reach` to it."""
    values = values.T[np.isfinite(values).all(axis=0)]
    if not reach.may_be_steep or not len(values):
        return False
    generator, spread = np.random.default_rng(0), values.std(axis=0)
    columns = max(problem.outputs, problem.value_size)
    size = max(TUNING.payoff_segments // (1 + columns // 64), 256)
    starts = np.resize(values, (size, len(spread)))
    directions = spread * generator.choice([-1.0, 1.0], starts.shape)
    found = _search_payoff(replace(problem.setup, wrt=()), starts, directions)
    return _is_unseen(jax.tree.map(np.asarray, found), reach, problem)


def payoff_reach(setup: Setup) -> Reach:
    """The operations through which F reaches the payoff."""
    value = np.zeros(setup.value_shape)
    return read(lambda _, x: [setup.payoff_at(x["F"])], {}, {"F": value})["F"][0]


@Compiled
def _search(
    setup: Setup, lengths: SegmentLengths, starts: Array, directions: Array
) -> JumpSearchResult:
    def one(start: Array, direction: Array, key: Array) -> JumpSearchResult:
        first, second = jax.random.split(key)
        length, inward = lengths.draw(first), direction * start < 0
        limit = jnp.where(inward, -0.999 * start / direction, jnp.inf).min()
        length = jnp.where(lengths.crosses_zero, length, jnp.minimum(length, limit))
        return search_segment(
            lambda x: [setup.pay(x)], lambda s: start + s * direction, length, second
        )

    keys = jax.random.split(jax.random.key(0), len(starts))
    return jax.vmap(one, out_axes=-1)(starts, directions, keys)


def payoff_has_step(problem: Problem, values: Floats) -> bool:
    """Whether the payoff may jump among the sampled `values` of F, or beyond them.

    A ramp that few paths land on counts as a jump.
    """
    setup = replace(problem.setup, wrt=())
    if isinstance(setup.payoff, Exceeds):
        return True
    if payoff_has_ramp(problem, reach := payoff_reach(setup), values):
        return True
    if not reach.may_jump:
        return False
    values = values.T[np.isfinite(values).all(axis=0)]
    if not len(values):
        return True
    spread = np.ptp(values, axis=0)
    spread = np.where(spread > 0, spread, np.abs(values[0]) + 1)

    def search(number: int, lengths: SegmentLengths) -> JumpSearchResult:
        generator = np.random.default_rng(number)
        starts = generator.choice(values, EVIDENCE.payoff_segments)
        directions = spread * generator.standard_normal(starts.shape)
        setups = setup, *map(setup.at, problem.neighbours)
        found = [_search(x, lengths, starts, directions) for x in setups]
        return jax.tree.map(lambda *x: np.concatenate(x, axis=-1), *found)

    return gather_evidence(search, 1.0, strict=[True], local=False).outcomes != [
        Continuity.CONTINUOUS
    ]
