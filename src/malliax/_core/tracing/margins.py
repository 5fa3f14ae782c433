"""How near a run of a function comes to each of its branches, and what taking one would do.

The checks for rare branches and the fitting of importance proposals both read these margins.
`sites` says where the branches are.

A branch's *margin* is positive where the branch is taken, and is maximised over the events and the
iterations of a loop. For a comparison or a kink it is the difference of the operands. For
conditions that must all hold it is the sum of the margins of those that fail, so that each one that
comes nearer counts. Search-based testing calls it the branch distance. A *push* is added to a
margin, to force a branch on a path that would not take it.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple, Self, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from malliax._core.arrays import spread_indices
from malliax._core.tracing.flow import Place, forward, run_bodies
from malliax._core.tracing.jaxprs import Family, Operation, Program, trace
from malliax._core.tracing.sites import (
    LIMITS,
    Branches,
    Lineage,
    Role,
    Roles,
    Site,
    Use,
    moved_inputs,
)
from malliax._core.types import Array, PyTree

# The margin of a tie, which must have a sign.
_TIE = 1e-300


class Outcome(NamedTuple):
    """One run of a function with S branches."""

    result: PyTree
    margins: Array  # (S,)
    #: A rival's own value, negated in a minimum, and any other branch's margin.
    heights: Array  # (S,)
    #: The most turns that any `while_loop` made.
    turns: Array


class _Switched(NamedTuple):
    """A value and, if conditions choose it, its other possible value and the distance to that."""

    value: PyTree
    #: Both are None for a value that is not switched.
    other: PyTree = None
    distance: PyTree = None

    def filled(self) -> "_Switched":
        """Return all three fields as strongly typed arrays of one shape, for a loop's carry."""
        value = jnp.asarray(self.value, jnp.result_type(self.value))
        other, distance = (value, jnp.inf) if self.other is None else self[1:]
        return _Switched(
            value, jnp.asarray(other, value.dtype), jnp.full(value.shape, distance, float)
        )


class _Condition(NamedTuple):
    """A switched value, read as a condition that holds where it takes its larger magnitude.

    The value is `on` where the margin is positive, and `off` elsewhere.
    """

    margin: Array
    on: PyTree
    off: PyTree

    @classmethod
    def of(cls, switched: _Switched) -> Self:
        return cls(*_oriented(*switched.filled()))


@jax.jit
def _oriented(value: Array, other: Array, distance: Array) -> tuple[Array, Array, Array]:
    own, others = (jnp.abs(1.0 * x) for x in (value, other))
    holds = (own >= others) & (own > 0)
    margin = jnp.where(holds, 1.0, -1.0) * jnp.where(own == others, jnp.inf, distance)
    return margin, jnp.where(holds, value, other), jnp.where(holds, other, value)


@partial(jax.jit, static_argnums=1)
def _all_of(margins: Array, axes: tuple[int, ...]) -> Array:
    """Return the margin of a conjunction along the `axes`.

    It is the sum of the negative margins, or the least margin if none is negative.
    """
    shortfall = jnp.minimum(margins, 0.0).sum(axes)
    return jnp.where(shortfall < 0, shortfall, margins.min(axes, initial=jnp.inf))


def _both(first: Array, second: Array) -> Array:
    return _all_of(jnp.stack(jnp.broadcast_arrays(first, second)), (0,))


def _test(operation: Operation, given: list[_Switched], output: Array) -> _Condition:
    return _Condition(_signed_gap(given[0].value, given[1].value, output), np.True_, np.False_)


@jax.jit
def _signed_gap(first: Array, second: Array, holds: Array) -> Array:
    gap = jnp.abs(jnp.asarray(first, float) - jnp.asarray(second, float)) + _TIE
    return jnp.where(holds, gap, -gap)


