"""The outputs of the payoff that are the same on every path, as a time course is at the time 0.

A run cannot tell such an output from one that changes on paths too rare for the run. Interval
bounds on the traced program can prove it constant, so they are tried whenever the samples of an
output are all equal. A proved constant has a standard error of 0 and needs no flag.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from malliax._core.compiling.compiler import Compiled
from malliax._core.compiling.frozen import at_width
from malliax._core.tracing.constancy import output_bounds
from malliax._core.tracing.intervals import Interval
from malliax._core.tracing.jaxprs import trace
from malliax._core.types import Array, Bools, PyTree
from malliax.engine.request.problem import Problem
from malliax.laws.support import support
from malliax.paths.coordinates import TIMES, Group, placed
from malliax.paths.events import Events
from malliax.paths.setup import Setup, Theta

#: An output is flat if it stays constant while θ moves by this share of its size. Any interval
#: proves a derivative of 0, and a narrow one keeps the bounds tight.
_NEARBY = 1e-6


class Constants(NamedTuple):
    """What has been proved of each of the H outputs of the payoff."""

    #: Whether the output is the same on every path.
    value: Bools
    #: Whether it is also the same at all θ nearby, so that its derivatives are 0.
    flat: Bools


@Compiled
def _is_constant(setup: Setup, slots: Array, nearby: Array) -> Array:
    """Mark the outputs that are constant over all paths, while θ moves by the share `nearby`.

    Only the length of `slots` is used. It is the number of event slots.
    """

    def paid(theta: Theta, events: Events) -> Array:
        moved = setup.at(theta)
        value = moved.evaluate(replace(events, horizon=jnp.asarray(moved.process.horizon, float)))
        return moved.payoff_at(value.reshape(setup.value_shape))

    example = setup.example_events(len(slots))
    ranges: dict[Group, PyTree] = {
        TIMES: (np.finfo(float).tiny, (1 + nearby) * setup.process.horizon)
    }
    for group, law in setup.laws.items():
        if jnp.issubdtype(group.of(example).dtype, np.floating):
            # A parameter that acts on a law may move its support, unless that ends at 0.
            ends = zip((support(law).lower, support(law).upper), (-np.inf, np.inf), strict=True)
            ranges[group] = tuple(jnp.where((nearby > 0) & (x != 0), far, x) for x, far in ends)

    def end(side: int) -> list[Array]:
        shift = (2 * side - 1) * nearby
        theta = {k: x + shift * jnp.where(x == 0, 1.0, jnp.abs(x)) for k, x in setup.theta.items()}
        events = jax.tree.map(lambda x: Interval(x, x).loosened(True)[side], example)
        filled = {x: jnp.full_like(x.of(example), own[side]) for x, own in ranges.items()}
        return jax.tree.leaves((theta, placed(events, filled)))

    inputs = list(map(Interval, end(0), end(1)))
    return ~output_bounds(trace(paid, setup.theta, example), inputs)[0].varies


def constant_outputs(problem: Problem, all_equal: Bools) -> Constants:
    """Return the outputs proved constant. No proof is tried unless some were `all_equal`."""
    if not np.any(all_equal):
        return Constants(*np.zeros((2, problem.outputs), bool))
    if constant_outputs not in problem.memo:
        setup = at_width(replace(problem.setup.stored(), payoff_baseline=None), problem.width)
        slots = np.zeros(problem.width)
        problem.memo[constant_outputs] = [
            np.resize(_is_constant(setup, slots, np.float64(x)), problem.outputs)
            for x in (0.0, _NEARBY)
        ]
    return Constants(*problem.memo[constant_outputs])
