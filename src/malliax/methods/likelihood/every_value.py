"""The add-one-point estimator, summed over a table of marks instead of sampled from it.

If the marks take the values x_k with the masses m_k, the perturbation formula is

    ∂θ E[h] = ∫ Σ_k ∂θ(λ(t) m_k) E[h(path + an event (t, x_k)) − h(path)] dt.

Each path tries every value, at one random time. This is conditional Monte Carlo over the new mark.
The derivative in the rate of a catastrophe is then as precise as any other, though no path of the
run may hold that event, where a score would see nothing. It needs independent events.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp

from malliax._pytree import pytree, static
from malliax._tracing.symmetry import Form
from malliax._types import Array
from malliax.coordinates import MARKS
from malliax.diagnostics.concern import Concern
from malliax.laws.finite import FiniteTable, finite_table
from malliax.methods.likelihood.checks import rare_rows, unscorable
from malliax.methods.likelihood.one_point import whole_path_score
from malliax.paths.basis import Basis
from malliax.paths.path import Path
from malliax.paths.setup import Setup, Theta, value_and_derivative
from malliax.planning.candidate import Candidate, Sample, Share
from malliax.planning.survey import Survey
from malliax.request.keys import functional_form


class EveryValueTuning(NamedTuple):
    #: Values that are tried at once, or one for each component of θ if that is more. A batch has
    #: room for about so many numbers a slot.
    at_once: int = 8
    #: The most rounds of those. A longer table would not leave its results room in a batch.
    most_rounds: int = 32


TUNING = EveryValueTuning()


def _table(setup: Setup) -> FiniteTable:
    table = finite_table(setup.laws[MARKS])
    assert table is not None
    return table


@pytree
class EveryValue(Candidate):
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
        problem, setup = survey.problem, survey.problem.setup
        if not setup.process.has_independent_events or MARKS not in rare_rows(problem):
            return
        size = jax.eval_shape(lambda x: _table(x).masses, setup).size
        if size <= TUNING.most_rounds * max(problem.dimension, TUNING.at_once):
            is_alone = [*setup.laws] == [MARKS] and setup.process.kind_count == 1
            yield [cls(is_alone and functional_form(setup.frozen_model, setup.params) == Form.SUM)]

    def objection(self, survey: Survey) -> Concern | None:
        return unscorable(survey.problem, summed=MARKS)

    def cost(self, survey: Survey) -> float:
        return 1.0

    def sample(self, path: Path, basis: Basis) -> Sample:
        setup, table, (chance, mark) = path.setup, _table(path.setup), path.new_event()
        fraction, density = setup.process.spread_times(chance, path.new_kind())
        time, paid = jnp.asarray(path.events.horizon * fraction), setup.pay(path.value)
        host = path.at(replace(setup, separable=self.is_sum), path.events)

        def effect(value: Array) -> Array:
            extended = host.with_event(setup.evaluate, path.value, time, table.placed(mark, value))
            return setup.pay(extended[0]) - paid

        at_once = max(setup.flat_theta.size, TUNING.at_once)
        effects = jax.lax.map(effect, table.values, batch_size=at_once)

        def mean_effect(theta: Theta) -> Array:
            moved, rate = _table(setup.at(theta)), setup.event_rates(theta, fraction)
            if jnp.shape(mark) != table.values.shape[1:]:
                # The rest of the mark is sampled, so it brings its score.
                rest = setup.draw_log_likelihood(MARKS, theta, mark) - moved.log_prob(mark)
                rate *= jnp.exp(rest - jax.lax.stop_gradient(rest))
            return len(rate) * rate[path.new_kind()] / density * (moved.masses @ effects)

        change = value_and_derivative(mean_effect, setup.theta, setup.reverse)[1]
        return Sample(change + whole_path_score(path)[:, None] * paid)
