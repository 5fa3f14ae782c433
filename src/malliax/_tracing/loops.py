"""A loop in which the paths of a batch that have finished stop costing.

Under `vmap`, JAX runs a `while_loop` on the whole batch until its slowest path is done. Here, once
few paths are still going, they are gathered into a small batch of their own. The step is compiled
twice, so only a long run repays that.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap

from malliax._tracing.jaxprs import Family, trace
from malliax._types import PyTree

State = TypeVar("State")
# The small batch is this many times smaller. In a root search the paths that are still going fall
# by about this factor at each step, and their rest takes as many steps again.
_SHRINKAGE = 6


def repeat_while(step: Callable[[State], tuple[State, jax.Array]], start: State) -> State:
    """Take `step`, which gives the next state and whether to go on, at least once.

    The state is a pytree of scalars.
    """
    start = jax.tree.map(lambda x: jnp.asarray(x, jnp.result_type(x)), start)
    # What `step` closes over belongs to the path too, so it is made an argument.
    program = trace(step, start)
    # A recursion over the events reads one slot of every path at a time.
    axis = -1 if program.has(Family.SCAN) else 0

    def advance(state: PyTree, closure: list[PyTree]) -> PyTree:
        return program(*jax.tree.leaves(state[0]), constants=closure)

    def finish(state: PyTree, closure: list[PyTree]) -> PyTree:
        return jax.lax.while_loop(lambda x: x[1], lambda x: advance(x, closure), state)

    loop = custom_vmap(finish)

    @loop.def_vmap
    def batched(size: int, is_batched: PyTree, state: PyTree, closure: list[PyTree]) -> PyTree:
        state = jax.tree.map(lambda x: jnp.broadcast_to(x, (size,)), state)
        few, pairs = -(-size // _SHRINKAGE), list(zip(closure, is_batched[1], strict=True))
        axes = 0, [axis if own else None for _, own in pairs]

        def of_paths(paths: jax.Array | slice) -> list[PyTree]:
            found = [jnp.moveaxis(x[paths], 0, axis) if own else x for x, own in pairs]
            return jax.lax.optimization_barrier(found)

        def advance_all(state: PyTree) -> PyTree:
            return _where(state[1], jax.vmap(advance, axes)(state, whole), state)

        whole = of_paths(slice(None))
        state = jax.lax.while_loop(lambda x: x[1].sum() > few, advance_all, state)
        ranks = jnp.cumsum(state[1])
        paths = jnp.minimum(jnp.searchsorted(ranks, jnp.arange(few) + 1), size - 1)
        rest = jax.vmap(finish, axes)(jax.tree.map(lambda x: x[paths], state), of_paths(paths))
        state = _where(state[1], jax.tree.map(lambda x: x[ranks - 1], rest), state)
        return state, jax.tree.map(lambda _: True, state)

    return loop((start, jnp.array(True)), [jnp.asarray(x) for x in program.constants.values()])[0]


def _where(condition: jax.Array, chosen: PyTree, other: PyTree) -> PyTree:
    return jax.tree.map(lambda x, y: jnp.where(condition, x, y), chosen, other)
