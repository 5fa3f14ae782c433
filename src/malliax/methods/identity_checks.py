"""Checks of a user's own weight or estimator against autodiff, on smooth payoffs.

For a smooth φ and an F that is continuous in θ,

    ∂θE[φ(F)] = E[φ′(F) ∂θF + φ(F) ∂θ log p],

where p is the density of the path. A method that is right for every payoff has the same mean. The
difference on each path goes into `Sample.checks`, whose mean the pilot and the run test against 0.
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
    #: The steps from which a payoff's fit is made, and the most outputs that get one.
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
    """Return a method's samples less autodiff's, and autodiff's own, both of shape (P, tests).

    Args:
        own: The method's samples for the test payoffs, of shape (P, tests).
        tests: Maps F to a vector of smooth test payoffs.
        acts_on_law: Whether autodiff's samples include the score of the law.
    """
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
    """Smooth least-squares fits to a few outputs of the user's payoff, for use as test payoffs.

    A check on these fits is most sensitive to the errors that would bias the user's own estimate.
    Each fit is 0 on the empty path. It combines smooth steps across the range of F with a ramp
    through the empty path's value, where a forgotten boundary term shows.
    """

    basis: Basis
    #: F on the empty path.
    empty: Floats  # (M,)
    #: How far each ramp reaches: to the nearest end of a step.
    reach: Floats  # (components,)
    coefficients: Floats  # (outputs, steps + components)

    @classmethod
    @np.errstate(all="ignore")
    def of(cls, survey: Survey) -> Self:
        """Fit the payoff at the survey's values of F. Each fit's largest coefficient is ±1."""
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
        """Return the steps and then the ramps, at one value of F."""
        offsets = jnp.stack([(value - self.empty)[k] for k in self.basis.components])
        steps = self.basis(value) - self.basis(self.empty)
        return jnp.append(steps, jnp.clip(offsets / self.reach, -1.0, 1.0))

    def __call__(self, value: Array) -> Array:
        return (self.coefficients * self.terms(value)).sum(axis=1)


@Compiled
def _terms(payoff_fit: PayoffFit, values: Array) -> Array:
    return jax.vmap(payoff_fit.terms, -1, -1)(values)
