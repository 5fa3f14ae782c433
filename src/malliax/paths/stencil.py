"""One path's sample of a derivative, as a linear function of a payoff that is not yet chosen.

In the shapes here, M is the number of F's components and P that of θ's.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from malliax._core.types import Array, Numeric


class Stencil(NamedTuple):
    """The sample `centre · h(F) + slope · ∇h(F) + Σ_k weights[k] · h(points[k])`, for any h.

    Malliavin weights, scores, pathwise derivatives and added points all have this form, so one
    piece of code applies them to the payoff, checks them, and builds control variates.
    """

    centre: Array  # (P,)
    slope: Array  # (P, M)
    weights: Array  # (points, P)
    points: Array  # (points, M)
    #: True for a component of θ that moves F on this path in a way that the stencil misses.
    stuck: Array  # (P,)
    #: The sign of F's derivative along a weight's direction. If it differs between paths, the
    #: weight usually has a pole.
    orientation: Array  # ()

    @classmethod
    def of(cls, parameters: int, components: int, **parts: Array) -> "Stencil":
        """Return a stencil for P `parameters` and M `components` that is 0 apart from `parts`."""
        zeros = cls(
            centre=jnp.zeros(parameters),
            slope=jnp.zeros((parameters, components)),
            weights=jnp.zeros((0, parameters)),
            points=jnp.zeros((0, components)),
            stuck=jnp.zeros(parameters, bool),
            orientation=jnp.zeros(()),
        )
        return zeros._replace(**parts)

    @classmethod
    def pathwise(cls, d_param: Array) -> "Stencil":
        """Return the stencil of the pathwise derivative ∂θF · ∇h(F), from ∂θF of shape (P, M)."""
        return cls.of(*d_param.shape, slope=d_param)

    def apply(self, function: Callable[[Array], Array], value: Array) -> Array:
        """Return the samples of the payoff `function` at F = `value`, of shape (P, outputs)."""
        total = self.centre[:, None] * function(value)
        if value.size == 1:
            total += _product(self.slope, jax.jacfwd(function)(value).T)
        else:
            # One tangent for each component of θ, since a Jacobian would grow as F's size squared.
            changes = jax.vmap(lambda x: jax.jvp(function, (value,), (x,))[1])(self.slope)
            total += jnp.where(jnp.any(self.slope != 0, axis=1, keepdims=True), changes, 0.0)
        for weight, point in zip(self.weights, self.points, strict=True):
            total += _product(weight[:, None], function(point))
        return total


def _product(coefficient: Array, values: Array) -> Array:
    """Multiply, with the result 0 where the coefficient is 0, even if the payoff is not finite."""
    return jnp.where(coefficient == 0, 0.0, coefficient * values)


def centred(
    function: Callable[[Array], Array], at: Array, amount: Numeric = 1.0
) -> Callable[[Array], Array]:
    """Return the payoff `function` less `amount` times its value at the point `at`.

    A constant changes no derivative of the mean, but it does change the variance of a weight. A
    constant that is not finite is left out.
    """
    constant = jax.lax.stop_gradient(function(at))
    constant = jnp.where(jnp.isfinite(constant), amount * constant, 0.0)
    return lambda value: function(value) - constant
