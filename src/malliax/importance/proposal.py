"""The proposal of importance sampling: a mixture of Poisson processes on the uniform numbers.

A path's candidate events are a Poisson process on time × thinning level × the uniform numbers
behind the marks. Component k multiplies its intensity Λ by a factor r that is constant on cells,
and the density of the latent variable's uniform numbers v by a factor s. Its likelihood ratio is

    Lₖ = exp(−∫ (r − 1) dΛ) · Π r(xᵢ) · Π s(vⱼ).

A path comes from component k with the chance πₖ, and has the weight 1 / Σ πₖ Lₖ. The first
component is the model's own law, so no weight exceeds 1 / π₀. The weight is a function of the
uniform numbers and of the mean count alone, so it holds for every process and at any parameters.

By default the cells of a uniform number shrink geometrically towards both ends, so that one table
resolves the bulk of a law and its tails down to a chance of 2⁻⁴⁸. A number that chooses among a few
values, such as a class or a mixture's component, gets a cell for each value instead, however rare.

This module holds the data. `mixture` builds a `Proposal`, and `sampler` draws from one.
"""

import functools
import itertools
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
from scipy import special

from malliax._core.pytree import pytree
from malliax._core.types import Array, Bools, Floats
from malliax.engine.facts.audit import suppliable_uniforms
from malliax.laws.choices import choice_chances
from malliax.laws.empirical import alias_table
from malliax.paths.coordinates import Group
from malliax.paths.setup import Setup

# Towards each end a cell has half the mass of the one before, and from the 16th on a quarter.
_DEPTHS = 2.0 ** -np.append(np.arange(1, 17), np.arange(18, 50, 2))
CELLS = 2 * len(_DEPTHS)
# The mass of a cell that is left over. It is not 0, so that factors on it are defined.
EMPTY_MASS = 1e-40


