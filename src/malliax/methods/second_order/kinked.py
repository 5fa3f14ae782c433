"""Second derivatives across kinks, as finite differences of the first derivatives' samples.

If Y(θ) is a sample of the gradient, a difference quotient of Y on common random numbers estimates a
row of the Hessian. Its variance is of order 1/δ at worst, where a second difference of the payoff
has 1/δ³. It assumes that Y stays valid at every point of the scheme, which is checked on each path.
"""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from malliax._core.pytree import pytree
from malliax._core.types import Array, Floats, Numeric
from malliax.engine.plan.candidate import Sample
from malliax.engine.plan.plan import Term, sample_of
from malliax.methods.differences.candidate import ESTIMATE, Differences
from malliax.paths.basis import Basis
from malliax.paths.events import Events
from malliax.paths.path import Path
from malliax.paths.setup import Setup
from malliax.results.concern import Concern


class _Diagnostics(NamedTuple):
    """The faults, checks and bias of the first derivatives at one point, over all their terms."""

    fault: Array
    checks: Array
    bias: Array


@pytree
class SlopeDifferences(Differences):
    """Differences of the sum of `terms`, which samples the first derivatives at any θ nearby."""

    terms: tuple[Term, ...]

    name = "differences of first derivatives"
    reads_payoff = False
    failed_path = Concern(
        "The estimator of the first derivatives fails on some paths within the step.",
        ("move the parameters away from where the model changes its nature",),
    )
    failed_check = Concern(
        "The estimator of the first derivatives fails its identity check by {z} standard errors.",
        ("use more paths", "cross_check the model"),
    )

    def read(self, path: Path, setup: Setup, events: Events) -> tuple[Array, _Diagnostics]:
        """Return the gradient's sample at one point, flattened to P × H, and its diagnostics."""
        path = path.at(setup.single(), events)
        samples = [sample_of(term, path) for term in self.terms]
        estimate = jnp.stack([x.estimate for x in samples]).sum(axis=0)
        bias = sum((x.bias[:, 0] for x in samples if x.bias is not None), jnp.zeros_like(estimate))
        fault = jnp.array([x.fault.any() for x in samples if x.fault is not None], bool).any()
        checks = [x.checks.ravel() for x in samples if x.checks is not None]
        return estimate.ravel(), _Diagnostics(fault, jnp.hstack([*checks, 0.0]), bias.ravel())

    def sample(self, path: Path, basis: Basis) -> Sample:
        sample, first = self.differenced(path)
        size = len(sample.estimate)
        # The first derivatives' own bias is differenced with them.
        inherited = self.terms_of(first.bias)[:, ESTIMATE]
        return sample._replace(
            checks=jnp.tile(first.checks[0, -1], (size, 1)),
            fault=jnp.full(size, first.fault.any()),
            bias=jnp.asarray(sample.bias).at[:, 0].add(inherited),
        )

    def needs_order(self, setup: Setup) -> bool:
        return any(term.candidate.needs_order(setup) for term in self.terms)

    def ceiling_at(self, setup: Setup, points: Floats) -> Numeric | None:
        own = super().ceiling_at(setup, points)
        if not any(term.candidate.ceiling(setup) is not None for term in self.terms):
            return own
        # The terms step out again from each point.
        offsets = self.offsets(np.append(points, 0.0)).reshape(-1, self.directions.shape[1])
        moved = [replace(setup.shifted(x), centre=setup.params) for x in offsets]
        inner = [term.candidate.ceiling(x) for x in moved for term in self.terms]
        return jnp.stack([x for x in (own, *inner) if x is not None]).max()
