"""Whether the payoff jumps in F, or has a ramp in F, which rules out the pathwise derivative.

The curves are the payoff along random lines through sampled values of F. No path is needed, so
thousands of them cost less than a batch.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from malliax._core.compiling.compiler import Compiled
from malliax._core.tracing.dependence import Reach, read
from malliax._core.types import Array, Floats, PyTree
from malliax.engine.facts.jumps.bisection import Bracket
from malliax.engine.facts.jumps.evidence import (
    JumpSearchResult,
    SegmentLengths,
    gather_evidence,
    search_segment,
)
from malliax.engine.facts.jumps.ramps import TUNING as RAMPS
from malliax.engine.facts.jumps.ramps import find_ramp, misses_ramp
from malliax.engine.request.problem import Problem
from malliax.paths.payoffs import Exceeds
from malliax.paths.setup import Setup


class PayoffSearchTuning(NamedTuple):
    #: Lines in a round of the search for jumps, which then costs less than a batch of paths.
    jump_lines: int = 1024
    #: Lines in the search for ramps. Most end after two evaluations, so they can be more. F or a
    #: payoff with many components gets fewer.
    ramp_lines: int = 8192


TUNING = PayoffSearchTuning()


def payoff_reach(setup: Setup) -> Reach:
    """Return how F reaches the payoff in the traced program, with the sites on the way."""
    value = np.zeros(setup.value_shape)
    return read(lambda _, x: [setup.payoff_at(x["F"])], {}, {"F": value})["F"][0]


def search_line(
    setup: Setup, start: Array, direction: Array, length: Array, key: Array, quick: bool = False
) -> JumpSearchResult:
    """Look for a jump of the payoff as F goes from `start` to `start + length * direction`."""
    return search_segment(
        lambda value: [setup.pay(value)], lambda s: start + s * direction, length, key, quick
    )


def _on_each_line(search: Callable[..., PyTree], starts: Array, directions: Array) -> PyTree:
    """Stack `search(start, direction, key)` on the last axis."""
    keys = jax.random.split(jax.random.key(0), len(starts))
    return jax.vmap(search, out_axes=-1)(starts, directions, keys)


@Compiled
def _search_for_ramps(setup: Setup, starts: Array, directions: Array) -> Bracket:
    def one(start: Array, direction: Array, key: Array) -> Bracket:
        return find_ramp(lambda s: setup.pay(start + s * direction), key, RAMPS.in_value)

    return _on_each_line(one, starts, directions)


@Compiled
def _search_for_jumps(
    setup: Setup, lengths: SegmentLengths, starts: Array, directions: Array
) -> JumpSearchResult:
    def one(start: Array, direction: Array, key: Array) -> JumpSearchResult:
        length_key, search_key = jax.random.split(key)
        length = lengths.draw(length_key)
        # Just short of where a component of F would change its sign.
        limit = jnp.where(direction * start < 0, -0.999 * start / direction, jnp.inf).min()
        length = jnp.where(lengths.crosses_zero, length, jnp.minimum(length, limit))
        return search_line(setup, start, direction, length, search_key)

    return _on_each_line(one, starts, directions)


def payoff_has_ramp(problem: Problem, reach: Reach, values: Floats) -> bool:
    """Whether the payoff has a ramp in F that a run would miss.

    Args:
        reach: How F reaches the payoff, from `payoff_reach`.
        values: Samples of F, of shape (M, paths), at which the lines start.
    """
    values = values.T[np.isfinite(values).all(axis=0)]
    if not reach.may_be_steep or not len(values):
        return False
    generator = np.random.default_rng(0)
    spread = values.std(axis=0)
    columns = max(problem.outputs, problem.value_size)
    size = max(TUNING.ramp_lines // (1 + columns // 64), 256)
    starts = np.resize(values, (size, len(spread)))
    directions = spread * generator.choice([-1.0, 1.0], starts.shape)
    found = _search_for_ramps(replace(problem.setup, wrt=()), starts, directions)
    return misses_ramp(jax.tree.map(np.asarray, found), reach, problem)


def payoff_has_step(problem: Problem, values: Floats) -> bool:
    """Whether the payoff may jump in F, among the (M, paths) sampled `values` or beyond them.

    A ramp that few paths land on counts as a jump, and so does a switch that never flips.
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
        starts = generator.choice(values, TUNING.jump_lines)
        directions = spread * generator.standard_normal(starts.shape)
        setups = setup, *map(setup.at, problem.neighbours)
        found = [_search_for_jumps(x, lengths, starts, directions) for x in setups]
        return jax.tree.map(lambda *x: np.concatenate(x, axis=-1), *found)

    return not gather_evidence(search, 1.0, strict=[True], local=False).is_continuous