def _junction(operation: Operation, given: list[_Switched], output: Array) -> _Condition:
    """Return the condition that an `and`, an `or`, a product or a `where` makes of its inputs."""
    parts = [_Condition.of(x) for x in given]
    if operation.family == Family.SELECT:
        return _larger_case(parts[0].margin, parts[1:], [x.value for x in given[1:]])
    # Some condition holds unless all fail.
    sign = -1.0 if operation.combine in (jax.lax.bitwise_or, jax.lax.max) else 1.0
    if operation.accumulation:
        margin = _all_of(sign * parts[0].margin, operation.accumulation.axes)
    else:
        margin = _both(*(sign * x.margin for x in parts))
    (on,) = operation(*(x.on for x in parts))
    (off,) = operation(*(x.off for x in parts))
    return _Condition(sign * margin, on, off)


@jax.jit
def _larger_case(chooser: Array, cases: list[_Condition], values: list[Array]) -> _Condition:
    """Return the condition that a `where` picks its case of larger `on`, and that case is on."""
    first, second = _both(-chooser, cases[0].margin), _both(chooser, cases[1].margin)
    lead = jnp.abs(1.0 * cases[1].on) - jnp.abs(1.0 * cases[0].on)
    is_second = (lead > 0) | ((lead == 0) & (second > first))
    off = jnp.where(lead == 0, cases[0].off, jnp.where(is_second, values[0], values[1]))
    on = jnp.where(is_second, cases[1].on, cases[0].on)
    return _Condition(jnp.where(is_second, second, first), on, off)


@jax.jit
def _pushed(output: Array, condition: _Condition, pushes: Array) -> tuple[_Switched, Array]:
    """Return a condition's output after the `pushes` of its two sides, and both sides' margins."""
    push = pushes[0] - pushes[1]
    margin = jnp.broadcast_to(condition.margin + push, output.shape)
    on, off = (jnp.asarray(x, output.dtype) for x in condition[1:])
    output = jnp.where(push == 0, output, jnp.where(margin > 0, on, off))
    switched = _Switched(output, jnp.where(margin > 0, off, on), jnp.abs(margin))
    return switched, jnp.stack([margin, -margin])


def _raised(x: Array, push: Array) -> Array:
    """Return x + push. For integers the push is rounded away from 0."""
    is_whole = jnp.issubdtype(x.dtype, jnp.integer)
    return x + (jnp.sign(push) * jnp.ceil(jnp.abs(push)) if is_whole else push).astype(x.dtype)


def _kink(step: Use, values: list[Array], pushes: Array) -> tuple[Array, Array, Array]:
    """Return the output, the margins and the heights of a kink or a sigmoid.

    A push moves the operand that is random.
    """
    operation = step.operation
    up, down = pushes
    sign = -1.0 if operation.combine is jax.lax.min else 1.0
    random = [x.random for x in step.origins]
    is_rival = operation.family == Family.MAX_OR_MIN and all(random)
    if is_rival:
        values = [_raised(x, sign * push) for x, push in zip(values, pushes, strict=True)]
    else:
        k = random.index(True)
        values[k] = _raised(values[k], (-1 if k else 1) * sign * (up - down))
    first, *others = (sign * jnp.asarray(x, float) for x in values)
    margin = jnp.broadcast_to(first - sum(others), step.shape)
    margins = jnp.stack([margin, -margin])
    heights = jnp.stack(jnp.broadcast_arrays(first, *others)) if is_rival else margins
    return operation(*values)[0], margins, heights


def _peak(step: Use, values: list[Array], pushes: Array) -> tuple[Array, Array, Array]:
    """Return the output, the margins and the heights of exp(x), where x holds a random square.

    The margin is −log(−x), whose tail is exponential near a Gaussian peak.
    """
    (exponent,) = values
    up, down = pushes
    margin = -jnp.log(jnp.maximum(-jnp.asarray(exponent, float), _TIE))
    pushed = jnp.where(exponent < 0, exponent * jnp.exp(down - up), exponent)
    if step.origins[0].normalised:
        # A density's height is about the inverse of its width, which the push has narrowed it to.
        pushed += jnp.where(margin + up > 0, up / 2, 0.0)
    margins = jnp.stack([margin, -margin])
    return step.operation(pushed.astype(exponent.dtype))[0], margins, margins


