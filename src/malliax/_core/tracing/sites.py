"""Where a traced function of a path branches, read from its operations.

A costly branch that no sampled path takes would leave a wrong estimate with a small error bar. This
module lists the branches, and `margins` measures how near each path comes to them.

A *branch* is one side of a comparison, of a kink, of a sigmoid or of a Gaussian peak, one entry of
a small array whose largest or least is taken, or one side of a *junction*: conditions that are
joined by `and`, `or`, a product or nested `where`s. A *site* is an operation that has branches. A
value is *switched* if conditions choose it, as they do an indicator. `margins` follows each
switched value with the distance to its other value, so that a junction has a margin too.
"""

import enum
import functools
import itertools
import math
import operator
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from malliax._core.tracing.dependence import is_numerical_choice
from malliax._core.tracing.flow import Place, fixed_point, forward
from malliax._core.tracing.jaxprs import LOOPS, MOVES, Family, Operation, Program
from malliax._core.types import Bools


class SiteLimits(NamedTuple):
    #: An array up to this size has branches for each entry, as the tiers of a tariff need.
    entries: int = 32
    #: Entries in all, beyond which a long program keeps fewer of each array. It bounds the memory.
    all_entries: int = 2048
    #: A special function with more operations than this only switches between its own series.
    special_function: int = 24
    #: The slots of the path that is read. No other axis is likely to have this size, or one less.
    width: int = 83


LIMITS = SiteLimits()
_TESTS = (Family.INEQUALITY, Family.EQUALITY)


class Lineage(NamedTuple):
    """How a value depends on the path. `|` joins two lineages."""

    #: Whether the value depends on the path at all.
    random: bool = False
    #: Whether it depends on the path other than through conditions. An indicator does not.
    varied: bool = False
    #: Whether conditions choose it from two values.
    switched: bool = False
    #: The comparisons and junctions that switch it.
    tests: frozenset[Place] = frozenset()
    #: Whether a random number was squared on the way, so that its exponential may be a peak.
    squared: bool = False
    #: Whether a constant was then added, as the logarithm of a density's height is.
    normalised: bool = False

    def __or__(self, other: "Lineage") -> "Lineage":
        return Lineage._make(map(operator.or_, self, other))


def _joined(origins: Sequence[Lineage]) -> Lineage:
    return functools.reduce(operator.or_, origins, Lineage())


def _unswitched(origin: Lineage) -> Lineage:
    return origin._replace(switched=False, tests=frozenset())


class Role(enum.Enum):
    """What `margins` does at an operation besides running it."""

    NONE = enum.auto()
    #: Operations in its bodies have roles, so they are interpreted too.
    ENTER = enum.auto()
    #: It passes on a switched value: by a function of each entry, or by moving entries about.
    MAP = enum.auto()
    MOVE = enum.auto()
    # Those that follow are sites, which have branches.
    TEST = enum.auto()
    KINK = enum.auto()
    PEAK = enum.auto()
    EXTREMUM = enum.auto()
    JUNCTION = enum.auto()


