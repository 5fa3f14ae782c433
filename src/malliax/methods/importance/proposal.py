"""Importance sampling: a change of the law of the draws, with its exact likelihood ratio.

A path's candidates are a Poisson process on time × thinning level × the uniform numbers behind the
marks. Each member of a tilt multiplies that intensity by a table, and redistributes the uniform
numbers behind the latent variable. A path comes from one member, and is weighted against their
whole mixture. No model enters, so the ratio holds for every process and at any parameters.
"""

import functools
import itertools
from typing import NamedTuple

import numpy as np

from malliax._pytree import pytree
from malliax._types import Array, Floats
from malliax.laws.aliases import alias_table

#: Towards each end of a uniform number a cell has half the mass of the one before, and from this
#: one on a quarter.
HALVINGS = 16
_DEPTHS = 2.0 ** -np.append(np.arange(1, HALVINGS + 1), np.arange(HALVINGS + 2, 50, 2))
#: The cells, from the lowest to the highest, by the signed tails at their ends.
INNER_ENDS = np.append(-_DEPTHS[::-1], _DEPTHS)
OUTER_ENDS = np.concatenate([[0.0], -_DEPTHS[:0:-1], _DEPTHS[1:], [0.0]])
CELL_MASSES = np.abs(INNER_ENDS - OUTER_ENDS)
CELLS = len(CELL_MASSES)


class Component(NamedTuple):
    """One tilted law, by the factors on the model's own. Several are stacked on a first axis."""

    #: For each cell of time.
    rates: Floats  # (T,)
    #: For each cell of each of a mark's uniform numbers, given the cell of time.
    marks: Floats  # (D, T, CELLS)
    latent: Floats  # (E, CELLS)


@pytree
class Proposal:
    """A mixture of members, with all that sampling looks up. Build it with `of`.

    The first member is the model's own law, and any with a share of 0 come last.
    """

    shares: Floats
    edges: Floats  # (T + 1,)
    members: Component
    #: The thinning levels that the tables apply to are those below this, on an even grid of times.
    #: It follows the intensity, so that little is spent on candidates that are thinned away.
    region: Array
    #: For each cell of time: the candidates up to its end, over all that the model has, and the
    #: inverse of the factor on their rate.
    ends: Floats
    paces: Floats
    #: How many more events each member expects than the model does, for each candidate.
    surplus: Floats
    #: For the marks and the latent variable: each cell's alias plus its own share, and its log
    #: factor. The marks have a last row of time for the slots that no table touches.
    aliases: tuple[Floats, Floats]
    logs: tuple[Floats, Floats]

    @classmethod
    def of(cls, shares: Floats, edges: Floats, members: Component, region: Array) -> "Proposal":
        rates, marks, latent = members
        raised = densities(rates, edges, region)
        # The first table carries the rates too.
        factors = marks.copy() if marks.shape[1] else np.ones((len(rates), 1, len(edges) - 1, 1))
        factors[:, 0] *= rates[..., None]
        marks, factors = (
            np.pad(x, ((0, 0), (0, 0), (0, 1), (0, 0)), constant_values=1.0)
            for x in (marks, factors)
        )
        return cls(
            *(shares, edges, members, region),
            ends=np.cumsum(raised * np.diff(edges), axis=1),
            paces=1 / raised,
            surplus=(rates - 1) @ areas(edges, region),
            aliases=(_aliases(marks), _aliases(latent)),
            logs=(np.log(factors), np.log(latent)),
        )

    @property
    def growth(self) -> Floats:
        """Each member's factor on the mean count."""
        return self.ends[:, -1]


def areas(edges: Floats, region: Array) -> Floats:
    """Of the region, in each cell of time."""
    grid = np.ones(1) if region is None else region
    below = np.append(0.0, np.cumsum(grid)) / len(grid)
    return np.diff(np.interp(edges, np.linspace(0, 1, len(below)), below))


def densities(rates: Floats, edges: Floats, region: Array) -> Floats:
    """A thinned draw needs room for the region at its highest, and lowers a rate by its levels."""
    if region is None:
        return rates
    ends = (edges * len(region)).astype(int)
    heights = [region[min(a, len(region) - 1) : b + 1].max() for a, b in itertools.pairwise(ends)]
    return 1 + np.maximum(rates - 1, 0.0) * heights


def _aliases(ratios: Floats) -> Floats:
    @functools.cache
    def packed(row: bytes) -> Array:
        (shares, others), whole = alias_table(np.frombuffer(row) * CELL_MASSES), np.arange(CELLS)
        if others is None:
            return whole.astype(float)
        return np.where(shares < 1, others + np.minimum(shares, 1 - 1e-13), whole)

    rows = [packed(row.tobytes()) for row in ratios.reshape(-1, CELLS)]
    return np.array(rows, float).reshape(ratios.shape)
