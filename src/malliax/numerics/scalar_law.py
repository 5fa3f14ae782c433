"""A law on the line as atoms plus a density, with the integrals that exact results need."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from malliax._types import Array, Floats
from malliax.numerics.lattice import common_span
from malliax.numerics.piecewise import Piecewise, gauss_rule, spreading

_NO_DENSITY = Piecewise(np.array([0.0, 1.0]), np.zeros((1, 16)))
_MOST_BREAKS = 2000


@dataclass(frozen=True)
class ScalarLaw:
    """`atoms` ascend. `gamma` holds the shape and rate of a Gamma law, for its transform."""

    atoms: Floats = field(default_factory=lambda: np.zeros(0))
    masses: Floats = field(default_factory=lambda: np.zeros(0))
    density: Piecewise = _NO_DENSITY
    gamma: tuple[float, float] | None = None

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
                [lower, upper],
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
            return np.stack([p, x * p, x * (x * p)], axis=-1)

        fitted = Piecewise.fit(with_moments, edges)
        shares = np.abs(fitted.panel_integrals)
        felt = np.flatnonzero((shares >= 1e-18 * shares.sum(axis=0)).any(axis=1))
        first, stop = felt[0], felt[-1] + 1
        return cls(
            density=Piecewise(fitted.edges[first : stop + 1], fitted.values[first:stop, :, 0])
        )

    def scaled(self, factor: float) -> "ScalarLaw":
        """The law of the variable times a positive factor."""
        density = Piecewise(self.density.edges * factor, self.density.values / factor)
        gamma = None if self.gamma is None else (self.gamma[0], self.gamma[1] / factor)
        return ScalarLaw(self.atoms * factor, self.masses, density, gamma)

    @property
    def mass(self) -> float:
        return float(self.masses.sum() + self.density.integral)

    @property
    def has_density(self) -> bool:
        return bool(self.density.values.any())

    @property
    def breaks(self) -> Floats:
        """Points, from the least value to the greatest, between which the law is smooth."""
        atoms = np.append(self.atoms[:: len(self.atoms) // _MOST_BREAKS + 1], self.atoms[-1:])
        return np.union1d(atoms, self.density.edges) if self.has_density else np.unique(atoms)

    @property
    def span(self) -> float | None:
        """The step of a lattice that carries the whole law, if there is one."""
        return None if self.has_density else common_span(self.atoms)

    def _weighted(self, power: int) -> Piecewise:
        return Piecewise(
            self.density.edges, self.density.values * gauss_rule(self.density.edges)[0] ** power
        )

    def moment(self, power: int) -> float:
        """E[X^power]; infinite if the farthest panel still adds to it."""
        parts = self._weighted(power).panel_integrals
        total = parts.sum() + self.masses @ self.atoms**power
        endless = self.density.edges[-1] > 1e30 * abs(self.quantile(0.9))
        return float(np.inf if endless and parts[-1] > 1e-9 * total else total)

    @cached_property
    def mean(self) -> float:
        return self.moment(1)

    @cached_property
    def _mass_from(self) -> Floats:
        return np.append(np.cumsum(self.masses[::-1])[::-1], 0.0)

    def tail(self, x: Array) -> Floats:
        """P(X > x)."""
        atomic = self._mass_from[np.searchsorted(self.atoms, x, "right")]
        return np.clip(atomic + self.density.above(x), 0.0, 1.0)

    @cached_property
    def _partial_means(self) -> tuple[Floats, Piecewise]:
        return np.append(0.0, np.cumsum(self.masses * self.atoms)), self._weighted(1)

    def limited_mean(self, x: Array) -> Floats:
        """E[min(X, x)] for X ≥ 0: the integral of the tail up to x."""
        atomic, continuous = self._partial_means
        below = atomic[np.searchsorted(self.atoms, x, "right")] + continuous.below(x)
        return np.maximum(below + x * self.tail(x), 0.0)

    @cached_property
    def _quantile_table(self) -> tuple[Floats, Floats]:
        edges = self.density.edges
        x = (edges[:-1, None] + np.diff(edges)[:, None] * np.linspace(0, 1, 1025)).ravel()
        return np.maximum.accumulate(self.density.below(x)), x

    def quantile(self, p: Array) -> Array:
        """To about 1e-6 in probability, for a law that is purely continuous or purely atomic."""
        if self.has_density:
            return np.interp(p, *self._quantile_table)
        return self.atoms[np.searchsorted(np.cumsum(self.masses)[:-1], p)]

    def expect(self, function: Callable[[Floats], Array], breaks: Array = ()) -> Array:
        """E[function(X)], where `function` maps n points to (n, ...) and has kinks at `breaks`."""
        total = np.tensordot(self.masses, function(self.atoms), 1) if len(self.atoms) else 0.0
        if not self.has_density:
            return total
        edges = self.density.edges
        edges = np.append(edges, np.clip(breaks, edges[0], edges[-1]))
        return (
            total
            + Piecewise.fit(lambda x: (function(x).T * self.density(x)).T, edges, 1e-200).integral
        )

    def rule(self, s: Array) -> tuple[Floats, Floats]:
        """Nodes and weights that integrate exp(−s d x) for every s given and every d in (0, 1]."""
        if not self.has_density:
            return self.atoms, self.masses
        edges = self.density.edges
        nodes, weights = gauss_rule(np.union1d(edges, resolving(s, edges[0], edges[-1])))
        weights = np.append(self.masses, weights * self.density(nodes))
        return np.append(self.atoms, nodes), weights / weights.sum()

    def on_lattice(self, step: float, last: int) -> Floats:
        """Masses at 0, step, …, last · step, sharing each value between its neighbours."""
        tails = np.diff(self.limited_mean(step * np.arange(last + 2))) / step
        return -np.diff(tails, prepend=1.0)


def resolving(s: Array, lower: float, upper: float) -> Floats:
    """Edges, evenly spaced in log x, that follow the oscillation of exp(−s x) before it fades."""
    turns = np.max(np.abs(np.imag(s)) / np.maximum(np.real(s), 1e-300))
    start = max(lower, 1 / max(np.abs(s).max(), 1e-300))
    if turns == 0 or start >= upper:
        return np.zeros(0)
    end = min(upper, 1e6 * start)
    return np.geomspace(start, end, int(min(0.5 * turns, 64) * np.log(end / start)) + 2)
