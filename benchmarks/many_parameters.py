"""The whole gradient in many parameters, against that in one."""

from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np

import malliax as mx
from benchmarks import table1_job as job
from benchmarks.race_models import EXPONENTIAL, total

PATHS, ROUNDS = 100_000, 3
HOURLY_RATES = 1 + 0.6 * np.sin(2 * np.pi * np.arange(168) / 24)
WEIGHTS = np.linspace(0.5, 1.5, 100)


def week(params: Any) -> mx.NonHomogeneousPoisson:
    rates = params["scale"] * params["table"]
    return mx.NonHomogeneousPoisson(lambda t: rates[t.astype(int)], 168.0, EXPONENTIAL)


def weighted(params: Any, events: mx.Events) -> Any:
    weights = params["scale"] * jnp.asarray(params["table"])
    return events.sum(events.marks * weights[events.times.astype(int)])


CASES = {
    "168 hourly rates": (mx.Model(week, total), HOURLY_RATES, 180.0),
    "100 weights in F": (mx.Model(mx.Poisson(1.0, 100.0, EXPONENTIAL), weighted), WEIGHTS, 110.0),
}


def gradient(name: str, wrt: str) -> mx.Estimate:
    model, table, level = CASES[name]
    work = model, {"scale": 1.0, "table": table}, mx.exceeds(level)
    return mx.sensitivity(*work, wrt=wrt, paths=PATHS, progress=False)[wrt]


def _first_call(name: str, wrt: str) -> tuple[float, float]:
    return job.timed(partial(gradient, name, wrt)), job.peak_megabytes()


def main() -> None:
    for name, (_, table, _) in CASES.items():
        tasks: dict[str, Any] = {wrt: partial(gradient, name, wrt) for wrt in ("scale", "table")}
        one, many = (task() for task in tasks.values())
        print(f"{name}: {many.method}; {'reliable' if many.reliable else 'flagged'}")
        print(f"  Along the table itself {many.value @ table:.4f}; in its scale {one.value:.4f}")
        print(f"  Median relative error {np.median(many.stderr / np.abs(many.value)):.1%}")
        seconds = job.interleaved(tasks, ROUNDS)
        job.show("  Warm time over one parameter's", seconds["table"] / seconds["scale"], "≤ 10")
        (narrow, _), (wide, peak) = (job.in_new_process(_first_call, name, wrt) for wrt in tasks)
        print(f"  First call over one parameter's: {wide / narrow:.2f} (target ≤ 2)")
        print(f"  Peak memory: {peak:.0f} MB (target < 1000)")
