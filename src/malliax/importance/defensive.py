"""The defensive components of a proposal, which are not fitted to the elite.

A fitted component concentrates on the ways to an event that the elite has shown. These components
keep other ways within reach, so that a search can find them and a run gives them moderate weights.
`Outliers` adds about one very rare draw to a path, which is how a heavy tail reaches a level.
`exponential_tilt` shifts all draws a little, which is how a light tail does. `Mixture` sets their
shares.

Throughout, `own` is the model's law as a `Component`, and `counts` are its mean numbers of events
in the cells of time.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from malliax._core.types import Bools, Floats
from malliax.importance.proposal import Component, Grid


class DefenceTuning(NamedTuple):
    #: A cell that a path meets with less than this chance holds outliers.
    outlying: float = 2e-3
    #: Outlying numbers among a path's marks. With this mean a third of the paths have exactly one,
    #: and a tenth have two.
    outliers: float = 0.6
    #: The odds that one number of the latent variable is outlying, if it has few.
    latent_odds: float = 0.7
    #: The strongest exponential tilt of a mark and of a latent variable, in normal scores. More
    #: would leave the cells.
    strongest: tuple[float, float] = (2.0, 5.0)


TUNING = DefenceTuning()


def _is_outlying(grid: Grid, draws: float) -> Bools:
    """Which cells a path with so many `draws` seldom meets."""
    return ~grid.met(draws, TUNING.outlying)


def outlying_events(component: Component, counts: Floats) -> float:
    """How many outlying events a path of this component has on average."""
    grid = component.uniforms.marks
    outlying = component.marginals * _is_outlying(grid, counts.sum())[:, None]
    return float(np.sum(grid.means(outlying) @ (component.rates * counts)))


def _even_over_cells(grid: Grid, draws: float, rarest: float) -> Floats:
    """Factors that make all cells equally likely, down to those with the chance `rarest` a path."""
    wanted = grid.met(draws, min(rarest, 0.01 * draws))
    # A value that most paths have is no outlier, unless there is no other.
    wanted = wanted * np.where(grid.by_value[:, None] & grid.met(draws, 0.1), 1e-3, 1.0)
    return grid.normalised(wanted / grid.masses)


class Outliers(NamedTuple):
    """About one outlying event and one outlying latent variable, to add to a path of any law.

    The arrays hold the factors on the model's own law that are added, as in a `Component`.
    """

    marks: Floats  # (D, T, CELLS)
    latent: Floats  # (E, CELLS)
    #: The added rate of events, for a model whose marks have no uniform numbers.
    rates: Floats  # (T,)

    @classmethod
    def of(
        cls,
        own: Component,
        counts: Floats,
        rarest: float,
        fitted: Sequence[tuple[float, Component]],
    ) -> Self:
        """Make outliers of every depth down to the chance `rarest`.

        They also come from the outlying cells that the `fitted` components raise. So one huge claim
        is tried alone, though those components try it only among many.
        """
        _, grid, latent_grid = own.uniforms
        total = counts.sum()
        busy = counts > 1e-6 * total
        rates = np.where(busy, 1 / (busy.sum() * np.where(busy, counts, 1.0)), 1e-9)
        # Each number of an added vector mark is outlying by its own chance, so pairs occur too.
        chance = TUNING.outliers / max(len(own.marks) / 2, 1.0)
        each = chance * _even_over_cells(grid, total, rarest)[:, None]
        marks = rates[:, None] * (each + (1 - chance if len(own.marks) > 1 else 1e-9))
        factors = sum((x * y.rates[:, None] * y.marginals for x, y in fitted), 0 * marks)
        raised = np.maximum(factors - 1, 0.0) * _is_outlying(grid, total)[:, None]
        marks += raised / max(np.sum(grid.means(raised) @ counts), TUNING.outlying)
        totals = grid.means(marks)
        marks += (totals.max(axis=0, initial=0.0) - totals)[..., None]

        odds = min(1 / max(len(own.latent), 1), TUNING.latent_odds)
        latent = odds * _even_over_cells(latent_grid, 1.0, rarest)
        factors = sum((x * y.latent for x, y in fitted), 0 * latent)
        raised = np.maximum(factors - 1, 0.0) * _is_outlying(latent_grid, 1.0)
        latent += raised / max(latent_grid.means(raised).sum(), TUNING.outlying) / 2
        return cls(marks, latent, rates)

    def beside(self, base: Component) -> Component:
        """The component that draws a path from `base` and adds the outliers to it."""
        base = base._replace(latent=base.uniforms.latent.normalised(base.latent + self.latent))
        if not len(self.marks):
            return base._replace(rates=base.rates + self.rates)
        # The events of a base with ordinary marks can be left to the background.
        if np.all(base.marks == 1):
            return base.superposed(base.rates, self.marks)
        return base.superposed(0 * base.rates, base.rates[:, None] * base.marginals + self.marks)


def halfway(component: Component) -> Component:
    """The geometric mean of the component and the model's own law.

    With outliers added, it finds a way that needs two things at once, neither of which is enough
    alone.
    """
    _, grid, latent_grid = component.uniforms
    marks = np.sqrt(component.marginals)
    return component._replace(
        rates=np.sqrt(component.rates) * grid.means(marks).prod(axis=0),
        background=0 * component.background,
        marks=grid.normalised(marks),
        latent=latent_grid.normalised(np.sqrt(component.latent)),
    )


def exponential_tilt(
    own: Component, counts: Floats, strength: float, signs: tuple[int, int], within: Floats
) -> Component:
    """A component that moves the count and the draws by about `strength` standard deviations.

    `signs` is +1 for more events or −1 for fewer, and then the same for larger or smaller draws.
    `within` is 1 in the cells of time that are tilted, and 0 in the others.
    """
    more, larger = signs
    _, grid, latent_grid = own.uniforms
    size = strength / math.sqrt((1 + len(own.marks)) * (counts @ within))
    push = min(size, TUNING.strongest[0]) * within
    lift = min(strength / np.sqrt(2 * max(len(own.latent), 1)), TUNING.strongest[1])
    return own._replace(
        rates=(1 + push) ** more,
        marks=grid.normalised(np.exp(larger * push[:, None] * grid.scores[:, None])),
        latent=latent_grid.normalised(np.exp(larger * lift * latent_grid.scores)),
    )
