"""Axes for quasi-Monte Carlo integration that give every rare or narrow part its own panels.

An axis has a power of 2 of panels, and each gets the same number of Sobol points. So a jump at a
panel's edge costs no accuracy, and neither does a panel's being tiny.
"""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial import legendre

from malliax._types import Array, Floats
from malliax.numerics.piecewise import gauss_rule
from malliax.numerics.scalar_law import ScalarLaw

_FEWEST_PANELS, _MOST_EDGES = 256, 4096
_TAILS = 2.0 ** -np.arange(7, 52)
_NODES, _WEIGHTS = (x[0] for x in gauss_rule(np.array([-1.0, 1.0])))
# From values at the nodes to the cubic with the same first moments, in powers of the place.
_TO_CUBIC = np.array([np.pad(legendre.leg2poly(x), (0, 4))[:4] for x in np.eye(4)]).T @ (
    legendre.legvander(_NODES, 3).T * _WEIGHTS * (np.arange(4) + 0.5)[:, None]
)


@dataclass(frozen=True)
class Axis:
    """Panels, which have no width for an atom, with the mass of each as a cubic in the place.

    If `law` is given the panels are ranges of its probabilities.
    """

    middles: Floats
    halves: Floats
    cubics: Floats  # (4, panels)
    law: ScalarLaw | None = None

    def __call__(self, uniforms: Floats) -> tuple[Floats, Floats]:
        """Points, and weights whose mean is the total mass."""
        scaled = uniforms * len(self.middles)
        panel = scaled.astype(int)
        place, weights = 2 * (scaled - panel) - 1, self.cubics[3, panel]
        for row in self.cubics[2::-1]:
            weights = weights * place + row[panel]
        points = self.middles[panel] + place * self.halves[panel]
        return points if self.law is None else self.law.quantile(points), weights * len(
            self.middles
        )


def _shared_out(sizes: Floats) -> Array:
    """Into how many pieces to cut each panel: at least one, and a power of 2 in all."""
    total = max(1 << int(np.ceil(np.log2(1.5 * len(sizes)))), _FEWEST_PANELS)
    ends = np.round((total - len(sizes)) * np.cumsum(sizes) / sizes.sum())
    return 1 + np.diff(ends, prepend=0).astype(int)


def _cut(lefts: Floats, rights: Floats, pieces: Array) -> tuple[Floats, Floats]:
    owners = np.repeat(np.arange(len(pieces)), pieces)
    halves = ((rights - lefts) / (2 * pieces))[owners]
    number = np.arange(len(owners)) - (np.cumsum(pieces) - pieces)[owners]
    return lefts[owners] + (2 * number + 1) * halves, halves


def even_axis(edges: Floats, importance: Floats, law: ScalarLaw | None = None) -> Axis:
    """For the length on these edges, with more points where a panel's `importance` is larger."""
    middles, halves = _cut(edges[:-1], edges[1:], _shared_out(importance))
    return Axis(middles, halves, np.outer([2.0, 0, 0, 0], halves), law)


def law_axis(law: ScalarLaw, breaks: Array = ()) -> Axis:
    """For a law, and an integrand that may jump at `breaks`."""
    chances = np.unique([0.0, *_TAILS, *np.linspace(0, 1, 65), *(1 - _TAILS)])
    if max(len(law.atoms), len(law.density.edges)) > _MOST_EDGES:
        chances = np.union1d(chances, np.clip(1 - law.tail(np.array(breaks, float)), 0, 1))
        return even_axis(chances, np.diff(chances), law)
    lefts, rights, masses = law.atoms, law.atoms, law.masses
    if law.has_density:
        edges = law.density.edges
        inner = np.union1d(
            edges[:-1, None] + np.outer(np.diff(edges), np.arange(16) / 16), edges[-1]
        )
        below, above = law.density.below(inner), law.density.above(inner)
        # Panels halve their tail, and keep the density's own edges wherever there is any mass.
        steps = np.floor(np.log2(np.maximum(np.minimum(below, above), _TAILS[-1])))
        kept = (np.diff(steps, prepend=np.inf) != 0) | (
            np.isin(inner, edges) & (steps > steps.min())
        )
        edges = np.union1d(inner[kept], np.clip([*breaks, edges[-1]], edges[0], edges[-1]))
        lefts, rights = np.append(lefts, edges[:-1]), np.append(rights, edges[1:])
        masses = np.append(masses, np.maximum(np.diff(law.density.below(edges)), 0.0))
    pieces = _shared_out(masses)
    middles, halves = _cut(lefts, rights, pieces)
    cubics = 2 * halves * (_TO_CUBIC @ law.density(middles + np.outer(_NODES, halves)))
    cubics[0] += np.repeat(masses / pieces, pieces) * (halves == 0)
    return Axis(middles, halves, cubics)
