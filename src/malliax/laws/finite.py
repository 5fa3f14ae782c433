"""The parts of a law that take finitely many values, with masses that parameters may move.

For such a part, a derivative in the masses can be summed over every value, which also reaches
values too rare to be drawn. `methods.likelihood.every_value` does that, and uses the functions here
to find each part and to replace its value within a draw. A `place` lists the indices of the
components that lead to a part through nested `Joint` laws.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpyro.distributions as dist

from malliax._core.types import Array, Law
from malliax.laws.empirical import Empirical
from malliax.laws.joint import Joint


class FiniteTable(NamedTuple):
    """A categorical or empirical part of a law, which is independent of the other parts."""

    law: Law
    values: Array
    masses: Array
    #: The numbers of the components that lead to the table through nested `Joint` laws.
    place: tuple[int, ...] = ()

    def log_prob(self, draw: Array) -> Array:
        """Return the log mass of one of the table's own draws."""
        return jnp.asarray(self.law.log_prob(jnp.asarray(draw, self.values.dtype)))


def finite_tables(law: Law) -> list[FiniteTable]:
    """Return every finite part of the law. An `Empirical` counts only if its weights are traced."""
    if isinstance(law, Joint):
        return [
            table._replace(place=(number, *table.place))
            for number, part in enumerate(law.components)
            for table in finite_tables(part)
        ]
    if isinstance(law, Empirical) and law.has_traced_masses:
        return [FiniteTable(law, jnp.asarray(law.points), jnp.asarray(law.masses))]
    if isinstance(law, dist.CategoricalProbs | dist.CategoricalLogits) and not law.shape():
        return [FiniteTable(law, jnp.arange(jnp.size(law.probs)), jnp.asarray(law.probs))]
    return []


def component_at(law: Law, place: tuple[int, ...]) -> Law:
    """Return the law at this place within nested `Joint` laws."""
    for number in place:
        assert isinstance(law, Joint)
        law = law.components[number]
    return law


def draws_at(law: Law, place: tuple[int, ...], draws: Array) -> Array:
    """Return the part of the law's `draws` that the component at this place makes."""
    for number in place:
        assert isinstance(law, Joint)
        law, draws = law.split(draws)[number]
    return draws


def replaced_at(law: Law, place: tuple[int, ...], draw: Array, value: Array) -> Array:
    """Return one draw of the law, with `value` as the part of the component at this place."""
    if not place:
        return value.astype(draw.dtype)
    assert isinstance(law, Joint)
    return law.join(
        replaced_at(part, place[1:], own, value) if number == place[0] else own
        for number, (part, own) in enumerate(law.split(draw))
    )
