"""Checking a user's own method against autodiff, on smooth payoffs.

For a smooth φ, autodiff gives ∂θE[φ(F)] as the mean of φ′(F) ∂θF plus φ(F) times the score of the
law. A method that is right for every payoff must agree with that.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from malliax._core.arrays import spread_indices
from malliax._core.compiling.compiler import Compiled
from malliax._core.pytree import pytree
from malliax._core.types import Array, Floats
from malliax.engine.plan.survey import Survey
from malliax.engine.run.batch import payoffs_at
from malliax.paths.basis import Basis, fit_basis
from malliax.paths.path import Path
from malliax.paths.stencil import Stencil


class PayoffFitTuning(NamedTuple):
    #: The steps from which a payoff's payoff_fit is made, and the most outputs that get one.
    steps: int = 16
    outputs: int = 4
    #: A coefficient below this share of the largest only fits noise.
    least_coefficient: float = 0.02
    #: A difference below this share of a sample is rounding error, even in float32.
    rounding: float = 1e-6


TUNING = PayoffFitTuning()


def discrepancy(
    path: Path, own: Array, tests: Callable[[Array], Array], acts_on_law: bool
) -> tuple[Array, Array]:
    """Return `own` samples for the `tests` less autodiff's, and autodiff's, both as (P, tests)."""
    stencil = Stencil.pathwise(path.d_param)
    stencil = stencil._replace(centre=path.score) if acts_on_law else stencil
    reference = stencil.apply(tests, path.value)
    theta = path.setup.flat_theta[:, None]
    # Rounding errors may all have one sign, which would make them look like a bias.
    size = jnp.abs(reference) + TUNING.rounding / jnp.maximum(jnp.abs(theta), 1.0)
    gap = own - reference
    return jnp.where(jnp.abs(gap) < TUNING.rounding * size, 0.0, gap), reference


@pytree
class PayoffFit:
    """Smooth fits to some outputs of the user's payoff, which are 0 on the empty path.

    They put the check where the estimate is. Besides steps across the range of F, they have ramps
    through its value on the empty path, where a forgotten term for an end shows.
    """

    basis: Basis
    empty: Floats  # (M,)
    #: How far each ramp reaches: to the nearest end of a step.
    reach: Floats  # (components,)
    coefficients: Floats  # (outputs, steps + components)

    @classmethod
    @np.errstate(all="ignore")
    def of(cls, survey: Survey) -> Self:
        values = survey.values
        basis = fit_basis(survey.values.T, TUNING.steps)
        empty = np.nan_to_num(survey.empty_value, posinf=0.0, neginf=0.0)
        widths = 1 / np.asarray(basis.steepness)
        ends = np.where(np.isfinite(widths), [basis.start, basis.start + widths], np.inf)
        distances = np.abs(ends - empty[list(basis.components)]).min(axis=(0, 1))
        unfitted = cls(basis, empty, np.maximum(distances, widths.min(axis=0) / 10), np.zeros(0))
        paid = np.asarray(payoffs_at(survey.problem.setup, values))
        paid = paid[spread_indices(len(paid), TUNING.outputs)]
        terms = np.vstack([np.asarray(_terms(unfitted, values)), np.ones(values.shape[1])])
        finite = np.isfinite(np.vstack([terms, paid])).all(axis=0)
        fit = np.linalg.lstsq(terms.T[finite], paid.T[finite], rcond=1e-4)[0][:-1].T
        fit /= np.abs(fit).max(axis=1, keepdims=True)
        coefficients = np.where(np.abs(fit) > TUNING.least_coefficient, fit, 0.0)
        return cls(basis, empty, unfitted.reach, coefficients)

    def terms(self, value: Array) -> Array:
        offsets = jnp.stack([(value - self.empty)[k] for k in self.basis.components])
        steps = self.basis(value) - self.basis(self.empty)
        return jnp.append(steps, jnp.clip(offsets / self.reach, -1.0, 1.0))

    def __call__(self, value: Array) -> Array:
        return (self.coefficients * self.terms(value)).sum(axis=1)


@Compiled
def _terms(payoff_fit: PayoffFit, values: Array) -> Array:
    return jax.vmap(payoff_fit.terms, -1, -1)(values)