class Use(NamedTuple):
    """One operation of a program, with its role and its context."""

    operation: Operation
    role: Role
    #: The lineage of each input. For a loop it covers any number of iterations.
    origins: list[Lineage]
    #: The enclosing loops.
    loops: tuple[Operation, ...]

    @property
    def is_site(self) -> bool:
        return self.role.value >= Role.TEST.value

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the array whose entries have branches."""
        operation = self.operation
        return (operation.inputs if self.role == Role.EXTREMUM else operation.outputs)[0].shape


def moved_inputs(operation: Operation) -> slice:
    """Return the inputs whose entries an operation with the role `MOVE` passes on."""
    if operation.family == Family.SELECT:
        return slice(1, None)
    return slice(1) if operation.picks_entries else slice(None)


def _role(operation: Operation, origins: list[Lineage]) -> Role:
    family = operation.family
    inputs = operation.inputs
    if not any(x.random for x in origins) or any(x.is_key for x in inputs):
        return Role.NONE
    switched = [x.switched for x in origins]
    is_numeric = all(jnp.isdtype(x.dtype, ("integral", "real floating")) for x in inputs)
    if family in (Family.MAX_OR_MIN, Family.EXTREMUM):
        of_indicators = all(x.switched and not x.varied for x in origins)
        if of_indicators and (operation.combine is jax.lax.min or not is_numeric):
            return Role.JUNCTION
        if not is_numeric:
            return Role.NONE
        return Role.KINK if family == Family.MAX_OR_MIN else Role.EXTREMUM
    # A value is compared with itself to find NaN.
    if is_numeric and family in _TESTS and len(set(inputs)) == 2:
        return Role.TEST
    if is_numeric and (family == Family.BENT_AT_ZERO or operation.is_sigmoid):
        return Role.KINK
    if is_numeric and operation.is_exponential and origins[0].squared:
        return Role.PEAK
    if not any(switched):
        return Role.NONE
    joins = family in (Family.PRODUCT, Family.MULTIPLY) or operation.combine
    if joins and all(switched) and family != Family.SUM:
        return Role.JUNCTION
    if family == Family.SELECT and sum(switched) > 1:
        return Role.JUNCTION if switched[0] and len(inputs) == 3 else _move(operation, switched)
    if family in MOVES or operation.picks_entries:
        return _move(operation, switched)
    maps = family in (Family.LOGICAL, Family.CONVERT, Family.MULTIPLY, Family.SELECT, *_TESTS)
    shifts = family in (Family.ADD, Family.DIVIDE) and sum(x.random for x in origins) == 1
    return Role.MAP if sum(switched) == 1 and (maps or shifts) else Role.NONE


def _move(operation: Operation, switched: list[bool]) -> Role:
    moved = moved_inputs(operation)
    # A literal is written into the operation, and cannot give way to a distance.
    is_free = all(x.literal is None for x in operation.inputs[moved])
    return Role.MOVE if is_free and any(switched[moved]) else Role.NONE


class Roles:
    """The role of each operation of a program whose inputs have these origins.

    Attributes:
        steps: Every operation that was visited, by its place.
        sites: Those of the `steps` that have branches.
        forks: The conditions that choose between two random scalars, outside any loop.
    """

    def __init__(self, program: Program, origins: Sequence[Lineage]) -> None:
        self.steps: dict[Place, Use] = {}
        self.forks: set[Place] = set()
        self._read(program, origins, (), ())
        self.sites = {place: step for place, step in self.steps.items() if step.is_site}

    def _read(
        self, program: Program, given: Sequence[Lineage], place: Place, loops: tuple[Operation, ...]
    ) -> list[Lineage]:
        def rule(operation: Operation, origins: list[Lineage], here: Place) -> list[Lineage]:
            step = Use(operation, _role(operation, origins), origins, loops)
            if _is_entered(operation) and any(x.random for x in origins):
                step, found = self._enter(step, here)
            else:
                found = [self._outcome(step, here)] * len(operation.outputs)
            self.steps[here] = step
            pairs = zip(operation.outputs, found, strict=True)
            return [x._replace(varied=x.varied and value.dtype != bool) for value, x in pairs]

        return forward(program, given, rule, lambda *_: Lineage(), place)

    def _outcome(self, step: Use, place: Place) -> Lineage:
        """Return the outputs' lineage for an operation that is not entered. Note any fork."""
        operation, role, origins, loops = step
        total = _joined(origins)
        is_choice = operation.family == Family.SELECT and all(x.varied for x in origins[1:])
        if is_choice and not loops and operation.outputs[0].size == 1:
            self.forks |= origins[0].tests
        if role == Role.TEST:
            return Lineage(True, False, True, frozenset({place}))
        if role == Role.JUNCTION:
            return total._replace(tests=total.tests | {place})
        if role in (Role.MAP, Role.MOVE):
            return total
        is_shifted = operation.family == Family.ADD and not all(x.random for x in origins)
        return _unswitched(total)._replace(
            varied=total.random,
            squared=total.squared or (total.random and operation.is_square),
            normalised=total.normalised or (total.squared and is_shifted),
        )

    def _enter(self, step: Use, place: Place) -> tuple[Use, list[Lineage]]:
        """Read an operation's bodies. Return its final use and the lineages of its outputs."""
        operation, _, origins, loops = step
        carry = operation.structure.carry
        loops += (operation,) * (operation.family in LOOPS)

        def carried(inputs: list[Lineage]) -> list[Lineage]:
            # Only indicators stay switched from turn to turn. Other states are not joined.
            state = [_unswitched(x) if x.varied else x for x in inputs[carry]]
            return inputs[: carry.start] + state + inputs[carry.stop :]

        def turn(inputs: list[Lineage]) -> list[Lineage]:
            found = [
                self._read(body.program, body.arguments(carried(inputs)), (*place, k), loops)
                for k, body in enumerate(operation.bodies)
            ]
            if operation.family == Family.BRANCH:
                return [_unswitched(_joined([inputs[0], *x])) for x in zip(*found, strict=True)]
            if operation.family == Family.WHILE:
                return [x | _unswitched(found[1][0]) for x in found[0]]
            return found[0]

        widest, outputs = fixed_point(turn, origins, carry)
        origins = carried(widest)
        outputs = origins[carry] + outputs[len(origins[carry]) :]
        inner = (
            self.steps[*place, k, number].role
            for k, body in enumerate(operation.bodies)
            for number in range(len(body.program.operations))
        )
        # A loop is entered in any case, since a forced branch could keep it from ending.
        is_needed = operation.family == Family.WHILE or any(x != Role.NONE for x in inner)
        return step._replace(role=Role.ENTER if is_needed else Role.NONE, origins=origins), outputs


