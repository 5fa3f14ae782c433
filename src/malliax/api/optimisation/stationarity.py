"""The error of an optimum, from the noise in its first-order conditions.

Let H be the Hessian of the Lagrangian, and A the Jacobian of the active constraints and bounds.
Noise g in the Lagrangian's gradient and c in those constraints moves θ and the multipliers by

    [H Aᵀ; A 0] (δθ, δμ) = −(g, c).

This is solved in the null space of A, where the eigenvalues of H also show whether the optimum is
isolated. A constraint whose multiplier might be 0, or whose slack might be, may or may not be
active at the true optimum. The error bar is the larger of those that follow from the two cases.
All is in units of the surrogate's `scale`.
"""

from typing import NamedTuple, Self

import numpy as np
from scipy import linalg

from malliax._core.types import Bools, Floats
from malliax.api.optimisation.subproblem import Step
from malliax.api.optimisation.surrogate import Surrogate
from malliax.results.joint import JointEstimate

#: A number is beyond doubt at so many standard errors from 0.
SIGNIFICANT = 3.0
# Below this share of the largest, a singular value or an eigenvalue is rounding error.
_ROUNDING = 1e-7


class _System(NamedTuple):
    """The linear system for one set of active rows."""

    hessian: Floats
    #: The pseudo-inverse of A, with a column of zeros for each row that is not active.
    inverse: Floats
    #: The eigenvalues of H in the null space of A, and their directions as rows.
    eigenvalues: Floats
    directions: Floats

    @classmethod
    def of(cls, hessian: Floats, normals: Floats, is_active: Bools) -> Self:
        lengths = np.linalg.norm(normals, axis=1)
        lengths = np.where(is_active & (lengths > 0), lengths, np.inf)
        unit = normals / lengths[:, None]
        free = linalg.null_space(unit, _ROUNDING)
        eigenvalues, vectors = np.linalg.eigh(free.T @ hessian @ free)
        return cls(
            hessian, np.linalg.pinv(unit, _ROUNDING) / lengths, eigenvalues, (free @ vectors).T
        )

    def solved(self, gradients: Floats, excesses: Floats) -> tuple[Floats, Floats]:
        """Return δθ and δμ for each row of the `gradients` g and the `excesses` c."""
        moved = -excesses @ self.inverse.T
        along = (gradients + moved @ self.hessian) @ self.directions.T
        moved = moved - along / np.maximum(np.abs(self.eigenvalues), 1e-100) @ self.directions
        return moved, -(gradients + moved @ self.hessian) @ self.inverse


class Stationarity(NamedTuple):
    """How well a step of the surrogate locates the true optimum.

    Attributes:
        outputs: The surrogate's table after the step.
        noise: The replicates' shares of the error in θ, in θ's own units.
        sampling_error: The part of θ's standard error that is not due to the curvature's noise.
        multiplier_noise: The replicates' shares of the error in the multiplier of each row.
        residual: The Newton step that is left, if the subproblem's solution is not stationary.
        hessian: That of the Lagrangian, in θ's own units.
        eigenvalues: The curvatures in the `directions` that no certain constraint fixes.
        slopes: The Lagrangian's slope at the point, in each of those directions.
        slope_errors: The standard error of each of those slopes.
        diagonal: The curvature that H's diagonal alone would give in each of those directions.
    """

    outputs: JointEstimate
    noise: Floats
    sampling_error: Floats
    multiplier_noise: Floats
    residual: Floats
    hessian: Floats
    eigenvalues: JointEstimate
    directions: Floats
    slopes: Floats
    slope_errors: Floats
    diagonal: Floats

    @classmethod
    @np.errstate(all="ignore")
    def of(cls, surrogate: Surrogate, step: Step) -> Self:
        scale, rows, weights = surrogate.scale, surrogate.rows, step.weights(surrogate)
        coefficients, outputs = surrogate.coefficients, surrogate.estimate(step.change)
        hessian = scale * (
            surrogate.curvatures(step.change, np.diag(scale), coefficients.value) @ weights
        )
        hessian = np.nan_to_num(hessian + hessian.T) / 2
        gradient, gradient_noise = (scale * (x[..., 1:, :] @ weights) for x in outputs)
        # A row for each constraint, and then one for the nearer bound of each component.
        normals = np.vstack([scale * rows.slopes(outputs.value[1:]).T, np.eye(len(scale))])
        excess_noise = np.pad(rows.slopes(outputs.noise[:, 0]), [(0, 0), (0, len(scale))])
        is_active = np.concatenate([step.is_active, step.at_bound != 0])
        system = _System.of(hessian, normals, is_active)
        noise, multiplier_noise = system.solved(gradient_noise, excess_noise)
        here = surrogate.estimate(0 * step.change)
        own = np.pad(rows.slopes(here.noise[:, 0]), [(0, 0), (0, len(scale))])
        slope, slope_noise = (scale * (x[..., 1:, :] @ weights) for x in here)
        sampled = system.solved(slope_noise, own)[0]
        share = np.fmin(np.linalg.norm(sampled, axis=0) / np.linalg.norm(noise, axis=0), 1.0)
        residual = system.solved(gradient, 0 * excess_noise[0])[0]

        multipliers = np.concatenate([step.multipliers, -step.at_bound * gradient])
        is_certain = multipliers > SIGNIFICANT * np.linalg.norm(multiplier_noise, axis=0)
        is_certain[: len(rows.signs)] |= rows.is_equation
        slack_errors = np.linalg.norm(noise @ normals.T + excess_noise, axis=0)
        slack = np.pad(-rows.excess(outputs.value[0]), (0, len(scale)), constant_values=np.inf)
        # With fewer active rows there are more directions in which the optimum must be isolated.
        fewest = _System.of(hessian, normals, is_active & is_certain)
        most = _System.of(hessian, normals, is_active | (slack < SIGNIFICANT * slack_errors))
        for other in (x.solved(gradient_noise, excess_noise)[0] for x in (fewest, most)):
            is_wider = np.linalg.norm(other, axis=0) > np.linalg.norm(noise, axis=0)
            noise = np.where(is_wider, other, noise)

        def curvature_along(direction: Floats) -> Floats:
            vector = scale * direction
            each = coefficients.mapped(lambda x: surrogate.curvatures(step.change, vector, x))
            return each.noise @ weights @ vector

        errors = np.reshape([curvature_along(x) for x in fewest.directions], (-1, len(noise))).T
        floor = _ROUNDING * max(np.abs(hessian).max(), np.abs(scale * outputs.value[1:, 0]).max())
        eigenvalues = np.where(np.abs(fewest.eigenvalues) > floor, fewest.eigenvalues, 0.0)
        return cls(
            outputs,
            scale * noise,
            scale * share * np.linalg.norm(noise, axis=0),
            multiplier_noise[:, : len(rows.signs)],
            scale * residual,
            hessian / np.outer(scale, scale),
            JointEstimate(eigenvalues, np.where(np.abs(errors) > floor / 10, errors, 0.0)),
            fewest.directions,
            np.where(np.abs(slopes := fewest.directions @ slope) > floor, slopes, 0.0),
            np.linalg.norm(slope_noise @ fewest.directions.T, axis=0),
            fewest.directions**2 @ np.abs(np.diag(hessian)),
        )

    @property
    def stderr(self) -> Floats:
        return np.linalg.norm(self.noise, axis=0)
