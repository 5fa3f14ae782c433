"""Sampling from a law, and its density, in float64."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from malliax._precision import widen
from malliax._types import Array, Law
from malliax.laws.joint import Joint


def check_law(name: str, law: Any) -> Law:
    if not isinstance(law, dist.Distribution):
        raise TypeError(
            f"{name} must be a NumPyro distribution, such as dist.Exponential(1.0), or "
            f"dist.Delta(x) for a constant; got {law!r}."
        )
    return law


def widened(law: Law) -> Law:
    """The law with float64 parameters: one built outside the library may hold float32 arrays."""
    return jax.tree.map(lambda leaf: widen(leaf) if hasattr(leaf, "dtype") else leaf, law)


def unwrapped(law: Law) -> Law:
    """The law under any wrappers that only change its shape."""
    while isinstance(law, dist.Independent | dist.ExpandedDistribution):
        law = law.base_dist
    return law


def is_valid(law: Law) -> Array:
    """Whether the law's parameters are in range. NumPyro checks only those that are not traced."""
    base = unwrapped(law)
    if isinstance(base, Joint):
        return jnp.array([is_valid(component) for component in base.components]).all()
    checks = [
        jnp.all(constraint(getattr(base, name)))
        for name, constraint in base.arg_constraints.items()
        if name in vars(base) and not dist.constraints.is_dependent(constraint)
    ]
    return jnp.array(checks, bool).all()


def sample(law: Law, key: Array, shape: tuple[int, ...] = ()) -> Array:
    draws = jnp.asarray(law.sample(key, shape))
    return draws.astype(jnp.float64) if isinstance(unwrapped(law), dist.Delta) else widen(draws)


def has_independent_components(law: Law) -> bool:
    base = unwrapped(law)
    return isinstance(base, Joint | dist.Delta) or base.event_shape == ()


def may_jump(law: Law) -> bool:
    """Whether the density could jump inside its support, as a mixture's or a user's own can."""
    base = unwrapped(law)
    if isinstance(base, Joint):
        return any(map(may_jump, base.components))
    if isinstance(base, dist.TransformedDistribution):
        return may_jump(base.base_dist)
    family = type(base).__module__
    return not family.startswith("numpyro.") or family.endswith("mixtures")


def component_log_prob(law: Law, x: Array) -> Array:
    """The log density of each component of `x`, for a law with independent components."""
    base = unwrapped(law)
    if isinstance(base, dist.Delta):
        return jnp.zeros(np.shape(x))
    return base.component_log_prob(x) if isinstance(base, Joint) else base.log_prob(x)


def log_prob(law: Law, x: Array) -> Array:
    """The log density of each draw in `x`, whose trailing axes have the law's shape."""
    draws = np.shape(x)[: np.ndim(x) - len(law.shape())]
    parts = component_log_prob(law, x) if has_independent_components(law) else law.log_prob(x)
    return jnp.reshape(parts, (*draws, -1)).sum(axis=-1)
