"""Where the payoff of a scalar F has its steps."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from malliax._tracing.dependence import read
from malliax._tracing.smoothness import Kind
from malliax._types import Array, Floats
from malliax.paths.setup import Setup
from malliax.payoffs import Exceeds
from malliax.request.problem import Problem
from malliax.validity.breakpoints import find_breakpoints
from malliax.validity.structure import affecting, rows_affecting

_MOST_STEPS = 128
_NUDGE = 1e-5


class Steps(NamedTuple):
    """The payoff is a continuous part plus Σ `heights` · 1(F > `levels`), while F is `within`."""

    levels: Floats  # (L,)
    #: None for `exceeds`, which has one step of height 1 for each payoff and no other part.
    heights: Array  # (L, H)
    within: Floats  # (2,)
    #: With weighted paths, 1 or −1 for a level that F is rarely above or below, and else 0.
    sides: Array = None  # (L,)

    def excludes(self, value: Array) -> Array:
        return ((value < self.within[0]) | (value > self.within[1])).any()


def _pay(setup: Setup, value: Array) -> Array:
    return setup.pay(value[None])


def find_steps(problem: Problem, values: Floats) -> Steps | None:
    """From sampled `values` of F. None if the steps are too many, or cannot all be found."""
    setup = replace(problem.setup, wrt=())
    if isinstance(setup.payoff, Exceeds):
        return Steps(np.ravel(setup.payoff.levels), None, np.array([-np.inf, np.inf]))
    everything = replace(problem, setup=replace(setup, wrt=tuple(setup.params)))
    if problem.reused_at_other_params and affecting(everything, "payoff"):
        return None
    values = np.unique(values[np.isfinite(values)])
    if len(values) < 2 or read(lambda _, x: [_pay(setup, x["F"])], {}, {"F": 0.0})["F"][0].has(
        Kind.OPAQUE
    ):
        return None
    bulk, span = np.quantile(values, np.linspace(0, 1, 1537)), np.ptp(values)
    # Steps without end, such as a floor's, are followed only as far as F is likely to go.
    for reach in (1e12, 3.0, 1.0):
        beyond = span * np.geomspace(1e-3, reach, 256)
        grid = np.concatenate([bulk[0] - beyond[::-1], bulk, bulk[-1] + beyond])
        found = find_breakpoints(setup, _pay, grid)
        steps = found.jumps.any(axis=0)
        if found.complete and steps.sum() <= _MOST_STEPS:
            heights = np.where(found.jumps, found.values[1] - found.values[0], 0.0)[:, steps].T
            within = grid[[0, -1]]
            usable = steps.any() and np.all(np.abs(heights) < 1e100)
            levels = found.sides[:, steps].mean(axis=0)
            return Steps(np.sort(levels), heights[np.argsort(levels)], within) if usable else None
    return None


def step_drifts(problem: Problem, values: Floats, steps: Steps) -> Floats | None:
    """How fast each step moves with each component of θ. None if steps merge or part."""
    theta, drifts = (
        np.asarray(problem.setup.flat_theta),
        np.zeros((problem.dimension, len(steps.levels))),
    )
    scale = np.abs(steps.levels) + np.nanstd(values)
    for p in np.flatnonzero(rows_affecting(problem, "payoff")):
        # A nudge on a tiny parameter's own scale may move a step by less than rounding error.
        for nudge in _NUDGE * np.unique([abs(theta[p]) or 1.0, max(abs(theta[p]), 1.0)]):
            offset = nudge * (np.arange(len(theta)) == p)
            up, down = (
                find_steps(replace(problem, setup=problem.setup.shifted(x)), values)
                for x in (offset, -offset)
            )
            if up is None or down is None or not len(up.levels) == len(down.levels) == len(scale):
                return None
            drifts[p] = (up.levels - down.levels) / (2 * nudge)
            if np.any(
                np.abs(up.levels + down.levels - 2 * steps.levels)
                > 0.01 * nudge * np.abs(drifts[p]) + 1e-12 * scale
            ):
                return None
            if np.any(nudge * np.abs(drifts[p]) > 1e-9 * scale):
                break
    return drifts
