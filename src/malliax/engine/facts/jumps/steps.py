"""The levels and heights of the steps of a payoff of a scalar F, which projection needs.

The steps are the payoff's breakpoints at which it jumps, on a grid over and beyond the sampled
values of F. F may have an atom on a step, so it matters whether the payoff changes at F > u or at F
≥ u. A test F == u has one step of each kind.
"""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from malliax._core.tracing.smoothness import Kind
from malliax._core.types import Array, Bools, Floats
from malliax.engine.facts.jumps.breakpoints import Breakpoints, find_breakpoints
from malliax.engine.facts.jumps.payoff_jumps import payoff_has_ramp, payoff_reach
from malliax.engine.facts.structure import payoff_reads_params, rows_affecting
from malliax.engine.request.problem import Problem
from malliax.engine.run.batch import payoffs_at
from malliax.paths.payoffs import Exceeds, WithData
from malliax.paths.setup import Setup


class StepTuning(NamedTuple):
    #: Each step costs a search on every path. With more, a weight or differences are quicker.
    most_steps: int = 128
    #: Cells of the grid between quantiles of F, and to each side. They make two batches.
    inner_cells: int = 1536
    outer_cells: int = 256
    #: How far the grid reaches, in ranges of F. Steps without end, such as a floor's, are followed
    #: only as far as F is likely to go.
    reaches: tuple[float, ...] = (1e12, 3.0, 1.0)
    #: The relative change of θ that measures the speed of a level, to about eight digits.
    nudge: float = 1e-5
    #: A level moves evenly if its second difference is below this share of its first.
    bend: float = 0.01
    #: Relative to a level: the error with which it is placed, and a move that is well above that.
    rounding: float = 1e-12
    resolved: float = 1e-9


TUNING = StepTuning()


class Steps(NamedTuple):
    """The L steps of a payoff with H outputs.

    While F is `within` its two bounds, the payoff is a continuous part plus Σ `heights` · 1(F >
    `levels`).
    """

    levels: Array  # (L,)
    #: Which steps are at F ≥ level instead.
    inclusive: Bools  # (L,)
    #: None for `exceeds`, which has one step of height 1 for each payoff and no other part.
    heights: Floats | None  # (L, H)
    within: Floats  # (2,)
    #: With weighted paths, 1 or −1 for a level that F is rarely above or below, and else 0.
    sides: Floats | None = None  # (L,)

    def excludes(self, value: Array) -> Array:
        """Whether this value of F lies outside the range in which steps were looked for."""
        return jnp.any((value < self.within[0]) | (value > self.within[1]))


def _pay(setup: Setup, value: Array) -> Array:
    return setup.pay(value[None])


def find_steps(problem: Problem, values: Floats) -> Steps | None:
    """Locate the payoff's steps, on a grid made from the sampled `values` of F.

    Returns None if there is no step, or if the steps cannot be relied on: they are too many, lie
    behind an opaque operation or beside a steep ramp, or may move when the plan runs at other
    parameters.
    """
    setup = replace(problem.setup, wrt=())
    if isinstance(setup.payoff, Exceeds):
        levels = np.ravel(setup.payoff.levels)
        return Steps(levels, np.zeros(len(levels), bool), None, np.array([-np.inf, np.inf]))
    may_change = isinstance(setup.payoff, WithData) or payoff_reads_params(problem)
    if problem.reused_at_other_params and may_change:
        return None
    program = payoff_reach(setup)
    if program.has(Kind.OPAQUE) or payoff_has_ramp(problem, program, values):
        return None
    values, counts = np.unique(values[np.isfinite(values)], return_counts=True)
    if not len(values):
        return None
    # A test for equality flips only at a point of the grid, so the commonest values are on it.
    atoms = values[np.argsort(-counts)[: min(np.sum(counts > 1), TUNING.most_steps)]]
    quantiles = np.quantile(values, np.linspace(0, 1, TUNING.inner_cells + 1 - len(atoms)))
    bulk = np.union1d(quantiles, atoms)
    width = np.ptp(values) or abs(values[0]) or 1.0
    for reach in TUNING.reaches:
        beyond = width * np.geomspace(1e-3, reach, TUNING.outer_cells)
        grid = np.concatenate([bulk[0] - beyond[::-1], bulk, bulk[-1] + beyond])
        found = find_breakpoints(setup, _pay, grid)
        if found.complete and found.jumps.any(axis=0).sum() <= TUNING.most_steps:
            return _as_steps(setup, found, atoms, grid[[0, -1]])
    return None


def _as_steps(setup: Setup, found: Breakpoints, atoms: Floats, within: Floats) -> Steps | None:
    """Place each jump at its exact level, and split it into changes on reaching and leaving it."""
    chosen = np.flatnonzero(found.jumps.any(axis=0))
    if not len(chosen):
        return None
    chosen = chosen[np.argsort(found.sides[:, chosen].mean(axis=0))]
    levels = np.array([_exact_level(low, high, atoms) for low, high in found.sides.T[chosen]])
    at_level = np.asarray(payoffs_at(setup, np.resize(levels, (1, TUNING.most_steps))))
    at_level = at_level[:, : len(levels)]
    below, above = found.values[..., chosen]
    heights = np.where(found.jumps[:, chosen], above - below, 0.0)
    on_reaching = np.abs(at_level - above) < np.abs(at_level - below)
    both = np.hstack([heights * on_reaching, heights * ~on_reaching]).T
    if not np.all(np.abs(both) < 1e100):
        return None
    used = both.any(axis=1)
    inclusive = np.repeat([True, False], len(levels))
    return Steps(np.tile(levels, 2)[used], inclusive[used], both[used], within)


def _exact_level(low: float, high: float, atoms: Floats) -> float:
    """Return an atom of F in this narrow bracket, or else its shortest decimal.

    The shortest decimal is the level that a user would write.
    """
    slack = 4 * np.spacing(max(abs(low), abs(high)))
    decimals = (float(f"{(low + high) / 2:.{digits}e}") for digits in range(17))
    return next(x for x in (*atoms, 0.0, *decimals) if low - slack <= x <= high + slack)


def step_drifts(problem: Problem, values: Floats, steps: Steps) -> Floats | None:
    """Return the derivative of each step's level in each component of θ, of shape (P, L).

    It is a central difference of the levels that `find_steps` gives. The result is None if steps
    merge, part or move unevenly.
    """
    theta = np.asarray(problem.setup.flat_theta)
    drifts = np.zeros((problem.dimension, len(steps.levels)))
    scale = np.abs(steps.levels) + np.nanstd(values)
    for p in np.flatnonzero(rows_affecting(problem, "payoff")):
        # A nudge on a tiny parameter's own scale may move a step by less than rounding error.
        for nudge in TUNING.nudge * np.unique([abs(theta[p]) or 1.0, max(abs(theta[p]), 1.0)]):
            offset = nudge * (np.arange(len(theta)) == p)
            up, down = (
                find_steps(replace(problem, setup=problem.setup.shifted(x)), values)
                for x in (offset, -offset)
            )
            if up is None or down is None or not len(up.levels) == len(down.levels) == len(scale):
                return None
            drifts[p] = (up.levels - down.levels) / (2 * nudge)
            move, bend = np.abs([nudge * drifts[p], up.levels + down.levels - 2 * steps.levels])
            if np.any(bend > TUNING.bend * move + TUNING.rounding * scale):
                return None
            if np.any(move > TUNING.resolved * scale):
                break
    return drifts
