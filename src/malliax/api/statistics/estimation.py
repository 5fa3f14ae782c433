"""The runs that estimate a `Statistic` and its derivatives, and the doubts about the result.

The means share one run. Each risk measure has its own, which is on the same paths unless it needs
importance sampling. Every one of these is an ordinary attempt at a simpler problem.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from malliax._core.types import Floats
from malliax.api.estimates import to_estimate
from malliax.api.stages import Attempt, until_target
from malliax.api.statistics.chain_rule import OuterFunction
from malliax.api.statistics.linearisation import Linearisation, term_sizes
from malliax.engine.facts.admission import admit
from malliax.engine.facts.fields import unreached_outputs
from malliax.engine.plan.plan import Method
from malliax.engine.plan.survey import Survey
from malliax.engine.request.problem import Problem
from malliax.engine.request.request import Request
from malliax.engine.run.loop import Budget
from malliax.engine.run.seeds import child_seed
from malliax.importance.observations import paid
from malliax.importance.quantiles import with_tail_sampler
from malliax.results.concern import Concern, applying
from malliax.results.delta import SampleMean
from malliax.results.estimate import Estimate, Sensitivities
from malliax.results.joint import JointEstimate, field_table, rows_of, table_of
from malliax.results.moments import Replicates
from malliax.results.precision import MORE_PATHS

#: The run is made again if a poor guess has left this share of the statistic's error outside the
#: linearised sample.
_POOR_GUESS = 0.3
_NOT_SMOOTH = Concern(
    "The statistic's function is not finite and smooth across the error bars of its inputs, as a "
    "quotient is not if its denominator may be 0.",
    (MORE_PATHS, "write the function so that it is smooth at these values"),
)


def statistic_result(attempt: Attempt[Any], problem: Problem, budget: Budget) -> Any:
    """Return for a composite what `attempt` gives for a mean: its value, or its derivatives."""
    composite = problem.composite
    assert composite is not None
    outer = OuterFunction(composite.function, problem.setup.params, problem.names)
    measures = [_measure_problem(problem, k) for k in range(len(composite.measures))]
    guess = _pilot_means(problem) if composite.means else np.zeros(0)

    def run(budget: Budget) -> _Runs:
        nonlocal guess
        results = [attempt(x, budget) for x in measures]
        others = np.concatenate([guess[:0], *(field_table(x, "value")[0] for x in results)])
        linear = Linearisation.at(outer, guess, others)
        if composite.means:
            means = linear.problem_of_means(replace(problem, replicated=True))
            results.insert(0, attempt(means, budget))
            found = field_table(results[0], "value")[0, len(linear.rows) :]
            guess = np.where(np.isfinite(found) & (found != 0), found, guess)
        tables = [table_of(x, child_seed(problem.seed, k)) for k, x in enumerate(results)]
        return _Runs(problem, linear, results, JointEstimate.concatenated(tables, axis=-1))

    def estimate(budget: Budget) -> Any:
        runs = run(budget)
        return _result(run(budget) if runs.has_poor_guess() else runs)

    return until_target(estimate, budget)


def _pilot_means(problem: Problem) -> Floats:
    """Return the means of the payoffs on a pilot. One that is 0 there may only be rare."""
    payoffs = paid(problem.setup, Survey(problem).values)
    means = np.nan_to_num(payoffs.mean(axis=1))
    return np.where(means == 0, 1 / payoffs.shape[1], means)


def _measure_problem(problem: Problem, index: int) -> Problem:
    """Return the problem of one of the composite's risk measures, for the same stage."""
    composite = problem.composite
    assert composite is not None
    request = Request(
        *(composite.model, composite.layout.as_given(problem.setup.params)),
        composite.measures[index],
        wrt=problem.names or False,
        paths=problem.paths,
        seed=problem.seed,
        quasi_random=problem.quasi_random,
        replicated=True,
    )
    stage = "may_stop_early", "is_brief", "reused_at_other_params"
    own = with_tail_sampler(replace(admit(request), **{x: getattr(problem, x) for x in stage}))
    # Two proposals would use the same random numbers on different paths.
    return replace(own, seed=child_seed(own.seed, 3 + index)) if own.sampler.is_weighted else own


