"""Derivatives at a quantile that lies on an atom of F, as for a layer or a price times a count.

If every path on the atom has the same ∂θF, the atom moves as a whole at that speed a′. Then

    ∂θ quantile  = a′,
    ∂θ shortfall = a′ + (∂θE[(F − u)⁺] − a′ P(F > u)) / (1 − p),  with u held just above the atom.

For a parameter of F alone, the second is the mean of ∂θF over the tail, in which the atom has the
share 1 − p − P(F > u). If the speeds differ, as for a·N₁ + b·N₂ at a = b, the atom splits when θ
changes, and both measures have a kink.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from malliax._core.arrays import array_module
from malliax._core.compiling.compiler import Compiled
from malliax._core.types import Array, Floats
from malliax.engine.request.problem import Problem
from malliax.engine.run.batch import Batch
from malliax.engine.run.seeds import Stream
from malliax.paths.path import Path
from malliax.paths.setup import Setup


class AtomTuning(NamedTuple):
    #: Sums that should be equal may differ by this share, through rounding.
    rounding: float = 1e-12
    #: The same distance at 0. XLA takes much smaller numbers for 0 itself.
    least_gap: float = 1e-290
    #: Speeds whose standard deviation is below this share of their size are one speed.
    same_speed: float = 1e-6
    #: The relative change of θ that tests autodiff's speed. It flips a comparison on few paths.
    nudge: float = 1e-7
    #: The share of an atom's paths that may fail that test, by such flips. At a kink half do.
    most_unexplained: float = 0.1


TUNING = AtomTuning()


def beside(levels: Array) -> Array:
    """Return the numbers just below and just above each level, on a new last axis."""
    xp = array_module(levels)
    gaps = xp.maximum(TUNING.rounding * xp.abs(levels), TUNING.least_gap)
    return xp.stack([levels - gaps, levels + gaps], axis=-1)


def count_ties(values: Array, levels: Array) -> Array:
    """Count the values that equal each level, to within rounding."""
    edges = beside(levels)[..., None]
    return ((edges[..., 0, :] <= values) & (values <= edges[..., 1, :])).sum(axis=-1)


class Atoms(NamedTuple):
    """Statistics of the paths whose F equals each of L levels: samples, or their means."""

    #: P(F = level) and P(F > level).
    mass: Array  # (L,)
    beyond: Array  # (L,)
    #: The means of ∂θF, of its square, and of a failure of autodiff, where F = level and else 0.
    first: Array  # (P, L)
    second: Array  # (P, L)
    unexplained: Array  # (L,)

    @property
    def speeds(self) -> Array:
        """The mean speed a′ of each atom, with shape (P, L). It is 0 where no path lies on it."""
        return self.first / (self.mass + (self.mass == 0))

    def kinks(self, above: Floats | None) -> Array:
        """Return how far the one-sided derivatives may be from that of `speeds`, as (P, L).

        That is the standard deviation of ∂θF on the atom, or infinity if autodiff fails there.
        `above` is None for quantiles. For shortfalls it holds 1 − p, and the atom counts by its
        share of that tail.
        """
        xp = array_module(self)
        variance = self.second / (self.mass + (self.mass == 0)) - self.speeds**2
        spread = xp.sqrt(xp.where(variance < (TUNING.same_speed * self.speeds) ** 2, 0.0, variance))
        spread *= 1.0 if above is None else xp.minimum(self.mass / above, 1.0)
        return xp.where(self.unexplained > TUNING.most_unexplained * self.mass, np.inf, spread)


def atom_samples(setup: Setup, levels: Array, batch: Batch) -> Atoms:
    """Return the weighted samples of `Atoms`, with the batch's paths on the last axis."""
    low, high = beside(levels).T

    def one(path: Path) -> Atoms:
        value = path.value[0]
        speed = path.d_param[:, 0]
        theta = setup.flat_theta
        step = TUNING.nudge * jnp.where(theta == 0, 1.0, theta)
        step *= jax.random.rademacher(path.probe_key(), theta.shape)
        change = setup.value(setup.shifted(step).theta, path.events)[0] - value
        allowed = 0.01 * jnp.abs(step) @ jnp.abs(speed) + TUNING.rounding * jnp.abs(value)
        is_on = (low <= value) & (value <= high)
        first = jnp.where(is_on, speed[:, None], 0.0)
        unexplained = is_on & ~(jnp.abs(change - step @ speed) <= allowed)
        return Atoms(1.0 * is_on, 1.0 * (value > high), first, first**2, 1.0 * unexplained)

    return batch.weighted(batch.map(setup, one))


@Compiled
def _batch_means(setup: Setup, levels: Array, batch: Batch) -> Atoms:
    return jax.tree.map(lambda x: x.mean(-1, keepdims=True), atom_samples(setup, levels, batch))


def survey_atoms(problem: Problem, levels: Floats, paths: int) -> Atoms:
    """Return the means of `Atoms` over the paths that a `Survey` of this size sees."""
    problem = problem.stored
    setup = replace(problem.setup, payoff=None)
    source = problem.source(Stream.CHECKS)
    found = problem.observe(lambda batch: _batch_means(setup, levels, batch), paths, source)
    return jax.tree.map(lambda x: x.mean(axis=-1), found)
