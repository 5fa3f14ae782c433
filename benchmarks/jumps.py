"""The whole gradient of four jump processes, against split-coupled differences in Numba."""

from functools import partial

import numpy as np

from benchmarks import table1_job as job
from benchmarks.jump_baselines import BASELINES
from benchmarks.jump_models import NETWORKS

# A run lasts long enough to average over the machine's changes of speed.
ROUNDS, COVERAGE_RUNS, COVERAGE_PATHS, SCALING_PATHS = 1, 200, 10_000, 100_000


def _peak_megabytes(name: str) -> float:
    NETWORKS[name].sensitivity(NETWORKS[name].paths)
    return job.peak_megabytes()


def race() -> None:
    print("The speed-up is Numba's stderr² × seconds over ours; pairs are ours, then Numba's")
    print(f"{'model':9} {'paths':>9} {'seconds':>11} {'largest z':>11}  variance ratio speed-up")
    speed_ups = []
    for name, network in NETWORKS.items():
        ours = partial(network.sensitivity, network.paths, 0)
        theirs = partial(BASELINES[name], network.paths, 0)
        estimate, (value, stderr) = ours(), theirs()
        seconds = job.interleaved({"ours": ours, "theirs": theirs}, ROUNDS)
        ratio = job.geometric_mean((stderr / estimate.stderr) ** 2)
        speed_ups.append(ratio * np.median(seconds["theirs"] / seconds["ours"]))
        both = (estimate.value, estimate.stderr), (value, stderr)
        print(
            f"{name:9} {network.paths:9,}",
            *(f"{np.median(x):5.1f}" for x in seconds.values()),
            *(f"{np.max(np.abs(x - network.gradient) / error):5.1f}" for x, error in both),
            f"{ratio:15.3g} {speed_ups[-1]:8.3g}",
            "" if estimate.reliable else "flagged",
            flush=True,
        )
    print(f"Geometric mean of the speed-ups: {job.geometric_mean(speed_ups):.3g} (target ≥ 1)")
    print(f"Least speed-up: {min(speed_ups):.3g} (target ≥ 0.5)")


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


def main() -> None:
    race()
    scaling()
    peak = job.in_new_process(_peak_megabytes, "gene")
    print(f"Peak memory on the widest model: {peak:.0f} MB (target < 1000)")
    coverage()
