"""What a short warm call costs, as in a sweep, and what the search for rare parts adds to it."""

from collections.abc import Callable
from functools import partial
from typing import Any
from unittest import mock

import jax.numpy as jnp

import malliax as mx
from benchmarks import table1_job as job
from benchmarks.race_models import ENTRANTS

ROUNDS, CALLS = 3, 5
# No argument turns the stress test off, so the benchmark hides the payoff's tail from it.
_UNBOUNDED = "malliax.importance.rarity.unbounded_outputs"


def _calls(name: str, payoff: Any, paths: int, entry: Callable[..., Any] = mx.sensitivity) -> None:
    model, theta, *_ = ENTRANTS[name]
    for seed in range(CALLS):
        entry(model, {"theta": theta}, payoff, paths=paths, seed=seed, progress=False)


def _without_stress_test(task: Callable[[], None]) -> None:
    with mock.patch(_UNBOUNDED, lambda setup, values, payoffs: payoffs[:, 0] != payoffs[:, 0]):
        task()


def _excess(value: Any) -> Any:
    return jnp.maximum(value - 2.0, 0.0)


def _ratio(first: Callable[[], None], second: Callable[[], None]) -> Any:
    tasks: dict[str, Callable[[], Any]] = {"first": first, "second": second}
    job.interleaved(tasks, 1)
    seconds = job.interleaved(tasks, ROUNDS)
    return seconds["first"] / seconds["second"]


def main() -> None:
    for name in ("Ruin", "Shot noise"):
        calls = partial(_calls, name, mx.exceeds(ENTRANTS[name].level))
        ratio = _ratio(partial(calls, 1000), partial(calls, 50_000))
        job.show(f"{name}: time for 1,000 paths, over 50,000", ratio, "small")
    for name in ("Ruin", "Shot noise"):
        for paths in (1000, 100_000):
            task = partial(_calls, name, _excess, paths)
            ratio = _ratio(task, partial(_without_stress_test, task))
            job.show(f"{name}, {paths:,} paths: with the stress test, over without", ratio, "≤ 1.1")
