"""How a traced program's outputs can depend on its inputs, read from its operations.

The library asks this before it samples, to learn which parameters act where and whether a
functional or a payoff can jump. It is a forward data-flow analysis. Each value carries a `Reach`:
whether it moves with the input, and the operations on the way that are not smooth. A loop is
iterated to its fixed point, and the branches of a condition are joined, so the result is an upper
bound.
"""

import enum
import functools
import operator
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import jax

from malliax._core.tracing.flow import Place, fixed_point, forward
from malliax._core.tracing.jaxprs import Family, Operation, Program, Value, trace
from malliax._core.tracing.ranges import Range, clear_places
from malliax._core.tracing.smoothness import (
    WATCHED,
    Kind,
    deciding_inputs,
    is_inverse_power,
    is_linear,
    kind_of,
    root_input,
)
from malliax._core.types import PyTree


class Break(NamedTuple):
    """An operation that is not smooth, with its address in the nested programs."""

    place: Place
    kind: Kind


class Bending(enum.Flag):
    """The curvatures that a value may have in an input. An affine value has neither."""

    CONVEX = enum.auto()
    CONCAVE = enum.auto()


_AFFINE, _ANY = Bending(0), Bending.CONVEX | Bending.CONCAVE


class Reach(NamedTuple):
    """How one value depends on one input. It is true if the value moves or may jump with the input.

    It is an upper bound: `where(x > 0, x, 0)` is continuous, but is read as a possible jump.
    """

    #: Whether the value moves with the input between its jumps.
    moves: bool = False
    #: The operations between the input and the value that are not smooth.
    sites: frozenset[Break] = frozenset()
    #: Whether the value differs from path to path, whatever the input does.
    random: bool = False
    #: A value that is not affine in the input can touch a level and turn back.
    curvature: Bending = _AFFINE
    #: Whether the input passes through a sigmoid, which is smooth but may be nearly a step.
    saturates: bool = False

    def __bool__(self) -> bool:
        return self.moves or bool(self.sites)

    def __or__(self, other: "Reach") -> "Reach":
        return Reach(
            self.moves or other.moves,
            self.sites | other.sites,
            self.random or other.random,
            self.curvature | other.curvature,
            self.saturates or other.saturates,
        )

    def has(self, *kinds: Kind) -> bool:
        return any(site.kind in kinds for site in self.sites)

    @property
    def may_jump(self) -> bool:
        return self.has(*WATCHED, Kind.OPAQUE)

    @property
    def may_be_steep(self) -> bool:
        """Whether the value may have a jump or a narrow ramp, as from a clip, ratio or sigmoid.

        A convex or a concave value has no ramp, since its slope is monotonic.
        """
        return self.may_jump or self.saturates or (bool(self.sites) and self.curvature == _ANY)

    @property
    def may_bend(self) -> bool:
        """Whether the value may have a kink or a jump. A division is smooth where it is finite."""
        return any(site.kind != Kind.POLE for site in self.sites)


_NONE = Reach()


