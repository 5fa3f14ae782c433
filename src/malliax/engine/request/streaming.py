"""Deciding whether a request's paths need to be stored, from its traced programs."""

from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp

from malliax._core.compiling.cache import cached_by_shapes
from malliax._core.tracing.dependence import read
from malliax._core.tracing.hoisting import pruned, split
from malliax._core.tracing.jaxprs import Family, trace
from malliax._core.tracing.margins import layout_of
from malliax._core.tracing.sites import Lineage
from malliax._core.types import Array, PyTree
from malliax.engine.run.widths import usual_width
from malliax.paths.coordinates import MARKS
from malliax.paths.events import History
from malliax.paths.processes.draw import Draw
from malliax.paths.processes.jump.process import JumpProcess
from malliax.paths.setup import Setup
from malliax.paths.streaming.loop import Streaming, first_step, path_numbers
from malliax.paths.streaming.readings import advanced, answering, can_stream, own_answers

#: The number of slots of a path that is not stored. They are all padding.
STREAMED_WIDTH = usual_width(0.0)
_POLYNOMIAL = {
    *(Family.ADD, Family.MULTIPLY, Family.DIVIDE, Family.INTEGER_POWER, Family.CONVERT),
    *(Family.SELECT, Family.REARRANGE, Family.BROADCAST, Family.CONCATENATE, Family.RESHAPE),
    *(
        Family.GATHER,
        Family.CONTRACT,
        Family.SUM,
        Family.CUMULATIVE_SUM,
        Family.SMOOTH,
        Family.CALL,
    ),
}


def streaming_for(setup: Setup) -> tuple[Streaming | None, int]:
    """Return what to keep of each path, and how many numbers the functional reads from one.

    The result is (None, 0) if the paths must be stored.
    """
    if not isinstance(setup.process, JumpProcess):
        return None, 0
    return _streaming(setup.without_payoff())


@cached_by_shapes
def _streaming(blank: Setup) -> tuple[Streaming | None, int]:
    """Decide `streaming_for` from shapes. Parameters that reach only the rates get a score."""
    sizes = []

    def decide(setup: Setup) -> None:
        step = first_step(setup.model, setup.params, Draw.fixed(1, STREAMED_WIDTH))
        functional = partial(setup.model.functional, setup.params)
        if can_stream(functional, step):
            sizes.append(sum(x.size for x in jax.tree.leaves(own_answers(functional, step))))

    jax.eval_shape(decide, blank)
    if not sizes:
        return None, 0

    def numbers(fixed: PyTree, random: PyTree) -> list[PyTree]:
        setup, theta = fixed["setup"], {name: fixed[f"θ {name}"] for name in blank.wrt}
        moved, events = setup.at(theta), setup.carried(theta, random["events"])
        # The score of the marks' law is a sum over the events, which the loop does not keep.
        laws = moved.laws.get(MARKS)
        return [(path_numbers(setup.model, moved.params, events), jax.tree.leaves(laws))]

    fixed = {f"θ {name}": x for name, x in blank.theta.items()} | {"setup": blank}
    events = jax.eval_shape(lambda x: x.example_events(STREAMED_WIDTH), blank)
    reaches = read(numbers, fixed, {"events": events})
    return Streaming(tuple(x for x in blank.wrt if not reaches[f"θ {x}"][0])), sizes[0]


def is_polynomial(setup: Setup) -> bool:
    """Whether the payoff is a polynomial in the times and the counts of a path that is not stored.

    Such a payoff has no branch and no exponential, behind which a rare part of its mean could lie.
    """
    process = setup.process
    assert isinstance(process, JumpProcess)
    is_linear = not (callable(process.jump) or process.dynamics.schedule.has_functions)
    return is_linear and not setup.laws and _is_polynomial(setup.stored().without_derivatives())


@cached_by_shapes
def _is_polynomial(blank: Setup) -> bool:
    found: list[bool] = []

    def decide(setup: Setup) -> None:
        step = first_step(setup.model, setup.params, Draw.fixed(1, STREAMED_WIDTH))
        functional = partial(setup.model.functional, setup.params)

        def outputs(given: tuple[Array, History | None, list[PyTree]]) -> PyTree:
            times, history, readings = given
            value = jnp.asarray(functional(answering(step, readings)), float)
            moved = replace(step, times=times, _history=history)
            return setup.payoff_at(value), advanced(functional, readings, moved)

        given = step.times, step._history, own_answers(functional, step)
        operations = split(program := trace(outputs, given))[1]
        found.extend(y.family in _POLYNOMIAL for x in operations for y in x.walk())
        # A product of states, or a table of them, is a branch that may be rarely taken.
        origins = [
            Lineage(random=True, varied=True, switched=x.dtype.kind == "i")
            for x in map(jnp.asarray, jax.tree.leaves(given))
        ]
        # The functional compares times to read a state, though the loop does not use that.
        needed = layout_of(lambda x: pruned(program, *jax.tree.leaves(x)), given, origins)
        found.append(not needed.size)

    jax.eval_shape(decide, blank)
    return all(found)
