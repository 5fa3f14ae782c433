"""What each parameter, and each group of coordinates, can affect: read from the traced program.

This is a static dependence analysis, which samples nothing and gives upper bounds. It tells the
planner which shares a derivative has, such as one through F or one through the intensity, and it
tells where a search for jumps is needed at all.
"""

import math
from dataclasses import replace
from typing import Literal, NamedTuple

import jax

from malliax._core.compiling.cache import cached_by_shapes
from malliax._core.tracing.dependence import Reach, read, union
from malliax._core.tracing.ranges import POSITIVE, Range
from malliax._core.types import Array, Bools, Numeric, PyTree
from malliax.engine.request.problem import Problem
from malliax.laws.composition import is_standard, numbers_of
from malliax.laws.density import log_prob
from malliax.laws.support import support
from malliax.laws.transport import shape_parameters
from malliax.paths.coordinates import TIMES, Group, placed
from malliax.paths.events import Events
from malliax.paths.payoffs import AtLevels
from malliax.paths.setup import Setup

Effect = Literal["value", "arrivals", "laws", "shapes", "support", "misdeclared", "payoff"]


class Effects(NamedTuple):
    """How one input can reach each part of the model."""

    value: Reach  #: F
    arrivals: Reach  #: The likelihood of the times
    laws: Reach  #: The parameters of the laws of the other groups
    densities: Reach  #: Those laws' densities, where they may not be smooth
    shapes: Reach  #: The laws' parameters that carrying the draws along does not account for
    support: Reach  #: The laws' bounds
    misdeclared: Reach  #: The parameters of a law that does not describe its own draws
    payoff: Reach  #: The payoff, at a fixed F


class Structure(NamedTuple):
    """The effects of each differentiated parameter, and of each group of coordinates."""

    parameters: dict[str, Effects]
    coordinates: dict[Group, Effects]


def structure(problem: Problem) -> Structure:
    """Return the problem's dependence analysis, which is cached by its programs and shapes."""
    setup = problem.setup.stored()
    # New levels must not cause a new reading, and they cannot depend on a parameter.
    setup = replace(setup, payoff=None) if isinstance(setup.payoff, AtLevels) else setup
    return _read(
        setup, problem.width, tuple((k, Range.of(x).sign) for k, x in setup.params.items())
    )


def affecting(problem: Problem, *effects: Effect) -> tuple[str, ...]:
    """Return the differentiated parameters that have any of these effects."""
    found = structure(problem).parameters
    return tuple(n for n in problem.names if any(getattr(found[n], e) for e in effects))


def rows_affecting(problem: Problem, *effects: Effect) -> Bools:
    """Mark the components of θ that have any of these effects."""
    return problem.rows(affecting(problem, *effects))


def payoff_reads_params(problem: Problem) -> bool:
    """Whether any parameter reaches the payoff, be it differentiated or not."""
    return bool(affecting(problem.with_setup(wrt=tuple(problem.setup.params)), "payoff"))


class Observables(NamedTuple):
    """The numbers through which a model can jump. They match the first four fields of `Effects`."""

    value: Array
    arrivals: list[Numeric]
    laws: list[list[Array]]
    densities: dict[Group, Array]


def observables(setup: Setup, events: Events) -> Observables:
    """Evaluate the `Observables` on one path. A standard law's smooth density is left out."""
    laws = setup.laws
    doubtful = [x for x, law in laws.items() if not is_standard(law) and x not in setup.misdeclared]
    return Observables(
        setup.evaluate(events),
        setup.process.likelihood_terms(events),
        [numbers_of(law) for law in laws.values()],
        {group: log_prob(laws[group], group.of(events)) for group in doubtful},
    )


def _without_poles(reach: Reach) -> Reach:
    """Drop the sites of an intensity's `reach`, if all of them are poles.

    An intensity that passed through a pole would leave its range, which every run refuses.
    """
    return reach if reach.may_bend else reach._replace(sites=frozenset())


def _positive_draws(blank: Setup) -> list[str]:
    """Return the fields of the events whose draws are positive, whatever the parameters are."""
    fields = []

    def note(setup: Setup) -> None:
        for group, law in setup.laws.items():
            lower = getattr(law.support, "lower_bound", None) if is_standard(law) else None
            if isinstance(lower, int | float) and lower >= 0 and not law.is_discrete:
                fields.append(group.field)

    jax.eval_shape(note, blank)
    return fields


@cached_by_shapes
def _read(blank: Setup, width: int, signs: tuple[tuple[str, Range], ...]) -> Structure:
    """Analyse the model on paths of `width` slots.

    The setup `blank` has shapes in place of numbers. The `signs` of the parameters tell which roots
    stay clear of 0.
    """
    example, coordinates = jax.eval_shape(
        lambda x: (events := x.example_events(width), {y: y.of(events) for y in x.groups}), blank
    )
    # The inputs that a parameter can carry along, by the names that `read` knows them by.
    carriable = [*(group.field for group in coordinates), "horizon"]

    def outputs(fixed: PyTree, random: PyTree) -> list[PyTree]:
        setup = fixed["setup"]
        theta = {name: fixed[f"θ {name}"] for name in blank.wrt}
        events = replace(random["rest"], horizon=fixed["horizon"])
        events = placed(events, {group: random[group.field] for group in coordinates})
        moved = setup.at(theta)
        carried = setup.carried(theta, events)
        laws = moved.laws
        return [
            *observables(moved, events),
            [shape_parameters(law) for law in laws.values()],
            [(support(law).lower, support(law).upper) for law in laws.values()],
            [numbers_of(laws[group]) for group in setup.misdeclared],
            [moved.pay(random["F"])] if setup.payoff else [],
            *(getattr(carried, name) for name in carriable),
        ]

    fixed: PyTree = {f"θ {name}": x for name, x in blank.theta.items()}
    fixed |= {"setup": blank, "horizon": example.horizon}
    random = {"rest": example, **{group.field: x for group, x in coordinates.items()}}
    random["F"] = jax.ShapeDtypeStruct((math.prod(blank.value_shape),), float)
    ranges: PyTree = {f"θ {name}": sign for name, sign in signs}
    ranges["setup"] = replace(jax.tree.map(lambda _: Range(), blank), params=dict(signs))
    ranges |= dict.fromkeys(("horizon", TIMES.field, *_positive_draws(blank)), POSITIVE)
    found = read(outputs, fixed, random, ranges)
    size = len(Effects._fields)
    of_path = {name: Effects(*found[name][:size]) for name in carriable}

    def of_parameter(name: str) -> Effects:
        # The library's own carrying is smooth, so it only passes on what the coordinates do.
        own = Effects(*found[f"θ {name}"][:size])
        carries = found[f"θ {name}"][size:]
        moved = [x for x, carried in zip(of_path.values(), carries, strict=True) if carried]
        return own._replace(
            value=union([own.value, *(x.value for x in moved)]),
            arrivals=_without_poles(union([own.arrivals, *(x.arrivals for x in moved)])),
            densities=union([own.densities, *(x.densities for x in moved)]),
            shapes=own.laws if name in blank.held else own.shapes,
        )

    return Structure(
        {name: of_parameter(name) for name in blank.wrt},
        {group: of_path[group.field] for group in coordinates},
    )
