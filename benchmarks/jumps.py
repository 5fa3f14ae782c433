"""The whole gradient of four jump processes, against split-coupled differences in Numba."""

from functools import partial
from typing import Any

import numpy as np

from benchmarks import table1_job as job
from benchmarks.jump_baselines import differences
from benchmarks.jump_models import NETWORKS
from benchmarks.sweep import ratios_of

# A run lasts long enough to average over the machine's changes of speed.
ROUNDS, COVERAGE_RUNS, COVERAGE_PATHS, SCALING_PATHS = 1, 100, 10_000, 100_000


def _ours(name: str) -> tuple[Any, Any]:
    estimate = NETWORKS[name].sensitivity(NETWORKS[name].paths, job.fresh_seed())
    return estimate.value, estimate.stderr


def _theirs(name: str) -> tuple[Any, Any]:
    return differences(name)(NETWORKS[name].paths, job.fresh_seed())


def _peak_megabytes(name: str) -> float:
    _ours(name)
    return job.peak_megabytes()


def race() -> None:
    print("The speed-up is Numba's stderr² × seconds over ours; pairs are ours, then Numba's")
    print(f"{'model':9} {'paths':>9} {'seconds':>11} {'largest z':>11}  variance ratio speed-up")
    speed_ups = []
    for name, network in NETWORKS.items():
        tasks = {"ours": partial(_ours, name), "theirs": partial(_theirs, name)}
        _, laps = job.raced(tasks, ROUNDS)
        ratio = np.median(laps["theirs"].variances / laps["ours"].variances)
        speed_ups.append(np.median(laps["theirs"].cost / laps["ours"].cost))
        print(
            f"{name:9} {network.paths:9,}",
            *(f"{np.median(x.seconds):5.1f}" for x in laps.values()),
            *(f"{x.largest_z(network.gradient):5.1f}" for x in laps.values()),
            f"{ratio:15.3g} {speed_ups[-1]:8.3g}",
            flush=True,
        )
    print(f"Geometric mean of the speed-ups: {job.geometric_mean(speed_ups):.3g} (target ≥ 6)")
    print(f"Least speed-up: {min(speed_ups):.3g} (target ≥ 2)")


def scaling() -> None:
    short = NETWORKS["tandem"]
    long = short._replace(horizon=10 * short.horizon)
    tasks = {"short": short, "long": long}
    runs = {name: partial(x.sensitivity, SCALING_PATHS) for name, x in tasks.items()}
    for run in runs.values():
        run()
    seconds = job.interleaved(dict(runs), ROUNDS)
    growth = np.median(seconds["long"] / seconds["short"])
    print(f"Time for 10 times the events a path: {growth:.1f} times (target ≤ 12)")


def coverage() -> None:
    for name in ("epidemic", "tandem"):
        network = NETWORKS[name]
        runs = [network.sensitivity(COVERAGE_PATHS, seed) for seed in range(COVERAGE_RUNS)]
        share = np.mean([np.abs(x.value - network.gradient) < 1.96 * x.stderr for x in runs])
        print(f"Coverage of 95% intervals, {name}: {share:.1%} (target 93–97%)", flush=True)


def sweep() -> None:
    ratios = list(ratios_of(["epidemic", "tandem", "toggle"]).values())
    print(f"Median {np.median(ratios):.2f}, worst {max(ratios):.2f} (targets 1.5, 2.5)")


def main() -> None:
    sweep()
    race()
    scaling()


def untimed() -> None:
    peak = job.in_new_process(_peak_megabytes, "gene")
    print(f"Peak memory on the widest model: {peak:.0f} MB (target < 1000)")
    coverage()
