"""The arguments of `minimize`, checked and laid out as vectors.

The *outputs* are the objective and then every entry of each constraint. They are an exact function
of the parameters and of some *inputs*, which are the targets that must be estimated. A cost or a
constraint that ignores F needs no input. A `Statistic` as the objective has its own inputs, so that
a sum of squares is minimised as by Gauss and Newton.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import jax
import numpy as np

from malliax._core.fields import Shapes, size_of, split
from malliax._core.types import Array, Floats, Ints, Params, UserParams
from malliax.api.long_run.horizons import first_horizon
from malliax.api.optimisation.constraint import Constraint, read_limits
from malliax.api.statistics.chain_rule import OuterFunction
from malliax.engine.facts.admission import admit
from malliax.engine.request.problem import Problem
from malliax.engine.request.request import Request
from malliax.engine.request.targets import assembled, frozen_with_fields, inputs_of
from malliax.paths.binding import bound_payoff
from malliax.paths.long_run import LongRun, NeedsHorizon
from malliax.paths.model import at_horizon
from malliax.paths.parameters import ParameterLayout, chosen_names, flatten
from malliax.paths.payoffs import Ratio, Statistic, Target, check_target, takes_params

#: In the long run the search starts at this many times the first horizon that a limit tries.
_START_HORIZON = 8


def _is_own_statistic(target: Target) -> bool:
    """Whether a target has a function that the user wrote, unlike a `Variance`."""
    return type(target) is Statistic


def _never(target: Target) -> bool:
    return False


def _ignores_value(target: Any, params: Params, layout: ParameterLayout) -> bool:
    """Whether a target is a payoff that can be computed without F."""
    if not callable(target) or not takes_params("payoff", target):
        return False
    try:
        jax.eval_shape(lambda x: bound_payoff(target, layout)(x, _Unusable()), params)  # type: ignore[arg-type]
    except Exception:
        # Any other fault is raised again when the target is checked as a payoff.
        return False
    return True


class _Unusable:
    """Stands in for F, and fails if it is used, even in a test for equality."""

    __eq__ = __ne__ = __bool__ = None  # type: ignore[assignment]


def _outputs(
    targets: list[Target],
    opens: Callable[[Any], bool],
    parts: list[Any],
    shapes: Shapes,
    params: UserParams,
    inputs: Array,
) -> dict[int, Any]:
    """Return the value of each target, given the `inputs` for those `parts` that need F."""
    estimated = split(shapes, inputs)
    values = (estimated[k] if k in estimated else x(params, None) for k, x in enumerate(parts))
    return {k: assembled(x, params, values, _never if k else opens) for k, x in enumerate(targets)}


def _checked_constraints(constraints: Any) -> list[Constraint]:
    given = list(constraints) if isinstance(constraints, Iterable) else [constraints]
    if isinstance(constraints, Mapping) or not all(isinstance(x, Constraint) for x in given):
        raise TypeError(
            "constraints must be a list such as [Constraint(exceeds(8.0), high=0.01)]; got "
            f"{constraints!r}."
        )
    return given


def _broadcast(name: str, limits: tuple[Floats, Floats], shape: tuple[int, ...]) -> Floats:
    try:
        return np.array([np.broadcast_to(x, shape).ravel() for x in limits])
    except ValueError:
        raise ValueError(
            f"{name} needs numbers, or arrays of the shape {shape}; got the shapes "
            f"{limits[0].shape} and {limits[1].shape}."
        ) from None


def _checked_bounds(bounds: Any, params: Params, names: tuple[str, ...]) -> Floats:
    """Return the lowest and the highest value of each component of θ, with shape (2, P)."""
    if not isinstance(bounds := {} if bounds is None else bounds, Mapping):
        raise TypeError(f"bounds must be a dict such as {{'speed': (1, 4)}}; got {bounds!r}.")
    limits = {name: read_limits("bounds", None, None) for name in names}
    for key, pair in bounds.items():
        label = f"bounds[{key!r}]"
        if not (own := [x for x in names if f"{x}.".startswith(f"{key}.")]):
            raise ValueError(f"bounds names {key!r}, which is not among {list(names)} in wrt.")
        if not isinstance(pair, tuple | list | np.ndarray) or len(pair) != 2:
            raise TypeError(f"{label} must be a pair (low, high), with None for no bound.")
        limits |= dict.fromkeys(own, read_limits(label, *pair))
    each = {x: _broadcast(f"bounds[{x!r}]", limits[x], np.shape(params[x])) for x in names}
    for name, (low, high) in each.items():
        if np.any(low == high):
            raise ValueError(f"bounds[{name!r}] leaves no room. Leave what is fixed out of wrt.")
    return np.concatenate(list(each.values()), axis=1)


@dataclass(frozen=True)
class Formulation:
    """A checked call of `minimize`.

    Attributes:
        request: The request for the inputs and their gradients at the start.
        problem: That request as admitted, at a finite horizon.
        long_run: The model's `LongRun`, if it has one.
        outer: Gives the outputs from the inputs.
        shapes: The shape of the objective and of each constraint, by its place.
        bounds: The limits of θ, with shape (2, P).
        limits: Those of the outputs, with shape (2, K).
        output_of: For each input, the output that it is, or 0 if the objective takes it.
    """

    request: Request
    problem: Problem
    long_run: LongRun | None
    layout: ParameterLayout
    outer: OuterFunction
    shapes: Mapping[int, Any]
    bounds: Floats
    limits: Floats
    output_of: Ints

    @classmethod
    def checked(cls, request: Request, constraints: Any, bounds: Any) -> Self:
        """Check a request whose payoff is the objective. A start outside the bounds is moved in."""
        check_target("objective", request.payoff)
        constraints = _checked_constraints(constraints)
        params, layout = flatten(request.params)
        names = chosen_names(request.wrt, params, layout.doubts)
        bounds = _checked_bounds(bounds, params, names)
        theta = np.clip(np.concatenate([np.ravel(params[x]) for x in names]), *bounds)
        params |= split({name: np.shape(params[name]) for name in names}, theta)
        targets = [request.payoff, *(x.target for x in constraints)]
        request = replace(request, params=layout.as_given(params), wrt=names)

        def inputs(opens: Callable[[Any], bool]) -> tuple[list[Any], dict[int, int], Request]:
            each = [list(inputs_of(x, _never if k else opens)) for k, x in enumerate(targets)]
            parts = [x for own in each for x in own]
            random = {k: x for k, x in enumerate(parts) if not _ignores_value(x, params, layout)}
            if not random:
                raise ValueError(
                    "Neither the objective nor any constraint depends on F. Use "
                    "scipy.optimize.minimize for a problem that is not random."
                )
            # A ratio on its own would be linearised in a way that a plan cannot take elsewhere.
            lone, *others = random.values()
            target = random if others or isinstance(lone, Ratio) else lone
            owners = [j for j, own in enumerate(each) for _ in own]
            return parts, {k: owners[k] for k in random}, replace(request, payoff=target)

        opens: Callable[[Any], bool] = _is_own_statistic
        parts, owners, asked = inputs(opens)
        try:
            problem, long_run = admit(asked, takes_limit=True), None
        except NeedsHorizon as pending:
            # The inputs of a statistic may grow while it settles.
            long_run, opens = pending.long_run, _never
            parts, owners, asked = inputs(opens)
            horizon = long_run._guess or _START_HORIZON * first_horizon(asked, long_run.period)
            problem = admit(replace(asked, model=at_horizon(asked.model, horizon)))
        fields: Any = problem.fields or problem.result_shape
        fields = fields if isinstance(asked.payoff, Mapping) else dict.fromkeys(owners, fields)
        function = bound_payoff(partial(_outputs, targets, opens, parts, fields), layout)
        outer = frozen_with_fields("objective", function, params, (size_of(fields),))
        shapes: Any = outer.fields
        limits = _output_limits(shapes, constraints)
        starts = np.cumsum([0, *map(size_of, shapes.values())])
        output_of = [
            (j > 0) * (starts[j] + np.arange(size_of(fields[k]))) for k, j in owners.items()
        ]
        return cls(
            *(asked, problem, long_run, layout, OuterFunction(outer.payoff, params, names)),
            *(shapes, bounds, limits, np.concatenate(output_of)),
        )

    def params_at(self, theta: Floats) -> dict[str, Array]:
        """Return all the flat parameters, with those that are chosen taken from `theta`."""
        return {**self.outer.params, **self.by_name(theta)}

    def by_name(self, vector: Any) -> dict[str, Any]:
        """Split a vector with an entry for each component of θ by parameter."""
        return split(self.outer.shapes, vector)

    def names_of(self, chosen: Any) -> str:
        """Return in words the parameters that have any of the `chosen` components."""
        return ", ".join(repr(name) for name, x in self.by_name(chosen).items() if x.any())


def _output_limits(shapes: Mapping[int, Shapes], constraints: list[Constraint]) -> Floats:
    """Return the limits of the outputs, and refuse any output of the wrong shape."""
    if isinstance(shapes[0], Mapping) or size_of(shapes[0]) != 1:
        raise ValueError(
            f"objective must give one number, and gives the shape {shapes[0]}. Add up its entries, "
            "or make all but one of them constraints."
        )
    limits = [np.array([[-np.inf], [np.inf]])]
    for k, constraint in enumerate(constraints):
        name, shape = f"constraints[{k}]", shapes[k + 1]
        if isinstance(shape, Mapping):
            raise TypeError(f"{name} bounds a dict. Give each entry a Constraint of its own.")
        limits.append(_broadcast(name, read_limits(name, constraint.low, constraint.high), shape))
    return np.concatenate(limits, axis=1)