def _extremum(step: Use, values: list[Array], pushes: Array) -> tuple[Array, Array, Array]:
    """Return the output of a `max` or a `min` over axes, and each entry's margin and height."""
    operation = step.operation
    assert operation.accumulation is not None
    sign = -1.0 if operation.combine is jax.lax.min else 1.0
    (output,) = operation(entries := _raised(values[0], sign * pushes[0]))
    heights = sign * jnp.asarray(entries, float)[None]
    best = sign * jnp.expand_dims(output, operation.accumulation.axes)
    return output, heights - best + _TIE, heights


@partial(jax.jit, static_argnums=(3, 4))
def _greatest(
    sides: Array, mask: Array, counts: Array, shape: tuple[int, ...], kept: tuple[int, ...]
) -> Array:
    """Return the flattened maximum of `sides` over the axes that `kept` merges.

    NaNs and padding are left out. An axis runs over the events if its size in `shape` is
    `LIMITS.width`, and over the gaps between them if it is one less.
    """
    counts &= ~jnp.isnan(sides)
    for axis, size in enumerate(shape):
        if size in (LIMITS.width, LIMITS.width - 1):
            own = mask[len(mask) - sides.shape[1 + axis] :]
            counts &= jnp.expand_dims(own, range(1, len(shape) - axis))
    axes = [k for k, size in enumerate(kept) if k and size == 1]
    return jnp.where(counts, sides, -jnp.inf).max(axes, initial=-jnp.inf).ravel()


#: For each site the margins and the heights so far, and for each `while_loop` its most turns.
_Notes: TypeAlias = dict[Place, tuple[Array, ...]]
_State: TypeAlias = tuple[list[_Switched], _Notes]


