"""The score with a fitted martingale control, for the parameters of intensities.

With intensities λₖ and the martingales Mₖ = Nₖ − ∫ λₖ dt, the score S = Σₖ ∫ ∂θ log λₖ dMₖ has a
variance that grows with the number of events. For any predictable φₖ,

    Z = Σₖ ∫ φₖ ∂θλₖ dt − S · Σₖ ∫ φₖ dMₖ

has mean 0, so it is a control variate for S·h. By the Clark–Ocone formula it cancels the score's
part altogether when φₖ is the mean effect on h of one more event of kind k. So φ is fitted by ridge
regression of h on the integrals ∫ ψ dMₖ of a `StateBasis` ψ, and one fit serves every parameter.
The fitted Σₖ ∫ φₖ dMₖ is a control too, since it follows the noise that Z leaves.

On stored paths the control is a candidate like any other. Paths that are not stored must sum it in
their own loop, so there φ is fitted before the pilot, and becomes part of the problem.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from malliax._core.compiling.compiler import Compiled
from malliax._core.compiling.frozen import at_width
from malliax._core.cpu.operations import fused_sums
from malliax._core.pytree import pytree, static
from malliax._core.types import Array, Floats, Ints, PyTree
from malliax.engine.facts.structure import affecting
from malliax.engine.plan.candidate import Outlook, Sample
from malliax.engine.plan.selection import repays
from malliax.engine.plan.survey import Survey
from malliax.engine.request.problem import Problem
from malliax.engine.run.batch import Batch, payoffs_at
from malliax.engine.run.seeds import Stream
from malliax.methods.likelihood.score import Score
from malliax.methods.likelihood.state_basis import TUNING as BASIS
from malliax.methods.likelihood.state_basis import OnGrid, StateBasis, dot, fit_state_basis
from malliax.paths.basis import Basis
from malliax.paths.path import Path
from malliax.paths.setup import Setup
from malliax.paths.streaming.loop import Streaming


class MartingaleTuning(NamedTuple):
    #: With fewer events per path, the plain score is hardly noisier, and φ is updated too seldom.
    fewest_events: float = 8.0
    #: The paths that place the knots, and the fewest and the most paths for the regression.
    first_paths: int = 1024
    paths: tuple[int, int] = (4096, 16384)
    #: Within those limits, the regression takes one path for this many paths of the run.
    run_paths_per_path: int = 24
    #: The kinds of event that get a φ, since more would have too many coefficients to fit.
    most_kinds: int = 48
    #: The most numbers that the regression keeps, which is 32 MB.
    most_numbers: int = 8_000_000
    #: The factor by which the control is assumed to cut the time to a given error, before a pilot.
    usual_gain: float = 10.0
    #: Penalties on the standardised coefficients, of which cross-validation picks one.
    ridges: Floats = np.geomspace(1e-8, 1.0, 17)
    #: The principal components of a payoff with many outputs that get a φ of their own.
    most_components: int = 4


TUNING = MartingaleTuning()
_OUTLOOK = Outlook(compiling=1.5, variance=0.1, most_gain=30.0)


@pytree
class FittedEffects:
    """The fitted φ, for K kinds and R components of the payoff."""

    basis: StateBasis
    coefficients: Array  # (R, B, C, K)

    def __call__(self, time: Array, state: Array) -> Array:
        """Return φ with the shape (R, K), at a fraction of the horizon and a flat state."""
        hats, terms = self.basis(time, state)
        return jnp.stack([dot(terms, (dot(hats, x) for x in own)) for own in self.coefficients])


@pytree
class ControlledScore(Score):
    """The likelihood ratio method, with Z and the fitted martingale as further control variates."""

    #: The fitted φ, or None if streamed paths have summed the control themselves.
    effects: FittedEffects | None
    #: Whether a caller's `jit` may compile the sample. With that caller's options XLA would run out
    #: of memory on the unrolled terms, so one `einsum` replaces them.
    is_exported: bool = static(default=False)

    name = "likelihood ratio with a martingale control"

    @classmethod
    def propose(cls, survey: Survey) -> Iterator[list[Self]]:
        problem = survey.problem
        if streaming := problem.setup.streaming:
            yield from [[cls(None)]] * (streaming.effects is not None)
            return
        # On a stored path each component of θ and each kind cost a pass.
        is_small = problem.facts.kinds <= TUNING.most_kinds and not problem.has_many_components
        suits = is_small and problem.facts.ordered and not survey.is_weighted
        if suits and (effects := _fitted(problem)) is not None:
            yield [cls(effects, problem.reused_at_other_params)]

    @classmethod
    def outlook(cls, survey: Survey) -> Outlook:
        if survey.problem.setup.streaming:
            return Outlook(compiling=0.0, variance=0.0)
        return _OUTLOOK

    def cost(self, survey: Survey) -> float:
        return 0.2 + 0.3 * len(self.effects.coefficients) if self.effects else 0.0

    def needs_order(self, setup: Setup) -> bool:
        return True

    def sample(self, path: Path, basis: Basis) -> Sample:
        plain = super().sample(path, basis)
        assert plain.controls is not None
        totals = self._totals(path)
        martingales, drifts = jnp.broadcast_to(totals[0], totals[1:].shape), totals[1:]
        controls = [plain.controls, drifts - plain.controls * martingales, martingales]
        checks = jnp.hstack([plain.controls, martingales])
        return plain._replace(controls=jnp.hstack(controls), checks=checks)

    def _totals(self, path: Path) -> Array:
        """Return Σₖ ∫ φₖ dMₖ in row 0 and Σₖ ∫ φₖ ∂θλₖ dt in the rest, with shape (1 + P, R)."""
        if self.effects is None:
            summary = path.events._summary
            assert summary is not None
            drifts = jnp.stack([path.setup.flattened(x) for x in summary.drifts], axis=1)
            return jnp.vstack([jnp.array(summary.martingales), drifts])
        (compensators, slopes), coefficients = path.compensators, self.effects.coefficients
        hats, terms = self.effects.basis(_last_event(path), path.intervals({}).states)
        factors, sums = [_increments(path, compensators), *zip(*slopes, strict=True)], []
        if self.is_exported:
            arrays = (jnp.array(x) for x in (hats, terms, factors))
            return jnp.einsum("rbck,cw,bw,jkw->jr", coefficients, *arrays)
        for component in jnp.moveaxis(coefficients, -1, 1):
            effects = [dot(terms, (dot(hats, x) for x in kind)) for kind in component]
            sums += [dot(effects, x) for x in factors]
        return jnp.stack(fused_sums(sums)).reshape(-1, len(factors)).T


def with_streamed_control(problem: Problem) -> Problem:
    """Return the problem whose streamed paths sum the control, if that repays its compilation."""
    streaming = problem.setup.streaming
    is_wanted = streaming and set(streaming.scored) & set(affecting(problem, "arrivals"))
    if not (streaming and is_wanted and repays(problem, _OUTLOOK, TUNING.usual_gain)):
        return problem
    return problem.with_setup(streaming=replace(streaming, effects=_fitted(problem)))


def _increments(path: Path, compensators: list[Array]) -> list[Array]:
    """Return the increment of each kind's martingale over the interval that ends at each slot."""
    kinds = jnp.where(path.events.mask, path.events.kinds, -1)
    return [jnp.where(kinds == k, 1 - x, -x) for k, x in enumerate(compensators)]


