"""Whether a law's parameters, and those of the laws inside it, are in their ranges."""

from collections.abc import Iterator

import jax.numpy as jnp
import numpyro.distributions as dist
from jax.typing import ArrayLike
from numpyro.distributions import constraints

from malliax._arrays import array_module
from malliax._types import Array, Law
from malliax.laws.composition import parts
from malliax.laws.empirical import Empirical


def _constrained(law: Law) -> Iterator[tuple[str, Array, constraints.Constraint]]:
    """Yield the name, value and constraint of each of the law's own parameters."""
    for name, constraint in law.arg_constraints.items():
        if name in vars(law) and not constraints.is_dependent(constraint):
            yield name, getattr(law, name), constraint


def requirements(law: Law) -> dict[str, Array]:
    """Each requirement in words, and whether it is met.

    NumPyro checks none that is traced or that ties two parameters together.
    """
    found: dict[str, Array] = {}
    for part in parts(law):
        family = type(part).__name__
        checks = {
            f"{family}'s {name} must be {constraint}": constraint(value)
            for name, value, constraint in _constrained(part)
        }
        low, high = vars(part).get("low"), vars(part).get("high")
        if low is not None and high is not None:
            checks[f"{family}'s low must be below its high"] = (
                low <= high if part.is_discrete else low < high
            )
        for text, met in checks.items():
            found[text] = found.get(text, True) & array_module(met).all(met)
    return found


def is_valid(law: Law) -> Array:
    """Whether every one of the `requirements` is met. It may be traced."""
    return jnp.array(list(requirements(law).values()), bool).all()


def probabilities(law: Law) -> Array:
    """The law's own probabilities that can reach 0 within its range, and their complements."""
    found: list[ArrayLike] = [jnp.zeros(0)]
    if isinstance(law, dist.Poisson):
        found.append(law.rate)
    if isinstance(law, Empirical) and law.has_traced_masses:
        found.append(law.masses)
    for name, _, _ in _constrained(law):
        if name in ("probs", "logits", "gate"):
            value = getattr(law, "probs" if name == "logits" else name, 0.5)
            found += [value, 1 - value]
    return jnp.concatenate([jnp.ravel(x) for x in found], dtype=float)
