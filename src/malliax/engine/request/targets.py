"""Reducing any target, and any F, to what the engine runs: one array payoff of one array F.

A dict is joined into a vector. A `Statistic`, or a dict that holds more than payoffs, becomes a
`Composite`: one function of a vector of *inputs*, which are means of payoffs and then risk
measures.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from malliax._core.compiling.frozen import Frozen
from malliax._core.fields import Shapes, joined, shapes_of, size_of, split
from malliax._core.types import Array, Params, Payoff, UserParams
from malliax.engine.request.checks import as_real_fields, tracing
from malliax.engine.request.keys import freeze_payoff
from malliax.paths.binding import bound_model, bound_payoff
from malliax.paths.events import Events
from malliax.paths.model import Model
from malliax.paths.parameters import ParameterLayout
from malliax.paths.payoffs import Exceeds, Ratio, RiskMeasure, Statistic, Target, with_params


def is_function_of_means(target: Target) -> bool:
    """Whether a target has a `function` and `inputs`."""
    return isinstance(target, Statistic | Ratio)


def inputs_of(target: Any, opens: Callable[[Any], bool] = is_function_of_means) -> Iterator[Any]:
    """Yield the targets inside any dict, and inside any function of means that `opens` accepts."""
    if isinstance(target, Mapping):
        for entry in target.values():
            yield from inputs_of(entry, opens)
    elif opens(target):
        yield from inputs_of(target.inputs, opens)
    else:
        yield target


def assembled(
    target: Any,
    params: UserParams,
    values: Iterator[Any],
    opens: Callable[[Any], bool] = is_function_of_means,
) -> Any:
    """Return the value of a target, given `values` for its `inputs_of` in their order."""
    if isinstance(target, Mapping):
        return {key: assembled(x, params, values, opens) for key, x in target.items()}
    if opens(target):
        inputs = assembled(target.inputs, params, values, opens)
        return with_params("function", target.function)(params, inputs)
    return next(values)


def entries_of(target: Target) -> Iterator[Any]:
    """Yield the targets in a dict of them, or else the target itself."""
    return inputs_of(target, lambda _: False)


def _joined_output(name: str, function: Callable[..., Any], *args: Any) -> Array:
    value = as_real_fields(name, function(*args))
    return joined(value) if isinstance(value, Mapping) else value


def joined_model(model: Model) -> Model:
    """Return the model whose F is the vector of all entries of this model's dict."""
    return replace(model, functional=partial(_joined_output, "functional", model.functional))


def _picked(of: Callable[[Any], Any], functional: Callable[..., Any], *args: Any) -> Any:
    return of(as_real_fields("functional", functional(*args), float))


def measured_model(model: Model, measure: RiskMeasure) -> Model:
    """Return the model whose F is the number that a risk measure is `of`."""
    if measure.of is None:
        return model
    return replace(model, functional=partial(_picked, measure.of, model.functional))


def _on_fields(payoff: Callable[..., Any], fields: Shapes, params: Params, value: Array) -> Any:
    try:
        return payoff(params, split(fields, value))
    except KeyError as error:
        if error.args[0] in params or error.args[0] in fields:
            raise
        raise ValueError(
            f"payoff looks up {error.args[0]!r}, which is neither in F, whose keys are "
            f"{list(fields)}, nor in params."
        ) from error


def _on_events(payoff: Callable[..., Any], model: Model, params: Params, events: Events) -> Any:
    return payoff(params, as_real_fields("functional", model.functional(params, events), float))


def _each(payoffs: Mapping[int, Payoff], params: UserParams, value: Any) -> dict[int, Any]:
    return {k: with_params("payoff", x)(params, value) for k, x in payoffs.items()}


def _payoffs_in(target: Target, params: UserParams, value: Any) -> Any:
    """Return the value on one path of a payoff, or of a dict of payoffs."""
    return assembled(target, params, iter(_each(_numbered(target), params, value).values()))


def _numbered(target: Target) -> dict[int, Any]:
    return dict(enumerate(inputs_of(target)))


