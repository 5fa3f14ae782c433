"""Running a function while noting which way each of its switches goes.

Two inputs with the same outcome at every site lie on the same smooth piece of the function, as far
as the traced program shows. Each site's outcomes, over all entries and all turns of a loop, are
hashed into one 64-bit *signature*, so that a bisection can follow a change of any of them.
"""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np

from malliax._core.tracing.dependence import Break, Place, Reach, propagate, union
from malliax._core.tracing.interpreter import interpret
from malliax._core.tracing.jaxprs import Family, Operation, Program, trace
from malliax._core.tracing.smoothness import WATCHED, Kind, outcome
from malliax._core.types import Array, PyTree

# 2⁶⁴ over the golden ratio, the usual multiplier for hashing.
_ODD = np.uint64(0x9E3779B97F4A7C15)


class Watched:
    """`function(x)`, with a signature for each site that changes whenever its outcome does.

    `function` returns a sequence of arrays, and may close over the path. With `bends`, the places
    where a distance from a point is taken are sites too.

    Attributes:
        sites: The operations at which `x` can make an output jump.
        reaches: How `x` reaches each output.
        shapes: The shape and type of each output.
    """

    def __init__(
        self, function: Callable[[PyTree], Sequence[Array]], example: PyTree, bends: bool = False
    ) -> None:
        self._program = program = trace(function, example)
        # For all that can be seen from here, its input and its closure differ between paths.
        moving = [Reach(moves=True, random=True)] * len(program.inputs)
        self.reaches = propagate(program, moving, closure=Reach(random=True))
        self.sites = sorted(
            (x for x in union(self.reaches).sites if x.kind in WATCHED), key=lambda x: x.place
        )
        self.shapes = [value.blank for value in program.outputs]
        if bends:
            self.sites += _bends(program)

    def __call__(self, x: PyTree) -> tuple[list[jax.Array], jax.Array]:
        signatures = {site.place: jnp.uint64(0) for site in self.sites}
        outputs, signatures = interpret(self._program, jax.tree.leaves(x), signatures, _sign)
        return outputs, jnp.array([signatures[site.place] for site in self.sites], jnp.uint64)


def _bends(program: Program, place: Place = ()) -> list[Break]:
    """Where a distance from a point is taken. A narrow window around it shows in no comparison."""
    found = []
    for number, operation in enumerate(program.operations):
        if operation.family in (Family.BENT_AT_ZERO, Family.INTEGER_POWER, Family.MAX_OR_MIN):
            found.append(Break((*place, number), Kind.KINK))
        elif operation.family == Family.CALL:
            found += _bends(operation.bodies[0].program, (*place, number, 0))
    return found


def _signature(x: jax.Array) -> jax.Array:
    bits = jax.lax.bitcast_convert_type(jnp.ravel(x).astype(float) + 0.5, jnp.uint64)
    mixed = (bits ^ (bits >> 32)) * _ODD + jnp.arange(bits.size, dtype=jnp.uint64)
    mixed = (mixed * _ODD) ^ (mixed * _ODD >> 29)
    return jnp.sum(mixed * mixed)


def _sign(
    _: Place, operation: Operation, given: list[jax.Array], signature: jax.Array
) -> tuple[list[jax.Array], jax.Array]:
    outputs = operation(*given)
    seen = _signature(outcome(operation, *jax.lax.stop_gradient((given, outputs))))
    return outputs, signature * _ODD + seen
