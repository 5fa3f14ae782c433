"""The wait from a new process for six answers at 1%, against differences written in Numba."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

import malliax as mx
from benchmarks import table1_job as job
from benchmarks.race_baselines import PATHS, differences
from benchmarks.race_models import ENTRANTS

SCALES, SHARE, SIZING_PATHS = 1 + 0.03 * np.arange(6), 0.01, 200_000
#: The planner was tuned on the others.
HELD_OUT = "Jump diffusion", "Backlog", "Ruin curve", "Long backlog"


class Side(NamedTuple):
    """Processor seconds and compiled programs, for each answer."""

    seconds: list[float]
    programs: list[int]
    is_sound: bool = True


def _seconds(task: Callable[[], Any]) -> tuple[float, Any]:
    start = time.process_time()
    result = task()
    return time.process_time() - start, result


def _by_hand(name: str) -> tuple[Side, float]:
    """Serial code, which compiles soonest and is told its paths for nothing. Also the target."""
    _, theta, level, _ = ENTRANTS[name]
    estimate = differences(PATHS[name], parallel=False)
    compiling, _ = _seconds(partial(estimate, theta, level, 1))
    value, stderr = estimate(theta, level, SIZING_PATHS)
    target = SHARE * np.abs(value).max()
    paths = int(SIZING_PATHS * (stderr.max() / target) ** 2)
    seconds = [_seconds(partial(estimate, theta * x, level, paths))[0] for x in SCALES]
    return Side([compiling + seconds[0], *seconds[1:]], []), target


def _ours(name: str, target: float) -> Side:
    model, theta, level, _ = ENTRANTS[name]
    events: list[str] = []

    def listen(event: str, duration_secs: float, **kwargs: str | int) -> None:
        events.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    rows = []
    for scale in SCALES:
        events.clear()
        work = model, {"theta": theta * scale}, mx.exceeds(level)
        seconds, found = _seconds(partial(mx.sensitivity, *work, target_stderr=target))
        rows.append((seconds, sum("backend_compile" in x for x in events), found.reliable))
    each, programs, reliable = map(list, zip(*rows, strict=True))
    return Side(each, programs, all(reliable))


def main() -> None:
    print("Processor seconds with compilation, on fresh seeds; pairs are ours, then Numba's")
    print(
        f"{'model':17} {'first answer':>12} {'later answer':>12} {'programs':>8}  our time/theirs"
    )
    ratios = {}
    for name in sorted(ENTRANTS, key=HELD_OUT.__contains__):
        theirs, target = job.in_new_process(_by_hand, name)
        ours = job.in_new_process(_ours, name, target)
        ratios[name] = sum(ours.seconds) / sum(theirs.seconds)
        print(
            f"{name:17}  {ours.seconds[0]:5.1f} {theirs.seconds[0]:5.1f}",
            *(f"{np.mean(x.seconds[1:]):6.2f}" for x in (ours, theirs)),
            f"{ours.programs[0]:4} {sum(ours.programs[1:]):2} {ratios[name]:16.2f}",
            "" if ours.is_sound else "flagged",
            flush=True,
        )
    for label, is_held in (("tuned on", False), ("held out", True)):
        own = [x for name, x in ratios.items() if (name in HELD_OUT) == is_held]
        print(
            f"Models {label}: median {np.median(own):.2f}, worst {max(own):.2f} (targets 0.8, 1.5)"
        )
