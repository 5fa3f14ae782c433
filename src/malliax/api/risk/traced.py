"""Quantiles and shortfalls under a caller's transformations, where they move with each call.

Each call takes the sample quantile of its own paths, and runs the tuned plan at that level on the
same paths. Whether the quantile lies on an atom is also decided anew.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from malliax._core.types import Array, Numeric, PyTree
from malliax.api.estimators.base import Estimator, finds_density
from malliax.api.estimators.remembering import with_levels
from malliax.api.risk.slopes import shortfall_slope, slope_problem
from malliax.engine.facts.structure import rows_affecting
from malliax.engine.plan.plan import Columns, Plan
from malliax.engine.plan.survey import Survey
from malliax.engine.request.problem import Problem
from malliax.engine.run.batch import make_batch
from malliax.engine.run.traced import TracedPaths
from malliax.importance.quantiles import with_tail_sampler
from malliax.methods.quantiles import bracketing
from malliax.methods.quantiles.atoms import Atoms, atom_samples, beside, count_ties
from malliax.methods.quantiles.bracketing import (
    sample_quantile,
    tail_probabilities,
    with_payoff,
    with_shift,
)
from malliax.paths.payoffs import Excess, Shortfall
from malliax.paths.processes.draw import Draw


class TracedTuning(NamedTuple):
    #: The values of F that are kept and sorted. Newton's step brings in the rest of a longer run.
    most_kept: int = 1 << 18
    #: Equal values that show an atom. Two can be equal by chance if F is computed in float32.
    fewest_ties: int = 3
    #: The share of the pilot's values that must be distinct for F to count as having a density. A
    #: discrete F has a few such values in its tails.
    least_distinct: float = 0.05


TUNING = TracedTuning()


class Found(NamedTuple):
    """The quantiles of one call's paths."""

    levels: Array
    on_atom: Array
    #: Zeros if no level is on an atom, or no parameter can move one.
    atoms: Atoms


def _quantiles(problem: Problem, values: Array, weights: Array) -> tuple[Array, Array]:
    """Return the weighted sample quantiles, and whether each lies on an atom."""
    above = tail_probabilities(problem)
    levels = sample_quantile(values, weights, np.minimum(above, 1 - above), above <= 0.5)
    return levels, count_ties(values, levels) >= TUNING.fewest_ties


@dataclass(frozen=True)
class TracedMeasure:
    """A risk measure, with the mean whose derivatives give its own."""

    problem: Problem
    #: The problem of that mean, at or near the quantiles of the tuning point.
    slopes: Problem
    #: Whether it is a quantile of an F without a density, which can only be served on an atom.
    is_discrete: bool = False

    @classmethod
    def of(cls, problem: Problem, estimator: Estimator) -> "TracedMeasure":
        """Survey F at the tuning point, and choose the levels at which the plan will be tuned."""
        is_shortfall = isinstance(problem.measure, Shortfall)
        if not is_shortfall and not finds_density(estimator):
            raise ValueError(
                f"estimator must find F's density to differentiate a Quantile, and "
                f"{type(estimator).__name__} does not. Use Auto(), or call sensitivity."
            )
        sampled = with_tail_sampler(problem)
        survey = Survey(sampled, bracketing.TUNING.paths)
        values = np.clip(np.nan_to_num(survey.values[0]), -1e300, 1e300)
        levels, on_atom = _quantiles(problem, values, survey.weights)
        # Where the level gives a plan nothing to estimate, it is tuned at one that does.
        lowest = np.full(len(levels), values.min() - 1)
        if is_shortfall:
            below = levels - 1e-9 * np.abs(levels)
            levels = np.where(on_atom, np.where(levels == values.max(), lowest, below), levels)
            return cls(problem, slope_problem(sampled, estimator, levels))
        distinct, counts = np.unique(values, return_counts=True)
        if not on_atom.all():
            levels = np.where(on_atom, levels[on_atom.argmin()], levels)
        elif np.sum(counts == 1) >= TUNING.least_distinct * len(values):
            levels = np.full(len(levels), np.median(distinct[counts == 1]))
        else:
            return cls(problem, with_shift(with_payoff(sampled, Excess(lowest), 0.0), ()), True)
        return cls(problem, with_shift(slope_problem(sampled, estimator, levels), problem.names))

    def aimed(self, plan: Plan, paths: TracedPaths) -> tuple[Plan, Found]:
        """Return the plan with its levels at these paths' quantiles, and those quantiles."""

        def seen(draws: Draw) -> tuple[Array, Numeric]:
            values = make_batch(plan.setup, draws).values[0]
            return values, draws.weighted(jnp.ones_like(values))

        found, on_atom = _quantiles(
            self.problem, *paths.first(seen, min(paths.paths, TUNING.most_kept))
        )
        if isinstance(self.problem.measure, Shortfall):
            levels = beside(found)[..., 1]
        else:
            # No estimator finds a density on an atom, and its checks would say so.
            levels = jnp.where(on_atom, np.finfo(float).max, found)

        payoff: PyTree = plan.setup.payoff
        aimed = plan.problem.with_setup(payoff=replace(payoff, levels=levels))
        atoms = self._atoms(plan, paths, found, on_atom)
        return replace(plan, problem=aimed, terms=with_levels(plan.terms, levels)), Found(
            found, on_atom, atoms
        )

    def _atoms(self, plan: Plan, paths: TracedPaths, levels: Array, on_atom: Array) -> Atoms:
        """Measure the atoms at `levels`, in a further pass made only if the call meets one."""
        setup = replace(plan.setup, wrt=self.problem.names)
        each, table = jnp.zeros(len(levels)), jnp.zeros((self.problem.dimension, len(levels)))
        nothing = Atoms(each, each, table, table, each)
        if not rows_affecting(self.problem, "value").any():
            return nothing

        def means() -> Atoms:
            atoms = paths.means(lambda x: atom_samples(setup, levels, make_batch(setup, x)))
            return jax.tree.map(lambda x: jnp.where(on_atom, x, 0.0), atoms)

        return jax.lax.cond(on_atom.any(), means, lambda: nothing)

    def read(self, plan: Plan, means: Columns[Array], found: Found) -> tuple[Array, Array, Array]:
        """Return the risk measure, its derivatives, and whether the derivatives are in doubt."""
        (levels, on_atom, atoms), above = found, tail_probabilities(self.problem)
        if isinstance(self.problem.measure, Shortfall):
            slopes = shortfall_slope(means.values, atoms.beyond, atoms.speeds, above)
            # A kink that is small beside the noise of the paths in the tail does no harm.
            noise = jnp.abs(slopes) / np.sqrt(self.problem.paths * above)
            return levels + means.payoff / above, slopes, jnp.any(atoms.kinks(above) > noise)
        density = jnp.where(on_atom, jnp.inf, 0.0 if self.is_discrete else means.values[-1])
        is_long = self.problem.paths > TUNING.most_kept and not self.is_discrete
        step = (means.payoff - above) / density if is_long else 0.0
        value = jnp.where(jnp.isnan(means.payoff), jnp.nan, levels + step)
        slopes = atoms.speeds + (0.0 if self.is_discrete else means.values[:-1] / density)
        return value, slopes, jnp.any(atoms.kinks(None) > 0) | ~jnp.all(density > 0)
