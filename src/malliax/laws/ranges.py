"""Whether a law's parameters, and those of the laws inside it, are in their ranges."""

from collections.abc import Iterator

import jax.numpy as jnp
import numpyro.distributions as dist
from numpyro.distributions import constraints

from malliax._types import Array, Law
from malliax.laws.composition import parts


def _constrained(law: Law) -> Iterator[tuple[str, Array, constraints.Constraint]]:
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
        if {"low", "high"} <= vars(part).keys():
            ordered = part.low <= part.high if part.is_discrete else part.low < part.high
            checks[f"{family}'s low must be below its high"] = ordered
        for text, met in checks.items():
            found[text] = found.get(text, True) & (met if isinstance(met, bool) else met.all())
    return found


def is_valid(law: Law) -> Array:
    return jnp.array(list(requirements(law).values()), bool).all()


def probabilities(law: Law) -> Array:
    """The probabilities in the law that can reach 0 within its range, and their complements."""
    found = [jnp.ones(1)]
    for part in parts(law):
        if isinstance(part, dist.Poisson):
            found.append(part.rate)
        for name, value, _ in _constrained(part):
            if name in ("probs", "gate"):
                found += [value, 1 - value]
    return jnp.concatenate([jnp.ravel(x) for x in found], dtype=float)