def _last_event(path: Path) -> Array:
    """Return the time of the event before each slot, as a fraction of the horizon."""
    return jnp.append(0.0, path.events.times[:-1]) * (1 / path.events.horizon)


@Compiled
def _on_grid(setup: Setup, batch: Batch) -> OnGrid:
    """Return the martingales' increments and the states of stored paths on the basis's grid."""

    def one(path: Path) -> OnGrid:
        (states, compensators), grid = path.intervals({}), BASIS.grid
        cells = jnp.searchsorted(grid[1:-1], _last_event(path), "right", method="scan")
        increments = jnp.asarray(_increments(path, compensators)).T
        times = jnp.where(path.events.mask, path.events.times / path.events.horizon, jnp.inf)
        slots = jnp.searchsorted(times, grid, "right", method="scan")
        passed = jnp.array([x[slots] for x in states]).reshape(len(states), len(grid))
        return OnGrid(jax.ops.segment_sum(increments, cells, len(grid) - 1), passed)

    return batch.map(setup, one)


def _observe(problem: Problem, function: Callable[[OnGrid], PyTree], paths: int) -> PyTree:
    """Return `function` of paths that the pilot does not use, and the payoff on them."""
    if problem.setup.streaming:
        size = problem.facts.summary_size + 2 * len(BASIS.grid) * problem.facts.kinds
        problem = replace(problem, facts=problem.facts._replace(summary_size=size))
        problem = problem.with_setup(streaming=Streaming(grid=BASIS.grid))

    def on_batch(batch: Batch) -> PyTree:
        if summary := batch.events._summary:
            assert summary.on_grid is not None
            states, totals = (np.moveaxis(np.asarray(x), 0, -1) for x in summary.on_grid)
            seen = OnGrid(np.diff(totals[1:], axis=0, prepend=0.0), states.swapaxes(0, 1))
        else:
            width = batch.events.times.shape[-1]
            seen = _on_grid(at_width(problem.setup.model_only(), width), batch)
        return function(seen), payoffs_at(problem.setup, batch.values)

    return problem.observe(on_batch, paths, replace(problem.source(Stream.CHECKS), part=1))


