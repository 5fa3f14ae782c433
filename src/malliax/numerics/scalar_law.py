"""A law on the line as atoms plus a density, with the integrals that exact results need."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from malliax._types import Array, Floats
from malliax.numerics.accuracy import check_accuracy
from malliax.numerics.lattice import common_span
from malliax.numerics.piecewise import Piecewise, gauss_rule, spreading

_NO_DENSITY = Piecewise(np.array([0.0, 1.0]), np.zeros((1, 16)))
_MOST_BREAKS = 2000
HEAVY_TAIL = "the law's tail is too heavy to integrate, and the moment may be infinite"


@dataclass(frozen=True)
class ScalarLaw:
    """A law, or a part of one.

    Attributes:
        atoms: They ascend.
        gamma: The shape and rate of a Gamma law, for its transform.
        moments: E[X^power], where the law knows more than its quadrature can see.
    """

    atoms: Floats = field(default_factory=lambda: np.zeros(0))
    masses: Floats = field(default_factory=lambda: np.zeros(0))
    density: Piecewise = _NO_DENSITY
    gamma: tuple[float, float] | None = None
    moments: Callable[[int], float] | None = None

    @classmethod
    def constant(cls, value: float) -> "ScalarLaw":
        return cls(np.array([value], float), np.ones(1))

    @classmethod
    def from_density(
        cls, density: Callable[[Floats], Floats], lower: float, upper: float, typical: Floats
    ) -> "ScalarLaw":
        """`typical` values, such as a few draws, tell the quadrature where to look."""
        typical = np.quantile(typical, np.linspace(0, 1, 9))
        scale = max(typical[6] - typical[2], 1e-100)
        near, far = spreading(scale, 1e-90, 1.0), spreading(scale, 1.0, 1e100)
        edges = np.concatenate(
            [
                [lower, 0.0, upper],
                typical,
                lower + near,
                upper - near,
                typical[4] + far,
                typical[4] - far,
            ]
        )
        edges = edges[np.isfinite(edges) & (edges >= lower) & (edges <= upper)]

        def with_moments(x: Floats) -> Floats:
            p = np.nan_to_num(density(x), posinf=0.0)
            return np.stack([p, x / scale * p, x / scale * (x / scale * p)], axis=-1)

        fitted = Piecewise.fit(with_moments, edges)
        shares = np.abs(fitted.panel_integrals)
        felt = np.flatnonzero((shares >= 1e-18 * shares.sum(axis=0)).any(axis=1))
        first, stop = felt[0], felt[-1] + 1
        return cls(
            density=Piecewise(fitted.edges[first : stop + 1], fitted.values[first:stop, :, 0])
        )

    @classmethod
    def from_atoms(cls, values: Floats, masses: Floats) -> "ScalarLaw":
        atoms, owners = np.unique(values[masses > 0], return_inverse=True)
        return cls(
            atoms.astype(float), np.bincount(owners, masses[masses > 0], len(atoms)).astype(float)
        )

    @classmethod
    def mixture(cls, parts: Sequence["ScalarLaw"], chances: Floats) -> "ScalarLaw":
        pairs = [(part, chance) for part, chance in zip(parts, chances, strict=True) if chance]
        atomic = cls.from_atoms(
            np.concatenate([part.atoms for part, _ in pairs]),
            np.concatenate([chance * part.masses for part, chance in pairs]),
        )
        if not (own := [part.density.edges for part, _ in pairs if part.has_density]):
            return atomic
        edges = np.unique(np.concatenate(own))
        values = sum(chance * part.density(gauss_rule(edges)[0]) for part, chance in pairs)
        return replace(
            atomic,
            density=Piecewise(edges, values),
            moments=lambda power: sum(chance * part.moment(power) for part, chance in pairs),
        )

    def scaled(self, factor: float) -> "ScalarLaw":
        """The law of the variable times a factor that is not 0."""
        order = slice(None, None, 1 if factor > 0 else -1)
        edges, values = self.density.edges[order], self.density.values[order, order]
        return ScalarLaw(
            self.atoms[order] * factor,
            self.masses[order],
            Piecewise(edges * factor, values / abs(factor)),
            (self.gamma[0], self.gamma[1] / factor) if self.gamma and factor > 0 else None,
            self.moments and (lambda power: np.float64(factor) ** power * self.moment(power)),
        )

    @property
    def positive_part(self) -> "ScalarLaw":
        """Without its mass at and below 0."""
        edges, kept = self.density.edges, self.atoms > 0
        first = np.searchsorted(edges, 0.0)
        density = Piecewise(edges[first:], self.density.values[first:])
        return ScalarLaw(
            self.atoms[kept], self.masses[kept], density if edges[-1] > 0 else _NO_DENSITY
        )

    def weighted(self, function: Callable[[Floats], Floats], breaks: Array = ()) -> "ScalarLaw":
        """The part of the law that is kept with the chance `function`, which has these kinks."""
        density = self._times(function, breaks) if self.has_density else self.density
        return ScalarLaw(self.atoms, self.masses * function(self.atoms), density)

    def _times(self, function: Callable[[Floats], Array], breaks: Array) -> Piecewise:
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
        atoms = np.append(self.atoms[:: len(self.atoms) // _MOST_BREAKS + 1], self.atoms[-1:])
        return np.union1d(atoms, self.density.edges) if self.has_density else np.unique(atoms)

    def span(self, top: float) -> float | None:
        """The step of a lattice that carries all the law within ±`top`, if there is one."""
        if self.has_density and self.density.above(-top) > self.density.above(top):
            return None
        near = self.atoms[np.abs(self.atoms) <= top]
        return common_span(near) if near.any() else top / 1024

    @cached_property
    def _partials(self) -> Callable[[int], tuple[Floats, Floats, Piecewise]]:
        """For a power of x, or log x at −1: the atoms' sums from each end, and the density."""

        @functools.cache
        @np.errstate(all="ignore")
        def partials(power: int) -> tuple[Floats, Floats, Piecewise]:
            def weight(x: Floats) -> Floats:
                return np.nan_to_num(
                    x**power if power >= 0 else np.log(x / self.typical), neginf=0.0
                )

            terms = self.masses * weight(self.atoms)
            below, above = np.cumsum(terms), np.cumsum(terms[::-1])[::-1]
            return np.append(0.0, below), np.append(above, 0.0), self.density.times(weight)

        return partials

    def _below(self, x: Array, power: int) -> Floats:
        """E[X^power; X ≤ x]."""
        atomic, _, density = self._partials(power)
        return atomic[np.searchsorted(self.atoms, x, "right")] + density.below(x)

    def _above(self, x: Array, power: int) -> Floats:
        _, atomic, density = self._partials(power)
        return atomic[np.searchsorted(self.atoms, x, "right")] + density.above(x)

    def moment(self, power: int) -> float:
        """E[X^power], which may be infinite, or NaN if both tails are too heavy."""
        if self.moments is not None:
            return float(self.moments(power))
        total = float(self._below(np.inf, power))
        if self.has_density and total:
            farthest = abs(self._partials(power)[2].panel_integrals[-1] / total)
            if self.density.edges[-1] > 1e3 * self.typical:
                check_accuracy("A moment, relatively,", farthest, 1e-8, HEAVY_TAIL)
        return total

    @cached_property
    def mean(self) -> float:
        return self.moment(1)

    @cached_property
    def typical(self) -> float:
        """About the median size of the values that are not 0."""
        edges = self.density.edges
        sizes = np.abs(np.append(self.atoms, (edges[1:] + edges[:-1]) / 2))
        masses, order = np.append(self.masses, self.density.panel_integrals), np.argsort(sizes)
        cumulative = np.cumsum((masses * (sizes > 0))[order])
        return float(sizes[order[np.searchsorted(cumulative, cumulative[-1] / 2)]]) or 1.0

    def tail(self, x: Array) -> Floats:
        """P(X > x)."""
        return np.maximum(self._above(x, 0), 0.0)

    def limited_mean(self, x: Array, power: int = 1) -> Floats:
        """E[min(X, x)^power] for X ≥ 0. With the power 1 it is the integral of the tail up to x."""
        x = np.minimum(x, self.breaks[-1])
        return np.maximum(self._below(x, power) + x**power * self.tail(x), 0.0)

    def mean_gap(self, x: Array) -> Floats:
        """E[(x − X)⁺], without the cancellation of x − `limited_mean`."""
        return np.maximum(x * self._below(x, 0) - self._below(x, 1), 0.0)

    def mean_excess(self, x: Array) -> Floats:
        """E[(X − x)⁺]."""
        unseen = self.mean - float(self._below(np.inf, 1))
        unseen = unseen if unseen > 1e-11 * self.mean or unseen == np.inf else 0.0
        return np.maximum(self._above(x, 1) - x * self.tail(x), 0.0) + unseen

    @np.errstate(all="ignore")
    def log_excess(self, x: Array) -> Floats:
        """E[log(X / x); X > x], for x > 0."""
        x = np.minimum(x, self.breaks[-1])
        return self._above(x, -1) - np.log(x / self.typical) * self.tail(x)

    def quantile(self, p: Array) -> Array:
        """To about 1e-6 in probability."""
        if not self.has_density:
            return self.atoms[np.searchsorted(np.cumsum(self.masses)[:-1], p)]
        edges = self.breaks
        steps = np.linspace(0, 1, max(min(1025, 4_000_000 // len(edges)), 2))
        x = edges[:-1, None] + np.diff(edges)[:, None] * steps
        x = np.union1d(x, np.nextafter(self.atoms, -np.inf))
        return np.interp(p, np.maximum.accumulate(self._below(x, 0)), x)

    def expect(self, function: Callable[[Floats], Array], breaks: Array = ()) -> Array:
        """E[function(X)], where `function` maps n points to (n, ...) and has kinks at `breaks`."""
        total = np.tensordot(self.masses, function(self.atoms), 1) if len(self.atoms) else 0.0
        return total + self._times(function, breaks).integral if self.has_density else total

    def rule(self, s: Array) -> tuple[Floats, Floats]:
        """Nodes and weights that integrate exp(−s d x) for every s given and every d in (0, 1]."""
        nodes, weights = self.atoms, self.masses
        if self.has_density:
            edges = self.density.edges
            x, sizes = gauss_rule(np.union1d(edges, resolving(s, edges[0], edges[-1])))
            nodes, weights = np.append(nodes, x), np.append(weights, sizes * self.density(x))
        if max(len(self.atoms), len(self.density.edges)) > _MOST_BREAKS:
            nodes, weights = _condensed(nodes, weights)
        return nodes, weights / weights.sum()

    def on_lattice(self, step: float, last: int) -> Floats:
        """Masses at 0, step, …, last · step, sharing each value between its neighbours."""
        tails = np.diff(self.limited_mean(step * np.arange(last + 2))) / step
        return -np.diff(tails, prepend=self.mass)


def _condensed(nodes: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """Two nodes for each narrow band of a large sample, with the band's mean and variance."""
    nodes, weights = nodes[weights > 0], weights[weights > 0]
    sizes = np.log(np.maximum(nodes, 1e-6 * np.median(nodes[nodes > 0])))
    bands = np.unique(np.floor(sizes / 0.01), return_inverse=True)[1]
    masses = np.bincount(bands, weights)
    means = np.bincount(bands, weights * nodes) / masses
    spreads = np.sqrt(np.bincount(bands, weights * (nodes - means[bands]) ** 2) / masses)
    return np.append(np.maximum(means - spreads, 0.0), means + spreads), np.tile(masses / 2, 2)


def resolving(s: Array, lower: float, upper: float) -> Floats:
    """Edges, evenly spaced in log x, that follow the oscillation of exp(−s x) before it fades."""
    turns = np.max(np.abs(np.imag(s)) / np.maximum(np.real(s), 1e-300))
    start = max(lower, 1 / max(np.abs(s).max(), 1e-300))
    if turns == 0 or start >= upper:
        return np.zeros(0)
    end = min(upper, 1e6 * start)
    return np.geomspace(start, end, int(min(0.5 * turns, 64) * np.log(end / start)) + 2)
