"""What each parameter, and each part of a path, can affect, read from the traced program."""

import functools
import math
from dataclasses import replace
from typing import Any, Literal, NamedTuple

import jax

from malliax._tracing.dependence import Reach, read, union
from malliax.events import Events
from malliax.laws.anatomy import is_standard, parts
from malliax.laws.density import log_prob
from malliax.laws.support import support
from malliax.laws.transport import shape_parameters
from malliax.model import laws_at, process_at
from malliax.paths.setup import Setup, Theta
from malliax.payoffs import AtLevels
from malliax.processes.draw import Draw
from malliax.realise import realise
from malliax.request.problem import Problem

_COORDINATES = ("times", "marks", "latent")
Effect = Literal["value", "arrivals", "laws", "shapes", "support", "misdeclared", "payoff"]


class Effects(NamedTuple):
    """How one input can reach each part of the model."""

    value: Reach  #: F
    arrivals: Reach  #: The law of the times
    laws: Reach  #: The parameters of the laws of the marks and of the latent variable
    shapes: Reach  #: Those of them that carrying the draws along does not account for
    densities: Reach  #: The densities that may not be smooth
    support: Reach  #: The laws' bounds
    misdeclared: Reach  #: The parameters of a law that does not describe its own draws
    payoff: Reach  #: The payoff, at a fixed F


class Structure(NamedTuple):
    parameters: dict[str, Effects]
    #: For "times", "marks" and "latent".
    coordinates: dict[str, Effects]


def structure(problem: Problem) -> Structure:
    setup = problem.setup
    leaves, tree = jax.tree.flatten(
        replace(setup, payoff=None) if isinstance(setup.payoff, AtLevels) else setup
    )
    shapes = tuple(jax.ShapeDtypeStruct(x.shape, x.dtype) for x in leaves)
    return _read(tree, shapes, problem.width)


def affecting(problem: Problem, *effects: Effect) -> tuple[str, ...]:
    """The parameters that have any of these effects."""
    found = structure(problem).parameters
    return tuple(n for n in problem.names if any(getattr(found[n], e) for e in effects))


def _numbers(law: Any) -> list[Any]:
    # A user's class need not list its parameters as leaves.
    own = [x for part in parts(law) for x in vars(part).values() if isinstance(x, jax.Array)]
    return [*jax.tree.leaves(law), *own]


def observables(setup: Setup, theta: Theta, moved: Events) -> tuple[Any, Any, Any, Any]:
    """F, the arrivals, the laws' parameters and their doubtful densities, on events moved to θ."""
    params = {**setup.params, **theta}
    process, laws = process_at(setup.model, params), laws_at(setup.model, params)
    doubtful = [n for n, law in laws.items() if not is_standard(law) and n not in setup.misdeclared]
    return (
        setup.evaluate(params, moved),
        [process.mean_intensity(moved.times), *process.settings],
        [_numbers(law) for law in laws.values()],
        [log_prob(laws[name], getattr(moved, name)) for name in doubtful],
    )


@functools.lru_cache(maxsize=128)
def _read(tree: Any, shapes: tuple, width: int) -> Structure:
    blank: Setup = tree.unflatten(shapes)
    example = jax.eval_shape(
        lambda p: realise(blank.model, p, Draw.fixed(5, width))[0], blank.params
    )

    def outputs(fixed: Any, random: Any) -> list[Any]:
        setup, theta = fixed["setup"], {name: fixed[f"θ {name}"] for name in blank.wrt}
        events = replace(
            random["rest"], horizon=fixed["horizon"], **{n: random[n] for n in _COORDINATES}
        )
        value, arrivals, numbers, densities = observables(setup, theta, events)
        laws = laws_at(setup.model, {**setup.params, **theta})
        moved = setup.carried(theta, events)
        return [
            *(
                value,
                arrivals,
                numbers,
                [shape_parameters(law) for law in laws.values()],
                densities,
            ),
            [(support(law).lower, support(law).upper) for law in laws.values()],
            [_numbers(laws[name]) for name in setup.misdeclared],
            [replace(setup, params={**setup.params, **theta}).pay(random["F"])]
            if setup.payoff
            else [],
            *(getattr(moved, name) for name in (*_COORDINATES, "horizon")),
        ]

    fixed = {f"θ {name}": x for name, x in blank.theta.items()}
    fixed |= {"setup": blank, "horizon": example.horizon}
    random = {"rest": example, **{name: getattr(example, name) for name in _COORDINATES}}
    random["F"] = jax.ShapeDtypeStruct((math.prod(blank.value_shape),), float)
    found, size = read(outputs, fixed, random), len(Effects._fields)
    of_path = {name: Effects(*found[name][:size]) for name in (*_COORDINATES, "horizon")}

    def of_parameter(name: str) -> Effects:
        # The library's own carrying is smooth, so it only passes on what the coordinates do.
        own, carries = Effects(*found[f"θ {name}"][:size]), found[f"θ {name}"][size:]
        moved = [x for x, carried in zip(of_path.values(), carries, strict=True) if carried]
        return own._replace(
            value=union([own.value, *(x.value for x in moved)]),
            arrivals=union([own.arrivals, *(x.arrivals for x in moved)]),
            densities=union([own.densities, *(x.densities for x in moved)]),
            shapes=own.laws if name in blank.held else own.shapes,
        )

    return Structure({name: of_parameter(name) for name in blank.wrt}, of_path)
