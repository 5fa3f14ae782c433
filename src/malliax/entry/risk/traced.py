"""Quantiles and shortfalls under a caller's transformations, where they move with each call."""

from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from malliax._types import Array
from malliax.entry.risk.slopes import slope_problem
from malliax.estimators.base import Estimator, finds_density
from malliax.methods.quantiles.bracketing import bracket, tail_probabilities, with_tail_sampler
from malliax.paths.batch import make_batch
from malliax.payoffs import Shortfall
from malliax.planning.plan import Columns, Plan
from malliax.processes.draw import Draw
from malliax.request.problem import Problem
from malliax.sampling.traced import TracedPaths
from malliax.validity.steps import Steps
from malliax.validity.structure import affecting

# The values of F that are kept and sorted. Newton's step brings in the rest of a longer run.
_MOST_KEPT = 1 << 18


@dataclass(frozen=True)
class TracedMeasure:
    problem: Problem
    #: The mean to differentiate, at the quantiles of the tuning point.
    slopes: Problem
    #: Whether any parameter changes F itself, and so may move an atom.
    moves_atoms: bool

    @classmethod
    def of(cls, problem: Problem, estimator: Estimator) -> "TracedMeasure":
        if not isinstance(problem.measure, Shortfall) and not finds_density(estimator):
            raise ValueError(
                f"estimator must find F's density to differentiate a Quantile, and "
                f"{type(estimator).__name__} does not. Use Auto(), or call sensitivity."
            )
        tilted = with_tail_sampler(problem)
        levels = np.median(bracket(tilted), axis=(1, 2))
        return cls(
            problem, slope_problem(tilted, estimator, levels), bool(affecting(problem, "value"))
        )

    def aimed(self, plan: Plan, paths: TracedPaths) -> tuple[Plan, Array]:
        """The plan with its levels at the quantiles of these paths, and which lie on an atom."""

        def seen(draws: Draw) -> tuple[Array, Array]:
            values = make_batch(plan.setup, draws).values[0]
            return values, draws.weighted(jnp.ones_like(values))

        kept, above = min(paths.paths, _MOST_KEPT), tail_probabilities(self.problem)
        values, weights = jax.lax.sort(paths.first(seen, kept), num_keys=1)
        # Each tail is summed from its own end, where the weights are small.
        from_top = kept - 1 - jnp.searchsorted(jnp.cumsum(weights[::-1]), above * kept, "right")
        from_bottom = jnp.searchsorted(jnp.cumsum(weights), (1 - above) * kept)
        levels = values[jnp.clip(jnp.where(above > 0.5, from_bottom, from_top), 0, kept - 1)]
        ties = jnp.searchsorted(values, levels, "right") - jnp.searchsorted(values, levels)

        def is_steps(node: Any) -> bool:
            return isinstance(node, Steps)

        terms = jax.tree.map(
            lambda x: x._replace(levels=levels) if is_steps(x) else x, plan.terms, is_leaf=is_steps
        )
        setup = replace(plan.setup, payoff=replace(plan.setup.payoff, levels=levels))
        return replace(plan, problem=replace(plan.problem, setup=setup), terms=terms), ties > 1

    def read(self, plan: Plan, means: Columns, on_atom: Array) -> tuple[Array, Array, Array]:
        """The measure, its derivatives, and whether those are not to be trusted."""
        levels, above = plan.setup.payoff.levels, tail_probabilities(self.problem)
        stuck = on_atom.any() & self.moves_atoms
        if isinstance(self.problem.measure, Shortfall):
            return levels + means.payoff / above, means.values / above, stuck
        density = jnp.where(on_atom, jnp.inf, means.values[-1])
        step = (means.payoff - above) / density if self.problem.paths > _MOST_KEPT else 0.0
        value = jnp.where(jnp.isnan(means.payoff), jnp.nan, levels + step)
        return value, means.values[:-1] / density, stuck | ~jnp.all(density > 0)
