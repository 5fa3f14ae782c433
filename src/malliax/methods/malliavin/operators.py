"""The public operator D_w of Roumelioti and Zazanis, and the terms of their Theorem 2.

These functions act on one given path, for users who check a derivation by hand. No estimator calls
them, but they share their derivatives and the formula for W with the estimators, through `weight`.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp

from malliax._core import arguments
from malliax._core.precision import in_float64, to_float64, to_host, widen
from malliax._core.types import Array, Perturbation, UserParams
from malliax.methods.malliavin.directions import at_times
from malliax.methods.malliavin.weight import divergence, second_order, weight
from malliax.paths.coordinates import TIMES, Coordinates, masked
from malliax.paths.events import Events
from malliax.paths.model import Functional
from malliax.paths.parameters import chosen_names, flatten
from malliax.paths.path import along
from malliax.paths.setup import value_and_derivative


class WeightTerms(NamedTuple):
    """The result of `weight_terms`. The terms that involve θ have the parameter's shape.

    Attributes:
        value: F.
        d_param: ∂θF.
        d_w: D_wF, the derivative of F as the event times shift by −w.
        d_ww: D_wD_wF.
        d_w_param: D_w∂θF.
        weight: The Malliavin weight. It is 0 where ∂θF = D_wF = 0, and NaN where D_wF alone is 0.

    Example:
        >>> mx.WeightTerms._fields
        ('value', 'd_param', 'd_w', 'd_ww', 'd_w_param', 'weight')
    """

    value: Array
    d_param: Array
    d_w: Array
    d_ww: Array
    d_w_param: Array
    weight: Array


def _shift(perturbation: Perturbation, events: Events) -> Coordinates:
    return masked({TIMES: -at_times(perturbation, events)}, events)


def malliavin_derivative(functional: Functional, perturbation: Perturbation) -> Functional:
    """Make the functional D_wF = −Σ w(t_i) ∂F/∂t_i, the Malliavin derivative of F.

    Args:
        functional: F, as a JAX function `(params, events)`.
        perturbation: w, as a JAX function `(t, horizon)`.

    Returns:
        A function `(params, events)`, which can be differentiated again.

    Raises:
        TypeError: An argument is not such a function.

    Example:
        >>> slope = mx.malliavin_derivative(lambda _, events: events.sum(events.times), mx.parabola)
        >>> print(slope({}, mx.Events.from_times([1.0, 2.0], horizon=4.0)))
        -7.0
    """
    arguments.function("functional", functional, "params", "events")
    arguments.function("perturbation", perturbation, "t", "horizon")

    @in_float64
    def derivative(params: UserParams, events: Events) -> Array:
        flat, layout = flatten(params)
        params = layout(to_float64(flat))
        events = _wide(events)

        def value(moved: Events) -> Array:
            return to_float64(jnp.asarray(functional(params, moved)))

        return to_host(along(value, events, _shift(perturbation, events))[1])

    return derivative


@in_float64
def weight_terms(
    functional: Functional,
    params: UserParams,
    events: Events,
    *,
    wrt: str,
    perturbation: Perturbation,
) -> WeightTerms:
    """Compute the Malliavin weight of one path, and its five terms, by autodiff.

    This is equation (25) of Roumelioti and Zazanis, for a constant rate and without boundary
    terms. `sample_terms` gives the weight with every term that a model needs. This function works
    under `jit`, `vmap` and `grad`.

    Args:
        functional: F, as a JAX function `(params, events)` with a scalar value.
        params: The parameters that it reads.
        events: The path, as from `Events.from_times` or `sample_events`.
        wrt: The name of one parameter.
        perturbation: A JAX function `w(t, horizon)`.

    Returns:
        `WeightTerms`.

    Raises:
        TypeError: A function has the wrong arguments, or `wrt` is not a string.
        ValueError: F is not a scalar, or `wrt` does not name one parameter.

    Example:
        >>> def weighted(params, events):
        ...     return params["a"] * events.sum(events.times)
        >>> path = mx.Events.from_times([1.0, 2.0], horizon=4.0)
        >>> terms = mx.weight_terms(weighted, {"a": 2.0}, path, wrt="a", perturbation=mx.parabola)
        >>> print(terms.value, terms.d_param, terms.d_w)
        6.0 3.0 -14.0
    """
    arguments.function("functional", functional, "params", "events")
    others = ", and sample_terms takes other directions"
    arguments.function("perturbation", perturbation, "t", "horizon", remedy=others)
    if not isinstance(wrt, str):
        raise TypeError(f"wrt must be one parameter's name; got {wrt!r}.")
    flat, layout = flatten(params)
    params = to_float64(flat)
    events = _wide(events)
    names = chosen_names(wrt, flat)
    if names != (wrt,):
        raise ValueError(f"wrt must be one parameter's name: choose among {list(names)}.")

    def jet(moved: Events) -> Array:
        value, d_param = value_and_derivative(
            lambda theta: to_float64(jnp.asarray(functional(layout({**params, **theta}), moved))),
            {wrt: params[wrt]},
        )
        if value.ndim:
            raise ValueError(f"functional must be a scalar for weight_terms; got {value.shape}.")
        return jnp.append(value, d_param)[:, None]

    def velocities(moved: Events) -> list[Coordinates]:
        return [_shift(perturbation, moved)]

    terms = second_order(jet, velocities, events).stacked()
    d_w = terms.first[0, 0, 0]
    d_param = terms.jet[1:, 0]
    shape = params[wrt].shape
    total = weight(terms, divergence(velocities, events, None))
    return to_host(
        WeightTerms(
            value=terms.jet[0, 0],
            d_param=d_param.reshape(shape),
            d_w=d_w,
            d_ww=terms.second[0, 0, 0],
            d_w_param=terms.first[0, 1:, 0].reshape(shape),
            weight=jnp.where((d_w == 0) & (d_param != 0), jnp.nan, total).reshape(shape),
        )
    )


def _wide(events: Events) -> Events:
    """Return the path in float64, padded away from the horizon, where slopes may diverge."""
    if not isinstance(events, Events):
        raise TypeError(
            f"events must be one path, as an Events; got a {type(events).__name__}. For many "
            "paths, use sample_terms."
        )
    events = jax.tree.map(jnp.asarray, widen(events))
    last = jax.lax.stop_gradient(jnp.where(events.mask, events.times, 0.0).max())
    return replace(events, times=jnp.where(events.mask, events.times, (last + events.horizon) / 2))
