"""The score with a fitted martingale control, for the parameters of intensities.

With intensities λₖ and the martingales Mₖ = Nₖ − ∫ λₖ dt, the score S = Σₖ ∫ ∂θ log λₖ dMₖ has a
variance that grows with the number of events. For any predictable φₖ,

    Z = Σₖ ∫ φₖ ∂θλₖ dt − S · Σₖ ∫ φₖ dMₖ

has mean 0, so it is a control variate for S·h. By the Clark–Ocone formula it cancels the score's
part altogether when φₖ is the mean effect on h of one more event of kind k. So φ is fitted by ridge
regression of h on the integrals ∫ ψ dMₖ of a `StateBasis` ψ, and one fit serves every parameter.
The fitted Σₖ ∫ φₖ dMₖ is a control too, since it follows the noise that Z leaves.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np

from malliax._pytree import pytree, static
from malliax._tracing.compiler import Compiled
from malliax._tracing.frozen import at_width
from malliax._tracing.reductions import fused_sums
from malliax._types import Array, Floats, PyTree
from malliax.methods.likelihood.score import Score
from malliax.methods.likelihood.state_basis import (
    StateBasis,
    dot,
    fit_state_basis,
    martingale_increments,
    on_grid,
)
from malliax.paths.basis import Basis
from malliax.paths.batch import Batch, payoffs_at
from malliax.paths.path import Path
from malliax.paths.setup import Setup
from malliax.planning.candidate import Outlook, Sample
from malliax.planning.survey import Survey
from malliax.request.problem import Problem
from malliax.sampling.seeds import Stream
from malliax.validity.structure import affecting


class MartingaleTuning(NamedTuple):
    #: With fewer events a path, the plain score is hardly noisier, and φ is read too seldom.
    fewest_events: float = 8.0
    #: Paths that place the knots, and the least and the most for the regression.
    first_paths: int = 1024
    paths: tuple[int, int] = (4096, 16384)
    #: Between those, one path for this many of the run.
    run_paths_per_path: int = 24
    #: With more kinds of event, the fit has too many coefficients to repay.
    most_kinds: int = 48
    #: Penalties on the standardised coefficients, of which cross-validation picks one.
    ridges: Floats = np.geomspace(1e-8, 1.0, 17)
    #: The principal components of a payoff with many outputs that get a φ of their own.
    most_components: int = 4


TUNING = MartingaleTuning()


@pytree
class ControlledScore(Score):
    state_basis: StateBasis
    #: Those of φ for K kinds and R components of the payoff.
    coefficients: Array  # (R, K, B, C)
    #: Whether a caller's `jit` may compile it, whose options run out of memory on so many terms.
    is_exported: bool = static(default=False)

    name = "likelihood ratio with a martingale control"

    @classmethod
    def propose(cls, survey: Survey) -> Iterator[list[Self]]:
        problem = survey.problem
        is_long = problem.facts.expected_events >= TUNING.fewest_events
        is_long &= problem.setup.process.kind_count <= TUNING.most_kinds
        # Each component of θ costs a pass over the path, which a large table would not repay.
        if (
            not (is_long and problem.facts.ordered)
            or survey.is_weighted
            or problem.has_many_components
        ):
            return
        if affecting(problem, "arrivals") and (basis := _fit_basis(problem)) is not None:
            yield [cls(basis, _fit_coefficients(problem, basis), problem.reused_at_other_params)]

    @classmethod
    def outlook(cls, survey: Survey) -> Outlook:
        return Outlook(compiling=1.5, variance=0.1, most_gain=30.0)

    def cost(self, survey: Survey) -> float:
        return 0.2 + 0.3 * len(self.coefficients)

    def needs_order(self, setup: Setup) -> bool:
        return True

    def sample(self, path: Path, basis: Basis) -> Sample:
        plain, (compensators, slopes) = super().sample(path, basis), path.compensators
        assert plain.controls is not None
        hats, terms = self.state_basis(path)
        factors, sums = [martingale_increments(path, compensators), *zip(*slopes, strict=True)], []
        if self.is_exported:
            arrays = (jnp.array(x) for x in (hats, terms, factors))
            totals = jnp.einsum("rkbc,cw,bw,jkw->jr", self.coefficients, *arrays)
        else:
            for component in self.coefficients:
                effects = [dot(terms, (dot(hats, x) for x in kind)) for kind in component]
                sums += [dot(effects, x) for x in factors]
            totals = jnp.stack(fused_sums(sums)).reshape(-1, len(factors)).T
        martingales, drifts = jnp.broadcast_to(totals[0], totals[1:].shape), totals[1:]
        controls = [plain.controls, drifts - plain.controls * martingales, martingales]
        checks = jnp.hstack([plain.controls, martingales])
        return plain._replace(controls=jnp.hstack(controls), checks=checks)


@Compiled
def _integrals(setup: Setup, basis: StateBasis, batch: Batch) -> Array:
    """∫ ψ dMₖ for each member of the basis, with shape (K, B, C, paths)."""

    def one(path: Path) -> Array:
        hats, terms = basis(path)
        increments = martingale_increments(path, path.intervals({}).compensators)
        # Larger groups of these sums are not vectorised.
        sums = [s for x in increments for y in terms for s in fused_sums([x * y * z for z in hats])]
        return jnp.stack(sums).reshape(len(increments), len(terms), len(hats))

    return batch.map(setup, one)


def _observe(problem: Problem, function: Compiled, paths: int, *arguments: PyTree) -> PyTree:
    """`function`'s outputs on paths that the pilot does not use, and the payoff on them."""
    model = problem.setup.model_only()

    def on_batch(batch: Batch) -> PyTree:
        found = function(at_width(model, batch.events.times.shape[-1]), *arguments, batch)
        return found, payoffs_at(problem.setup, batch.values)

    return problem.observe(on_batch, paths, replace(problem.source(Stream.CHECKS), part=1))


