"""malliax against the closed-form weight written by hand, warm and with sampling included."""

from collections.abc import Callable
from typing import Any

import numpy as np

import malliax as mx
from benchmarks import table1_job as job
from benchmarks.baselines import with_numba, with_numpy

PATHS, ROUNDS = 2_000_000, 9


def _ours(estimator: mx.Estimator, functional: Any = job.ADDITIVE) -> tuple[Any, Any]:
    estimate = job.run(estimator, PATHS, functional)
    return estimate.value, estimate.stderr


def _first_call(estimator: mx.Estimator) -> float:
    return job.timed(lambda: job.run(estimator, 10_000))


def main() -> None:
    by_hand = job.RATE, job.HORIZON, job.DECAY, job.LEVELS, PATHS, 0
    tasks: dict[str, Callable[[], tuple[Any, Any]]] = {
        "Numba": lambda: with_numba(*by_hand),
        "Malliavin, Additive": lambda: _ours(mx.Malliavin(mx.parabola)),
        "NumPy": lambda: with_numpy(*by_hand),
        "Malliavin, general": lambda: _ours(mx.Malliavin(mx.parabola), job.general),
        "Auto, Additive": lambda: _ours(mx.Auto()),
    }
    results = {name: task() for name, task in tasks.items()}
    seconds = job.interleaved(tasks, ROUNDS)
    exact = mx.models.ShotNoise(job.RATE, job.DECAY).tail_derivative(job.LEVELS)
    for name, (value, stderr) in results.items():
        rate, worst = PATHS / np.median(seconds[name]) / 1e6, np.abs((value - exact) / stderr).max()
        print(f"{name:22} {rate:5.2f} million paths a second, largest |z| {worst:.1f}")

    print()
    job.show(
        "Additive: paths a second, over Numba's",
        seconds["Numba"] / seconds["Malliavin, Additive"],
        "≥ 1.75",
    )
    job.show(
        "General: paths a second, over NumPy's",
        seconds["NumPy"] / seconds["Malliavin, general"],
        "≥ 1",
    )
    gain = job.geometric_mean((results["Numba"][1] / results["Auto, Additive"][1]) ** 2)
    job.show(
        "Numba's time to a standard error, over Auto's",
        gain * seconds["Numba"] / seconds["Auto, Additive"],
        "≥ 40",
    )
    auto, paper = np.array(
        [
            [job.in_new_process(_first_call, x) for x in (mx.Auto(), mx.Malliavin())]
            for _ in range(3)
        ]
    ).T
    job.show(f"First call: Auto's {np.median(auto):.1f} s, over Malliavin's", auto / paper, "≤ 5")
