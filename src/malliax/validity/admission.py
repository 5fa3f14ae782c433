"""A request as a `Problem`, with the checks that need a search."""

from dataclasses import replace
from typing import Any

import numpy as np

from malliax._tracing.dependence import read
from malliax._types import Array, Params
from malliax._warnings import warn
from malliax.model import Model
from malliax.paths.setup import Setup
from malliax.payoffs import Target
from malliax.processes.nonhomogeneous import GRID_POINTS
from malliax.request.probes import check_bounds
from malliax.request.problem import Problem
from malliax.validity.audit import misdeclared
from malliax.validity.breakpoints import find_breakpoints
from malliax.validity.reverse import with_best_mode
from malliax.validity.structure import affecting

_UNUSED = (
    "Nothing uses {names}, so the derivative is exactly 0. A number taken from params outside the "
    "model, as in exceeds(params['K']), is a constant: write the payoff as "
    "lambda params, F: F > params['K'] instead, or leave it out of wrt."
)


def admit(
    model: Model, params: Params, payoff: Target, *, wrt: Any, paths: int, seed: Any
) -> Problem:
    """`wrt=False` asks for no derivative."""
    problem = Problem.checked(model, params, payoff, wrt=wrt, paths=paths, seed=seed)
    if not problem.setup.process.is_homogeneous:
        problem = replace(problem, has_burst=_check_bursts(problem.setup.model_only()))
    if not problem.names:
        return problem
    setup = replace(problem.setup, misdeclared=misdeclared(problem.setup))
    return with_best_mode(replace(problem, setup=setup))


def warn_of_unused(problem: Problem) -> None:
    used = affecting(problem, "value", "arrivals", "laws", "payoff")
    if idle := [repr(name) for name in problem.names if name not in used]:
        warn(_UNUSED.format(names=", ".join(idle)), UserWarning)


def _intensity(setup: Setup, time: Array) -> Array:
    return setup.process.mean_intensity(time)


def _check_bursts(setup: Setup) -> bool:
    """Refuse an intensity that leaves its bounds between the grid's points.

    Returns whether it has a burst that short.
    """
    if not read(lambda _, x: [_intensity(setup, x["t"])], {}, {"t": 0.0})["t"][0].sites:
        return False
    horizon = float(setup.process.horizon)
    found = find_breakpoints(setup, _intensity, np.linspace(0.0, horizon, GRID_POINTS))
    check_bounds(found.sides.ravel(), found.values.ravel(), float(setup.process.bound))
    gaps = np.diff(np.sort(found.sides[0, found.jumps[0]]))
    return bool(np.any((gaps > 1e-14 * horizon) & (gaps < 2 * horizon / GRID_POINTS)))