def _components(payoffs: Floats) -> Floats:
    """The leading principal components of the standardised outputs."""
    payoffs = np.nan_to_num(payoffs, posinf=0.0, neginf=0.0)
    payoffs -= payoffs.mean(axis=1, keepdims=True)
    payoffs /= np.maximum(payoffs.std(axis=1, keepdims=True), 1e-300)
    _, sizes, components = np.linalg.svd(payoffs, full_matrices=False)
    return (sizes[:, None] * components)[: TUNING.most_components]


def _fit_basis(problem: Problem) -> StateBasis | None:
    seen, payoffs = _observe(problem, on_grid, TUNING.first_paths)
    is_binary = len(payoffs) == 1 and len(np.unique(payoffs)) == 2
    outcomes = payoffs[0] == payoffs.max() if is_binary else None
    return fit_state_basis(seen, _components(payoffs), outcomes)


def _fit_coefficients(problem: Problem, basis: StateBasis) -> Floats:
    """By ridge regression, with the penalty that generalised cross-validation prefers."""
    paths = int(np.clip(problem.paths // TUNING.run_paths_per_path, *TUNING.paths))
    integrals, payoffs = _observe(problem, _integrals, paths, basis)
    payoffs = _components(payoffs)
    rows = np.nan_to_num(integrals.reshape(-1, integrals.shape[-1]), posinf=0.0, neginf=0.0)
    # Each coefficient is told of one more event, which has no effect. Without that, a kind that
    # never fired would explain h by its compensator alone, through a huge φ, and the control would
    # have the mean 0 only by events that the run never meets.
    gram = rows @ rows.T + np.diag(np.tile(basis.sizes.ravel() ** 2, len(integrals)))
    scales = np.diagonal(gram) ** -0.5
    values, vectors = np.linalg.eigh(gram * np.outer(scales, scales))
    loads = vectors.T @ (scales[:, None] * (rows @ payoffs.T))

    def error(ridge: float) -> float:
        fitted = np.square(loads).sum(axis=1) @ ((values + 2 * ridge) / (values + ridge) ** 2)
        freedom = np.sum(values / (values + ridge))
        return (np.square(payoffs).sum() - fitted) / (1 - freedom / rows.shape[1]) ** 2

    best = scales[:, None] * (vectors @ (loads / (values + min(TUNING.ridges, key=error))[:, None]))
    return best.T.reshape(-1, *integrals.shape[:-1])
