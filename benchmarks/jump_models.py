"""Four jump processes as a user would write them, with the exact gradients of their payoffs.

The exact values come from the moment equations for the first, and the master equation for the rest.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp

import malliax as mx


class Network(NamedTuple):
    rates: Callable[[Any, Any], list[Any]]
    changes: list[list[int]]
    initial: list[int]
    horizon: float
    theta: tuple[float, ...]
    #: F from the last state, and a threshold on it if the payoff is not F itself.
    value: Callable[[Any], Any]
    level: float | None
    gradient: tuple[float, ...]
    paths: int

    @property
    def payoff(self) -> Any:
        return (lambda x: x) if self.level is None else mx.exceeds(self.level)

    def model(self, units: Any = 1.0) -> mx.Model:
        """Return the model whose parameters are the rates, measured in these `units`."""

        def process(params: Any) -> mx.JumpProcess:
            def rates(state: Any, time: Any) -> Any:
                return jnp.stack(self.rates(units * params["theta"], state))

            return mx.JumpProcess(rates, self.changes, self.initial, self.horizon)

        return mx.Model(process, lambda params, events: self.value(events.state_at(events.horizon)))

    def sensitivity(self, paths: int, seed: int = 0) -> mx.Estimate:
        params = {"theta": list(self.theta)}
        work = self.model(), params, self.payoff
        return mx.sensitivity(*work, paths=paths, seed=seed, progress=False)["theta"]


NETWORKS = {
    "gene": Network(
        lambda k, x: [k[0], k[1] * x[0], k[2] * x[0], k[3] * x[1]],
        [[1, 0], [0, 1], [-1, 0], [0, -1]],
        [0, 0],
        30.0,
        (2.0, 10.0, 0.25, 1.0),
        lambda x: x[1],
        None,
        (39.9705, 7.99410, -318.073, -79.9213),
        100_000,
    ),
    "toggle": Network(
        lambda k, x: [k[0] / (1 + x[1] ** k[2]), x[0], k[1] / (1 + x[0] ** k[3]), x[1]],
        [[1, 0], [-1, 0], [0, 1], [0, -1]],
        [0, 0],
        10.0,
        (50.0, 16.0, 2.5, 1.0),
        lambda x: x[0],
        None,
        (1.18970, -2.11212, -5.97155, 54.5661),
        200_000,
    ),
    "epidemic": Network(
        lambda k, x: [k[0] * x[0] * x[1] / 100, k[1] * x[1]],
        [[-1, 1], [0, -1]],
        [95, 5],
        10.0,
        (1.8, 1.0),
        lambda x: -x[0],
        -35.0,
        (1.05335, -1.78613),
        1_000_000,
    ),
    "tandem": Network(
        lambda k, x: [k[0], k[1] * (x[0] > 0), k[2] * (x[1] > 0)],
        [[1, 0], [-1, 1], [0, -1]],
        [0, 0],
        40.0,
        (1.0, 1.25, 1.25),
        lambda x: x[0] + x[1],
        8.0,
        (1.44823, -0.528282, -0.528282),
        1_000_000,
    ),
}
