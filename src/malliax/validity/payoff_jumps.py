"""Whether the payoff jumps in F, or all but jumps, which rules out the pathwise derivative.

Segments start at sampled values of F and widen until each of the payoff's switches has flipped.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np

from malliax._tracing.compiler import Compiled
from malliax._tracing.dependence import Reach, read
from malliax._types import Array, Floats
from malliax.paths.setup import Setup
from malliax.payoffs import Exceeds
from malliax.request.problem import Problem
from malliax.validity.evidence import (
    TUNING,
    Continuity,
    JumpSearchResult,
    SegmentLengths,
    gather_evidence,
    search_segment,
)
from malliax.validity.ramps import payoff_has_ramp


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
        starts = generator.choice(values, TUNING.payoff_segments)
        directions = spread * generator.standard_normal(starts.shape)
        setups = setup, *map(setup.at, problem.neighbours)
        found = [_search(x, lengths, starts, directions) for x in setups]
        return jax.tree.map(lambda *x: np.concatenate(x, axis=-1), *found)

    return gather_evidence(search, 1.0, strict=[True], local=False).outcomes != [
        Continuity.CONTINUOUS
    ]
