"""The default estimator against finite differences written by hand in Numba, in long runs."""

from functools import partial
from typing import Any

import numpy as np

import malliax as mx
from benchmarks import table1_job as job
from benchmarks.race_baselines import PATHS, differences
from benchmarks.race_models import ENTRANTS

ROUNDS = 3
TARGETS = dict(zip(ENTRANTS, (150, 2000, 15, 15, 1, 25, 2, 1, 2), strict=True))


def ours(name: str) -> tuple[Any, Any]:
    model, theta, level, paths = ENTRANTS[name]
    found = mx.sensitivity(model, {"theta": theta}, mx.exceeds(level), paths=paths, progress=False)
    return found["theta"].value, found["theta"].stderr


def _peak_megabytes(name: str) -> float:
    ours(name)
    return job.peak_megabytes()


def main() -> None:
    print("The speed-up is Numba's stderr² × seconds over ours; pairs are ours, then Numba's")
    print("A variance is stderr² × paths, and over several levels the geometric mean of that")
    columns = f"{'model':17} {'derivative':>17} {'variance':>15} {'seconds':>11}"
    print(columns, "speed-up target  first call")
    speed_ups = []
    for name, (_, theta, level, paths) in ENTRANTS.items():
        theirs = partial(differences(PATHS[name], parallel=True), theta, level, paths)
        first, laps = job.raced({"ours": partial(ours, name), "theirs": theirs}, ROUNDS)
        speed_ups.append(np.median(laps["theirs"].cost / laps["ours"].cost))
        print(
            f"{name:17}",
            *(f"{np.ravel(x.values[0])[0]:8.4f}" for x in laps.values()),
            *(f"{paths * np.median(x.variances):7.2g}" for x in laps.values()),
            *(f"{np.median(x.seconds):5.2f}" for x in laps.values()),
            f"{speed_ups[-1]:8.3g} {TARGETS[name]:6}",
            *(f"{x[0]:5.1f}" for x in first.values()),
            flush=True,
        )
    print(f"Geometric mean of the speed-ups: {job.geometric_mean(speed_ups):.3g}")


def untimed() -> None:
    peak = job.in_new_process(_peak_megabytes, "Long backlog")
    print(f"Peak memory on the widest model: {peak:.0f} MB (target < 1000)")
