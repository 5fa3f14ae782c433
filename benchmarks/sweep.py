"""The wait from a new process for six answers at 1%, against differences written in Numba."""

import time
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

import malliax as mx
from benchmarks import jump_baselines
from benchmarks import table1_job as job
from benchmarks.jump_models import NETWORKS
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


def _network_by_hand(name: str) -> tuple[Side, float]:
    """As `_by_hand`, for the derivatives of a jump process in the logarithms of its rates."""
    estimate, theta = jump_baselines.differences(name, parallel=False), NETWORKS[name].theta
    compiling, _ = _seconds(partial(estimate, 64, 0))
    value, stderr = estimate(SIZING_PATHS // 10, job.fresh_seed()) * theta
    target = SHARE * np.abs(value).max()
    # Each rate could be given only the paths that it needs.
    paths = int(SIZING_PATHS // 10 * np.mean((stderr / target) ** 2))
    seconds = [_seconds(partial(estimate, paths, job.fresh_seed()))[0] for _ in SCALES]
    return Side([compiling + seconds[0], *seconds[1:]], []), target


def _work(name: str, scale: float) -> tuple[mx.Model, dict[str, Any], Any]:
    if name in NETWORKS:
        network = NETWORKS[name]
        factors = np.full(len(network.theta), scale)
        return network.model(np.array(network.theta)), {"theta": factors}, network.payoff
    model, theta, level, _ = ENTRANTS[name]
    return model, {"theta": theta * scale}, mx.exceeds(level)


def _ours(name: str, target: float) -> Side:
    events: list[str] = []

    def listen(event: str, duration_secs: float, **kwargs: str | int) -> None:
        events.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    rows = []
    for scale in SCALES:
        events.clear()
        work = _work(name, scale)
        seconds, found = _seconds(partial(mx.sensitivity, *work, target_stderr=target))
        rows.append((seconds, sum("backend_compile" in x for x in events), found.reliable))
    each, programs, reliable = map(list, zip(*rows, strict=True))
    return Side(each, programs, all(reliable))


def ratios_of(names: Iterable[str]) -> dict[str, float]:
    """Print a row for each model, and return our time over Numba's."""
    print("Processor seconds with compilation, on fresh seeds; pairs are ours, then Numba's")
    print(
        f"{'model':17} {'first answer':>12} {'later answer':>12} {'programs':>8}  our time/theirs"
    )
    ratios = {}
    for name in names:
        theirs, target = job.in_new_process(
            _network_by_hand if name in NETWORKS else _by_hand, name
        )
        ours = job.in_new_process(_ours, name, target)
        ratios[name] = sum(ours.seconds) / sum(theirs.seconds)
        print(
            f"{name:17}  {ours.seconds[0]:5.1f} {theirs.seconds[0]:5.1f}",
            *(f"{np.mean(x.seconds[1:]):6.2f}" for x in (ours, theirs)),
            f"{ours.programs[0]:4} {sum(ours.programs[1:]):2} {ratios[name]:16.2f}",
            "" if ours.is_sound else "flagged",
            flush=True,
        )
    return ratios


def main() -> None:
    ratios = ratios_of(sorted(ENTRANTS, key=HELD_OUT.__contains__))
    for label, is_held in (("tuned on", False), ("held out", True)):
        own = [x for name, x in ratios.items() if (name in HELD_OUT) == is_held]
        print(
            f"Models {label}: median {np.median(own):.2f}, worst {max(own):.2f} (targets 0.8, 1.5)"
        )
