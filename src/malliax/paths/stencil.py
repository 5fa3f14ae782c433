"""One path's sample of a derivative, before any payoff is chosen."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from malliax._types import Array


class Stencil(NamedTuple):
    """The sample `centre · h(F) + slope · ∇h(F) + Σ_k weights[k] · h(points[k])`, for any h.

    Malliavin weights, scores, pathwise derivatives and added points all have this form, so one
    piece of code applies them to the payoff, checks them, and builds control variates.
    """

    centre: Array  # (P,)
    slope: Array  # (P, M)
    weights: Array  # (points, P)
    points: Array  # (points, M)
    #: True where the stencil misses a dependence on θ.
    stuck: Array  # (P,)
    #: The sign of v·∇F. Where it changes between paths, a weight usually has a pole.
    orientation: Array  # ()


def plain_stencil(parameters: int, components: int, **parts: Array) -> Stencil:
    """A stencil that is 0 apart from `parts`."""
    zeros = Stencil(
        centre=jnp.zeros(parameters),
        slope=jnp.zeros((parameters, components)),
        weights=jnp.zeros((0, parameters)),
        points=jnp.zeros((0, components)),
        stuck=jnp.zeros(parameters, bool),
        orientation=jnp.zeros(()),
    )
    return zeros._replace(**parts)


def _times(coefficient: Array, values: Array) -> Array:
    """An outer product in which a term that is absent stays 0, even where h is not finite."""
    return jnp.where(coefficient[..., None] == 0, 0.0, coefficient[..., None] * values)


def apply(stencil: Stencil, function: Callable[[Array], Array], value: Array) -> Array:
    """The samples for a vector of payoffs, with shape (P, payoffs)."""
    total = stencil.centre[:, None] * function(value)
    for slope, gradient in zip(stencil.slope.T, jax.jacfwd(function)(value).T, strict=True):
        total += _times(slope, gradient)
    for weight, point in zip(stencil.weights, stencil.points, strict=True):
        total += _times(weight, function(point))
    return total


def centred(
    function: Callable[[Array], Array], at: Array, amount: Array = 1.0
) -> Callable[[Array], Array]:
    """`function` less `amount` times its value `at` one point, which changes no derivative."""
    constant = jax.lax.stop_gradient(function(at))
    constant = jnp.where(jnp.isfinite(constant), amount * constant, 0.0)
    return lambda value: function(value) - constant
