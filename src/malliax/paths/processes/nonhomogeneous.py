"""The Poisson process with an intensity that varies in time.

It is thinned from a constant bound if interval arithmetic shows that a grid has seen all of the
intensity. Otherwise it is thinned from an `Envelope`, which costs more to compile. The attribute
`splits` says which: it starts at 0, and the engine raises it to `needed_splits` before a run.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from malliax._core import arguments
from malliax._core.arrays import array_module
from malliax._core.precision import in_float64
from malliax._core.types import Array, Floats, Numeric
from malliax.paths.events import Events
from malliax.paths.processes.base import (
    GRID,
    GivenMarks,
    Horizon,
    PoissonProcess,
    check_intensities,
    thinned,
)
from malliax.paths.processes.draw import MOST_SLOTS, Draw
from malliax.paths.processes.envelope import (
    TUNING,
    Cells,
    Envelope,
    has_narrow_feature,
    may_gain_pole,
)
from malliax.paths.processes.intervals import (
    Intervals,
    antithetic_integrals,
    bounds_of,
    running_totals,
)


class PoleLimits(NamedTuple):
    #: The share of the events that may lie near a pole. No event is drawn in the pole's own cell,
    #: so a smaller share than this is lost.
    unresolved: float = 1e-5
    #: "Near" means within this many widths of that cell, where floats still resolve the integral.
    widths: float = 1000.0


LIMITS = PoleLimits()


class _Trial(NamedTuple):
    """The intensity with its bounds on the `GRID` and, if there are `splits`, on adapted cells."""

    grid: Cells
    #: Whether a parameter may give the intensity a pole.
    may_diverge: Array
    adapted: Cells | None = None
    envelope: Envelope | None = None


class NonHomogeneousPoisson(PoissonProcess):
    """Events at the rate `intensity(t)` on `[0, horizon]`, sampled by thinning.

    Args:
        intensity: A JAX function of one time. It may have narrow peaks, which interval arithmetic
            finds, and integrable poles, such as t^(−0.3). It is then thinned from a staircase.
        horizon: The end of the path, or `LongRun()`.
        marks: As for `Poisson`.
        bound: An upper bound of the intensity, which is otherwise found from its code. An
            intensity outside `[0, bound]` raises a `ValueError`.

    Example:
        >>> rising = mx.NonHomogeneousPoisson(lambda t: 2 * t, horizon=2.0)
        >>> count = mx.Model(rising, lambda params, events: events.count)
        >>> print(f"{mx.sample(count, {}, paths=1e4, seed=0).mean():.1f}")
        4.0
    """

    needs_trial = True
    splits: int = 0
    _trial: _Trial | None = None

    def __init__(
        self,
        intensity: Callable[[Array], Numeric],
        horizon: Horizon,
        marks: GivenMarks = None,
        *,
        bound: Numeric | None = None,
    ) -> None:
        remedy = " alone. To read parameters, give Model a function params -> process"
        self.intensity = arguments.function("intensity", intensity, "t", remedy=remedy)
        self._bound = None if bound is None else arguments.positive("bound", bound)
        super().__init__(horizon, marks)

    def mean_intensity(self, times: Array) -> Array:
        return jax.vmap(self._intensity)(jnp.ravel(times)).reshape(jnp.shape(times))

    def _intensity(self, time: Array) -> Array:
        value = jnp.asarray(self.intensity(time), float)
        if value.ndim:
            raise ValueError(f"intensity(t) must be one number; got shape {value.shape}.")
        return value

    def _at_fraction(self, fraction: Array) -> Array:
        return self._intensity(self.horizon * fraction)

    # The envelope.

    @property
    def is_clocked(self) -> bool:  # type: ignore[override]
        return self.splits > 0

    def _on_grid(self) -> Array:
        return self._trial.grid.values if self._trial else self.mean_intensity(self.horizon * GRID)

    def _envelope(self) -> Envelope:
        if self._trial and self._trial.envelope:
            return self._trial.envelope
        cells = Cells.adapted_to(self._at_fraction, self.splits)
        return Envelope.over(cells, *jax.lax.stop_gradient((self._on_grid(), self._bound)))

    @property
    def bound(self) -> Numeric:
        if self.splits:
            return self._envelope().area
        return TUNING.headroom * self._on_grid().max() if self._bound is None else self._bound

    def _grid_suffices(self, grid: Cells) -> Array:
        """Whether interval arithmetic keeps the intensity within a constant bound's headroom."""
        level = grid.values.max() if self._bound is None else self._bound
        may_exceed = (grid.upper > TUNING.headroom * abs(level)) | grid.is_unbounded
        return ~array_module(grid).any(may_exceed)

    @property
    def is_valid(self) -> Numeric:
        if self.splits:
            return self.horizon > 0
        return super().is_valid & self._grid_suffices(Cells.between(GRID, self._at_fraction))

    # Simulation and quadrature.

    def events_from(self, candidates: Events, draw: Draw) -> tuple[Events, Array | None]:
        if not self.splits:
            return super().events_from(candidates, draw)
        envelope = self._envelope()
        fractions, density = envelope.quantiles(candidates.times / self.horizon)
        times = self.horizon * fractions
        # On the candidates' own clock they are uniform, and the intensity is divided by its speed.
        intensity = self.mean_intensity(times) / density
        moved = replace(candidates, times=jnp.where(candidates.mask, times, candidates.times))
        return thinned(moved, intensity, envelope.area, draw)

    def thinning_ceiling(self, fractions: Floats) -> Floats | None:
        return np.ones(len(fractions)) if self.splits else super().thinning_ceiling(fractions)

    def spread_times(self, chances: Array, kind: Array | int = 0) -> tuple[Array, Numeric]:
        if not self.splits:
            return chances, 1.0
        return self._envelope().for_quadrature().quantiles(jnp.asarray(chances))

    def intervals(self, events: Events, offset: Array) -> Intervals:
        if not self.splits:
            return super().intervals(events, offset)
        envelope = self._envelope().for_quadrature()

        def on_clock(chances: Array) -> list[Array]:
            fractions, density = envelope.quantiles(chances)
            return [self.horizon * self.mean_intensity(self.horizon * fractions) / density]

        fractions = jax.lax.stop_gradient(jnp.stack(bounds_of(events)) / self.horizon)
        starts, ends = envelope.chances(fractions)
        compensators = antithetic_integrals(on_clock, starts, ends, offset)
        return Intervals(running_totals(events), compensators)

    # What the host reads from a trial.

    def trial(self, most_steps: Numeric = MOST_SLOTS) -> _Trial:
        grid = Cells.between(GRID, self._at_fraction)
        trial = _Trial(grid, np.array(self._bound is None and may_gain_pole(self._intensity)))
        if not self.splits:
            return trial
        adapted = Cells.adapted_to(self._at_fraction, self.splits)
        return trial._replace(
            adapted=adapted, envelope=Envelope.over(adapted, grid.values, self._bound)
        )

    def with_trial(self, trial: _Trial) -> Self:
        return super().with_trial(jax.tree.map(np.asarray, trial))

    @in_float64
    def _outcome(self) -> _Trial:
        """Return the stored trial, or run one, as NumPy arrays."""
        return self._trial or jax.tree.map(np.asarray, jax.jit(self.trial)())

    @np.errstate(all="ignore")
    def needed_splits(self) -> int:
        """Return 0 if a constant bound is safe and not wasteful, and else one of `TUNING.splits`.

        The next size is asked for while the envelope is loose, or some of its cells have no bound.
        """
        grid, may_diverge, adapted, envelope = self._outcome()
        needs_cells = may_diverge | ~self._grid_suffices(grid)
        if adapted is None or envelope is None:
            is_wasteful = grid.values.max() > TUNING.most_waste * grid.areas.sum() > 0
            is_doubtful = has_narrow_feature(grid, grid.values, suspected=True)
            return TUNING.splits[0] * bool(is_wasteful | is_doubtful | needs_cells)
        if not envelope.is_stepped:
            return self.splits if needs_cells else 0
        # If most of the horizon has no bound, more cells would find none either.
        unbounded = adapted.widths @ (adapted.is_unbounded & (adapted.widths > TUNING.finest))
        if envelope.area > 2 * adapted.areas.sum() or 0 < unbounded < 0.5:
            return next((x for x in TUNING.splits if x > self.splits), self.splits)
        return self.splits

    @np.errstate(all="ignore")
    def has_narrow_peak(self, unsampled: bool = False) -> bool:
        grid, _, adapted, _ = self._outcome()
        if unsampled or adapted is None or _about_poles(adapted).any():
            return False
        return bool(has_narrow_feature(adapted, grid.values))

    @np.errstate(all="ignore")
    def expected_events(self) -> float:
        grid, _, adapted, envelope = self._outcome()
        horizon = float(self.horizon)
        self._check_values(adapted or grid)
        if adapted is None or envelope is None:
            if not self._grid_suffices(grid):
                raise ValueError(
                    f"intensity may have a pole or a narrow peak near t = "
                    f"{horizon * GRID[grid.upper.argmax()]:g}, which it lacks at the params that "
                    "the run was planned for. Plan it at these params."
                )
            return float(horizon * grid.areas.sum())
        self._check_poles(adapted)
        events = float(horizon * adapted.areas.sum())
        if self._bound is None and horizon * envelope.area > 1000 * (events + 1):
            raise ValueError(
                "intensity has more narrow peaks than can be resolved, or is a formula whose "
                "terms cancel so much that interval arithmetic cannot bound it. Pass bound=."
            )
        return events

    def _check_values(self, cells: Cells) -> None:
        """Refuse an intensity that is negative, not finite or above a given bound at an edge."""
        # At a pole itself the formula may give anything.
        at_pole = _about_poles(cells) & (self._bound is None)
        is_read = ~(np.append(at_pole, False) | np.append(False, at_pole))
        is_read &= np.append(True, cells.widths > 0)
        times = float(self.horizon) * np.asarray(cells.edges)[is_read]
        bound = np.inf if self._bound is None else float(self._bound)
        check_intensities(times, np.asarray(cells.values)[is_read], bound)

    def _check_poles(self, cells: Cells) -> None:
        """Refuse a pole with too many events so near it that floats cannot resolve their times."""
        is_cut = _about_poles(cells)
        poles = cells.edges[:-1][is_cut]
        totals = np.append(0.0, np.cumsum(cells.areas))
        reach = LIMITS.widths * np.maximum(cells.widths[is_cut], TUNING.finest * poles)
        before, after = np.interp([poles - reach, poles + reach], cells.edges, totals)
        if not np.all(after - before <= LIMITS.unresolved * totals[-1]):
            raise ValueError(
                f"intensity has a pole at t = {self.horizon * poles[np.argmax(after - before)]:g} "
                "whose integral is infinite, or so nearly so that floats cannot tell its events' "
                "times apart. Floats are finest at t = 0, so put the pole there, or round it off, "
                "as in (t + c) ** -p. If it is the hazard rate of a lifetime, which ends with its "
                "first event, draw that lifetime from its law instead, as latent= or marks=."
            )


def _about_poles(cells: Cells) -> Array:
    """Return the mask of the cells with a pole: unbounded, though too narrow to split."""
    return cells.is_unbounded & (cells.widths <= TUNING.finest)
