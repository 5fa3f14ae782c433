"""Running a function while recording which way each of its switches goes.

The search for jumps uses this to locate a discontinuity exactly. Two inputs with the same outcome
at every site lie on the same smooth piece of the function, as far as the traced program shows. Each
site's outcomes, over all entries and all iterations of a loop, are hashed into one 64-bit
*signature*, so that a bisection can follow a change of any of them.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from malliax._core.tracing.dependence import Break, Reach, propagate, union
from malliax._core.tracing.flow import Place, forward, run_bodies
from malliax._core.tracing.jaxprs import LOOPS, Family, Operation, Program, trace
from malliax._core.tracing.smoothness import WATCHED, Kind, outcome
from malliax._core.types import Array, PyTree

# 2⁶⁴ over the golden ratio, the usual multiplier for hashing.
_ODD = np.uint64(0x9E3779B97F4A7C15)

_Signatures: TypeAlias = dict[Place, jax.Array]


class Watched:
    """`function(x)`, with a signature for each site that changes whenever its outcome does.

    `function` returns a sequence of arrays, and may close over the path. With `bends`, each
    absolute value, integer power, maximum and minimum outside loops and branches is a site too.

    Attributes:
        sites: The operations at which `x` can make an output jump.
        reaches: How `x` reaches each output.
        shapes: The shape and dtype of each output.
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
        """Return the outputs, and a vector with one signature for each of the `sites`."""
        signatures = {site.place: jnp.uint64(0) for site in self.sites}
        outputs, signatures = _run(self._program, jax.tree.leaves(x), signatures, ())
        return outputs, jnp.array([signatures[site.place] for site in self.sites], jnp.uint64)


def _bends(program: Program, place: Place = ()) -> list[Break]:
    """Return the operations that may measure a distance from a point, as |x − a| and (x − a)² do.

    Both sides of a narrow window |x − a| < ε fail the comparison, but they differ in the sign of x
    − a.
    """
    found = []
    for number, operation in enumerate(program.operations):
        if operation.family in (Family.BENT_AT_ZERO, Family.INTEGER_POWER, Family.MAX_OR_MIN):
            found.append(Break((*place, number), Kind.KINK))
        elif operation.family == Family.CALL:
            found += _bends(operation.bodies[0].program, (*place, number, 0))
    return found


def _signature(x: jax.Array) -> jax.Array:
    """Hash an array into one word that depends on the position of each entry."""
    bits = jax.lax.bitcast_convert_type(jnp.ravel(x).astype(float) + 0.5, jnp.uint64)
    mixed = (bits ^ (bits >> 32)) * _ODD + jnp.arange(bits.size, dtype=jnp.uint64)
    mixed = (mixed * _ODD) ^ (mixed * _ODD >> 29)
    return jnp.sum(mixed * mixed)


def _run(
    program: Program, inputs: list[PyTree], signatures: _Signatures, place: Place
) -> tuple[list[jax.Array], _Signatures]:
    """Return the program's outputs, and the `signatures` with each site's outcome hashed in."""
    signatures = dict(signatures)

    def rule(operation: Operation, given: list[PyTree], here: Place) -> list[jax.Array]:
        if here in signatures:
            outputs = operation(*given)
            seen = _signature(outcome(operation, *jax.lax.stop_gradient((given, outputs))))
            signatures[here] = signatures[here] * _ODD + seen
            return outputs
        if not any(site[: len(here)] == here for site in signatures):
            return operation(*given)
        inside = partial(_run_body, operation, here)
        if operation.family in (Family.CALL, Family.BRANCH, *LOOPS):
            outputs, found = run_bodies(operation, given, inside, dict(signatures))
        else:
            # A function with a custom derivative keeps it. Its body may have none.
            outputs = operation(*given)
            _, found = inside(0, jax.lax.stop_gradient(given), signatures)
        signatures.update(found)
        return outputs

    return forward(program, inputs, rule, place=place), signatures


def _run_body(
    operation: Operation, place: Place, number: int, inputs: list[PyTree], signatures: _Signatures
) -> tuple[list[jax.Array], _Signatures]:
    body = operation.bodies[number]
    outputs, signatures = _run(body.program, body.arguments(inputs), signatures, (*place, number))
    pairs = zip(outputs, body.program.outputs, strict=True)
    return [jnp.asarray(x, value.dtype) for x, value in pairs], signatures
