"""How near a run of a function comes to each of its branches, and what taking one would do.

A *branch* is one side of a comparison, of a kink such as a maximum, or of a sigmoid. Its *margin*
is the difference of the operands, signed so that it is positive where the branch is taken, and
maximised over the events and the turns of a loop. Search-based testing calls it the branch
distance.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from malliax._tracing.dependence import Place
from malliax._tracing.interpreter import interpret
from malliax._tracing.jaxprs import Family, Operation, Program, trace
from malliax._types import Array, PyTree


class MarginLimits(NamedTuple):
    #: Operations that are watched, from the last one back. Each adds to the compile time.
    sites: int = 96
    #: An array up to this size has margins for each entry, as the tiers of a tariff need.
    entries: int = 16
    #: A special function with more operations than this only switches between its own series.
    special_function: int = 24


LIMITS = MarginLimits()
_TESTS = (Family.INEQUALITY, Family.EQUALITY)
_KINKS = (Family.MAX_OR_MIN, Family.BENT_AT_ZERO)


class _Site(NamedTuple):
    place: Place
    shape: tuple[int, ...]
    #: Whether it runs once for each slot, in a scan over the events.
    in_scan: bool


class _Note(NamedTuple):
    visits: jax.Array
    #: The margins so far of the two sides, on a first axis.
    margins: jax.Array


def _sites(program: Program, width: int, place: Place = (), loops: str = "") -> Iterator[_Site]:
    """`loops` has an "s" for each enclosing scan over the slots, and an "o" for any other."""
    for number, operation in enumerate(program.operations):
        family, structure = operation.family, operation.structure
        is_numeric = all(
            jnp.isdtype(x.dtype, ("integral", "real floating"))
            for x in operation.inputs
            if not x.is_key
        )
        is_pair_test = family in _TESTS and len(operation.inputs) == 2
        if is_numeric and (is_pair_test or family in _KINKS or operation.is_sigmoid):
            yield _Site((*place, number), operation.outputs[0].shape, loops == "s")
        over_slots = family == Family.SCAN and structure.length == width and not structure.reverse
        own = "s" if over_slots else "o" * (family in (Family.SCAN, Family.WHILE, Family.BRANCH))
        for k, (body, _) in enumerate(operation.bodies):
            if family != Family.ANALYTIC or len(body.operations) <= LIMITS.special_function:
                yield from _sites(body, width, (*place, number, k), loops + own)


def run_with_margins(
    function: Callable[[PyTree], Array], x: PyTree, mask: Array, forced: Array, push: Array
) -> tuple[jax.Array, jax.Array]:
    """`function(x)`, and the margins of all its branches, leaving out the slots off the `mask`.

    The branch with the number `forced`, if any, has `push` added to its margins. A function with a
    `while_loop` might then never end, so its value is NaN instead.
    """
    program, width = trace(function, x), len(mask)
    sites = {site.place: site for site in list(_sites(program, width))[-LIMITS.sites :]}
    can_force = not program.has(Family.WHILE)

    def kept(shape: tuple[int, ...]) -> tuple[int, ...]:
        """The shape of a site's margins. Gaps between events are one fewer than the slots."""
        own = tuple(1 if size in (width, width - 1) else size for size in shape)
        return own if math.prod(own) <= LIMITS.entries else (1,) * len(shape)

    notes = {
        place: _Note(jnp.zeros((), int), jnp.full((2, *kept(site.shape)), -jnp.inf))
        for place, site in sites.items()
    }
    ends = np.cumsum([0, *(note.margins.size for note in notes.values())])
    firsts = dict(zip(sites, ends, strict=False))

    def visit(
        place: Place, operation: Operation, given: list[jax.Array], note: _Note
    ) -> tuple[list[jax.Array], _Note]:
        (_, shape, in_scan), (output,) = sites[place], operation(*given)
        first, *second = (jnp.asarray(operand, float) for operand in given)
        margin = jnp.broadcast_to(first - sum(second), shape)
        if operation.family in _TESTS:
            margin = jnp.where(output, 1.0, -1.0) * (jnp.abs(margin) + 1e-300)
        counts = jnp.asarray(mask)[note.visits] if in_scan else jnp.asarray(True)
        for axis, size in enumerate(shape):
            if size in (width, width - 1):
                counts &= jnp.expand_dims(mask[width - size :], range(1, len(shape) - axis))
        sides = jnp.where(counts & ~jnp.isnan(margin), jnp.stack([margin, -margin]), -jnp.inf)
        axes = [1 + k for k, size in enumerate(kept(shape)) if size == 1]
        margins = jnp.maximum(note.margins, sides.max(axes, keepdims=True, initial=-jnp.inf))
        if can_force:
            numbers = firsts[place] + np.arange(margins.size).reshape(margins.shape)
            up, down = jnp.where(numbers == forced, push, 0.0)
            if operation.family in _TESTS:
                output = jnp.where(up == down, output, margin + up - down > 0)
            else:
                # The first operand is raised, or, if it is a constant, the second is lowered.
                k = int(
                    operation.inputs[0].shape != shape or operation.inputs[0].literal is not None
                )
                k = min(k, len(given) - 1)
                shift = ((-1) ** k * (up - down)).astype(operation.inputs[k].dtype)
                (output,) = operation(*given[:k], given[k] + shift, *given[k + 1 :])
        return [output], _Note(note.visits + 1, margins)

    (value,), notes = interpret(program, jax.tree.leaves(x), notes, visit, as_calls=True)
    margins = jnp.concatenate([jnp.zeros(0), *(notes[place].margins.ravel() for place in sites)])
    return jnp.where(can_force | (forced < 0), value, jnp.nan), margins
