"""The cells into which a proposal cuts each uniform number.

By default they shrink geometrically towards both ends, so that one table resolves the bulk of a law
and its tails down to a chance of 2⁻⁴⁸. A number that chooses among a few values, such as a class or
a mixture's component, gets a cell for each value instead, however rare that is. Places are signed
tails, as `from_tails` takes them.

Which of a model's laws a proposal can tilt, and the cells of their uniform numbers.
"""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
from scipy import special

from malliax._core.types import Bools, Floats
from malliax.engine.facts.audit import suppliable_uniforms
from malliax.laws.choices import choice_chances
from malliax.paths.coordinates import Group
from malliax.paths.setup import Setup

# Towards each end a cell has half the mass of the one before, and from the 16th on a quarter.
_DEPTHS = 2.0 ** -np.append(np.arange(1, 17), np.arange(18, 50, 2))
CELLS = 2 * len(_DEPTHS)
# The mass of a cell that is left over. It is not 0, so that factors on it are defined.
EMPTY_MASS = 1e-40


class Grid(NamedTuple):
    """The cells of N uniform numbers, from the lowest to the highest, with shape (N, CELLS)."""

    #: The size of the tail beyond each cell, and of the cell itself.
    beyond: Floats
    masses: Floats
    #: Which numbers have a cell for each value.
    by_value: Bools  # (N,)

    @classmethod
    def of(cls, chances: Sequence[Floats | None]) -> Self:
        """From the chances of each number's values, in their order, or None if they are many."""
        own = [None if x is None else _outward_masses(x) for x in chances]
        geometric = np.tile(-np.diff(_DEPTHS, append=0.0), (2, 1))
        halves = np.reshape([geometric if x is None else x for x in own], (-1, *geometric.shape))
        inward = halves[..., ::-1]
        beyond = np.cumsum(np.pad(inward, ((0, 0), (0, 0), (1, 0))), axis=-1)[..., :-1]
        beyond, masses = (np.hstack([x[:, 0], x[:, 1, ::-1]]) for x in (beyond, inward))
        return cls(beyond, masses, np.array([x is not None for x in own], bool))

    @property
    def scores(self) -> Floats:
        """The normal score of each cell's middle."""
        signs = np.repeat([1.0, -1.0], CELLS // 2)
        return signs * special.ndtri(self.beyond + self.masses / 2)

    def means(self, factors: Floats) -> Floats:
        """Those of tables of factors, with shape (N, ..., CELLS), under the model's own law."""
        return np.einsum("n...c,nc->n...", factors, self.masses)

    def normalised(self, factors: Floats) -> Floats:
        """The tables scaled to a mean of 1."""
        return factors / self.means(factors)[..., None]

    def met(self, draws: float, rarest: float) -> Bools:
        """Which cells a path with so many `draws` meets with more than the chance `rarest`."""
        return (draws * self.masses > rarest) & (self.masses > EMPTY_MASS)


def _outward_masses(chances: Floats) -> Floats | None:
    """The values' masses below the median and above it, from there outward. None if too many."""
    halves = []
    for inward in (chances[chances > 0], chances[chances > 0][::-1]):
        # Each half is summed from its own end, which keeps the accuracy of a tiny chance.
        masses = np.diff(np.minimum(np.cumsum(inward / inward.sum()), 0.5), prepend=0.0)
        if len(masses := masses[masses > 0][::-1]) > CELLS // 2:
            return None
        halves.append(np.pad(masses, (0, CELLS // 2 - len(masses)), constant_values=EMPTY_MASS))
    return np.array(halves)


class UniformLimits(NamedTuple):
    #: Uniform numbers in a mark, each of which costs a look-up for every event and component.
    per_event: int = 24
    #: Those in the latent variable, which cost one for every path.
    per_path: int = 512

    def of(self, group: Group) -> int:
        return self.per_event if group.per_event else self.per_path


LIMITS = UniformLimits()


class Uniforms(NamedTuple):
    """The uniform numbers that a proposal supplies."""

    #: How many make one draw of each group. Any other group keeps its law's own sampler.
    sizes: dict[Group, int]
    #: For the D numbers of each event, and the E numbers of the whole path.
    marks: Grid
    latent: Grid

    @classmethod
    def of(cls, setup: Setup, by_value: bool) -> Self:
        """The numbers of every law that can supply them, within the `LIMITS`.

        With `by_value`, a number that chooses among a few values gets a cell for each. Such cells
        fit only the parameters of `setup`, since the chances of the values may move with them.
        """
        laws = setup.drawn_laws
        offered = suppliable_uniforms(setup)
        sizes = {group: size for group, size in offered.items() if size <= LIMITS.of(group)}

        def grid(per_event: bool) -> Grid:
            groups = (x for x in sizes if x.per_event == per_event)
            return Grid.of(
                [x if by_value else None for y in groups for x in choice_chances(laws[y])]
            )

        return cls(sizes, grid(per_event=True), grid(per_event=False))