def _of_inputs(target: Target, shapes: Shapes, params: UserParams, inputs: Array) -> Any:
    values = split(shapes, inputs)
    return assembled(target, params, (values[k] for k in sorted(values)))


class Composite(NamedTuple):
    """A target that is a function of the means of a problem's payoff, and of risk measures."""

    #: Takes the flat parameters and the vector of inputs, and returns an array.
    function: Frozen[Payoff]
    shape: tuple[int, ...]
    #: The number of inputs that are means. The entries of the `measures` follow them.
    means: int
    measures: Sequence[RiskMeasure]
    #: The user's model and the layout of its parameters, for the runs of the `measures`.
    model: Model
    layout: ParameterLayout


class Reduced(NamedTuple):
    """A target as the engine takes it."""

    payoff: Frozen[Payoff]
    payoff_shape: tuple[int, ...]
    #: The shape of the target's value, which is a dict of shapes if the result is to be split.
    fields: Shapes
    composite: Composite | None = None
    #: If F is a dict, the payoff as a function of the flat parameters and the events, with any
    #: dict that it returns.
    unjoined: Callable[[Params, Events], Any] | None = None


def frozen_with_fields(
    name: str, function: Callable[..., Any], params: Params, shape: tuple[int, ...]
) -> Reduced:
    """Key a function of the flat parameters and of an array of this `shape`. A dict is joined."""
    found = []

    def record(params: Params, value: Array) -> None:
        found.append(shapes_of(as_real_fields(name, function(params, value))))

    with tracing(name, params):
        jax.eval_shape(record, params, np.zeros(shape))
    array = partial(_joined_output, name, function) if isinstance(found[0], Mapping) else function
    return Reduced(*freeze_payoff(array, params, shape, name), found[0])


def reduced(
    target: Target, model: Model, layout: ParameterLayout, params: Params, value: Shapes
) -> Reduced:
    """Return the payoff whose means a target needs, where F has the shapes `value`."""
    is_dict = isinstance(value, Mapping)
    shape = (size_of(value),) if isinstance(value, Mapping) else value

    def keyed(payoff: Any) -> Reduced:
        bound = bound_payoff(payoff, layout)
        if not is_dict:
            return frozen_with_fields("payoff", bound, params, shape)
        found = frozen_with_fields("payoff", partial(_on_fields, bound, value), params, shape)
        return found._replace(unjoined=partial(_on_events, bound, bound_model(model, layout)))

    if is_dict and any(isinstance(x, Exceeds) for x in inputs_of(target)):
        raise TypeError(
            f"exceeds(u) needs F to be an array, and this one is a dict of {list(value)}. Write "
            "the payoff as lambda F: F[name] > u."
        )
    if isinstance(target, RiskMeasure):
        if is_dict or size_of(value) != 1:
            raise ValueError(
                f"{type(target).__name__} needs a scalar F, and this one has the shape {value}. "
                "Pass of=, a function that picks one number from F."
            )
        return keyed(Exceeds(np.zeros(target.p.shape)))
    if isinstance(target, Ratio):
        return keyed(target._sides)
    if all(map(callable, entries_of(target))):
        return keyed(partial(_payoffs_in, target) if isinstance(target, Mapping) else target)
    measures = {k: x for k, x in _numbered(target).items() if isinstance(x, RiskMeasure)}
    payoffs = {k: x for k, x in _numbered(target).items() if k not in measures}
    means = keyed(partial(_each, payoffs) if payoffs else lambda _: jnp.zeros(()))
    shapes = dict(means.fields) if isinstance(means.fields, Mapping) else {}
    count = size_of(shapes)
    shapes |= {k: x.p.shape for k, x in measures.items()}
    function = bound_payoff(partial(_of_inputs, target, shapes), layout)
    whole = frozen_with_fields("function", function, params, (size_of(shapes),))
    composite = Composite(*whole[:2], count, tuple(measures.values()), model, layout)
    return means._replace(fields=whole.fields, composite=composite)
