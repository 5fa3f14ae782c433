"""Stratification of one coordinate of a quasi-Monte Carlo integral.

The coordinate's range is cut into panels, so that every rare or narrow part has its own. There is a
power of 2 of them, and each gets the same number of Sobol points, weighted by its mass. So a jump
at a panel's edge costs no accuracy, and neither does a panel's being tiny.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.polynomial import legendre, polynomial

from malliax._core.types import Floats, Ints
from malliax.models.numerics.piecewise import gauss_rule
from malliax.models.numerics.scalar_law import ScalarLaw

#: Maps uniform numbers to points, and to weights whose mean is the total mass.
Stratified: TypeAlias = Callable[[Floats], tuple[Floats, Floats]]


class StrataTuning(NamedTuple):
    """The numbers of panels, and their grading in the tails."""

    #: With this many panels, the bulk has enough left after each tail has taken its 45.
    fewest_panels: int = 256
    #: With more panels than this, each would get too few points of the smallest sample.
    most_panels: int = 4096
    #: A tail's panels halve its probability, down to the spacing of floats near 1.
    tails: Floats = 0.5 ** np.arange(7.0, 52.0)


TUNING = StrataTuning()
_NODES, _WEIGHTS = (x[0] for x in gauss_rule(np.array([-1.0, 1.0])))
# From values at the nodes to the cubic with the same first moments, in powers of the place.
_TO_CUBIC = np.array([np.pad(legendre.leg2poly(x), (0, 4))[:4] for x in np.eye(4)]).T @ (
    legendre.legvander(_NODES, 3).T * _WEIGHTS * (np.arange(4) + 0.5)[:, None]
)


@dataclass(frozen=True)
class Strata:
    """Panels of one coordinate, each of which takes an equal share of the uniform numbers.

    Attributes:
        middles: The centre of each panel.
        half_widths: Half the width of each panel, which is 0 for an atom.
        cubics: Shape (4, panels): the coefficients of a cubic in the place on [−1, 1] within each
            panel. The cubic follows the density, and its mean is the panel's mass.
    """

    middles: Floats
    half_widths: Floats
    cubics: Floats

    def __call__(self, uniforms: Floats) -> tuple[Floats, Floats]:
        """Map uniform numbers to points, and to weights whose mean is the total mass."""
        scaled = uniforms * len(self.middles)
        panel = scaled.astype(int)
        place = 2 * (scaled - panel) - 1
        weights = polynomial.polyval(place, self.cubics[:, panel], tensor=False)
        return self.middles[panel] + place * self.half_widths[panel], weights * len(self.middles)


def _allocation(sizes: Floats) -> Ints:
    """Return into how many pieces to cut each panel: at least one, and a power of 2 in all."""
    total = max(1 << int(np.ceil(np.log2(1.5 * len(sizes)))), TUNING.fewest_panels)
    ends = np.round((total - len(sizes)) * np.cumsum(sizes) / sizes.sum())
    return 1 + np.diff(ends, prepend=0).astype(int)


def _cut(lefts: Floats, rights: Floats, pieces: Ints) -> tuple[Floats, Floats]:
    """Return the middles and half widths of the panels' equal pieces."""
    panels = np.repeat(np.arange(len(pieces)), pieces)
    halves = ((rights - lefts) / (2 * pieces))[panels]
    number = np.arange(len(panels)) - (np.cumsum(pieces) - pieces)[panels]
    return lefts[panels] + (2 * number + 1) * halves, halves


def length_strata(edges: Floats, importance: Floats) -> Strata:
    """Stratify Lebesgue measure, cutting each panel in proportion to its `importance`."""
    middles, halves = _cut(edges[:-1], edges[1:], _allocation(importance))
    return Strata(middles, halves, np.outer([2.0, 0, 0, 0], halves))


def probability_strata(*breaks: float) -> Strata:
    """Stratify [0, 1], ever more finely towards its ends."""
    edges = np.unique([*TUNING.tails, *np.linspace(0, 1, 65), *(1 - TUNING.tails), *breaks])
    return length_strata(edges, np.diff(edges))


def law_strata(law: ScalarLaw, breaks: Floats) -> Stratified:
    """Stratify a law, for an integrand that may jump at `breaks`."""
    if max(len(law.atoms), len(law.density.edges)) > TUNING.most_panels:
        return _by_mass(law, breaks)
    lefts, rights, masses = law.atoms, law.atoms, law.masses
    if law.has_density:
        edges = law.density.edges
        inner = np.union1d(np.linspace(edges[:-1], edges[1:], 17), edges)
        tails = np.minimum(law.density.below(inner), law.density.above(inner))
        # Panels halve their tail, and keep the density's own edges wherever there is any mass.
        steps = np.floor(np.log2(np.maximum(tails, TUNING.tails[-1])))
        is_edge = np.isin(inner, edges) & (steps > steps.min())
        kept = inner[(np.diff(steps, prepend=np.inf) != 0) | is_edge]
        edges = np.union1d(kept, np.clip([*breaks, edges[-1]], edges[0], edges[-1]))
        lefts, rights = np.append(lefts, edges[:-1]), np.append(rights, edges[1:])
        masses = np.append(masses, np.maximum(np.diff(law.density.below(edges)), 0.0))
    pieces = _allocation(masses)
    middles, halves = _cut(lefts, rights, pieces)
    cubics = 2 * halves * (_TO_CUBIC @ law.density(middles + np.outer(_NODES, halves)))
    cubics[0] += np.repeat(masses / pieces, pieces) * (halves == 0)
    return Strata(middles, halves, cubics)


def _by_mass(law: ScalarLaw, breaks: Floats) -> Stratified:
    """Stratify a law with too many atoms or panels to give each its own points, such as a sample.

    The atoms and the gaps between the edges are laid end to end by their mass, and that interval is
    stratified. A point is spread evenly over its gap, and weighted by the density there.
    """
    edges = np.unique([*law.atoms, *law.breaks, *np.clip(breaks, law.breaks[0], law.breaks[-1])])
    knots = np.repeat(edges, 2)
    above = np.repeat(law.tail(edges), 2)
    above[2 * np.searchsorted(edges, law.atoms)] += law.masses
    below = np.maximum.accumulate(1 - above / above[0])
    strata = probability_strata(*np.clip(1 - law.tail(breaks), 0, 1))

    def stratified(uniforms: Floats) -> tuple[Floats, Floats]:
        shares, weights = strata(uniforms)
        cell = np.searchsorted(below, shares).clip(1, len(below) - 1)
        stretch = (knots[cell] - knots[cell - 1]) / (below[cell] - below[cell - 1])
        points = knots[cell] - (below[cell] - shares) * stretch
        return points, weights * np.where(stretch > 0, law.density(points) * stretch, 1.0)

    return stratified
