"""The best step for a surrogate within a box, found by SciPy.

If no step in the box meets the constraints, the step is the one of least violation, whatever it
does to the objective.
"""

import functools
import warnings
from typing import NamedTuple

import numpy as np
from scipy import optimize

from malliax._core.types import Bools, Floats
from malliax.api.optimisation.surrogate import Surrogate

#: A constraint or a bound holds with equality if its excess is within this share of its unit.
TOLERANCE = 1e-6


class Step(NamedTuple):
    """A solution of the subproblem."""

    change: Floats
    is_feasible: bool
    #: The multiplier of each of the surrogate's rows, which is at least 0.
    multipliers: Floats
    #: Which rows hold with equality.
    is_active: Bools
    #: For each component, −1 or 1 at its own lower or upper bound, and else 0.
    at_bound: Floats
    #: Whether the box, and not a bound, has limited the step.
    at_edge: bool

    def weights(self, surrogate: Surrogate) -> Floats:
        """Return the weight of each output in the Lagrangian."""
        weights = np.eye(1, surrogate.formulation.limits.shape[1])[0]
        np.add.at(weights, surrogate.rows.outputs, surrogate.rows.signs * self.multipliers)
        return weights


def best_step(surrogate: Surrogate, box: Floats) -> Step:
    """Minimise the surrogate over the values of θ between the two rows of `box`."""
    scale, rows, units = surrogate.scale, surrogate.rows, surrogate.units
    low, high = (box - surrogate.point.theta) / scale

    @functools.lru_cache(maxsize=1)
    def table(key: bytes) -> Floats:
        found = surrogate(np.frombuffer(key) * scale)
        return np.vstack([found[:1], scale[:, None] * found[1:]])

    def excess(x: Floats) -> Floats:
        return rows.excess(table(x.tobytes())[0]) / units

    def normals(x: Floats) -> Floats:
        return (rows.slopes(table(x.tobytes())[1:]) / units).T

    origin = table((start := np.zeros(len(scale))).tobytes())[:, 0]
    size = np.abs(origin[1:]).max() or 1.0

    def objective(x: Floats) -> tuple[float, Floats]:
        column = table(x.tobytes())[:, 0]
        return (column[0] - origin[0]) / size, column[1:] / size

    def holds(x: Floats) -> bool:
        return bool(np.all(excess(x) <= TOLERANCE) and np.isfinite(objective(x)[0]))

    def least_objective(x: Floats) -> Floats:
        kinds = {"eq": rows.is_equation & (rows.signs > 0), "ineq": ~rows.is_equation}
        constraints = [
            {"type": k, "fun": lambda x, i=i: -excess(x)[i], "jac": lambda x, i=i: -normals(x)[i]}
            for k, i in kinds.items()
            if i.any()
        ]
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            found = optimize.minimize(
                *(objective, x),
                jac=True,
                method="SLSQP",
                bounds=optimize.Bounds(low, high),
                constraints=constraints,
                options={"ftol": 1e-12, "maxiter": 100 + 10 * len(x)},
            )
        return np.clip(np.nan_to_num(found.x), low, high)

    def violation(x: Floats) -> tuple[float, Floats]:
        over = np.maximum(excess(x), 0.0)
        return float(over @ over), 2 * over @ normals(x)

    x = start
    if not holds(x):
        options = {"ftol": 0.0, "gtol": 1e-12}
        bounds = optimize.Bounds(low, high)
        x = optimize.minimize(violation, x, jac=True, bounds=bounds, options=options).x
    if (is_feasible := holds(x)) and holds(better := least_objective(x)):
        x = better if objective(better)[0] <= objective(x)[0] else x
    sides = (x >= high - TOLERANCE) * 1.0 - (x <= low + TOLERANCE)
    x = np.select([sides < 0, sides > 0], [low, high], x)
    is_active, multipliers = excess(x) >= -10 * TOLERANCE, np.zeros(len(units))
    if is_feasible and is_active.any():
        columns = np.vstack([normals(x)[is_active], np.diag(sides)[sides != 0]]).T
        found = optimize.nnls(columns, -objective(x)[1], maxiter=100 * columns.shape[1])[0]
        multipliers[is_active] = size * found[: is_active.sum()] / units[is_active]
    is_bound = np.where(sides < 0, *(box == surrogate.formulation.bounds))
    at_edge = bool(np.any(sides * ~is_bound))
    return Step(x * scale, is_feasible, multipliers, is_active, sides * is_bound, at_edge)