def numerical_choice(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """Mark a function that only tunes a numerical method, as a quadrature's choice of steps does.

    The function's results have no derivative, and the analyses do not count its comparisons as
    jumps or branches.
    """

    def a_numerical_choice(*arguments: PyTree) -> PyTree:
        return jax.lax.stop_gradient(function(*jax.lax.stop_gradient(arguments)))

    return jax.jit(a_numerical_choice)


def is_numerical_choice(operation: Operation) -> bool:
    return operation.function_name == "a_numerical_choice"


def union(reaches: Sequence[Reach]) -> Reach:
    """Return the reach of a value that may depend on the input in any of these ways."""
    return functools.reduce(operator.or_, reaches, _NONE)


def read(
    function: Callable[..., Sequence[PyTree]],
    fixed: Mapping[str, PyTree],
    random: Mapping[str, PyTree],
    ranges: Mapping[str, PyTree] | None = None,
) -> dict[str, list[Reach]]:
    """Return how each named input reaches each output of `function(fixed, random)`.

    Args:
        function: Returns a sequence. Each item is one output, and may be a pytree.
        fixed: Examples of the inputs that are the same on every path, by name.
        random: Examples of the inputs that differ from path to path. No name is in both.
        ranges: For some names, the input with a `Range` in place of each array. Kinks that the
            ranges keep out of reach are dropped.
    """
    program = trace(function, fixed, random)
    names = [path[1].key for path, _ in jax.tree.flatten_with_path((fixed, random))[0]]
    owners = [k for k, output in enumerate(program.results) for _ in jax.tree.leaves(output)]

    @functools.cache
    def clear() -> set[Place]:
        given = {name: iter(jax.tree.leaves(x)) for name, x in (ranges or {}).items()}
        bounds = [next(given[name]) if name in given else Range() for name in names]
        return clear_places(program, bounds)

    def without_clear(reach: Reach) -> Reach:
        sites = (x for x in reach.sites if not any(x.place[: len(y)] == y for y in clear()))
        return reach._replace(sites=frozenset(sites))

    def effects(name: str) -> list[Reach]:
        found = [Reach()] * len(program.results)
        start = [Reach(x == name, random=x in random) for x in names]
        for owner, reach in zip(owners, propagate(program, start), strict=True):
            found[owner] |= reach
        return [without_clear(x) if x.has(Kind.KINK) else x for x in found]

    return {name: effects(name) for name in (*fixed, *random)}


def propagate(
    program: Program, inputs: Sequence[Reach], place: Place = (), closure: Reach = _NONE
) -> list[Reach]:
    """Return the reach of each output, given those of the inputs.

    `closure` is the reach of the program's constants, and `place` is the program's own if it is a
    body.
    """

    def lift(value: Value, _: object) -> Reach:
        return closure if value.literal is None else _NONE

    def written(incoming: list[Reach], place: Place) -> Reach:
        return _opaque(union(incoming), place)

    pairs = zip(program.inputs, inputs, strict=True)
    start = [reach._replace(moves=reach.moves and value.is_float) for value, reach in pairs]
    return forward(program, start, _through, lift, place, written)


def _opaque(reach: Reach, place: Place) -> Reach:
    """Add a site of which nothing is known, if the value moves at all."""
    return reach | Reach(sites=frozenset({Break(place, Kind.OPAQUE)})) if reach.moves else reach


def _through(operation: Operation, incoming: list[Reach], place: Place) -> list[Reach]:
    """The rule of the forward pass: the reaches of an operation's outputs."""
    if not (total := union(incoming)):
        return [total] * len(operation.outputs)
    carry = operation.structure.carry

    def inside(number: int, inputs: list[Reach]) -> list[Reach]:
        body = operation.bodies[number]
        return propagate(body.program, body.arguments(inputs), (*place, number))

    def while_step(inputs: list[Reach]) -> list[Reach]:
        (test,) = inside(1, inputs)
        pairs = zip(inside(0, inputs), inputs[carry], strict=True)
        return [after | before | test for after, before in pairs]

    match operation.family:
        case Family.CALL if is_numerical_choice(operation):
            # A method that adapts to a jump follows it smoothly, and so hides it from autodiff.
            sites = frozenset({Break(place, Kind.OPAQUE)} if total.has(Kind.SWITCH) else ())
            return [Reach(sites=sites, random=total.random)] * len(operation.outputs)
        case Family.CALL:
            return inside(0, incoming)
        case Family.BRANCH:
            options = [inside(k, incoming) for k in range(len(operation.bodies))]
            return [union([incoming[0], *column]) for column in zip(*options, strict=True)]
        case Family.SCAN:
            return fixed_point(functools.partial(inside, 0), incoming, carry)[1]
        case Family.WHILE:
            return fixed_point(while_step, incoming, carry)[1]
        case Family.CUSTOM_RULE | Family.REVERSE_RULE:
            # The body shows where the value can jump, and the rule may be wrong anywhere.
            rule = _opaque(total, place)
            pairs = zip(inside(0, incoming), operation.outputs, strict=True)
            return [reach | rule if value.is_float else reach for reach, value in pairs]
    return [_from_operation(operation, k, incoming, place) for k in range(len(operation.outputs))]


def _from_operation(
    operation: Operation, output: int, incoming: list[Reach], place: Place
) -> Reach:
    """Return the reach of one output of an operation whose bodies, if any, are not entered."""
    total = union(incoming)
    # What is constant between the jumps already found cannot add one of its own.
    if not total.moves:
        return total
    kind = kind_of(operation, output)
    deciding = union(incoming[deciding_inputs(operation)])
    if kind == Kind.SMOOTH and (position := root_input(operation)) is not None:
        radicand = incoming[position]
        kind = Kind.KINK if radicand.moves and radicand.curvature and radicand.random else kind
    # A divisor that is the same on every path is not 0 here, or no path would be finite.
    singular = kind == Kind.POLE or is_inverse_power(operation)
    harmless = kind == Kind.SMOOTH or not deciding.moves or (singular and not deciding.random)
    sites = total.sites if harmless else total.sites | {Break(place, kind)}
    flat = operation.family == Family.STAIRCASE
    moves = operation.outputs[output].is_float and not flat
    saturates = total.saturates or operation.is_sigmoid
    return Reach(moves, sites, total.random, _curvature(operation, incoming), saturates)


def _curvature(operation: Operation, incoming: list[Reach]) -> Bending:
    """Return the curvatures that the output may have.

    Sums and maxima keep a value convex, and a factor of unknown sign does not.
    """
    *others, last = (x.curvature for x in incoming)
    if operation.negates and last not in (_AFFINE, _ANY):
        last = ~last
    given = functools.reduce(operator.or_, others, last)
    if operation.family in (Family.MAX_OR_MIN, Family.EXTREMUM):
        return given | (Bending.CONVEX if operation.combine is jax.lax.max else Bending.CONCAVE)
    scales = operation.family in (Family.MULTIPLY, Family.CONTRACT, Family.DIVIDE)
    is_kept = is_linear(operation, [x.moves for x in incoming]) and not (scales and given)
    return given if is_kept else _ANY
