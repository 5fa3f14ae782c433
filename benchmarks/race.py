"""The default estimator against finite differences written by hand in Numba, on six models."""

from functools import partial
from typing import Any

import numpy as np

import malliax as mx
from benchmarks import table1_job as job
from benchmarks.race_baselines import BASELINES
from benchmarks.race_models import ENTRANTS

PATHS, FIRST_PATHS, ROUNDS = 1_000_000, 10_000, 5


def ours(name: str, paths: int) -> mx.Estimate:
    model, theta, level = ENTRANTS[name]
    work = model, {"theta": theta}, mx.exceeds(level)
    return mx.sensitivity(*work, paths=paths, seed=0, progress=False)["theta"]


def theirs(name: str, paths: int) -> tuple[float, float]:
    return BASELINES[name](ENTRANTS[name].theta, ENTRANTS[name].level, paths, 0)


def _first_call(name: str, by_hand: bool) -> float:
    return job.timed(partial(theirs if by_hand else ours, name, FIRST_PATHS))


def _peak_megabytes(name: str) -> float:
    ours(name, PATHS)
    return job.peak_megabytes()


def main() -> None:
    print("The score is Numba's stderr² × seconds over ours; pairs are ours, then Numba's")
    print(f"{'model':17} {'derivative':>17} {'variance':>15} {'seconds':>11}   score  first call")
    scores, first_calls = [], []
    for name in ENTRANTS:
        estimate, (value, stderr) = ours(name, PATHS), theirs(name, PATHS)
        tasks: dict[str, Any] = {
            "ours": partial(ours, name, PATHS),
            "theirs": partial(theirs, name, PATHS),
        }
        seconds = job.interleaved(tasks, ROUNDS)
        speed = np.median(seconds["theirs"] / seconds["ours"])
        scores.append(speed * (stderr / estimate.stderr) ** 2)
        first = [job.in_new_process(_first_call, name, by_hand) for by_hand in (False, True)]
        first_calls.append(first[0] / first[1])
        print(
            f"{name:17} {estimate.value:8.4f} {value:8.4f}",
            f"{PATHS * estimate.stderr**2:8.2g} {PATHS * stderr**2:6.3g}",
            *(f"{np.median(x):5.2f}" for x in seconds.values()),
            f"{scores[-1]:7.3g} {first[0]:5.1f} {first[1]:5.1f}",
            "" if estimate.reliable else "flagged",
            flush=True,
        )
    print(f"Geometric mean of the scores: {job.geometric_mean(scores):.3g} (target ≥ 8)")
    print(f"First call over Numba's: {job.geometric_mean(first_calls):.2f} (target ≤ 2)")
    peak = job.in_new_process(_peak_megabytes, "Shot noise")
    print(f"Peak memory on the widest model: {peak:.0f} MB (target < 1000)")
