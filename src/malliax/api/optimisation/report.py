"""Laying out the state of a finished search as an `Optimum`."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from malliax._core.fields import split
from malliax._core.types import Floats
from malliax.api.optimisation.search import Search
from malliax.engine.run.seeds import as_integer
from malliax.paths.binding import named_numbers
from malliax.results.concern import Concern
from malliax.results.estimate import Estimate
from malliax.results.joint import rows_of
from malliax.results.optimum import Optimum
from malliax.results.table import Record


@np.errstate(all="ignore")
def optimum_of(search: Search, concerns: Sequence[Concern]) -> Optimum:
    """Return the search's last solution, or its last point with no error bar if it has none."""
    formulation, point, paths = search.formulation, search.point, search.evaluate.spent
    low, high = formulation.limits
    if search.solution is None:
        theta, errors = point.theta, np.full(len(point.theta), np.inf)
        covariance, bias = np.diag(errors), 0 * point.theta
        outputs = point.table.mapped(lambda x: formulation.outer(x, theta)[:, 0])
        values, output_errors = outputs.value, outputs.stderr
        multipliers = multiplier_errors = np.full(len(values), np.nan)
        states = np.where((values < low) | (values > high), "violated", "")
    else:
        surrogate, step, found, bias = search.solution
        rows, links = surrogate.rows, surrogate.output_links
        theta = np.select(
            [step.at_bound < 0, step.at_bound > 0], formulation.bounds, point.theta + step.change
        )
        errors, covariance = found.stderr, found.noise.T @ found.noise + np.diag(bias**2)
        values = links.unlinked(found.outputs.value[0])
        output_errors = found.outputs.stderr[0] / links.linked(values)[1]
        # The least objective also errs with each active constraint, and with θ to second order.
        output_errors[0] = np.linalg.norm(
            [
                *found.outputs.noise[:, 0] @ step.weights(surrogate),
                *found.outputs.value[1:, 0] * bias * (step.at_bound == 0),
                np.sum(found.hessian * covariance) / 2,
            ]
        )
        each = -rows.signs * np.eye(len(values))[rows.outputs].T * links.linked(values)[1][:, None]
        multipliers = each @ step.multipliers + 0.0
        multiplier_errors = np.linalg.norm(found.multiplier_noise @ each.T, axis=0)
        states = np.where(np.isin(range(len(values)), rows.outputs[step.is_active]), "active", "")
    params = {k: x[()] for k, x in formulation.params_at(theta).items()}
    warnings = tuple(dict.fromkeys(x.message() for x in concerns))
    gradients = rows_of(point.result)[1:]
    headline = "; ".join(dict.fromkeys(x._headline or x.method for x in gradients))

    def estimate(value: Floats, stderr: Floats, bias: Floats | float = 0.0) -> Estimate:
        return Estimate(
            value=value[()],
            variance=paths * stderr[()] ** 2,
            paths=paths,
            method=f"{len(search.visited)} steps, with gradients by {headline}",
            seed=as_integer(formulation.request.seed),
            warnings=warnings,
            flagged=np.full(value.shape, bool(warnings))[()],
            nonfinite=np.zeros(value.shape, int)[()],
            unbiased=all(x.unbiased for x in gradients),
            params=named_numbers(formulation.problem.setup.model, params),
            horizon=gradients[0].horizon,
            _bias=bias,
        )

    def by_output(vector: Any) -> list[Any]:
        return [x[()] for x in split(formulation.shapes, vector).values()]

    each_name = (formulation.by_name(x).values() for x in (theta, errors, bias))
    objective, *constraints = map(estimate, by_output(values), by_output(output_errors))
    sides = (theta >= formulation.bounds[1]) * 1 - (theta <= formulation.bounds[0])
    return Optimum(
        dict(zip(formulation.outer.names, map(estimate, *each_name), strict=True)),
        formulation.layout.as_given({k: x if np.ndim(x) else float(x) for k, x in params.items()}),
        objective,
        tuple(constraints),
        tuple(by_output(multipliers)[1:]),
        tuple(by_output(multiplier_errors)[1:]),
        covariance,
        {name: x[()] for name, x in formulation.by_name(sides).items()},
        list(_history(search)),
        tuple(by_output(states)[1:]),
    )


def _history(search: Search) -> list[Record]:
    formulation = search.formulation
    return [
        {
            "paths": spent,
            "objective": float(formulation.outer(x.table.value[None], x.theta)[0, 0, 0]),
            "params": {name: own[()] for name, own in formulation.by_name(x.theta).items()},
        }
        for x, spent in search.visited
    ]
