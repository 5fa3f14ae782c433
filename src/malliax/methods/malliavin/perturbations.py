"""The main paper's two perturbations. Any JAX function `w(t, horizon)` can stand in their place."""

import jax.numpy as jnp

from malliax._types import Array


def parabola(t: Array, horizon: Array) -> Array:
    """w(t) = t (T − t)."""
    return t * (horizon - t)


def sine(t: Array, horizon: Array) -> Array:
    """w(t) = sin(π t / T)."""
    return jnp.sin(jnp.pi * t / horizon)