def _components(payoffs: Floats) -> Floats:
    """Return the leading principal components of the payoff's standardised outputs."""
    payoffs = np.nan_to_num(payoffs, posinf=0.0, neginf=0.0)
    payoffs -= payoffs.mean(axis=1, keepdims=True)
    payoffs /= np.maximum(payoffs.std(axis=1, keepdims=True), 1e-300)
    _, sizes, components = np.linalg.svd(payoffs, full_matrices=False)
    return (sizes[:, None] * components)[: TUNING.most_components]


def _fitted(problem: Problem) -> FittedEffects | None:
    """Return φ, or None if the paths are too short to repay it, or there is nothing to fit."""
    facts = problem.facts
    paths = int(np.clip(problem.paths // TUNING.run_paths_per_path, *TUNING.paths))
    # The smallest basis has two terms at each knot.
    paths = min(paths, TUNING.most_numbers // (2 * BASIS.knots * facts.kinds))
    is_long = facts.expected_events >= TUNING.fewest_events
    if not (is_long and paths >= TUNING.first_paths and affecting(problem, "arrivals")):
        return None
    first_paths = min(
        TUNING.first_paths, TUNING.most_numbers // (4 * len(BASIS.grid) * facts.kinds)
    )
    seen, payoffs = _observe(problem, lambda x: x, first_paths)
    is_binary = len(payoffs) == 1 and len(np.unique(payoffs)) == 2
    outcomes = payoffs[0] == payoffs.max() if is_binary else None
    if (basis := fit_state_basis(seen, _components(payoffs), outcomes)) is None:
        return None
    integrals, payoffs = _observe(problem, lambda x: x.integrals(basis), paths)
    np.nan_to_num(integrals, copy=False, posinf=0.0, neginf=0.0)
    payoffs = _components(payoffs)
    kinds = _strongest_kinds(integrals, payoffs)
    coefficients = np.zeros((len(payoffs), *integrals.shape[:-1]))
    coefficients[:, kinds] = _regression(integrals[kinds], payoffs, basis)
    return FittedEffects(basis, np.moveaxis(coefficients, 1, -1))


def _strongest_kinds(integrals: Floats, payoffs: Floats) -> Ints:
    """Return the kinds of event whose integrals explain most of the payoff's variance.

    Each kind is judged alone, since the martingales of different kinds are uncorrelated.
    """
    rows = integrals.reshape(len(integrals), -1, integrals.shape[-1])
    squares = np.maximum(np.einsum("kbn,kbn->kb", rows, rows), 1e-30)
    explained = (np.square(rows @ payoffs.T.astype(rows.dtype)).sum(axis=-1) / squares).sum(axis=1)
    return np.sort(np.argsort(-explained)[: TUNING.most_kinds])


def _regression(integrals: Floats, payoffs: Floats, basis: StateBasis) -> Floats:
    """Return the ridge coefficients, with the penalty that generalised cross-validation prefers."""
    rows = integrals.reshape(-1, integrals.shape[-1]).astype(float)
    # As a prior, each coefficient gets one imaginary event with no effect on h. Without that, a
    # kind that never fired would explain h by its compensator alone, through a huge φ, and the
    # control would owe its mean of 0 to events that the run never meets.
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
