"""The add-one-point estimator, summed over the streams and the tables of marks, and not sampled.

If the marks take the values x_k with the masses m_k, the perturbation formula is

    ∂θ E[h] = ∫ Σ_k ∂θ(λ(t) m_k) E[h(path + an event (t, x_k)) − h(path)] dt.

Each path tries every value in every stream, at one random time. This is conditional Monte Carlo
over the new event's stream and mark. If a mark holds several tables, the product rule gives a sum
over each, with the others sampled. The derivative in the rate of a catastrophe is then as precise
as any other, though no path of the run may hold that event, where a score would see nothing. It
needs independent events.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from malliax._core.pytree import pytree, static
from malliax._core.tracing.symmetry import Form
from malliax._core.types import Array
from malliax.engine.facts.sources import rare_sources
from malliax.engine.plan.candidate import Candidate, Sample, Share
from malliax.engine.plan.survey import Survey
from malliax.engine.request.keys import functional_form
from malliax.engine.request.problem import Problem
from malliax.laws.finite import FiniteTable, draws_at, finite_tables, replaced_at
from malliax.methods.likelihood.checks import missed_by_added_event
from malliax.methods.likelihood.one_point import whole_path_score
from malliax.paths.basis import Basis
from malliax.paths.coordinates import MARKS
from malliax.paths.path import Path
from malliax.paths.setup import Setup, Theta, value_and_derivative
from malliax.results.concern import Concern


class EveryValueTuning(NamedTuple):
    #: Values that are tried at once, or one for each component of θ if that is more. A batch has
    #: room for about so many numbers a slot.
    at_once: int = 8
    #: The most rounds of those. A longer table would not leave its results room in a batch.
    most_rounds: int = 32


TUNING = EveryValueTuning()


def _tables(setup: Setup, kind: int) -> list[FiniteTable]:
    """Return the finite tables in the marks of one kind of event."""
    places = [x.place for x in setup.marked_streams if x.first_kind <= kind < x.end_kind]
    every = finite_tables(setup.laws[MARKS])
    return [table for place in places for table in every if table.place[: len(place)] == place]


def _trial_marks(setup: Setup, mark: Array, kind: int) -> list[Array]:
    """Return, for each table of this kind of event, copies of `mark` with each of its values.

    A kind with no table gets `mark` alone.
    """
    placed = partial(replaced_at, setup.laws[MARKS])
    each = [jax.vmap(partial(placed, x.place, mark))(x.values) for x in _tables(setup, kind)]
    return each or [mark[None]]


def _mean_effect(
    setup: Setup, theta: Theta, mark: Array, kind: int, fraction: Array, effects: Sequence[Array]
) -> Array:
    """Return a function of θ whose derivative is one kind's integrand in the perturbation formula.

    `effects` holds the payoff's change for each of the `_trial_marks`, at `fraction` of the
    horizon.
    """
    tables = _tables(setup.at(theta), kind)
    law = setup.laws[MARKS]
    # What no table holds of the mark is sampled, so it brings its score.
    rest = setup.draw_log_likelihood(MARKS, theta, mark, kind)
    rest -= sum(x.log_prob(draws_at(law, x.place, mark)) for x in tables)
    is_all_tabled = [x.place for x in tables] in ([x.place] for x in setup.marked_streams)
    factor = 1.0 if is_all_tabled else jnp.exp(rest - jax.lax.stop_gradient(rest))
    rate = setup.event_rates(theta, fraction)[kind]
    first, *others = [x.masses @ y for x, y in zip(tables, effects, strict=False)] or effects[0]
    return rate * factor * first + jax.lax.stop_gradient(rate) * sum(others)


def tries_every_row(problem: Problem) -> bool:
    """Whether a table of marks has a rare row, and the tables are short enough to be summed."""
    setup = problem.setup
    if not setup.process.has_independent_events or not rare_sources(problem).in_table.any():
        return False
    masses = jax.eval_shape(lambda x: [y.masses for y in finite_tables(x.laws[MARKS])], setup)
    size = sum(x.size for x in masses) + setup.process.kind_count - 1
    return size <= TUNING.most_rounds * max(problem.dimension, TUNING.at_once)


@pytree
class EveryValue(Candidate):
    """The add-one-point estimator, summed exactly over the kinds of event and tabled marks."""

    #: Whether F is a sum over the events, so that a new one costs one term.
    is_sum: bool = static()

    share = Share.LAW
    name = "add each value of the table"
    needs_hits = False
    # A large event crosses a threshold on every path but the few that had crossed it already.
    rare_zeros = 1.0
    # Differences would need two paths for each rate, and meet a rare value no more often.
    has_fallback = False

    @classmethod
    def propose(cls, survey: Survey) -> Iterator[list[Self]]:
        setup = survey.problem.setup
        if tries_every_row(survey.problem):
            is_alone = [*setup.laws] == [MARKS] and setup.process.kind_count == 1
            yield [cls(is_alone and functional_form(setup.frozen_model, setup.params) == Form.SUM)]

    def objection(self, survey: Survey) -> Concern | None:
        return missed_by_added_event(survey.problem, tries_every_row=True)

    def cost(self, survey: Survey) -> float:
        return 1.0

    def sample(self, path: Path, basis: Basis) -> Sample:
        setup = path.setup
        chance, mark = path.new_event()
        paid = path.setup.pay(path.value)
        host = path.at(replace(setup, separable=self.is_sum), path.events)
        kinds = range(setup.process.kind_count)
        times = [setup.process.spread_times(chance, kind) for kind in kinds]
        trials = [(kind, x) for kind in kinds for x in _trial_marks(setup, mark, kind)]
        sizes = [len(marks) for _, marks in trials]
        owners = np.repeat([kind for kind, _ in trials], sizes).astype(np.int32)

        def effect(event: tuple[Array, Array, Array]) -> Array:
            return setup.pay(host.with_event(setup.evaluate, path.value, *event)[0]) - paid

        fractions = jnp.stack([fraction for fraction, _ in times])
        added = path.events.horizon * fractions[owners], jnp.concatenate([x for _, x in trials])
        at_once = max(setup.flat_theta.size, TUNING.at_once)
        effects = jax.lax.map(effect, (*added, owners), batch_size=at_once)
        parts = list(zip(trials, jnp.split(effects, np.cumsum(sizes)[:-1]), strict=True))

        def mean_effect(theta: Theta) -> Array:
            total: Array = jnp.zeros_like(paid)
            for kind, (fraction, density) in enumerate(times):
                own = [x for (owner, _), x in parts if owner == kind]
                total += _mean_effect(setup, theta, mark, kind, fraction, own) / density
            return total

        change = value_and_derivative(mean_effect, setup.theta, setup.reverse)[1]
        return Sample(change + whole_path_score(path)[:, None] * paid)