def _is_entered(operation: Operation) -> bool:
    """Return whether the branches in an operation's bodies are the model's, and not numerical."""
    if operation.family != Family.ANALYTIC:
        return bool(operation.bodies) and not is_numerical_choice(operation)
    return any(len(x.program.operations) <= LIMITS.special_function for x in operation.bodies)


class Site(NamedTuple):
    """The branches of one operation, in a form that holds for paths of every width."""

    label: str
    #: The shape of its entries, on a path with `LIMITS.width` slots.
    shape: tuple[int, ...]
    #: The shape of its margins: its sides, and then its entries, with 1 for an axis that is merged.
    kept: tuple[int, ...]
    #: Whether it runs once for each slot.
    in_slots: bool
    #: The numbers of its branches.
    rows: range

    def describes(self, step: Use) -> bool:
        """Return whether a step of the program for another width is this same site."""
        pairs = zip(self.shape, step.shape, strict=False)
        is_alike = self.label == step.operation.label and len(self.shape) == len(step.shape)
        return is_alike and all(a == b or a >= LIMITS.width - 1 for a, b in pairs)


class Branches(NamedTuple):
    """The S branches of a function, numbered alike for paths of every width."""

    sites: list[Site]
    #: The *rivals*: operands of a maximum or a minimum whose other operands are random too.
    is_rival: Bools  # (S,)
    #: The *forks*: conditions that choose between two random scalars, outside any loop.
    is_fork: Bools  # (S,)
    in_loop: Bools  # (S,)

    @classmethod
    def of(cls, reading: Roles) -> "Branches":
        """Number the branches of a program that was traced with `LIMITS.width` slots."""
        most = min(LIMITS.entries, LIMITS.all_entries // max(len(reading.sites), 1))
        sites: list[Site] = []
        flags: list[tuple[bool, bool, bool]] = []
        for place, step in reading.sites.items():
            kept = tuple(1 if size >= LIMITS.width - 1 else size for size in step.shape)
            kept = (2, *(kept if math.prod(kept) <= most else [1] * len(kept)))
            is_rival = step.operation.family == Family.MAX_OR_MIN and step.role == Role.KINK
            is_rival &= all(x.random for x in step.origins)
            if step.role == Role.EXTREMUM:
                assert step.operation.accumulation is not None
                is_rival = any(kept[1 + k] > 1 for k in step.operation.accumulation.axes)
                kept = (int(is_rival), *kept[1:])
            in_slots = any(x.structure.length == LIMITS.width for x in step.loops)
            rows = range(len(flags), len(flags) + math.prod(kept))
            sites.append(Site(step.operation.label, step.shape, kept, in_slots, rows))
            flags += [(is_rival, place in reading.forks, bool(step.loops))] * len(rows)
        return cls(sites, *np.array(flags, bool).reshape(-1, 3).T)

    @property
    def size(self) -> int:
        return len(self.is_rival)

    def placed(self, reading: Roles) -> dict[Place, Site]:
        """Return the sites that have branches, by their places in the program for any width.

        Sites are matched from both ends of the program. Those in a part that changes with the
        width, as an `associative_scan` does, are left out.
        """
        found: dict[Place, Site] = {}
        steps = list(reading.sites.items())
        sites = self.sites
        for _ in ("from the start", "from the end"):
            pairs = zip(steps, sites, strict=False)
            same = list(itertools.takewhile(lambda x: x[1].describes(x[0][1]), pairs))
            found |= {place: site for (place, _), site in same if site.rows}
            steps, sites = steps[len(same) :][::-1], sites[len(same) :][::-1]
        return found