class _Run(NamedTuple):
    """An evaluator that follows switched values, notes the margins and applies the `pushes`."""

    steps: dict[Place, Use]
    sites: dict[Place, Site]
    mask: Array
    pushes: Array  # (S,)
    most_turns: Array
    #: Whether the slot that an enclosing scan has reached holds an event.
    is_event: Array | bool = True

    def program(
        self, program: Program, inputs: Sequence[_Switched], notes: _Notes, place: Place
    ) -> _State:
        notes = dict(notes)

        def rule(_: Operation, given: list[_Switched], here: Place) -> list[_Switched]:
            if self.steps[here].role == Role.ENTER:
                inner = {x: note for x, note in notes.items() if x[: len(here)] == here}
                outputs, inner = self._enter(here, given, inner)
                notes.update(inner)
                return outputs
            if here in self.sites:
                output, notes[here] = self._site(here, given, notes[here])
                return [output]
            return _passed_on(self.steps[here], given)

        outputs = forward(program, inputs, rule, lambda _, array: _Switched(array), place)
        pairs = zip(outputs, program.outputs, strict=True)
        return [x._replace(value=jnp.asarray(x.value, y.dtype)) for x, y in pairs], notes

    def _site(
        self, place: Place, given: list[_Switched], note: tuple[Array, ...]
    ) -> tuple[_Switched, tuple[Array, ...]]:
        """Run one site. Return its output, and its note updated with this visit's margins."""
        step = self.steps[place]
        site = self.sites[place]
        values = [x.value for x in given]
        pushes = self.pushes[site.rows.start : site.rows.stop].reshape(site.kept)
        if step.role in (Role.TEST, Role.JUNCTION):
            (truth,) = step.operation(*values)
            read = _test if step.role == Role.TEST else _junction
            output, margins = _pushed(truth, read(step.operation, given, truth), pushes)
            heights = margins
        else:
            by_role = {Role.KINK: _kink, Role.PEAK: _peak, Role.EXTREMUM: _extremum}
            value, margins, heights = by_role[step.role](step, values, pushes)
            output = _Switched(value)
        counts = jnp.asarray(self.is_event if site.in_slots else True)
        found = [
            _greatest(x, self.mask, counts, site.shape, site.kept)
            for x in ([margins] if heights is margins else [margins, heights])
        ]
        if not step.loops:
            return output, (found[0], found[-1])
        if any(place in x.tests for x in step.origins):
            # A junction that gathers its conditions turn by turn is decided by the last turn.
            return output, (jnp.where(counts, found[0], note[0]),) * 2
        return output, (jnp.maximum(note[0], found[0]), jnp.maximum(note[1], found[-1]))

    def _enter(self, place: Place, given: list[_Switched], notes: _Notes) -> _State:
        """Run a call, a branch or a loop whose bodies have roles."""
        operation, _, origins, _ = self.steps[place]
        carry = operation.structure.carry

        def carried(state: list[_Switched]) -> list[_Switched]:
            pairs = zip(state, origins[carry], strict=False)
            return [x.filled() if origin.switched else _Switched(x.value) for x, origin in pairs]

        def inside(number: int, inputs: list[PyTree], notes: _Notes, run: _Run = self) -> _State:
            body = operation.bodies[number]
            return run.program(body.program, body.arguments(inputs), notes, (*place, number))

        def case(number: int, inputs: list[PyTree], notes: _Notes) -> _State:
            outputs, notes = inside(number, inputs, notes)
            return [_Switched(x.value) for x in outputs], notes

        def scan_step(_: int, inputs: list[PyTree], notes: _Notes) -> _State:
            run = self if inputs[-1] is None else self._replace(is_event=inputs[-1])
            outputs, notes = inside(0, inputs, notes, run)
            return carried(outputs) + outputs[len(origins[carry]) :], notes

        def while_body(number: int, inputs: list[PyTree], counted: PyTree) -> PyTree:
            turns, notes = counted
            outputs, notes = inside(number, inputs, notes)
            if number == 0:
                return carried(outputs), (turns + 1, notes)
            notes[place] = (jnp.maximum(notes[place][0], turns),)
            return [outputs[0].value & (turns < self.most_turns)], (turns, notes)

        given[carry] = carried(given[carry])
        match operation.family:
            case Family.BRANCH:
                return run_bodies(operation, [given[0].value, *given[1:]], case, notes)
            case Family.SCAN:
                # A scan over the slots runs over their mask too.
                mask = self.mask if operation.structure.length == len(self.mask) else None
                return run_bodies(operation, [*given, mask], scan_step, notes)
            case Family.WHILE:
                counted = jnp.zeros((), int), notes
                outputs, (_, notes) = run_bodies(operation, given, while_body, counted)
                return outputs, notes
        return inside(0, given, notes)


def _passed_on(step: Use, given: list[_Switched]) -> list[_Switched]:
    """Run an operation that has no branches, and pass on any switched value among its inputs."""
    operation = step.operation
    values = [x.value for x in given]
    outputs = operation(*values)
    if step.role not in (Role.MAP, Role.MOVE):
        return [_Switched(x) for x in outputs]
    if step.role == Role.MAP:
        k = [x.switched for x in step.origins].index(True)
        _, values[k], distance = given[k].filled()
        return [_Switched(outputs[0], operation(*values)[0], distance).filled()]
    moved = moved_inputs(operation)
    distances = list(values)
    _, values[moved], distances[moved] = zip(*(x.filled() for x in given[moved]), strict=True)
    # A negation is among these operations.
    found = zip(outputs, operation(*values), map(jnp.abs, operation(*distances)), strict=True)
    return [_Switched(*x) for x in found]


def _as_select(operation: Operation) -> Callable[..., PyTree] | None:
    """Replace a `cond` by a `where`, so that every case is read on every path.

    A `cond` stays if a case holds a `while_loop`, a callback or an unknown operation, which may not
    be safe to run.
    """
    if operation.family != Family.BRANCH or any(
        x.program.has(Family.WHILE, Family.CALLBACK, Family.UNKNOWN) for x in operation.bodies
    ):
        return None

    def select(*inputs: Array) -> list[Array]:
        cases = (x.program(*x.arguments(inputs)) for x in operation.bodies)
        return [jax.lax.select_n(inputs[0], *column) for column in zip(*cases, strict=True)]

    return select