class _Runs(NamedTuple):
    """The results of a statistic's runs, and all their entries as one table."""

    problem: Problem
    linear: Linearisation
    results: Sequence[Estimate | Sensitivities]
    table: JointEstimate

    def field(self, name: str) -> Any:
        """Return a field of the runs' estimates, in the layout of the table."""
        return np.concatenate([field_table(x, name) for x in self.results], axis=1)

    def has_poor_guess(self) -> bool:
        """Whether the linearised sample carries too little of the noise that the means cause."""
        (value, noise), linear = self.table, self.linear
        columns = np.arange(value.shape[1]) - len(linear.rows)
        is_mean = (columns >= 0) & (columns < linear.means)
        whole, left = (JointEstimate(value, x).mapped(linear) for x in (noise, noise * is_mean))
        return bool(np.any(left.stderr[0] > _POOR_GUESS * whole.stderr[0]))

    def concerns(self, rows: slice, estimates: Sequence[Estimate]) -> Iterator[Concern]:
        """Yield the warnings of one row of the table, about the outputs that they reach."""
        linear, count = self.linear, len(self.linear.rows)
        flagged = self.field("flagged")
        # On its own, a mean that never moves is flagged as too rarely seen. Here it is usual: the
        # speed of a server does not change who arrives.
        is_still = (self.table.value == 0) & (self.field("variance") == 0) & ~flagged[0]
        inputs = self.table.value[0, count:]
        # A linearised sample that never moves is excused only if none of its inputs can.
        for k in np.flatnonzero((is_still & flagged)[:, :count].any(axis=1)):
            can_move = np.append(~unreached_outputs(self.problem)[k - 1], [True] * len(inputs))
            reached = term_sizes(linear.outer, inputs, can_move[: len(inputs)])[linear.rows]
            is_still[k, :count] &= reached == 0
        flagged = (flagged & ~is_still)[rows]
        entries = np.zeros((len(flagged), len(linear.sizes)), bool)
        entries[:, linear.rows] = flagged[:, :count]
        for k in np.flatnonzero(flagged[:, count:].any(axis=1)):
            entries[k] |= term_sizes(linear.outer, inputs, flagged[k, count:]) != 0
        for warning in (x for estimate in estimates for x in estimate.warnings):
            yield Concern(warning, (), entries)


def _result(runs: _Runs) -> Estimate | Sensitivities:
    """Apply the statistic's function to the runs' table, and lay the outcome out as a result."""
    problem, linear = runs.problem, runs.linear
    shaped = replace(problem, payoff_shape=problem.result_shape)
    found = runs.table.mapped(linear)
    rounding = linear.rounding(runs.table.value, found.value)
    second_order, is_rough = runs.table.nonlinearity(linear, found, rounding)
    bias = second_order + rounding
    paths = rows_of(runs.results[0])[0].paths
    spread = np.sqrt(paths) * found.stderr / 2
    spread[:, linear.rows] = runs.field("_spread")[:, : len(linear.rows)]
    sizes = [1, *(problem.setup.params[name].size for name in problem.names)]
    shapes = [(), *(problem.setup.params[name].shape for name in problem.names)]
    estimates: list[Estimate] = []
    doubts: list[Concern] = []
    for k, own in enumerate(zip(*map(rows_of, runs.results), strict=True)):
        rows = slice(sum(sizes[:k]), sum(sizes[: k + 1]))
        is_broken = ~np.isfinite(runs.table.value[rows]).all()
        concerns = [*runs.concerns(rows, own), _NOT_SMOOTH.about(is_rough[rows] & ~is_broken)]
        mean = SampleMean(
            found.value[rows],
            paths * found.stderr[rows] ** 2,
            paths,
            np.nan_to_num(bias[rows]),
            int(runs.field("nonfinite")[rows].max()) * ~np.isfinite(found.value[rows]),
            Replicates.with_noise(found.noise[:, rows]),
            spread[rows],
        )
        concerns = applying([*concerns, *doubts])
        estimate = to_estimate(shaped, mean, shapes[k], _method(own), concerns)
        estimates.append(replace(estimate, _is_weighted=any(x._is_weighted for x in own)))
        # The derivatives depend on the inputs' values, so a doubt about those spoils them too.
        doubts = doubts if k else concerns
    baseline, *slopes = estimates
    if isinstance(runs.results[0], Estimate):
        return baseline
    return Sensitivities(dict(zip(problem.names, slopes, strict=True)), baseline)


def _method(estimates: Sequence[Estimate]) -> Method:
    headline = "; ".join(dict.fromkeys(x._headline or x.method for x in estimates))
    detail = "; ".join(dict.fromkeys(x.method for x in estimates))
    return Method(headline, detail, all(x.unbiased for x in estimates))
