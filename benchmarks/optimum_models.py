"""Decisions as a user would write them, with their best parameters.

Each best value comes from a closed form, a transform or the master equation.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

import malliax as mx
from benchmarks.optimum_data import (
    GENE_MEANS,
    GENE_TIMES,
    GENE_VARIANCES,
    HOURLY_ARRIVALS,
    STORE_COSTS,
)


class Decision(NamedTuple):
    """The arguments of `minimize` for a parameter called "x"."""

    model: mx.Model
    start: Any
    objective: Any
    constraints: list[mx.Constraint]
    bounds: tuple[float | None, float | None]
    #: NaN for a component that is not known, and None if the problem is infeasible.
    best: Any

    def solve(self, **options: Any) -> mx.Optimum:
        work = self.model, {"x": self.start}, self.objective
        return mx.minimize(
            *work, constraints=self.constraints, bounds={"x": self.bounds}, **options
        )


def _deficit(params: Any, events: mx.Events) -> Any:
    deficits = jnp.cumsum(events.marks) - params["x"] * events.times
    return jnp.max(jnp.where(events.mask, deficits, 0.0))


def _shortage(params: Any, events: mx.Events) -> Any:
    size, store = events.marks[:, 0], events.marks[:, 1]
    demands = events.sum(size[:, None] * (store[:, None] == jnp.arange(20)))
    return jnp.max(demands - params["x"])


def _shifts(params: Any) -> mx.JumpProcess:
    def rates(state: Any, time: Any) -> Any:
        hour = jnp.minimum(time.astype(int), 11)
        return jnp.stack([jnp.asarray(HOURLY_ARRIVALS)[hour], params["x"][hour] * (state[0] > 0)])

    bound = (HOURLY_ARRIVALS + params["x"]).max()
    return mx.JumpProcess(rates, [[1], [-1]], [0], 12.0, bound=lambda state, time: bound)


def _gene(params: Any) -> mx.JumpProcess:
    def rates(state: Any, time: Any) -> Any:
        birth, translation, decay = params["x"]
        return jnp.stack([birth, translation * state[0], decay * state[0], 0.5 * state[1]])

    return mx.JumpProcess(rates, [[1, 0], [0, 1], [-1, 0], [0, -1]], [0, 0], 8.0)


def _misfit(found: Any) -> Any:
    errors = jnp.append(found["mean"] / GENE_MEANS, found["variance"] / GENE_VARIANCES) - 1
    return jnp.sum(errors**2)


_UNIT = dist.Exponential(1.0)
_PREMIUM = Decision(
    mx.Model(mx.Poisson(1.0, 30.0, _UNIT), _deficit),
    1.2,
    lambda params, f: params["x"],
    [mx.Constraint(mx.exceeds(8.0), high=0.01)],
    (1.0, 5.0),
    1.96459,
)
DECISIONS = {
    "Newsvendor": Decision(
        mx.Model(mx.Poisson(10.0, 1.0, _UNIT), lambda params, events: events.sum(events.marks)),
        8.0,
        lambda params, demand: jnp.maximum(params["x"] - demand, 9 * (demand - params["x"])),
        [],
        (None, None),
        15.9827,
    ),
    "Premium": _PREMIUM,
    "Retention": Decision(
        mx.Model(
            mx.Poisson(20.0, 1.0, dist.LogNormal(0.0, 1.0)),
            lambda params, events: events.sum(jnp.minimum(events.marks, params["x"])),
        ),
        2.0,
        lambda kept: -kept,
        [mx.Constraint(mx.Quantile(0.995), high=55.0)],
        (0.5, 50.0),
        4.8694,
    ),
    "Twenty stores": Decision(
        mx.Model(
            mx.Poisson(80.0, 1.0, mx.Joint(_UNIT, dist.Categorical(np.full(20, 0.05)))), _shortage
        ),
        np.full(20, 10.0),
        lambda params, f: params["x"] @ STORE_COSTS,
        [mx.Constraint(mx.exceeds(0.0), high=0.05)],
        (None, None),
        np.array([16.412, *[np.nan] * 8, 15.188, *[np.nan] * 9, 14.375]),
    ),
    "Twelve shifts": Decision(
        mx.Model(_shifts, lambda params, events: events.state_at(jnp.arange(1.0, 13.0)).sum()),
        np.full(12, 6.0),
        lambda params, present: 0.1 * jnp.sum(params["x"] ** 2) + present,
        [],
        (0.1, 15.0),
        np.array([2.61, 4.298, 6, 6.948, 6.217, 5.384, 5.708, 6.949, 7.557, 6.503, 4.763, 2.866]),
    ),
    "Gene rates": Decision(
        mx.Model(_gene, lambda params, events: events.state_at(GENE_TIMES)[:, 1]),
        np.array([1.0, 6.0, 0.5]),
        mx.Statistic(_misfit, {"mean": lambda f: f, "variance": mx.Variance()}),
        [],
        (0.1, 20.0),
        np.array([2.0, 4.0, 1.0]),
    ),
    "Out of reach": _PREMIUM._replace(start=1.1, bounds=(1.0, 1.2), best=None),
}
