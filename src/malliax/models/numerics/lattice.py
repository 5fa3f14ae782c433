"""Distribution functions, by inverting a generating function on a fine lattice.

The generating function is evaluated on a circle just inside the unit one, which damps the FFT's
aliasing, and the lattice is refined until the result settles. A law that lives on a lattice is
computed on that one, exactly.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from fractions import Fraction
from functools import partial
from math import lcm
from typing import NamedTuple

import numpy as np
from scipy import fft

from malliax._core.types import Bools, Complexes, Floats
from malliax.models.numerics.accuracy import STATED_ACCURACY, refine


class LatticeTuning(NamedTuple):
    """The lengths of the lattices, and the damping of the FFT."""

    #: The lengths that are tried in turn. The last takes some seconds.
    sizes: tuple[int, ...] = tuple((1 << np.arange(12, 22)).tolist())
    #: From this length on, the stated accuracy is enough, without a margin for derivatives.
    costly: int = 1 << 19
    #: The longest lattice on which a discrete law is computed exactly, for the sake of memory.
    longest_exact: int = 1 << 22
    #: Levels that differ by more than this factor get lattices of their own, each fine enough.
    band: float = 32.0
    #: Damping by e⁻⁷ over the range used, a quarter of the FFT's, leaves e⁻²⁸ to wrap around.
    damping: float = 7.0
    #: Cells below the least value, into which rounding may spread a little mass.
    margin: int = 256


TUNING = LatticeTuning()
_ON_ATOM = "a level lies on or very near an atom, and the atoms lie on no lattice"
_UNRESOLVED = "the law has detail far finer than its whole range, as a very heavy tail gives it"


def common_span(values: Floats) -> float | None:
    """Return the largest step that divides all the values, or None if it would be too fine."""
    sizes = np.unique(np.abs(values[values != 0]))
    parts = 1
    if not len(sizes):
        return None
    while parts * sizes[-1] < 1e8 * sizes[0]:
        multiples = parts * sizes / sizes[0]
        misfits = np.abs(multiples - multiples.round()) > 1e-14 * multiples + 1e-11
        if not misfits.any():
            return float(sizes[0] / parts)
        ratio = Fraction(sizes[misfits.argmax()] / sizes[0]).limit_denominator(1_000_000)
        if parts % ratio.denominator == 0:
            break
        parts = lcm(parts, ratio.denominator)
    return None


class Circle:
    """Points z just inside the unit circle, from which `length` coefficients can be recovered."""

    def __init__(self, length: int) -> None:
        self.length = length
        self._size = fft.next_fast_len(4 * length, True)
        self._damping = np.exp(-TUNING.damping * np.arange(length) / length)
        self.log_z = -TUNING.damping / length - 2j * np.pi * fft.rfftfreq(self._size)

    def series(self, coefficients: Floats, sign: int = 1) -> Complexes:
        """Return Σ coefficients[k] z^(sign · k) at each point z."""
        found = fft.rfft(coefficients * self._damping**sign, self._size)
        return found if sign > 0 else found.conj()

    def exponent(self, tails: Floats, sign: int = 1) -> Complexes:
        """Return Σ masses[k] (z^(sign · k) − 1) at each point z.

        `tails[k]` is the mass beyond k. Summing by parts over those avoids cancellation near z = 1.
        """
        return np.expm1(sign * self.log_z) * self.series(tails, sign)

    def coefficients(self, values: Complexes) -> Floats:
        """Invert `series`."""
        return fft.irfft(values, self._size)[: self.length] / self._damping


def lattice_tails(limited_mean: Callable[[Floats], Floats], step: float, length: int) -> Floats:
    """Return the masses beyond 0, step, 2 · step, …, after rounding a law to that lattice.

    Each value is shared between its two neighbours so that the mean is kept. `limited_mean` maps c
    to E[min(X, c)].
    """
    return np.diff(limited_mean(np.arange(length + 1.0) * step)) / step


@dataclass(frozen=True)
class LatticeLaw:
    """The law of a variable X that can be rounded to a lattice of any step.

    Attributes:
        what: The name of the result, for warnings.
        probabilities: Maps (step, first, length) to `length` masses, from that at first · step.
        atom: P(X = 0).
        span: Maps a range to the step of a lattice that carries the law within it, or to None.
        lowest: A value that X is below only with a negligible probability.
        shortest: The least range above `lowest` for which `probabilities` is valid.
        coarsest: The largest step that could not miss a feature of the law.
        total: P(X < ∞).
    """

    what: str
    probabilities: Callable[[float, int, int], Floats]
    atom: float
    span: Callable[[float], float | None] = lambda _: None
    lowest: float = 0.0
    shortest: float = 0.0
    coarsest: float = np.inf
    total: float = 1.0

    def _bands(self, levels: Floats) -> Iterator[tuple[Bools, float]]:
        """Yield masks of levels of a similar size, each with the range that its lattice needs."""
        pending = np.isfinite(levels) & (levels > self.lowest)
        while pending.any():
            reach = levels[pending].max() - self.lowest
            band = pending & (
                np.maximum(levels - self.lowest, self.shortest) >= reach / TUNING.band
            )
            pending = pending & ~band
            yield band, max(reach, self.shortest)

    def _masses(self, step: float, reach: float) -> tuple[int, Floats]:
        """Return the index of the first lattice point, and the masses from it on."""
        first = int(np.floor(self.lowest / step)) - TUNING.margin if self.lowest else 0
        return first, self.probabilities(
            step, first, int((self.lowest + reach) / step) - first + 16
        )

    def _sizes(self, reach: float) -> list[int]:
        return [x for x in TUNING.sizes if x * self.coarsest > reach or x >= TUNING.sizes[-3]]

    def _exact_span(self, reach: float) -> float | None:
        """Return a step on which the law lives over the range and its margins, or None."""
        span = self.span(reach * (1 + 1e-9))
        if span:
            span = self.span(reach + (2 * TUNING.margin if self.lowest else 2) * span)
        return span if span and reach / span < TUNING.longest_exact else None

    def cdf(self, levels: Floats, tolerance: float = STATED_ACCURACY) -> Floats:
        """Return P(X ≤ level) to `tolerance`, or up to rounding if X lives on a lattice."""
        cdf = np.where(levels == np.inf, self.total, np.where(levels == 0, self.atom, 0.0))
        for band, reach in self._bands(levels):
            if span := self._exact_span(reach):
                first, masses = self._masses(span, reach)
                places = np.floor(levels[band] / span * (1 + 1e-14 * np.sign(levels[band])) + 1e-9)
                cdf[band] = np.cumsum(masses)[places.astype(int) - first]
            else:
                cdf[band] = self._interpolated(levels[band], reach, tolerance)
        return np.clip(cdf, 0.0, 1.0)[()]

    def _interpolated(self, u: Floats, reach: float, tolerance: float) -> Floats:
        """Return P(X ≤ u) for a law on no lattice, by linear interpolation on ever finer ones."""

        def at_size(size: int) -> Floats:
            step = reach / size
            first, masses = self._masses(step, reach)
            if has_zero := 0 <= -first < len(masses):
                masses[-first] -= self.atom
            knots = np.arange(len(masses)) + 0.5
            cumulative = np.cumsum(masses)
            # Rounding smears an atom evenly about its place, where every size agrees on half of it.
            # The rise across u, times the size, settles only if there is none.
            at, left, right = (
                np.interp(u / step - first + k, knots, cumulative) for k in (0, -4, 4)
            )
            return np.stack(
                [at + has_zero * self.atom * (u >= 0), (right - left) * size / TUNING.costly]
            )

        def cause(changes: Floats) -> str:
            is_resolved = np.abs(u).max() > 1e-4 * reach
            return _ON_ATOM if is_resolved and changes[1].max() >= changes[0].max() else _UNRESOLVED

        # The margin, 100 at the default tolerance, leaves room to take derivatives of the result.
        margin = max(1e-4 / tolerance, 1.0)
        return refine(
            self.what, at_size, self._sizes(reach), tolerance, cause, margin, TUNING.costly
        )[0]

    def density(self, x: Floats) -> Floats:
        """Return the density, such that x · density is right to 1e-5. It is 0 at x ≤ 0."""
        density = np.zeros(np.shape(x))

        def at_size(points: Floats, reach: float, size: int) -> Floats:
            first, masses = self._masses(step := reach / size, reach)
            return points * np.interp(points / step - first, np.arange(len(masses)), masses) / step

        cause = "a point lies on or very near a jump or a peak of the density"
        for band, reach in self._bands(x := np.asarray(x)):
            compute = partial(at_size, x[band], reach)
            density[band] = (
                refine("The density", compute, self._sizes(reach), 1e-5, cause) / x[band]
            )
        return np.maximum(density, 0.0)[()]
