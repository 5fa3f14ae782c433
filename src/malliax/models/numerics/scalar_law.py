"""A law on the line as atoms plus a piecewise polynomial density, with its partial moments.

Every exact result reads its laws in this form. The atoms and the density are truncated where the
law's mass and first two moments end, which is enough for the mean of any bounded function. The mean
of one that grows goes through `mean_of`, which knows the whole law.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from malliax._core.types import Complexes, Floats
from malliax.models.numerics.lattice import common_span, lattice_tails
from malliax.models.numerics.piecewise import Piecewise, gauss_rule, geometric_edges
from malliax.models.numerics.tails import LogFunction, check_tail, tail_integral


class ScalarLawTuning(NamedTuple):
    """The range over which a density is fitted, and what counts as rounding."""

    #: A density's panels reach this far, in units of its spread, and as near to an end as the
    #: inverse. The second moment's integrand is then still a float.
    reach: float = 1e100
    #: Outer panels are dropped below this share of the mass and of both moments, which is rounding.
    least_share: float = 1e-18
    #: A moment and its truncated part that differ by less than this share differ by rounding.
    rounding: float = 1e-11
    #: A sample with more values than this is thinned as edges, and condensed as a quadrature rule.
    most_breaks: int = 2000


TUNING = ScalarLawTuning()
_NO_DENSITY = Piecewise.steps(np.array([0.0, 1.0]), np.zeros(1))


@dataclass(frozen=True)
class ScalarLaw:
    """A law on the line, or a measure of any finite mass, such as a part of a law.

    Attributes:
        atoms: The points that have `masses`, ascending.
        gamma: The shape and rate of a Gamma law, whose moments and transform have closed forms.
        untruncated: Maps log g to E[g(X)], if the atoms and the density leave out a tail.
    """

    atoms: Floats = field(default_factory=lambda: np.zeros(0))
    masses: Floats = field(default_factory=lambda: np.zeros(0))
    density: Piecewise = _NO_DENSITY
    gamma: tuple[float, float] | None = None
    untruncated: Callable[[LogFunction], float] | None = None

    @classmethod
    def constant(cls, value: float) -> "ScalarLaw":
        return cls(np.array([value], float), np.ones(1))

    @classmethod
    def from_density(
        cls, log_density: LogFunction, lower: float, upper: float, typical: Floats
    ) -> "ScalarLaw":
        """Fit a density on [`lower`, `upper`]. `typical` draws show where its bulk lies."""
        octiles = np.quantile(typical, np.linspace(0, 1, 9))
        spread = max(octiles[6] - octiles[2], 1 / TUNING.reach)
        near, far = (geometric_edges(spread, x, x * TUNING.reach) for x in (1 / TUNING.reach, 1.0))
        inner = np.hstack([lower, 0.0, upper, octiles, lower + near, upper - near])
        edges = np.hstack([inner, octiles[4] + far, octiles[4] - far])
        edges = edges[np.isfinite(edges) & (edges >= lower) & (edges <= upper)]

        def with_moments(x: Floats) -> Floats:
            p = np.nan_to_num(np.exp(log_density(x)), posinf=0.0)
            return np.stack([p, x / spread * p, x / spread * (x / spread * p)], axis=-1)

        fitted = Piecewise.fit(with_moments, edges)
        # A light tail falls so far within a panel that it would keep no relative accuracy there.
        least, most = np.quantile(fitted.values[..., 0], [0, 1], axis=1)
        steep = np.flatnonzero((least < 1e-6 * most) & (most * spread > TUNING.least_share))
        finer = np.linspace(fitted.edges[steep], fitted.edges[steep + 1], 17)
        fitted = Piecewise.fit(with_moments, np.append(fitted.edges, finer))

        def side(log_g: LogFunction, sign: int) -> float:
            """The part of E[g(X)] on one side of 0."""
            start, end = np.sort(np.maximum([sign * lower, sign * upper], 0.0))
            last = end if end < np.inf else max(start, *sign * octiles)
            points = np.union1d(np.clip(sign * fitted.edges, start, last), end)
            if start == end or log_g(sign * np.minimum(points, TUNING.reach**2)).max() == -np.inf:
                return 0.0
            return tail_integral(
                lambda y: log_density(sign * y), lambda y: log_g(sign * y), points, spread
            )

        shares = np.abs(fitted.panel_integrals)
        kept = np.flatnonzero((shares >= TUNING.least_share * shares.sum(axis=0)).any(axis=1))
        first = kept[0]
        stop = kept[-1] + 1
        density = Piecewise(fitted.edges[first : stop + 1], fitted.values[first:stop, :, 0])
        return cls(density=density, untruncated=lambda log_g: side(log_g, 1) + side(log_g, -1))

    @classmethod
    def from_atoms(cls, values: Floats, masses: Floats) -> "ScalarLaw":
        """Merge equal values, and drop those without mass."""
        atoms, places = np.unique(values[masses > 0], return_inverse=True)
        return cls(1.0 * atoms, np.bincount(places, masses[masses > 0], len(atoms)).astype(float))

    @classmethod
    def mixture(cls, parts: Sequence["ScalarLaw"], weights: Floats) -> "ScalarLaw":
        pairs = [(part, weight) for part, weight in zip(parts, weights, strict=True) if weight]
        found = cls.from_atoms(
            np.concatenate([part.atoms for part, _ in pairs]),
            np.concatenate([weight * part.masses for part, weight in pairs]),
        )
        if all_edges := [part.density.edges for part, _ in pairs if part.has_density]:
            edges = np.unique(np.concatenate(all_edges))
            values = [weight * part.density(gauss_rule(edges)[0]) for part, weight in pairs]
            found = replace(found, density=Piecewise(edges, np.sum(values, axis=0)))
        return replace(found, untruncated=lambda g: sum(w * part.mean_of(g) for part, w in pairs))

    def scaled(self, factor: float) -> "ScalarLaw":
        """Return the law of `factor` · X. The factor must not be 0."""
        order = slice(None, None, 1 if factor > 0 else -1)
        edges = self.density.edges[order]
        values = self.density.values[order, order]
        return ScalarLaw(
            self.atoms[order] * factor,
            self.masses[order],
            Piecewise(edges * factor, values / abs(factor)),
            (self.gamma[0], self.gamma[1] / factor) if self.gamma and factor > 0 else None,
            self.untruncated and (lambda log_g: self.mean_of(lambda x: log_g(factor * x))),
        )

    @property
    def positive_part(self) -> "ScalarLaw":
        """The measure that is left without the mass at and below 0."""
        edges = self.density.edges
        kept = self.atoms > 0
        first = np.searchsorted(edges, 0.0)
        density = Piecewise(edges[first:], self.density.values[first:])
        return ScalarLaw(
            self.atoms[kept], self.masses[kept], density if edges[-1] > 0 else _NO_DENSITY
        )

    def weighted(self, function: Callable[[Floats], Floats], breaks: ArrayLike = ()) -> "ScalarLaw":
        """Return the law thinned with the probability `function`, which has kinks at `breaks`."""
        density = self._times(function, breaks) if self.has_density else self.density
        return ScalarLaw(self.atoms, self.masses * function(self.atoms), density)

    def _times(self, function: Callable[[Floats], Floats], breaks: ArrayLike) -> Piecewise:
        edges = self.density.edges
        edges = np.append(edges, np.clip(breaks, edges[0], edges[-1]))
        return Piecewise.fit(lambda x: (function(x).T * self.density(x)).T, edges, 1e-200)

    @property
    def mass(self) -> float:
        return float(self.masses.sum() + self.density.integral)

    @cached_property
    def has_density(self) -> bool:
        return bool(self.density.values.any())

    @cached_property
    def breaks(self) -> Floats:
        """Points, from the least value to the greatest, between which the law is smooth."""
        atoms = np.append(self.atoms[:: len(self.atoms) // TUNING.most_breaks + 1], self.atoms[-1:])
        return np.union1d(atoms, self.density.edges) if self.has_density else np.unique(atoms)

    def span(self, top: float) -> float | None:
        """Return the step of a lattice that carries all the law within ±`top`, or None."""
        if self.has_density and self.density.above(-top) > self.density.above(top):
            return None
        near = self.atoms[np.abs(self.atoms) <= top]
        return common_span(near) if near.any() else top / 1024

    @cached_property
    def _partials(self) -> Callable[[int], tuple[Floats, Floats, Piecewise]]:
        """A cached function that gives the terms of partial moments.

        It maps a power to the atoms' cumulative sums from below and from above, and the density,
        all weighted by x^power. The power −1 stands for the weight log(x / `typical`).
        """

        @functools.cache
        @np.errstate(all="ignore")
        def partials(power: int) -> tuple[Floats, Floats, Piecewise]:
            def weight(x: Floats) -> Floats:
                values = x**power if power >= 0 else np.log(x / self.typical)
                return np.nan_to_num(values, neginf=0.0)

            terms = self.masses * weight(self.atoms)
            below = np.cumsum(terms)
            above = np.cumsum(terms[::-1])[::-1]
            return np.append(0.0, below), np.append(above, 0.0), self.density.times(weight)

        return partials

    def _below(self, x: ArrayLike, power: int) -> Floats:
        """Return E[X^power; X ≤ x], over the truncated law."""
        atomic, _, density = self._partials(power)
        return atomic[np.searchsorted(self.atoms, x, "right")] + density.below(x)

    def _above(self, x: ArrayLike, power: int) -> Floats:
        """Return E[X^power; X > x], over the truncated law."""
        _, atomic, density = self._partials(power)
        return atomic[np.searchsorted(self.atoms, x, "right")] + density.above(x)

    @np.errstate(all="ignore")
    def mean_of(self, log_g: LogFunction) -> float:
        """Return E[g(X)] over the whole law, for a g ≥ 0 that is monotone on each side of 0."""
        if self.untruncated is not None:
            return self.untruncated(log_g)
        if log_g(self.breaks[[0, -1]]).max() > np.log(np.finfo(float).max):
            return np.inf
        return float(self.expect(lambda x: np.exp(log_g(x)), [0.0]))

    @np.errstate(all="ignore")
    def left_out(self, log_g: LogFunction) -> float:
        """Return the part of `mean_of` that lies beyond the atoms and the density."""
        if self.untruncated is None:
            return 0.0
        whole = self.mean_of(log_g)
        rest = whole - replace(self, untruncated=None).mean_of(log_g)
        return whole if whole == np.inf else rest * (rest > TUNING.rounding * whole)

    @np.errstate(all="ignore")
    def moment(self, power: int) -> float:
        """Return E[X^power], which may be infinite, or NaN if both tails are too heavy."""
        if self.gamma is not None:
            return float(np.prod((self.gamma[0] + np.arange(power)) / self.gamma[1]))
        if self.untruncated is None:
            return float(self._below(np.inf, power))
        above, below = (self.mean_of(_log_power(power, scale)) for scale in (1.0, -1.0))
        return above + (-1) ** power * below

    @cached_property
    def mean(self) -> float:
        return self.moment(1)

    @cached_property
    def mean_left_out(self) -> float:
        """The part of E[X⁺] that lies beyond the atoms and the density."""
        return self.left_out(_log_power(1, 1.0))

    def laplace_exponent(self, s: float) -> float:
        """Return E[1 − exp(−sX)] for s ≥ 0, which negative values can make −∞."""
        breaks = np.append(0.0, 4.0 ** np.arange(-2, 4) / (s or 1.0))
        bounded = self.expect(lambda x: -np.expm1(-s * np.maximum(x, 0.0)), breaks)

        def log_growth(x: Floats) -> Floats:
            return -s * x + np.log(-np.expm1(s * np.minimum(x, 0.0)))

        return float(bounded) - self.mean_of(log_growth)

    @cached_property
    def typical(self) -> float:
        """About the median size of the values that are not 0."""
        edges = self.density.edges
        sizes = np.abs(np.append(self.atoms, (edges[1:] + edges[:-1]) / 2))
        masses = np.append(self.masses, self.density.panel_integrals)
        order = np.argsort(sizes)
        cumulative = np.cumsum((masses * (sizes > 0))[order])
        return float(sizes[order[np.searchsorted(cumulative, cumulative[-1] / 2)]]) or 1.0

    def tail(self, x: ArrayLike) -> Floats:
        """Return P(X > x)."""
        return np.maximum(self._above(x, 0), 0.0)

    def limited_mean(self, x: ArrayLike, power: int = 1) -> Floats:
        """Return E[min(X, x)^power] for X ≥ 0. The power 1 gives the tail's integral up to x."""
        x = np.minimum(x, self.breaks[-1])
        return np.maximum(self._below(x, power) + x**power * self.tail(x), 0.0)

    def mean_gap(self, x: Floats | float) -> Floats:
        """Return E[(x − X)⁺], without the cancellation of x − `limited_mean`."""
        return np.maximum(x * self._below(x, 0) - self._below(x, 1), 0.0)

    def mean_excess(self, x: Floats | float) -> Floats:
        """Return E[(X − x)⁺], including the part beyond the truncation."""
        return np.maximum(self._above(x, 1) - x * self.tail(x), 0.0) + self.mean_left_out

    @np.errstate(all="ignore")
    def log_excess(self, x: ArrayLike) -> Floats:
        """Return E[log(X / x); X > x], for x > 0."""
        x = np.minimum(x, self.breaks[-1])
        return self._above(x, -1) - np.log(x / self.typical) * self.tail(x)

    def expect(self, function: Callable[[Floats], Floats], breaks: ArrayLike = ()) -> Floats:
        """Return E[function(X)] over the truncated law, which is enough for a bounded function.

        `function` maps n points to an array of shape (n, ...), and is smooth except at `breaks`.
        """
        total = self._times(function, breaks).integral if self.has_density else np.zeros(())
        return (
            total + np.tensordot(self.masses, function(self.atoms), 1) if len(self.atoms) else total
        )

    @np.errstate(all="ignore")
    def expect_growing(self, function: Callable[[Floats], Floats], breaks: ArrayLike) -> Floats:
        """Return E[function(X)] for a vector of functions that may grow, and X ≥ 0 of finite mean.

        Beyond the truncation, each function is continued as the power of x that it follows shortly
        before. That is exact for a function that has become linear. Otherwise a warning is given if
        the continuation matters.
        """
        total = self.expect(function, breaks)
        top = self.breaks[-1]
        if top <= self.typical:
            return total
        inner, outer = points = top * (self.typical / top) ** np.array([0.2, 0.1])
        before, values = function(points)
        powers = np.log(values / before) / np.log(outer / inner)
        # What grows more slowly than this is nothing beside the mean, so far out.
        shares = [self.left_out(_log_power(x, outer)) if 0.5 < x < np.inf else 0.0 for x in powers]
        errors = np.abs(values * (np.array(shares) - self.mean_left_out / outer) / total)
        check_tail(errors[powers > 0.5].max(initial=0.0))
        return total + values * shares

    def rule(self, s: Complexes) -> tuple[Floats, Floats]:
        """Return nodes and weights for E[exp(−s d X)], for each given s and any d in (0, 1]."""
        nodes, weights = self.atoms, self.masses
        if self.has_density:
            edges = self.density.edges
            x, sizes = gauss_rule(np.union1d(edges, oscillation_edges(s, edges[0], edges[-1])))
            nodes = np.append(nodes, x)
            weights = np.append(weights, sizes * self.density(x))
        if max(len(self.atoms), len(self.density.edges)) > TUNING.most_breaks:
            nodes, weights = _condensed(nodes, weights)
        return nodes, weights / weights.sum()

    def on_lattice(self, step: float, last: int) -> Floats:
        """Return the masses at 0, step, …, last · step, after rounding as in `lattice_tails`."""
        return -np.diff(lattice_tails(self.limited_mean, step, last + 1), prepend=self.mass)


