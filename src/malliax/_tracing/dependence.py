"""How a traced program's outputs can depend on its inputs, read from its operations."""

import functools
import operator
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
from jax.extend import core

from malliax._tracing.jaxprs import CALLS, bodies, is_float, is_jaxs_own
from malliax._tracing.smoothness import (
    WATCHED,
    Kind,
    deciding_inputs,
    is_inverse_power,
    is_root,
    is_square,
    kind_of,
)


class Site(NamedTuple):
    """An operation that is not smooth. `place` leads to it through the nested programs."""

    place: tuple[int, ...]
    kind: Kind


class Reach(NamedTuple):
    """How one value depends on an input. It is an upper bound: `where(x > 0, x, 0)` may jump."""

    #: Whether it moves with the input between the jumps.
    moves: bool = False
    sites: frozenset[Site] = frozenset()
    #: Whether it differs from path to path, whatever the input does.
    random: bool = False
    #: Whether it may touch 0 as a square does, so that its root would bend there.
    squared: bool = False

    def __bool__(self) -> bool:
        return self.moves or bool(self.sites)

    def __or__(self, other: "Reach") -> "Reach":
        return Reach(
            self.moves or other.moves,
            self.sites | other.sites,
            self.random or other.random,
            self.squared or other.squared,
        )

    def has(self, *kinds: Kind) -> bool:
        return any(site.kind in kinds for site in self.sites)

    @property
    def may_jump(self) -> bool:
        return self.has(*WATCHED, Kind.OPAQUE)

    @property
    def may_bend(self) -> bool:
        """Whether it may have a kink or a jump. A division is smooth wherever it is finite."""
        return any(site.kind != Kind.POLE for site in self.sites)


def union(reaches: Sequence[Reach]) -> Reach:
    return functools.reduce(operator.or_, reaches, Reach())


def read(
    function: Callable[..., Sequence[Any]], fixed: Mapping[str, Any], random: Mapping[str, Any]
) -> dict[str, list[Reach]]:
    """How each named input reaches each output of `function(fixed, random)`.

    The inputs in `random` are those that differ from path to path. No name is in both.
    """
    closed, shapes = jax.make_jaxpr(lambda *x: function(*x), return_shape=True)(fixed, random)
    names = [path[1].key for path, _ in jax.tree.flatten_with_path((fixed, random))[0]]
    owners = [k for k, output in enumerate(shapes) for _ in jax.tree.leaves(output)]

    def effects(name: str) -> list[Reach]:
        found = [Reach()] * len(shapes)
        start = [Reach(x == name, random=x in random) for x in names]
        for owner, reach in zip(owners, propagate(closed.jaxpr, start), strict=True):
            found[owner] |= reach
        return found

    return {name: effects(name) for name in (*fixed, *random)}


def propagate(
    jaxpr: core.Jaxpr, inputs: Sequence[Reach], place: tuple[int, ...] = ()
) -> list[Reach]:
    known = {
        x: r._replace(moves=r.moves and is_float(x))
        for x, r in zip(jaxpr.invars, inputs, strict=True)
    }

    def look_up(atom: Any) -> Reach:
        return Reach() if isinstance(atom, core.Literal) else known.get(atom, Reach())

    for number, equation in enumerate(jaxpr.eqns):
        incoming = [look_up(atom) for atom in equation.invars]
        outgoing = _through(equation, incoming, (*place, number))
        known.update(zip(equation.outvars, outgoing, strict=True))
    return [look_up(atom) for atom in jaxpr.outvars]


def _through(equation: Any, incoming: list[Reach], place: tuple[int, ...]) -> list[Reach]:
    name, settings, total = equation.primitive.name, equation.params, union(incoming)
    if not total:
        return [total] * len(equation.outvars)

    def inside(body: Any, inputs: list[Reach], branch: int = 0) -> list[Reach]:
        return propagate(body.jaxpr, inputs, (*place, branch))

    if name in CALLS:
        return inside(bodies(equation)[0], incoming)
    if name == "cond":
        options = [inside(body, incoming[1:], k) for k, body in enumerate(settings["branches"])]
        return [union([incoming[0], *column]) for column in zip(*options, strict=True)]
    if name == "scan":
        first = settings["num_consts"]
        carry = slice(first, first + settings["num_carry"])
        return _settled(lambda inputs: inside(settings["jaxpr"], inputs), incoming, carry)
    if name == "while":
        tested, first = settings["cond_nconsts"], settings["body_nconsts"]

        def round_trip(inputs: list[Reach]) -> list[Reach]:
            (test,) = inside(settings["cond_jaxpr"], incoming[:tested] + inputs[first:], 1)
            pairs = zip(inside(settings["body_jaxpr"], inputs), inputs[first:], strict=True)
            return [after | before | test for after, before in pairs]

        return _settled(round_trip, incoming[tested:], slice(first, None))
    if name == "custom_jvp_call" and not is_jaxs_own(equation):
        rule = Reach(total.moves, frozenset({Site(place, Kind.OPAQUE)}))
        return [reach | rule for reach in inside(settings["call_jaxpr"], incoming)]
    return [_from_operation(equation, k, incoming, place) for k in range(len(equation.outvars))]


def _settled(
    step: Callable[[list[Reach]], list[Reach]], inputs: list[Reach], carry: slice
) -> list[Reach]:
    """A loop's outputs, once feeding its carry back adds nothing."""
    inputs = list(inputs)
    while True:
        outputs = step(inputs)
        fed = [before | after for before, after in zip(inputs[carry], outputs, strict=False)]
        if fed == inputs[carry]:
            return outputs
        inputs[carry] = fed


def _from_operation(
    equation: Any, output: int, incoming: list[Reach], place: tuple[int, ...]
) -> Reach:
    total = union(incoming)
    # What is constant between the jumps already found cannot add one of its own.
    if not total.moves:
        return total
    kind, deciding = kind_of(equation, output), union(incoming[deciding_inputs(equation)])
    if kind == Kind.SMOOTH and is_root(equation) and incoming[0].squared and incoming[0].random:
        kind = Kind.KINK
    # A divisor that is the same on every path is not 0 here, or no path would be finite.
    singular = kind == Kind.POLE or is_inverse_power(equation)
    harmless = kind == Kind.SMOOTH or not deciding.moves or (singular and not deciding.random)
    sites = total.sites if harmless else total.sites | {Site(place, kind)}
    flat = equation.primitive.name in ("ceil", "floor", "round", "sign")
    lifted = equation.primitive.name in ("add", "sub") and not all(x.moves for x in incoming)
    squared = is_square(equation) or (total.squared and not lifted)
    return Reach(is_float(equation.outvars[output]) and not flat, sites, total.random, squared)
