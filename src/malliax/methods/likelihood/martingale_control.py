"""The score with a fitted martingale control, for the parameters of intensities.

With intensities λₖ and the martingales Mₖ = Nₖ − ∫ λₖ dt, the score S = Σₖ ∫ ∂θ log λₖ dMₖ has a
variance that grows with the number of events. For any predictable φₖ,

    Z = Σₖ ∫ φₖ ∂θλₖ dt − S · Σₖ ∫ φₖ dMₖ

has mean 0, so it is a control variate for S·h. By the Clark–Ocone formula it cancels the score's
part altogether when φₖ is the mean effect on h of one more event of kind k. So φ is fitted by ridge
regression of h on the integrals ∫ ψ dMₖ of a basis ψ, and one fit serves every parameter. The basis
is hat functions of the time times polynomials in the squashed state, both read at the last event.

The code is written term by term, so that XLA fuses it into one vectorised pass over the slots.
"""

import functools
import itertools
import math
import operator
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from malliax._pytree import pytree, static
from malliax._tracing.compiler import Compiled, fused_sums
from malliax._tracing.frozen import at_width
from malliax._types import Array, Floats, PyTree
from malliax.methods.likelihood.score import Score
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
    #: The grid on which the payoff's sensitivity is first measured, as fractions of the horizon. It
    #: is finest at the ends, where a path is decided and where it is read.
    grid: Floats = np.sin(np.linspace(0, np.pi / 2, 49)) ** 2
    #: Knots of the hat functions, and the weight on spreading them evenly over that grid.
    knots: int = 8
    even_share: float = 0.3
    #: Paths that place the knots, and the least and the most for the regression.
    first_paths: int = 1024
    paths: tuple[int, int] = (4096, 16384)
    #: Between those, one path for this many of the run.
    run_paths_per_path: int = 24
    #: The most coefficients at a knot. Each costs every slot of every path a multiplication.
    most_terms: int = 48
    #: The state is squashed to within this many standard deviations, so no term has a heavy tail.
    reach: float = 2.0
    #: A spread counts as at least this share of its largest, since paths start with none.
    least_spread: float = 0.05
    #: Penalties on the standardised coefficients, of which cross-validation picks one.
    ridges: Floats = np.geomspace(1e-4, 1.0, 9)
    #: The principal components of a payoff with many outputs that get a φ of their own.
    most_components: int = 4


TUNING = MartingaleTuning()


def _dot(first: Iterable[Array], second: Iterable[Array]) -> Array:
    return functools.reduce(operator.add, (x * y for x, y in zip(first, second, strict=True)))


def _monomials(size: int, degree: int) -> list[tuple[int, ...]]:
    each = (itertools.combinations_with_replacement(range(size), k) for k in range(degree + 1))
    return list(itertools.chain(*each))


def _last_event(path: Path) -> Array:
    """The time of the one before each slot, as a fraction of the horizon."""
    return jnp.append(0.0, path.events.times[:-1]) * (1 / path.events.horizon)


def _increments(path: Path, compensators: list[Array]) -> list[Array]:
    """Those of each kind's martingale."""
    kinds = jnp.where(path.events.mask, path.events.kinds, -1)
    return [jnp.where(kinds == k, 1 - x, -x) for k, x in enumerate(compensators)]


@pytree
class StateBasis:
    """C knots in time, at which the D components of the state have these centres and spreads."""

    knots: Array  # (C,)
    centres: Array  # (D, C)
    spreads: Array  # (D, C)
    degree: int = static()

    def __call__(self, path: Path) -> tuple[list[Array], list[Array]]:
        """The C hat functions and the B polynomials, each with an entry for every slot."""
        time, slopes = _last_event(path), 1 / jnp.diff(self.knots)
        ramps = [jnp.clip((time - x) * y, 0, 1) for x, y in zip(self.knots, slopes, strict=False)]
        levels = [jnp.ones(()), *ramps, jnp.zeros(())]
        hats: list[Array] = [x - y for x, y in itertools.pairwise(levels)]
        states = path.intervals({}).states if self.degree else ()
        scores = [
            jnp.clip((x - _dot(hats, centre)) / _dot(hats, spread), -TUNING.reach, TUNING.reach)
            for x, centre, spread in zip(states, self.centres, self.spreads, strict=False)
        ]
        products = ([scores[k] for k in x] for x in _monomials(len(scores), self.degree))
        return hats, [functools.reduce(operator.mul, x, jnp.ones_like(time)) for x in products]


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
        is_long = problem.expected_events >= TUNING.fewest_events
        # Each component of θ costs a pass over the path, which a large table would not repay.
        is_long &= problem.setup.process.kind_count <= TUNING.most_terms
        if not (is_long and problem.ordered) or survey.is_weighted or problem.has_many_components:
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
        factors, sums = [_increments(path, compensators), *zip(*slopes, strict=True)], []
        if self.is_exported:
            arrays = (jnp.array(x) for x in (hats, terms, factors))
            totals = jnp.einsum("rkbc,cw,bw,jkw->jr", self.coefficients, *arrays)
        else:
            for component in self.coefficients:
                effects = [_dot(terms, (_dot(hats, x) for x in kind)) for kind in component]
                sums += [_dot(effects, x) for x in factors]
            totals = jnp.stack(fused_sums(sums)).reshape(-1, len(factors)).T
        controls = totals[1:] - plain.controls * totals[0]
        return plain._replace(controls=jnp.hstack([plain.controls, controls]))