class Grid(NamedTuple):
    """The cells of n uniform numbers, from the lowest to the highest, with shape (n, CELLS)."""

    #: The mass between each cell and the nearer end of (0, 1), and that of the cell itself.
    beyond: Floats
    masses: Floats
    #: Which numbers have a cell for each value.
    by_value: Bools  # (N,)

    @classmethod
    def of(cls, chances: Sequence[Floats | None]) -> Self:
        """Make the cells from the chances of each number's values, in their order.

        A number whose entry is None, or whose values do not fit, gets the geometric cells.
        """
        own = [None if x is None else _outward_masses(x) for x in chances]
        geometric = np.tile(-np.diff(_DEPTHS, append=0.0), (2, 1))
        halves = np.reshape([geometric if x is None else x for x in own], (-1, *geometric.shape))
        inward = halves[..., ::-1]
        beyond = np.cumsum(np.pad(inward, ((0, 0), (0, 0), (1, 0))), axis=-1)[..., :-1]
        beyond, masses = (np.hstack([x[:, 0], x[:, 1, ::-1]]) for x in (beyond, inward))
        return cls(beyond, masses, np.array([x is not None for x in own], bool))

    @property
    def scores(self) -> Floats:
        """The standard normal quantile at the middle of each cell, with shape (n, CELLS)."""
        signs = np.repeat([1.0, -1.0], CELLS // 2)
        return signs * special.ndtri(self.beyond + self.masses / 2)

    def means(self, factors: Floats) -> Floats:
        """The mean of each table of factors (n, ..., CELLS) under the model's own law."""
        return np.einsum("n...c,nc->n...", factors, self.masses)

    def normalised(self, factors: Floats) -> Floats:
        """The tables of factors scaled to a mean of 1, which makes each a density."""
        return factors / self.means(factors)[..., None]

    def met(self, draws: float, rarest: float) -> Bools:
        """Which cells a path with so many `draws` meets more than `rarest` times on average."""
        return (draws * self.masses > rarest) & (self.masses > EMPTY_MASS)


def _outward_masses(chances: Floats) -> Floats | None:
    """The masses of a discrete law's values below and above its median, from there outward.

    The result has the shape (2, CELLS // 2), and is None if a half has more values than cells.
    """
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
    #: Uniform numbers in the latent variable, each of which costs a look-up only once a path.
    per_path: int = 512

    def of(self, group: Group) -> int:
        """The most uniform numbers that one draw of the group may take."""
        return self.per_event if group.per_event else self.per_path


LIMITS = UniformLimits()


class Uniforms(NamedTuple):
    """The uniform numbers that a proposal supplies for a model's laws, with their cells."""

    #: How many numbers make one draw of each group. Any other group keeps its law's sampler.
    sizes: dict[Group, int]
    #: The cells of the D numbers of each event, and of the E numbers of the whole path.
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


class Component(NamedTuple):
    """One law of the mixture, given by its factors on the model's own law.

    In the cell of time t, an event whose mark has the uniform numbers u₁ … u_D gets the factor

        rates[t] · (background[t] + (1 − background[t]) · Π_d marks[d, t, u_d]).

    Without a background the numbers are tilted independently. With one, ordinary events go on and
    further ones are added, which may be unusual in several numbers at once: a large claim in one
    line of business, say. Each table of `marks` and of `latent` has the mean 1.
    """

    rates: Floats  # (T,)
    background: Floats  # (T,)
    marks: Floats  # (D, T, CELLS)
    #: The factors on each of the latent variable's E uniform numbers.
    latent: Floats  # (E, CELLS)
    uniforms: Uniforms

    @classmethod
    def own_law(cls, times: int, uniforms: Uniforms) -> Self:
        """The component whose factors are all 1, on `times` cells of time."""
        marks = np.ones((len(uniforms.marks.masses), times, CELLS))
        return cls(
            np.ones(times), np.zeros(times), marks, np.ones_like(uniforms.latent.masses), uniforms
        )

    def superposed(self, ordinary: Floats, added: Floats) -> Self:
        """The superposition of two streams of events, with this component's latent variable.

        One has the model's own marks and the factors `ordinary` (T,) on the rate. The other has the
        factors `added` (D, T, CELLS), whose means give its rate.
        """
        grid = self.uniforms.marks
        rates = ordinary + grid.means(added).max(axis=0)
        return self._replace(rates=rates, background=ordinary / rates, marks=grid.normalised(added))

    @property
    def marginals(self) -> Floats:
        """The factors on each of a mark's uniform numbers alone, given the cell of time."""
        return self.background[:, None] + (1 - self.background[:, None]) * self.marks


@pytree
class Proposal:
    """A mixture of K components, with all that sampling looks up. Build it with `of`.

    The first component is the model's own law, and any with a share of 0 come last. The tables of
    the marks have a last row of time, full of ones, for the slots that keep their own law.
    """

    shares: Floats  # (K,)
    #: Which components were fitted. The others are defensive.
    is_fitted: Bools  # (K,)
    #: The edges of the cells of time, as fractions of the horizon.
    edges: Floats  # (T + 1,)
    rates: Floats  # (K, T)
    #: The thinning levels that the tables apply to are those below this, on an even grid of times.
    #: It follows the intensity, so that little is spent on candidates that are thinned away.
    region: Floats | None
    #: For each cell of time: the candidates up to its end, over all that the model has, and the
    #: inverse of the factor on their rate.
    ends: Floats  # (K, T)
    paces: Floats  # (K, T)
    #: How many more events each component expects than the model does, for each candidate.
    surplus: Floats  # (K,)
    #: The background's share of the events, and its factor. None if a mark has but one number.
    background: tuple[Floats, Floats] | None  # (K, T + 1)
    #: For the marks and the latent variable: each cell's alias plus its own share, and its log
    #: factor. The first table of the marks carries the rates too.
    aliases: tuple[Floats, Floats]
    logs: tuple[Floats, Floats]
    grids: tuple[Grid, Grid]

    @classmethod
    def of(
        cls,
        shares: Floats,
        is_fitted: Bools,
        edges: Floats,
        components: Sequence[Component],
        region: Floats | None,
    ) -> Self:
        """Stack the components, and compute their compensators, alias tables and logarithms."""
        rates, share, marks, latent = map(np.stack, zip(*(x[:4] for x in components), strict=True))
        _, grid, latent_grid = components[0].uniforms
        if not (has_background := marks.shape[1] > 1):
            share = 0 * share
            marks = np.stack([x.marginals for x in components])
        factors = marks.copy() if marks.shape[1] else np.ones((len(rates), 1, len(edges) - 1, 1))
        factors[:, 0] *= (rates * (1 - share))[..., None]
        marks, factors = (
            np.pad(x, ((0, 0), (0, 0), (0, 1), (0, 0)), constant_values=1.0)
            for x in (marks, factors)
        )
        share, factor = (np.pad(x, ((0, 0), (0, 1))) for x in (share, share * rates))
        raised = candidate_factors(rates, edges, region)
        return cls(
            *(shares, is_fitted, edges, rates, region),
            ends=np.cumsum(raised * np.diff(edges), axis=1),
            paces=1 / raised,
            surplus=(rates - 1) @ areas(edges, region),
            background=(share, factor) if has_background else None,
            aliases=(_aliases(marks * grid.masses[:, None]), _aliases(latent * latent_grid.masses)),
            logs=(np.log(factors), np.log(latent)),
            grids=(grid, latent_grid),
        )

    @property
    def growth(self) -> Floats:
        """Each component's factor on the mean number of candidates."""
        return self.ends[:, -1]


def areas(edges: Floats, region: Floats | None) -> Floats:
    """The share of all candidates that lie in the `region`, for each cell between the `edges`."""
    grid = np.ones(1) if region is None else region
    below = np.append(0.0, np.cumsum(grid)) / len(grid)
    return np.diff(np.interp(edges, np.linspace(0, 1, len(below)), below))


def candidate_factors(rates: Floats, edges: Floats, region: Floats | None) -> Floats:
    """The factors on the rate of candidates that give the factors `rates` on that of events.

    They are the same for a process without thinning, which has no `region`. A thinned process needs
    more candidates only for the greatest height of the region in each cell of time, and lowers a
    rate by its thinning levels alone.
    """
    if region is None:
        return rates
    ends = (edges * len(region)).astype(int)
    heights = [region[min(a, len(region) - 1) : b + 1].max() for a, b in itertools.pairwise(ends)]
    return 1 + np.maximum(rates - 1, 0.0) * heights


def _aliases(masses: Floats) -> Floats:
    """A packed alias table for each row of masses on the last axis."""
    rows = [_packed_alias_table(row.tobytes()) for row in masses.reshape(-1, CELLS)]
    return np.array(rows, float).reshape(masses.shape)


# Most rows recur, within a proposal and from one to the next.
@functools.lru_cache(maxsize=1024)
def _packed_alias_table(row: bytes) -> Floats:
    """Walker's alias table, with each cell's alias and its own share as one number's two parts."""
    whole = np.arange(CELLS)
    shares, others = alias_table(np.frombuffer(row)) or (np.ones(CELLS), whole)
    return np.where(shares < 1, others + np.minimum(shares, 1 - 1e-13), whole)


class CellIndices(NamedTuple):
    """The cells in which the candidates and the latent variable of a batch of paths fell."""

    fractions: Array  # (paths, width)
    #: Each slot's cell of time, or the number of cells if no table touches it.
    times: Array  # (paths, width)
    marks: Array  # (paths, width, D)
    latent: Array  # (paths, E)
    #: The fitted components' part in the proposal's density there.
    fitted_share: Array | None = None  # (paths,)
