"""The candidate behind the estimator `Weight`: a weight W that the user has derived by hand.

The user claims that ∂θE[h(F)] = E[h(F) W] for every payoff h. The run tests that claim on smooth
payoffs, where autodiff gives the same mean, as `identity_checks` describes. The differences between
the two also serve as control variates. The test assumes that F is continuous in θ, and that the
score of the law is valid.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Self

import jax.numpy as jnp
import numpy as np

from malliax._core.compiling.compiler import Compiled
from malliax._core.compiling.frozen import Frozen, at_width
from malliax._core.pytree import pytree, static
from malliax._core.types import Array, Bools, Floats, Numeric
from malliax.engine.plan.candidate import Candidate, Sample, Share
from malliax.engine.plan.pilot import Pilot
from malliax.engine.plan.survey import Survey
from malliax.engine.run.batch import Batch
from malliax.methods.identity_checks import PayoffFit, discrepancy
from malliax.methods.likelihood.checks import missed_by_score
from malliax.methods.malliavin.candidate import grouped_checks, leaves_step
from malliax.methods.malliavin.weight import on_atom
from malliax.paths.basis import Basis
from malliax.paths.model import Model
from malliax.paths.path import Path
from malliax.paths.setup import Setup
from malliax.paths.stencil import Stencil, centred
from malliax.results.concern import Concern

#: A direction in which the controls vary by less than this share of the most is fitted noise.
_LEAST_VARIANCE = 1e-4


@pytree
class HandWeight(Candidate):
    """The sample h(F) W, with the pathwise derivative added where F lies on an atom."""

    #: A model whose functional gives W for every component of θ.
    weights: Frozen[Model]
    #: 1 to subtract the empty path's payoff from h, and 0 to leave h as it is.
    centring: Numeric
    payoff_fit: PayoffFit
    #: Whether W needs the events in time order.
    is_ordered: bool = static()
    #: Whether θ changes the law of the path, so that autodiff's sample includes the score.
    acts_on_law: bool = static()
    label: str = static()
    #: For each component of θ, combinations of the controls that show a fault most sharply.
    contrasts: Floats  # (P, 2, K)

    share = Share.WHOLE
    name = "own weight"
    checks_on_basis = True
    failed_check = Concern(
        "The identity check fails: on smooth test payoffs the weight disagrees with autodiff by "
        "{z} standard errors, so it is wrong for this model.",
        (
            "check its sign and its terms against sample_terms, with those for a varying rate",
            "let its perturbation vanish at both ends",
            "use Malliavin(w), which derives every term",
        ),
    )
    failed_path = Concern(
        "F has an atom on a step of the payoff, and the parameter moves it, so the mean jumps.",
        ("move the threshold or the parameter off that point",),
    )

    def weight(self, path: Path) -> Array:
        """Return W, with the shape (P,). A formula's 0/0 on the empty path counts as 0."""
        found = replace(path.setup, frozen_model=self.weights).evaluate(path.events)
        return jnp.where((path.count == 0) & ~jnp.isfinite(found), 0.0, found)

    def stencil(self, path: Path) -> Stencil:
        """Return W, and the slope with which θ moves an atom of F, which no weight can supply."""
        slope = jnp.where(on_atom(path, path.value), path.d_param, 0.0)
        return Stencil.of(*slope.shape, centre=self.weight(path), slope=slope)

    def controls(self, path: Path, tests: Callable[[Array], Array]) -> tuple[Array, Array]:
        """Return the weight's samples for the `tests` less autodiff's, and autodiff's own."""
        tests = centred(tests, path.setup.empty_value())
        own = self.stencil(path).apply(tests, path.value)
        return discrepancy(path, own, tests, self.acts_on_law)

    def sample(self, path: Path, basis: Basis) -> Sample:
        controls, _ = self.controls(path, basis)
        contrasts = (self.contrasts * controls[:, None]).sum(axis=2)
        paid = centred(path.setup.pay, path.setup.empty_value(), self.centring)
        return Sample(
            self.stencil(path).apply(paid, path.value),
            controls,
            jnp.hstack(
                [grouped_checks(controls), contrasts, self.controls(path, self.payoff_fit)[0]]
            ),
            fault=leaves_step(path, path.d_param, 1 / jnp.max(basis.steepness)),
        )

    def with_contrasts(self, pilot: Pilot) -> Self:
        """Return this weight with two contrasts of its controls, fitted on the pilot.

        One contrast detects a wrong constant factor in W, and the other the error that the pilot
        seems to show. Each is the direction Σ⁻¹μ of Hotelling's test, for the covariance Σ of the
        controls and their mean μ under that error, so that their noise mostly cancels.
        """
        setup = pilot.problem.setup

        def on_batch(batch: Batch) -> tuple[Array, Array]:
            return _controls(
                *at_width((setup, self), batch.events.times.shape[-1]), pilot.basis, batch
            )

        controls, slopes = np.nan_to_num(pilot.observe(on_batch), posinf=0.0, neginf=0.0)
        inverses = [np.linalg.pinv(np.cov(x), _LEAST_VARIANCE, hermitian=True) for x in controls]
        faults = np.stack([slopes.mean(axis=-1), controls.mean(axis=-1)], axis=1)
        return replace(self, contrasts=faults @ np.array(inverses))

    def parts(self, path: Path) -> dict[str, Array]:
        return {"weight": self.weight(path)}

    def needs_order(self, setup: Setup) -> bool:
        return self.is_ordered

    def objection(self, survey: Survey) -> Concern | None:
        return missed_by_score(survey.problem) if self.acts_on_law else None

    def describe(self, survey: Survey, rows: Bools) -> str:
        return f"{self.name} ({self.label})"


@Compiled
def _controls(setup: Setup, weight: HandWeight, basis: Basis, batch: Batch) -> tuple[Array, Array]:
    return batch.map(setup, lambda path: weight.controls(path, basis))