def _is_lookup(step: Use) -> bool:
    """Return whether the operation reads a fixed table of one axis at a random index."""
    is_pick = step.operation.picks_entries and len(step.origins) == 2
    if not is_pick or len(step.operation.inputs[0].shape) != 1:
        return False
    return step.origins[1].random and not step.origins[0].random


def _tested_lookup(operation: Operation, table: Array, index: Array) -> list[jax.Array]:
    """Read the table after comparing the index with its rows, which makes each row a branch."""
    rows = spread_indices(len(table), LIMITS.entries).astype(index.dtype)
    moves = jnp.where(index[..., None] == rows, rows - index[..., None], 0)
    return operation(table, index + moves.sum(axis=-1, dtype=index.dtype))


def _read(
    function: Callable[[PyTree], PyTree], x: PyTree, origins: list[Lineage]
) -> tuple[Program, Roles]:
    program = trace(function, x)
    program = program.substituted(_as_select) if program.has(Family.BRANCH) else program
    reading = Roles(program, origins)
    lookups = {x.operation.identity for x in reading.steps.values() if _is_lookup(x)}
    if not lookups:
        return program, reading

    def with_tests(operation: Operation) -> Callable[..., PyTree] | None:
        return partial(_tested_lookup, operation) if operation.identity in lookups else None

    program = program.substituted(with_tests, repeat=False)
    return program, Roles(program, origins)


def layout_of(function: Callable[[PyTree], PyTree], x: PyTree, origins: list[Lineage]) -> Branches:
    """Return the branches of `function(x)`.

    `x` has `LIMITS.width` slots, and `origins` has the lineage of each of its leaves.
    """
    return Branches.of(_read(function, x, origins)[1])


def run_with_margins(
    function: Callable[[PyTree], PyTree],
    x: PyTree,
    origins: list[Lineage],
    layout: Branches,
    mask: Array,
    pushes: Array,
    most_turns: Array,
) -> Outcome:
    """Run `function(x)` on one path, with each branch's margins raised by its push.

    Args:
        origins: The lineage of each leaf of `x`.
        layout: The function's S branches, from `layout_of`.
        mask: Which slots hold events. The others are left out of the margins.
        pushes: Of shape (S,). Zeros leave the function as it is.
        most_turns: The limit on each `while_loop`, which a push could keep from ending.
    """
    program, reading = _read(function, x, origins)
    sites = layout.placed(reading)
    loops = [x for x, step in reading.steps.items() if step.operation.family == Family.WHILE]
    sizes = {len(x.rows) for x in layout.sites}
    blank = {size: (jnp.full(size, -jnp.inf, float),) * 2 for size in sizes}
    notes: _Notes = {place: blank[len(site.rows)] for place, site in sites.items()}
    notes |= {place: (jnp.zeros((), int),) for place in loops}
    # A discrete draw is one step from being 0, or from not being so.
    inputs = [
        _Switched(leaf, leaf == 0, 1.0).filled() if origin.switched else _Switched(leaf)
        for leaf, origin in zip(jax.tree.leaves(x), origins, strict=True)
    ]
    run = _Run(reading.steps, sites, jnp.asarray(mask), pushes, most_turns)
    outputs, notes = run.program(program, inputs, notes, ())
    found = {site.rows.start: notes[place] for place, site in sites.items()}
    rows = [found.get(x.rows.start, blank[len(x.rows)]) for x in layout.sites if x.rows]
    margins, heights = (jnp.concatenate(x) for x in zip(*rows, strict=True))
    result = jax.tree.unflatten(jax.tree.structure(program.results), [x.value for x in outputs])
    return Outcome(result, margins, heights, jnp.array([0, *(notes[x][0] for x in loops)]).max())
