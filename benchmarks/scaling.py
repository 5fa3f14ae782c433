"""Time and peak memory as paths and events grow."""

import warnings
from functools import partial
from typing import Any

import malliax as mx
from benchmarks import table1_job as job


def _peak_megabytes(estimator: mx.Estimator, paths: int, additive: bool, density: float) -> float:
    # So few long paths are flagged, rightly; only their memory matters here.
    warnings.simplefilter("ignore", mx.ReliabilityWarning)
    job.run(estimator, paths, job.ADDITIVE if additive else job.ordered, density)
    return job.peak_megabytes()


def main() -> None:
    functional: Any
    for kind, functional in (("Additive", job.ADDITIVE), ("Ordered", job.ordered)):
        run = partial(job.run, mx.Malliavin(), functional=functional)
        tasks = {
            "base": partial(run, 300_000),
            "paths": partial(run, 3_000_000),
            "events a path": partial(run, 300_000, density=10.0),
        }
        job.interleaved(tasks, 1)
        seconds = job.interleaved(tasks, 3)
        for name in ("paths", "events a path"):
            job.show(f"{kind}: time for 10 × the {name}", seconds[name] / seconds["base"], "≤ 12")


def untimed() -> None:
    for label, work in {
        "Malliavin, Additive, 10⁸ paths": (mx.Malliavin(), 10**8, True, 1.0),
        "Malliavin, Additive, 10⁶ events a path": (mx.Malliavin(), 200, True, 1e4),
        "Malliavin, ordered, 10⁶ events a path": (mx.Malliavin(), 200, False, 1e4),
        "Auto, Additive, 10⁶ events a path": (mx.Auto(), 200, True, 1e4),
        "Auto, ordered, 10⁶ events a path": (mx.Auto(), 200, False, 1e4),
    }.items():
        peak = job.in_new_process(_peak_megabytes, *work)
        print(f"{'Peak memory: ' + label:58} {peak:6.0f} MB (target < 1000)")
