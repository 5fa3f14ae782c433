"""Running a function while noting which way each of its switches goes."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from malliax._tracing.dependence import Reach, Site, propagate, union
from malliax._tracing.jaxprs import bodies, evaluate
from malliax._tracing.smoothness import WATCHED, Kind, outcome
from malliax._types import Array

_Notes = dict[tuple[int, ...], Array]
_ODD = np.uint64(0x9E3779B97F4A7C15)


class Watched:
    """`function(x)`, with a signature for each site that changes whenever its outcome does.

    `function` returns a sequence of arrays, and may close over the path.

    Attributes:
        sites: The operations at which `x` can make an output jump.
        reaches: How `x` reaches each output.
    """

    def __init__(
        self, function: Callable[[Any], Sequence[Array]], example: Any, bends: bool = False
    ) -> None:
        self._program = jax.make_jaxpr(lambda x: function(x))(example)
        jaxpr = self._program.jaxpr
        # For all that can be seen from here, its input and its closure differ between paths.
        opened = jaxpr.replace(
            constvars=[],
            invars=[*jaxpr.constvars, *jaxpr.invars],
            debug_info=jaxpr.debug_info._replace(arg_names=None),
        )
        start = [Reach(random=True)] * len(jaxpr.constvars) + [Reach(True, random=True)] * len(
            jaxpr.invars
        )
        self.reaches = propagate(opened, start)
        self.sites = sorted(
            (x for x in union(self.reaches).sites if x.kind in WATCHED), key=lambda x: x.place
        )
        self.shapes = self._program.out_avals
        if bends:
            self.sites += _bends(jaxpr)

    def __call__(self, x: Any) -> tuple[list[Array], Array]:
        notes = {site.place: jnp.uint64(0) for site in self.sites}
        outputs, notes = _run(self._program, jax.tree.leaves(x), notes, ())
        return outputs, jnp.array([notes[site.place] for site in self.sites], jnp.uint64)


def _bends(jaxpr: core.Jaxpr, place: tuple[int, ...] = ()) -> list[Site]:
    """Where a distance from a point is taken. A narrow window around it shows in no comparison."""
    found = []
    for number, equation in enumerate(jaxpr.eqns):
        if equation.primitive.name in ("abs", "integer_pow", "max", "min", "square"):
            found.append(Site((*place, number), Kind.KINK))
        elif equation.primitive.name in ("jit", "pjit"):
            found += _bends(bodies(equation)[0].jaxpr, (*place, number, 0))
    return found


def _signature(x: Array) -> Array:
    bits = jax.lax.bitcast_convert_type(jnp.ravel(x).astype(float) + 0.5, jnp.uint64)
    mixed = (bits ^ (bits >> 32)) * _ODD + jnp.arange(bits.size, dtype=jnp.uint64)
    mixed = (mixed * _ODD) ^ (mixed * _ODD >> 29)
    return jnp.sum(mixed * mixed)


def _run(
    program: core.ClosedJaxpr, inputs: Sequence[Array], notes: _Notes, place: tuple[int, ...]
) -> tuple[list[Array], _Notes]:
    jaxpr = program.jaxpr
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*program.consts, *inputs], strict=True))

    def look_up(atom: Any) -> Array:
        return atom.val if isinstance(atom, core.Literal) else known[atom]

    for number, equation in enumerate(jaxpr.eqns):
        here, given = (*place, number), [look_up(atom) for atom in equation.invars]
        if any(len(site) > len(here) and site[: len(here)] == here for site in notes):
            outputs, notes = _enter(equation, given, notes, here)
        else:
            outputs = evaluate(equation, *given)
        if here in notes:
            seen = jax.lax.stop_gradient((given, outputs))
            notes = {**notes, here: notes[here] * _ODD + _signature(outcome(equation, *seen))}
        known.update(zip(equation.outvars, outputs, strict=True))
    return [look_up(atom) for atom in jaxpr.outvars], notes


def _enter(
    equation: Any, given: list[Array], notes: _Notes, place: tuple[int, ...]
) -> tuple[list[Array], _Notes]:
    """Run a call, a branch or a loop that has sites inside."""
    name, settings = equation.primitive.name, equation.params

    def inside(body: Any, inputs: list[Array], notes: _Notes, branch: int = 0) -> Any:
        outputs, notes = _run(body, inputs, notes, (*place, branch))
        return [
            jnp.asarray(x, shape.dtype) for x, shape in zip(outputs, body.out_avals, strict=True)
        ], notes

    if name == "cond":
        branches = [
            lambda k=k, body=body: inside(body, given[1:], notes, k)
            for k, body in enumerate(settings["branches"])
        ]
        return jax.lax.switch(given[0], branches)
    if name == "scan":
        first, size = settings["num_consts"], settings["num_carry"]

        def step(state: Any, row: list[Array]) -> Any:
            outputs, notes = inside(settings["jaxpr"], given[:first] + state[0] + row, state[1])
            return (outputs[:size], notes), outputs[size:]

        start, rows = (given[first : first + size], notes), given[first + size :]
        (carry, notes), stacked = jax.lax.scan(
            step, start, rows, settings["length"], settings["reverse"]
        )
        return carry + stacked, notes
    if name == "while":
        tested, first = (
            settings["cond_nconsts"],
            settings["cond_nconsts"] + settings["body_nconsts"],
        )

        def tried(carry: list[Array], notes: _Notes) -> Any:
            (going,), notes = inside(settings["cond_jaxpr"], given[:tested] + carry, notes, 1)
            return going, carry, notes

        def advance(state: Any) -> Any:
            return tried(*inside(settings["body_jaxpr"], given[tested:first] + state[1], state[2]))

        return jax.lax.while_loop(lambda state: state[0], advance, tried(given[first:], notes))[1:]
    return inside(bodies(equation)[0], given, notes)
