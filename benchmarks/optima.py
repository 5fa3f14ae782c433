"""The wait from a new process for an optimum to 1%, against Numba and SciPy, and its coverage."""

import resource
import subprocess
import sys

import numpy as np

from benchmarks import table1_job as job
from benchmarks.optimum_baselines import BASELINES
from benchmarks.optimum_models import DECISIONS

SIZING_RUNS, COVERAGE_RUNS = 12, 100
COVERED = "Newsvendor", "Premium", "Retention"
_OURS = """
from benchmarks.optimum_models import DECISIONS
import numpy as np
decision = DECISIONS[{name!r}]
found = decision.solve(progress=False)
best = np.nan if decision.best is None else decision.best
scores = np.nan_to_num(abs(found["x"].value - best) / found["x"].stderr)
print(f"{{scores.max():5.1f}} {{found.paths:10,}}", *(x[:31] for x in found.warnings[:1]))
"""
_THEIRS = """
from benchmarks.optimum_baselines import BASELINES
BASELINES[{name!r}][0]({paths}, {seed})
"""


def _timed(script: str) -> tuple[float, str]:
    """Return the processor seconds of a new Python process, with its imports, and its output."""
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    )
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return sum(after[:2]) - sum(before[:2]), done.stdout.strip("\n")


def _paths_for_one_percent(name: str) -> int:
    """Return the baseline's paths, which it is told for nothing. Its bias is not charged."""
    solve, paths = BASELINES[name]
    found = np.array([solve(paths, job.fresh_seed()) for _ in range(SIZING_RUNS)])
    return int(
        paths * (found.std(axis=0, ddof=1).max() / (0.01 * np.nanmax(DECISIONS[name].best))) ** 2
    )


def main() -> None:
    print("Processor seconds from a new process to 1%, ours and then Numba's")
    print("(targets for the ratio: 1.5 with one parameter, and 0.3 with twelve or more)")
    print(f"{'decision':14} {'seconds':>11} ratio {'their paths':>11}   |z|  our paths")
    for name in DECISIONS:
        ours, report = _timed(_OURS.format(name=name))
        theirs, paths = np.nan, 0
        if name in BASELINES:
            paths = _paths_for_one_percent(name)
            theirs = _timed(_THEIRS.format(name=name, paths=paths, seed=job.fresh_seed()))[0]
        print(
            f"{name:14} {ours:5.1f} {theirs:5.1f} {ours / theirs:5.1f} {paths:11,} {report}",
            flush=True,
        )


def untimed() -> None:
    for name in COVERED:
        decision = DECISIONS[name]
        found = [decision.solve(seed=job.fresh_seed()) for _ in range(COVERAGE_RUNS)]
        covered = sum(abs(x["x"].value - decision.best) < 1.96 * x["x"].stderr for x in found)
        flagged = sum(not x.reliable for x in found)
        print(
            f"{name}: {covered} of {len(found)} intervals cover (target 90–98%), {flagged} flagged"
        )