def _log_power(power: float, unit: float) -> LogFunction:
    """Return the logarithm of x ↦ max(x / unit, 0)^power."""
    return lambda x: special.xlogy(power, np.maximum(x / unit, 0.0))


def _condensed(nodes: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """Replace each narrow band of a large rule by two nodes with the band's mean and variance."""
    nodes, weights = nodes[weights > 0], weights[weights > 0]
    sizes = np.log(np.maximum(nodes, 1e-6 * np.median(nodes[nodes > 0])))
    bands = np.unique(np.floor(sizes / 0.01), return_inverse=True)[1]
    masses = np.bincount(bands, weights)
    means = np.bincount(bands, weights * nodes) / masses
    spreads = np.sqrt(np.bincount(bands, weights * (nodes - means[bands]) ** 2) / masses)
    return np.append(np.maximum(means - spreads, 0.0), means + spreads), np.tile(masses / 2, 2)


def oscillation_edges(s: Complexes, lower: float, upper: float) -> Floats:
    """Return edges, even in log x, that resolve the oscillation of exp(−s x) until it fades."""
    turns = np.max(np.abs(np.imag(s)) / np.maximum(np.real(s), 1e-300))
    start = max(lower, 1 / max(np.abs(s).max(), 1e-300))
    if turns == 0 or start >= upper:
        return np.zeros(0)
    end = min(upper, 1e6 * start)
    return np.geomspace(start, end, int(min(0.5 * turns, 64) * np.log(end / start)) + 2)
