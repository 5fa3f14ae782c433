"""Adaptive piecewise polynomials, which give a function's values, integrals and Gauss rule.

On each panel a function is held by its values at 16 Gauss-Legendre nodes, which fix a Legendre
series. A panel is halved while the last two terms of that series are large. SciPy's adaptive
integrators call the function panel by panel, and keep no antiderivative.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import ArrayLike

from malliax._core.types import Floats
from malliax.models.numerics.accuracy import QUADRATURE_ACCURACY, check_accuracy

_ORDER = 16
_NODES, _WEIGHTS = legendre.leggauss(_ORDER)
_TO_SERIES = (
    legendre.legvander(_NODES, _ORDER - 1).T * _WEIGHTS * (np.arange(_ORDER) + 0.5)[:, None]
)
# Two more points look for a jump between a panel's outer nodes and its ends.
_PROBES = np.array([-1 + 1e-9, 1 - 1e-9])
_AT_PROBES = legendre.legvander(_PROBES, _ORDER - 1) @ _TO_SERIES


class PiecewiseTuning(NamedTuple):
    """The accuracy of a fit, and the limits on its work."""

    #: A panel's share of the error, relative to ∫|f|. Rounding leaves little room below it.
    tolerance: float = 1e-12
    #: Halving stops here, so that an integrand that is rough everywhere ends in a warning.
    most_panels: int = 20_000
    #: The points that are evaluated together, whose 16 coefficients each fit a processor's cache.
    points_at_once: int = 1 << 13


TUNING = PiecewiseTuning()


def gauss_rule(edges: Floats) -> tuple[Floats, Floats]:
    """Return Gauss-Legendre nodes and weights, with one row for each panel."""
    half = np.diff(edges)[:, None] / 2
    return edges[:-1, None] + half * (1 + _NODES), half * _WEIGHTS


def geometric_edges(scale: float, first: float, last: float) -> Floats:
    """Return edges that grow fourfold from `scale · first` to about `scale · last`."""
    return scale * first * 4.0 ** np.arange(np.ceil((np.log(last) - np.log(first)) / np.log(4)) + 1)


@dataclass(frozen=True)
class Piecewise:
    """A piecewise polynomial, which is 0 outside its edges.

    Attributes:
        edges: Shape (panels + 1,), ascending.
        values: Shape (panels, 16, ...): the function at each panel's Gauss nodes. Calling the
            function, `below` and `above` need scalar values.
    """

    edges: Floats
    values: Floats

    @classmethod
    def steps(cls, edges: Floats, heights: Floats) -> "Piecewise":
        """Return the function that has one of the `heights` on each panel."""
        return cls(edges, np.broadcast_to(heights[:, None], (len(heights), _ORDER)))

    @classmethod
    @np.errstate(all="ignore")
    def fit(
        cls, function: Callable[[Floats], ArrayLike], edges: Floats, floor: float = 0.0
    ) -> "Piecewise":
        """Halve panels until each errs by less than 1e-12 of the larger of ∫|f| and `floor`.

        `function` maps n points to an array of shape (n, ...). Known jumps belong in `edges`.
        """
        edges = np.unique(edges)
        left, right = edges[:-1], edges[1:]
        starts: list[Floats] = []
        kept = []
        settled = 0.0
        missed = 0.0
        while len(left):
            half = (right - left)[:, None] / 2
            points = left[:, None] + half * (1 + np.append(_NODES, _PROBES))
            found = np.asarray(function(points.ravel()))
            flat = found.reshape(*points.shape, -1)
            values = flat[:, :_ORDER]
            probes = np.nan_to_num(flat[:, _ORDER:], posinf=0.0)
            sizes = half * (_WEIGHTS @ np.abs(values))
            errors = np.abs(_TO_SERIES[-2:] @ values).sum(axis=1)
            errors += (1 + _NODES[0]) * np.abs(_AT_PROBES @ values - probes).sum(axis=1)
            errors = (half * errors / (settled + sizes.sum(axis=0) + floor + 1e-300)).max(axis=1)
            split = (errors > TUNING.tolerance) & (half[:, 0] > 1e-14 * np.abs(right) + 1e-280)
            split &= sum(map(len, starts)) + 2 * len(left) < TUNING.most_panels
            starts.append(left[~split])
            kept.append(values[~split].reshape(-1, _ORDER, *found.shape[1:]))
            settled = settled + sizes[~split].sum(axis=0)
            missed = missed + errors[~split].sum()
            middle = (left + half[:, 0])[split]
            left = np.append(left[split], middle)
            right = np.append(middle, right[split])
        cause = "its integrand is too rough or too singular"
        check_accuracy("A quadrature", missed, QUADRATURE_ACCURACY, cause)
        order = np.argsort(lefts := np.concatenate(starts))
        return cls(np.append(lefts[order], edges[-1]), np.concatenate(kept)[order])

    @cached_property
    def panel_integrals(self) -> Floats:
        return np.einsum("pn,pn...->p...", gauss_rule(self.edges)[1], self.values)

    @property
    def integral(self) -> Floats:
        return self.panel_integrals.sum(axis=0)

    @cached_property
    def _series(self) -> tuple[Floats, Floats, Floats]:
        """The Legendre series of the function, and of its integrals from each end of a panel."""
        own = _TO_SERIES @ self.values.T
        left, right = (legendre.legint(own, lbnd=x) * np.diff(self.edges) / 2 for x in (-1, 1))
        return own, left, right

    def _evaluate(self, series: Floats, offsets: Floats, x: ArrayLike) -> Floats:
        """Return a panel's series plus its offset at each x.

        `offsets` has one more entry at each end than there are panels, for the points outside.
        """
        flat = np.asarray(x, float).ravel()
        place = np.searchsorted(self.edges, flat, "right") - (flat == self.edges[-1])
        found = offsets[place]
        inside = np.flatnonzero((place > 0) & (place < len(self.edges)))
        for start in range(0, len(inside) * series.any(), TUNING.points_at_once):
            rows = inside[start : start + TUNING.points_at_once]
            left = self.edges[place[rows] - 1]
            right = self.edges[place[rows]]
            local = 2 * (flat[rows] - left) / (right - left) - 1
            found[rows] += legendre.legval(local, series[:, place[rows] - 1], tensor=False)
        return found.reshape(np.shape(x))

    def __call__(self, x: ArrayLike) -> Floats:
        """Return the function's value at each x."""
        return self._evaluate(self._series[0], np.zeros(len(self.edges) + 1), x)

    def below(self, x: ArrayLike) -> Floats:
        """Return the integral from −∞ to each x."""
        offsets = np.append([0.0, 0.0], np.cumsum(self.panel_integrals))
        return self._evaluate(self._series[1], offsets, x)

    def above(self, x: ArrayLike) -> Floats:
        """Return the integral from each x to ∞, summed from the right to keep a tail's digits."""
        offsets = np.append(np.cumsum(self.panel_integrals[::-1])[::-1], [0.0, 0.0])
        return self._evaluate(-self._series[2], offsets, x)

    def times(self, function: Callable[[Floats], Floats]) -> "Piecewise":
        """Return the product with a function that is smooth on every panel."""
        return Piecewise(self.edges, self.values * function(gauss_rule(self.edges)[0]))
