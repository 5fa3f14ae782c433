"""Laying out the state of a finished search as an `Optimum`."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from malliax._core.fields import split
from malliax._core.types import Floats
from malliax.api.optimisation.state import SearchState, Solution
from malliax.engine.run.seeds import as_integer
from malliax.paths.binding import named_numbers
from malliax.results.concern import Concern
from malliax.results.estimate import Estimate
from malliax.results.joint import rows_of
from malliax.results.optimum import Optimum
from malliax.results.table import Record


class _Outcome(NamedTuple):
    """The end of a search, as vectors over the components of θ and then over the outputs."""

    theta: Floats
    covariance: Floats
    outputs: Floats
    output_errors: Floats
    multipliers: Floats
    multiplier_errors: Floats
    #: "active", "violated" or an empty string.
    states: Any


def _last_point(state: SearchState) -> _Outcome:
    """Return the outcome of a search that has no estimate of the optimum."""
    formulation, theta = state.formulation, state.point.theta
    outputs = state.point.table.mapped(lambda x: formulation.outer(x, theta)[:, 0])
    low, high = formulation.limits
    states = np.where((outputs.value < low) | (outputs.value > high), "violated", "")
    unknown, covariance = np.full(len(low), np.nan), np.diag(np.full(len(theta), np.inf))
    return _Outcome(theta, covariance, outputs.value, outputs.stderr, unknown, unknown, states)


def _solved(solution: Solution) -> _Outcome:
    """Return the end of a solution's step, with the constraints back on their own scales."""
    surrogate, step, found, bias = solution
    rows, links, bounds = surrogate.rows, surrogate.output_links, surrogate.formulation.bounds
    sides = [step.at_bound < 0, step.at_bound > 0]
    theta = np.select(sides, bounds, surrogate.point.theta + step.change)
    covariance = found.noise.T @ found.noise + np.diag(bias**2)
    outputs = links.unlinked(found.outputs.value[0])
    link_slopes = links.linked(outputs)[1]
    errors = found.outputs.stderr[0] / link_slopes
    # The least objective also errs with each active constraint, and with θ to second order.
    noise = found.outputs.noise[:, 0] @ step.weights(surrogate)
    passed_on = found.outputs.value[1:, 0] * bias * (step.at_bound == 0)
    errors[0] = np.linalg.norm([*noise, *passed_on, np.sum(found.hessian * covariance) / 2])
    prices = -rows.signs * np.eye(len(outputs))[rows.outputs].T * link_slopes[:, None]
    price_errors = np.linalg.norm(found.multiplier_noise @ prices.T, axis=0)
    states = np.where(np.isin(range(len(outputs)), rows.outputs[step.is_active]), "active", "")
    multipliers = prices @ step.multipliers + 0.0  # The sum makes 0 of −0.
    return _Outcome(theta, covariance, outputs, errors, multipliers, price_errors, states)


@np.errstate(all="ignore")
def optimum_of(state: SearchState, concerns: Sequence[Concern]) -> Optimum:
    """Return the search's last solution, or its last point with no error bar if it has none."""
    formulation, paths = state.formulation, state.evaluate.spent
    end = _solved(state.solution) if state.solution else _last_point(state)
    params: dict[str, Any] = {
        name: x if np.ndim(x) else float(x) for name, x in formulation.params_at(end.theta).items()
    }
    history = _history(state, end)
    warnings = tuple(dict.fromkeys(x.message() for x in concerns))
    gradients = rows_of(state.point.result)[1:]
    words = (y for x in gradients for y in (x._headline or x.method).split("; "))
    methods = "; ".join(dict.fromkeys(x.removeprefix("Auto: ") for x in words))

    def estimate(value: Floats, stderr: Floats) -> Estimate:
        return Estimate(
            value=value[()],
            variance=paths * stderr[()] ** 2,
            paths=paths,
            method=f"{len(history) - 1} steps, with gradients by {methods}",
            seed=as_integer(formulation.request.seed),
            warnings=warnings,
            flagged=np.full(value.shape, bool(warnings))[()],
            nonfinite=np.zeros(value.shape, int)[()],
            unbiased=all(x.unbiased for x in gradients),
            params=named_numbers(formulation.problem.setup.model, params),
            horizon=gradients[0].horizon,
        )

    def by_output(vector: Any) -> list[Any]:
        return [x[()] for x in split(formulation.shapes, vector).values()]

    values, errors = map(formulation.by_name, (end.theta, np.sqrt(np.diag(end.covariance))))
    objective, *constraints = map(estimate, by_output(end.outputs), by_output(end.output_errors))
    sides = (end.theta >= formulation.bounds[1]) * 1 - (end.theta <= formulation.bounds[0])
    return Optimum(
        {name: estimate(x, errors[name]) for name, x in values.items()},
        formulation.layout.as_given(params),
        objective,
        tuple(constraints),
        tuple(by_output(end.multipliers)[1:]),
        tuple(by_output(end.multiplier_errors)[1:]),
        end.covariance,
        {name: x[()] for name, x in formulation.by_name(sides).items()},
        history,
        tuple(by_output(end.states)[1:]),
    )


def _history(state: SearchState, end: _Outcome) -> list[Record]:
    """Return a record for each point that was accepted, and for the end of any last step."""
    formulation = state.formulation
    rows = [
        (spent, formulation.outer(x.table.value[None], x.theta)[0, 0, 0], x.theta)
        for x, spent in state.visited
    ]
    rows += [(state.evaluate.spent, end.outputs[0], end.theta)] * bool(state.solution)
    return [
        {
            "paths": spent,
            "objective": float(objective),
            "params": {name: x[()] for name, x in formulation.by_name(theta).items()},
        }
        for spent, objective, theta in rows
    ]
