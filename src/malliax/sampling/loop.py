"""The one batch loop, for every estimator, model and executor."""

import math
from collections.abc import Iterator
from concurrent.futures import Executor
from dataclasses import dataclass

import numpy as np

from malliax import _arguments
from malliax._types import Floats
from malliax.results.diagnostics import FEWEST_HITS
from malliax.sampling.job import Job, Summary, merge
from malliax.sampling.progress import progress_bar
from malliax.sampling.workers import Portable, local_threads, ordered_results

# Local tasks are short, so that Ctrl-C acts at once. Remote ones must outweigh their dispatch.
_LOCAL_BATCHES, _REMOTE_BATCHES = 4, 32
_FIRST_LOOK = 4096


@dataclass(frozen=True)
class Budget:
    """How many paths to run, and where. With a target, `paths` is the cap."""

    paths: int
    target_stderr: float | None = None
    progress: bool | None = None
    executor: Executor | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "paths", _arguments.whole_number("paths", self.paths, least=2))
        if self.target_stderr is not None:
            _arguments.positive("target_stderr", self.target_stderr)
        if self.progress not in (None, True, False):
            raise TypeError(f"progress must be True, False or None; got {self.progress!r}.")
        if self.executor is not None and not isinstance(self.executor, Executor):
            raise TypeError(
                "executor must be a concurrent.futures.Executor (for Dask, pass "
                f"client.get_executor()); got {self.executor!r}."
            )


def run(job: Job, budget: Budget) -> Summary:
    """The moments of the job's outputs. They depend on the seed, and not on the executor."""
    task = Portable(job)
    batches = _LOCAL_BATCHES if budget.executor is None else _REMOTE_BATCHES
    summary: Summary = {}
    done, goal = 0, budget.paths if budget.target_stderr is None else min(budget.paths, _FIRST_LOOK)
    with progress_bar(goal, budget.progress) as bar:
        while done < goal:
            bar.total = goal
            spans = _spans(done, goal, batches * job.source.batch_size)
            with ordered_results(task, spans, budget.executor, local_threads(job)) as results:
                for result in results:
                    summary = merge(summary, result)
                    bar.update(result["values"].count)
            done, goal = goal, _next_goal(summary, budget)
    return summary


def _spans(start: int, stop: int, size: int) -> Iterator[tuple[int, int]]:
    for edge in range(start // size * size, stop, size):
        yield max(edge, start), min(edge + size, stop)


def _next_goal(summary: Summary, budget: Budget) -> int:
    values = summary["values"]
    if budget.target_stderr is None or not np.all(np.isfinite(values.variance)):
        return values.count
    growth = (values.stderr.max() / budget.target_stderr) ** 2
    # A small error bar from a handful of hits is no reason to stop.
    if np.any(summary["payoff"].effective_count < 3 * FEWEST_HITS):
        growth = max(growth, 2.0)
    if growth <= 1:
        return values.count
    # Few looks, each aimed a little past the target, keep the bias of stopping negligible.
    return min(budget.paths, math.ceil(values.count * min(1.1 * growth, 16.0)))


def collect(job: Job, paths: int) -> dict[str, Floats]:
    """The samples themselves, for pilots and checks, with paths along the first axis."""
    indices = [(index,) for index in range(math.ceil(paths / job.source.batch_size))]
    with ordered_results(job.samples, indices, None, local_threads(job)) as results:
        batches = list(results)
    return {name: np.concatenate([b[name] for b in batches])[:paths] for name in batches[0]}
