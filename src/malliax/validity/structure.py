"""What each parameter, and each part of a path, can affect, read from the traced program."""

import functools
from dataclasses import replace
from typing import Any, Literal, NamedTuple

import jax

from malliax.calculus.setup import Setup
from malliax.laws.support import support
from malliax.model import laws_at, process_at
from malliax.processes.draw import Draw
from malliax.realise import realise
from malliax.request.problem import Problem
from malliax.validity.roughness import Roughness, roughness

_COORDINATES = ("times", "marks", "latent")
Effect = Literal["value", "arrivals", "laws", "support"]


class Effects(NamedTuple):
    """How roughly one input can affect each part of the model."""

    value: Roughness  #: F
    arrivals: Roughness  #: The law of the times
    laws: Roughness  #: Those of the marks and of the latent variable
    support: Roughness  #: Their bounds


class Structure(NamedTuple):
    parameters: dict[str, Effects]
    #: For "times", "marks" and "latent".
    coordinates: dict[str, Effects]


def structure(problem: Problem) -> Structure:
    setup = replace(problem.setup, payoff=None)
    leaves, tree = jax.tree.flatten(setup)
    return _read(tree, tuple(jax.ShapeDtypeStruct(x.shape, x.dtype) for x in leaves))


def affecting(problem: Problem, *effects: Effect) -> tuple[str, ...]:
    """The parameters that have any of these effects."""
    found = structure(problem).parameters
    return tuple(n for n in problem.names if any(getattr(found[n], e) for e in effects))


@functools.lru_cache(maxsize=128)
def _read(tree: Any, shapes: tuple) -> Structure:
    blank: Setup = tree.unflatten(shapes)
    model = blank.model
    example = jax.eval_shape(lambda p: realise(model, p, Draw.fixed(5, 16))[0], blank.params)

    def effects(theta: Any, coordinates: Any, setup: Setup, events: Any) -> Effects:
        events = replace(events, **coordinates)
        moved, varied = setup.carried(theta, events)[0], {**setup.params, **theta}
        process, laws = process_at(model, varied), laws_at(model, varied)
        density = process.log_density(moved) if not process.is_poisson else 0.0
        parts: list[Any] = [
            setup.value(theta, events),
            (process.mean_intensity(moved.times), moved.horizon, density),
            jax.tree.leaves(laws),
            [(support(law).lower, support(law).upper) for law in laws.values()],
        ]
        return Effects(*parts)

    coordinates = {name: getattr(example, name) for name in _COORDINATES}
    found = roughness(effects, (blank.theta, coordinates), blank, example)
    return Structure(*({name: Effects(*x) for name, x in group.items()} for group in found))
