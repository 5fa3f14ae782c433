"""Members that are not learnt, and so find ways to an event that the learnt ones have missed."""

from collections.abc import Sequence

import numpy as np

from malliax._types import Array, Floats
from malliax.methods.importance.proposal import CELL_MASSES, CELLS, Component
from malliax.methods.importance.tables import SCORES, normalised

# A cell that a path meets with less than this chance holds outliers.
_OUTLYING = 2e-3


def own_law(times: int, marks: int, latent: int) -> Component:
    """The model's own, for so many cells of time, and uniform numbers in a mark and latent."""
    return Component(np.ones(times), np.ones((marks, times, CELLS)), np.ones((latent, CELLS)))


def outlying_events(members: Component, counts: Floats) -> Floats:
    """How many each of these members expects."""
    masses = CELL_MASSES * (counts.sum() * CELL_MASSES < _OUTLYING)
    return np.einsum("kdtc,kt,t,c->k", members.marks, members.rates, counts, masses)


def outlier(
    own: Component, counts: Floats, rarest: float, learnt: Sequence[tuple[float, Component]]
) -> Component:
    """An ordinary path with about one outlying event, or with an outlying latent variable.

    It comes from any depth down to the chance `rarest`, or from where the `learnt` members, with
    their shares, have outliers. So one huge claim is tried alone, though they try it among many.
    """

    def evenly(draws: float) -> Floats:
        wanted = draws * CELL_MASSES > min(rarest, 0.1 * draws)
        return normalised(wanted / CELL_MASSES)

    def where_learnt(factors: Array, masses: Floats, draws: float) -> Floats:
        found = np.maximum(factors - 1, 0.0) * (draws * CELL_MASSES < _OUTLYING)
        return found / max(np.sum(found * masses), _OUTLYING)

    total, busy = counts.sum(), counts > 1e-6 * counts.sum()
    extra = np.where(busy, 1 / (busy.sum() * np.where(busy, counts, 1.0)), 0.0)
    factors = sum((x * y.rates[:, None] * y.marks for x, y in learnt), 0 * own.marks)
    marks = own.marks + 0.6 * extra[:, None] * evenly(total)
    marks += where_learnt(factors, np.outer(counts, CELL_MASSES), total)
    factors = sum((x * y.latent for x, y in learnt), 0 * own.latent)
    latent = own.latent + evenly(1.0) / max(len(own.latent), 1) / 2
    latent += where_learnt(factors, CELL_MASSES, 1.0) / 2
    rates = (marks @ CELL_MASSES).max(axis=0) if len(marks) else 1 + extra
    return Component(rates, normalised(marks), normalised(latent))


def sweeps(own: Component, counts: Floats, strength: float) -> list[Component]:
    """More or fewer events with larger or smaller draws, by `strength` standard deviations."""
    push = min(strength / np.sqrt(2 * counts.sum()), 2.0)
    lift = strength / np.sqrt(2 * max(len(own.latent), 1))
    return [
        Component(
            own.rates * (1 + push) ** more,
            normalised(own.marks * np.exp(larger * push * SCORES)),
            normalised(own.latent * np.exp(larger * min(lift, 5.0) * SCORES)),
        )
        for more in (1, -1)
        for larger in (1, -1)
    ]
