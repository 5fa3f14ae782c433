"""The default estimator against finite differences written by hand in Numba, on nine models."""

from functools import partial
from typing import Any

import numpy as np

import malliax as mx
from benchmarks import table1_job as job
from benchmarks.race_baselines import BASELINES
from benchmarks.race_models import ENTRANTS

FIRST_PATHS, ROUNDS = 10_000, 5
TARGETS = dict(zip(ENTRANTS, (150, 2000, 15, 15, 1, 25, 2, 1, 2), strict=True))


def ours(name: str, paths: int) -> mx.Estimate:
    model, theta, level, _ = ENTRANTS[name]
    work = model, {"theta": theta}, mx.exceeds(level)
    return mx.sensitivity(*work, paths=paths, seed=0, progress=False)["theta"]


def theirs(name: str, paths: int) -> tuple[Any, Any]:
    return BASELINES[name](ENTRANTS[name].theta, ENTRANTS[name].level, paths, 0)


def _first_call(name: str, by_hand: bool) -> float:
    return job.timed(partial(theirs if by_hand else ours, name, FIRST_PATHS))


def _peak_megabytes(name: str) -> float:
    ours(name, ENTRANTS[name].paths)
    return job.peak_megabytes()


def main() -> None:
    print("The speed-up is Numba's stderr² × seconds over ours; pairs are ours, then Numba's")
    print("A variance is stderr² × paths, and over several levels the geometric mean of that")
    columns = f"{'model':17} {'derivative':>17} {'variance':>15} {'seconds':>11}"
    print(columns, "speed-up target  first call")
    speed_ups, first_calls = [], []
    for name, (*_, paths) in ENTRANTS.items():
        estimate, (value, stderr) = ours(name, paths), theirs(name, paths)
        tasks: dict[str, Any] = {
            "ours": partial(ours, name, paths),
            "theirs": partial(theirs, name, paths),
        }
        seconds = job.interleaved(tasks, ROUNDS)
        speed = np.median(seconds["theirs"] / seconds["ours"])
        speed_ups.append(speed * job.geometric_mean((stderr / estimate.stderr) ** 2))
        first = [job.in_new_process(_first_call, name, by_hand) for by_hand in (False, True)]
        first_calls.append(first[0] / first[1])
        print(
            f"{name:17} {np.ravel(estimate.value)[0]:8.4f} {value[0]:8.4f}",
            *(f"{paths * job.geometric_mean(x**2):7.2g}" for x in (estimate.stderr, stderr)),
            *(f"{np.median(x):5.2f}" for x in seconds.values()),
            f"{speed_ups[-1]:8.3g} {TARGETS[name]:6} {first[0]:5.1f} {first[1]:5.1f}",
            "" if estimate.reliable else "flagged",
            flush=True,
        )
    print(f"Geometric mean of the speed-ups: {job.geometric_mean(speed_ups):.3g}")
    print(f"First call over Numba's: {job.geometric_mean(first_calls):.2f} (target ≤ 1.5)")
    peak = job.in_new_process(_peak_megabytes, "Long backlog")
    print(f"Peak memory on the widest model: {peak:.0f} MB (target < 1000)")
