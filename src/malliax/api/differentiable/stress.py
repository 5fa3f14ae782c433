"""The check that a call of `differentiable` misses no rare part of the payoff, nor a heavy tail.

This is the stress test of `importance.rare_parts` inside a compiled program. Its weighted draws are
made once, at the tuning point. A draw's weight holds at any parameters, once it is corrected for
the change in the mean of its count. So each call only makes their paths again, and estimates the
part of the mean that its own paths do not see:

    U = E[(|Y − centre| − reach)⁺].

The host's test centres on the median and sorts the deviations. This one centres on the mean and
bisects, since XLA sorts slowly, and it judges the payoff alone, without slopes or branches.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax.scipy.special import xlogy

from malliax._core.types import Array
from malliax.engine.request.problem import Problem
from malliax.engine.run.batch import make_batch, payoffs_at
from malliax.importance.cross_entropy import TUNING as SEARCH
from malliax.importance.rare_parts import TUNING as STRESS
from malliax.importance.rare_parts import beyond_reach, stress_source, variance_within
from malliax.importance.rarity import may_have_rare_part
from malliax.paths.payoffs import Exceeds
from malliax.paths.processes.draw import Draw
from malliax.paths.setup import Setup
from malliax.results.moments import Moments


class StressWatchTuning(NamedTuple):
    #: A deviation is seen if a call's paths, or those of several short calls, meet it this often.
    hits: float = 3.0
    #: The unseen part, in a call's standard errors, that spoils it. A Pareto tail of the index 1.5
    #: leaves about this much.
    harmful: float = 1.0
    #: Below this mean weight the draws have too few paths with a usual count to describe the bulk.
    least_weight: float = 0.3
    #: A deviation is placed to a fifth of itself, down to 2⁻⁶⁴ of the largest one.
    halvings: int = 8
    octaves: float = 64.0


TUNING = StressWatchTuning()


@dataclass(frozen=True)
class StressWatch:
    """The stress draws for a plan's problem. `draws` is None if the payoff needs no test."""

    problem: Problem
    draws: Draw | None

    @classmethod
    def of(cls, problem: Problem, is_quantile: bool) -> Self:
        """Draw one batch at the tuning point. A probability or a quantile needs none."""
        is_bounded = is_quantile or isinstance(problem.setup.payoff, Exceeds)
        # A part that was unseen at the tuning point has been announced there.
        if is_bounded or problem.concerns or problem.facts.candidates == 0:
            return cls(problem, None)
        if not may_have_rare_part(problem):
            return cls(problem, None)
        problem = problem.stored
        # The chances of a law's values may move with the parameters.
        source = stress_source(problem, by_value=False)
        draws, _ = next(source.block(0, source.batch_size))
        return cls(problem, jax.device_get(replace(draws, strata=None, tiled=False)))

    def unseen(self, setup: Setup, run: Moments, unweighted: Moments) -> Array:
        """Which outputs have a harmful unseen part at the parameters of `setup`.

        `run` holds the moments of a call's payoffs, and `unweighted` those without their weights.
        """
        if self.draws is None:
            return jnp.asarray(False)
        payoffs, weights = _weighted_payoffs(setup.stored(), self.draws)
        # No path of the call deviates by more than the fourth root of m4.
        centre, largest, variance = map(
            jnp.asarray, (unweighted.mean, unweighted.m4**0.25, run.variance)
        )
        if not self.problem.sampler.is_weighted:
            # The draws alone decide, so that a call with one lucky hit is judged as the others.
            has_bulk = weights.sum() > TUNING.least_weight
            own = _bulk(payoffs, weights, TUNING.hits / max(run.count, SEARCH.paths))
            centre, largest, variance = (
                jnp.where(has_bulk, x, y)
                for x, y in zip(own, (centre, largest, variance), strict=True)
            )
        beyond = beyond_reach(payoffs, centre, STRESS.beyond * largest)
        noise = jnp.sqrt(variance / run.count) + STRESS.rounding[0] * jnp.abs(centre)
        return jnp.dot(beyond, weights) > TUNING.harmful * noise


def _weighted_payoffs(setup: Setup, draws: Draw) -> tuple[Array, Array]:
    """The draws' payoffs at the setup's parameters, (H, N), and weights whose sum is about 1.

    Each weight takes the ratio of the Poisson probabilities of its count, at the present mean and
    at the tuned one. A path with a fault or a payoff that is not finite gets the weight 0.
    """
    # XLA would spend long on folding so many constants.
    draws = jax.lax.optimization_barrier(draws)
    mean = setup.expected_candidates
    batch = make_batch(setup, replace(draws, mean=jnp.full(draws.mean.shape, mean)))
    payoffs = payoffs_at(setup, batch.values)
    weights = draws.weighted(jnp.exp(xlogy(draws.count, mean / draws.mean) + draws.mean - mean))
    usable = jnp.isfinite(payoffs).all(axis=0) & jnp.isfinite(weights)
    if batch.out_of_bounds is not None:
        usable &= batch.out_of_bounds == 0
    return jnp.where(usable, payoffs, 0.0), jnp.where(usable, weights, 0.0) / len(usable)


def _bulk(payoffs: Array, weights: Array, chance: float) -> tuple[Array, Array, Array]:
    """Each output's mean, the deviation exceeded with this `chance`, and the variance in reach."""
    centre = payoffs @ weights / weights.sum()
    deviations = jnp.abs(payoffs - centre[:, None])

    def lowered(step: Array, level: Array) -> Array:
        trial = level * 2 ** (-TUNING.octaves / 2 ** (step + 1))
        return jnp.where((deviations > trial[:, None]) @ weights > chance, level, trial)

    # A bisection, since XLA sorts slowly.
    level = jax.lax.fori_loop(0, TUNING.halvings, lowered, deviations.max(axis=1))
    return centre, level, variance_within(deviations, weights, STRESS.beyond * level)
