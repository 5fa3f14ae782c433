"""The part of a law that is a table of values, with masses that parameters may move."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpyro.distributions as dist

from malliax._types import Array, Law
from malliax.laws.empirical import Empirical
from malliax.laws.joint import Joint


class FiniteTable(NamedTuple):
    """A table inside a law, which is independent of the rest of it."""

    values: Array
    masses: Array
    #: The table's own log mass at a draw of the whole law.
    log_prob: Callable[[Array], Array]
    #: Such a draw, with one of the `values` in place of its own.
    placed: Callable[[Array, Array], Array]


def finite_table(law: Law) -> FiniteTable | None:
    """Return the first table in the law. An `Empirical` counts only if its weights are traced."""
    if isinstance(law, Joint):
        found = ((k, finite_table(x)) for k, x in enumerate(law.components))
        return next((_inside(law, k, table) for k, table in found if table), None)
    if isinstance(law, Empirical) and law.has_traced_masses:
        values, masses = jnp.asarray(law.points), jnp.asarray(law.masses)
    elif isinstance(law, dist.CategoricalProbs | dist.CategoricalLogits) and not law.shape():
        values, masses = jnp.arange(jnp.size(law.probs)), jnp.asarray(law.probs)
    else:
        return None
    return FiniteTable(
        values,
        masses,
        lambda x: jnp.asarray(law.log_prob(jnp.asarray(x, values.dtype))),
        lambda x, value: value.astype(x.dtype),
    )


def _inside(law: Joint, number: int, table: FiniteTable) -> FiniteTable:
    def placed(x: Array, value: Array) -> Array:
        parts = enumerate(own for _, own in law.split(x))
        return law.join(table.placed(own, value) if k == number else own for k, own in parts)

    return table._replace(log_prob=lambda x: table.log_prob(law.split(x)[number][1]), placed=placed)
