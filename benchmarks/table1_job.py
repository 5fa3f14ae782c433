"""The work that the benchmarks share: Table 1's derivative at all 21 thresholds."""

import multiprocessing
import resource
import secrets
import sys
import time
from collections.abc import Callable, Mapping
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

import malliax as mx

RATE, HORIZON, DECAY = 1.0, 100.0, 0.5
LEVELS = np.linspace(0.4, 4.4, 21)
ADDITIVE = mx.Additive(lambda params, t, mark: jnp.exp(-params["decay"] * (HORIZON - t)))


def plain(params: Any, events: mx.Events) -> Any:
    """The same F as a user would write it, which is recognised as a sum."""
    return events.sum(jnp.exp(-params["decay"] * (events.horizon - events.times)))


def ordered(params: Any, events: mx.Events) -> Any:
    """The same F added from the last event back, so that it counts as needing their order."""
    pulses = jnp.exp(-params["decay"] * (events.horizon - events.times))
    return jnp.where(events.mask, pulses, 0.0)[::-1].sum()


def run(
    estimator: mx.Estimator, paths: int, functional: Any = ADDITIVE, density: float = 1.0
) -> mx.Estimate:
    """`density` multiplies the events a path, and the decay too, so that F keeps its law."""
    model, params = (
        mx.Model(mx.Poisson(density * RATE, HORIZON), functional),
        {"decay": density * DECAY},
    )
    payoff = mx.exceeds(LEVELS)
    return mx.sensitivity(model, params, payoff, estimator=estimator, paths=paths, progress=False)[
        "decay"
    ]


def timed(task: Callable[[], Any]) -> float:
    start = time.perf_counter()
    task()
    return time.perf_counter() - start


def interleaved(tasks: Mapping[str, Callable[[], Any]], rounds: int) -> dict[str, Any]:
    """Each task's seconds in each round. Taking turns lets a noisy machine hurt all alike."""
    seconds = np.array([[timed(task) for task in tasks.values()] for _ in range(rounds)])
    return dict(zip(tasks, seconds.T, strict=True))


class Laps(NamedTuple):
    """One contestant's rounds. A variance is the geometric mean of the squared standard errors."""

    values: Any
    stderrs: Any
    seconds: Any

    @property
    def variances(self) -> Any:
        return np.array([geometric_mean(x**2) for x in self.stderrs])

    @property
    def cost(self) -> Any:
        """Proportional to the time in which it reaches a given error."""
        return self.variances * self.seconds

    def largest_z(self, exact: Any) -> float:
        return float(np.max(np.abs(self.values - exact) / self.stderrs))


def raced(
    tasks: Mapping[str, Callable[[], tuple[Any, Any]]], rounds: int
) -> tuple[dict[str, Any], dict[str, Laps]]:
    """The seconds of each task's first call, and its later rounds. Each call takes a fresh seed."""
    found: dict[str, list[Any]] = {name: [] for name in tasks}
    recording = {k: lambda k=k: found[k].append(tasks[k]()) for k in tasks}
    first, seconds = interleaved(tasks, 1), interleaved(recording, rounds)
    pairs = {k: np.array(x) for k, x in found.items()}
    return first, {k: Laps(x[:, 0], x[:, 1], seconds[k]) for k, x in pairs.items()}


def fresh_seed() -> int:
    return secrets.randbits(31)


def in_new_process(function: Callable[..., Any], *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def peak_megabytes() -> float:
    if sys.platform != "linux":
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    # Linux's ru_maxrss starts from the parent's.
    return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e6


def show(label: str, ratios: Any, target: str) -> None:
    low, middle, high = np.quantile(ratios, [0.25, 0.5, 0.75])
    print(f"{label:58} {middle:6.2f} (quartiles {low:.2f} to {high:.2f}; target {target})")


def geometric_mean(values: Any) -> float:
    return float(np.exp(np.log(values).mean()))
