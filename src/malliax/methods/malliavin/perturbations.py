"""The main paper's two perturbations. Any JAX function `w(t, horizon)` can stand in their place."""

import jax.numpy as jnp

from malliax._types import Array


def parabola(t: Array, horizon: Array) -> Array:
    """The perturbation w(t) = t (T − t) on a horizon T, which is the default of `Malliavin`.

    Example:
        >>> print(mx.parabola(1.0, 4.0))
        3.0
    """
    return t * (horizon - t)


def sine(t: Array, horizon: Array) -> Array:
    """The perturbation w(t) = sin(π t / T) on a horizon T, for `Malliavin`.

    Example:
        >>> print(mx.sine(2.0, 4.0))
        1.0
    """
    return jnp.sin(jnp.pi * t / horizon)