@Compiled
def _on_grid(setup: Setup, batch: Batch) -> tuple[Array, ...]:
    """In each cell of the grid: the martingales' changes, the time spent, and the state's sums."""

    def one(path: Path) -> tuple[Array, ...]:
        (states, compensators), time = path.intervals({}), _last_event(path)
        cells = jnp.searchsorted(TUNING.grid[1:-1], time, "right", method="compare_all")
        # Weighted by their lengths, the intervals give the state's law at a fixed time.
        lengths = jnp.where(path.events.mask, path.events.times / path.events.horizon, 1.0) - time
        moments = ([lengths * x**power for x in states] for power in (1, 2))
        rows = _increments(path, compensators), [lengths], *moments
        size = len(TUNING.grid) - 1
        return tuple(jax.ops.segment_sum(jnp.asarray(x).T, cells, size) for x in rows)

    return batch.map(setup, one)


@Compiled
def _integrals(setup: Setup, basis: StateBasis, batch: Batch) -> Array:
    """∫ ψ dMₖ for each member of the basis, with shape (K, B, C, paths)."""

    def one(path: Path) -> Array:
        (hats, terms), increments = basis(path), _increments(path, path.intervals({}).compensators)
        # Larger groups of these sums are not vectorised.
        sums = [s for x in increments for y in terms for s in fused_sums([x * y * z for z in hats])]
        return jnp.stack(sums).reshape(len(increments), len(terms), len(hats))

    return batch.map(setup, one)


def _observe(problem: Problem, function: Compiled, paths: int, *arguments: PyTree) -> PyTree:
    """`function`'s outputs on paths that the pilot does not use, and the payoff's components."""
    model = problem.setup.model_only()

    def on_batch(batch: Batch) -> PyTree:
        found = function(at_width(model, batch.events.times.shape[-1]), *arguments, batch)
        return found, payoffs_at(problem.setup, batch.values)

    found, payoffs = problem.observe(
        on_batch, paths, replace(problem.source(Stream.CHECKS), part=1)
    )
    payoffs = np.nan_to_num(payoffs, posinf=0.0, neginf=0.0)
    payoffs -= payoffs.mean(axis=1, keepdims=True)
    payoffs /= np.maximum(payoffs.std(axis=1, keepdims=True), 1e-300)
    _, sizes, components = np.linalg.svd(payoffs, full_matrices=False)
    return found, (sizes[:, None] * components)[: TUNING.most_components]


@np.errstate(all="ignore")
def _fit_basis(problem: Problem) -> StateBasis | None:
    """With knots that are close where h is sensitive. None if there is nothing to fit."""
    (changes, *moments), payoffs = _observe(problem, _on_grid, TUNING.first_paths)
    lengths, total, squares = (x.sum(axis=-1) for x in moments)
    variances, paths = np.square(changes).sum(axis=-1), changes.shape[-1]
    if not (np.isfinite(variances.sum() + squares.sum()) and variances.any() and payoffs.any()):
        return None
    # The share of h's variance that each cell explains, less what chance alone would give.
    explained = np.square(changes @ payoffs.T).sum(axis=-1) / variances / np.square(payoffs).sum()
    shares = np.sqrt(np.maximum(np.nansum(explained - 1 / paths, axis=1), 0.0))
    shares = np.nan_to_num(shares / shares.sum()) + TUNING.even_share / len(shares)
    passed = np.append(0.0, np.cumsum(shares) / shares.sum())
    knots = np.interp(np.linspace(0, 1, TUNING.knots), passed, TUNING.grid)
    seen = lengths[:, 0] > 0
    middles = ((TUNING.grid[1:] + TUNING.grid[:-1]) / 2)[seen]
    centres, spreads = (
        np.array([np.interp(knots, middles, x) for x in table[seen].T])
        for table in (total / lengths, np.sqrt(np.abs(squares / lengths - (total / lengths) ** 2)))
    )
    floor = (
        TUNING.least_spread * spreads.max(axis=1, keepdims=True) + 1e-6 * np.abs(centres) + 1e-300
    )
    sizes = [changes.shape[1] * math.comb(len(centres) + k, k) for k in (1, 2)]
    degree = sum(size <= TUNING.most_terms for size in sizes)
    return StateBasis(knots, centres, np.maximum(spreads, floor), degree)


def _fit_coefficients(problem: Problem, basis: StateBasis) -> Floats:
    """By ridge regression, with the penalty that generalised cross-validation prefers."""
    paths = int(np.clip(problem.paths // TUNING.run_paths_per_path, *TUNING.paths))
    integrals, payoffs = _observe(problem, _integrals, paths, basis)
    rows = np.nan_to_num(integrals.reshape(-1, integrals.shape[-1]), posinf=0.0, neginf=0.0)
    gram = rows @ rows.T
    # A kind that is rare near a knot has a small scale there, which must not free its coefficients.
    squares = np.diagonal(gram).reshape(integrals.shape[:-1])
    scales = (squares + 1e-3 * squares.mean(axis=-1, keepdims=True) + 1e-300).ravel() ** -0.5
    values, vectors = np.linalg.eigh(gram * np.outer(scales, scales))
    loads = vectors.T @ (scales[:, None] * (rows @ payoffs.T))

    def error(ridge: float) -> float:
        fitted = np.square(loads).sum(axis=1) @ ((values + 2 * ridge) / (values + ridge) ** 2)
        freedom = np.sum(values / (values + ridge))
        return (np.square(payoffs).sum() - fitted) / (1 - freedom / rows.shape[1]) ** 2

    best = scales[:, None] * (vectors @ (loads / (values + min(TUNING.ridges, key=error))[:, None]))
    return best.T.reshape(-1, *integrals.shape[:-1])
