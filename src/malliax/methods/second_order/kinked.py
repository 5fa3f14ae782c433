"""Second derivatives across kinks: coupled differences of the first derivatives' samples."""

from typing import Any

import jax.numpy as jnp

from malliax._pytree import pytree
from malliax._types import Array
from malliax.diagnostics.concern import Concern
from malliax.events import Events
from malliax.methods.differences.candidate import Differences
from malliax.paths.basis import Basis
from malliax.paths.path import Path
from malliax.paths.setup import Setup
from malliax.planning.candidate import Sample
from malliax.planning.plan import Plan, Term, sample_of


@pytree
class SlopeDifferences(Differences):
    """Of the sum of `terms`, which is unbiased for the first derivatives at any θ nearby."""

    terms: tuple[Term, ...]

    name = "differences of first derivatives"
    most_growth = 6.0
    failed_path = Concern(
        "The estimator of the first derivatives fails on some paths within the step.",
        ("move the parameters away from where the model changes its nature",),
    )
    failed_check = Concern(
        "The estimator of the first derivatives fails its identity check by {z} standard errors.",
        ("use more paths", "cross_check the model"),
    )

    @classmethod
    def around(cls, plan: Plan, *arguments: Any) -> "SlopeDifferences":
        """The other arguments are those of `Differences.of`."""
        plain = Differences.of(*arguments)
        return cls(**vars(plain), terms=plan.terms)

    def read(self, path: Path, setup: Setup, events: Events) -> tuple[Array, Array]:
        """In place of F, what the terms check. Their own bias is differenced with them."""
        path = path.at(setup.single(), events)
        samples = [sample_of(term, path) for term in self.terms]
        estimate = sum(x.estimate for x in samples)
        bias = sum((x.bias[:, 0] for x in samples if x.bias is not None), jnp.zeros_like(estimate))
        fault = jnp.array([x.fault.any() for x in samples if x.fault is not None], float).sum()
        checks = [x.checks.ravel() for x in samples if x.checks is not None]
        return jnp.concatenate([fault[None], *checks]), jnp.append(estimate, bias)

    def sample(self, path: Path, basis: Basis) -> Sample:
        watched, paid, out_of_bounds = self.with_centre().ends(path)
        (estimate, inherited), (bias, _), (kink, _) = (
            jnp.split(x, 2, axis=1) for x in self.quotients(paid[0, -1], paid[:, :-1])
        )
        checks = jnp.append(watched[0, -1, 1:], 0.0)
        return Sample(
            estimate,
            checks=jnp.broadcast_to(checks, (len(estimate), len(checks))),
            fault=jnp.full(len(estimate), watched[..., 0].any()),
            bias=jnp.stack([bias + inherited, kink], 1),
            out_of_bounds=out_of_bounds.any(),
        )

    def needs_order(self, setup: Setup) -> bool:
        return any(term.candidate.needs_order(setup) for term in self.terms)

    def ceiling(self, setup: Setup) -> Array:
        own = super().ceiling(setup)
        inner = [x for term in self.terms if (x := term.candidate.ceiling(setup)) is not None]
        if not inner:
            return own
        # The terms step out again from each point, by about the same factor.
        usual = setup.expected_candidates
        return max(inner) if own is None else 1.25 * max(inner) * own / max(usual, own / 3)
