"""The one batch loop, for every estimator, model and executor."""

import math
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import Any

from malliax import _arguments
from malliax._precision import in_float64
from malliax.processes.draw import Draw
from malliax.sampling.job import Job, concatenate_paths, first_paths, index_ranges
from malliax.sampling.progress import progress_bar
from malliax.sampling.source import Source
from malliax.sampling.workers import Portable, local_threads, ordered_results

# Local tasks are one block, so that Ctrl-C acts at once. Remote ones must outweigh their dispatch.
_REMOTE_BATCHES = 16
_FIRST_LOOK = 4096
# A pilot runs many programs, and the allocator keeps their freed buffers apart for each thread.
_COLLECTED_ALONE = 1_000_000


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


def run(job: Job, budget: Budget, growth_needed: Callable[[Any], float]) -> Any:
    """The job's outputs as `Moments`. They depend on the seed, and not on the executor.

    With a target, `growth_needed(moments)` is the factor by which the paths must still grow.
    """
    job = replace(job, source=job.source.grouped(budget.paths))
    task, summary, size = Portable(job), None, job.source.block_size
    if budget.executor is not None:
        size = max(size, _REMOTE_BATCHES * job.source.batch_size)
    done, goal = 0, budget.paths if budget.target_stderr is None else min(budget.paths, _FIRST_LOOK)
    with progress_bar(goal, budget.progress) as bar:
        while done < goal:
            bar.total, tasks = goal, index_ranges(done, goal, size)
            with ordered_results(
                task, tasks, budget.executor, local_threads(job.source)
            ) as results:
                for result in results:
                    summary = result if summary is None else summary.merge(result)
                    bar.update(result.moments.count)
            assert summary is not None
            done = goal
            if (
                budget.target_stderr is not None
                and (growth := growth_needed(summary.unpacked())) > 1
            ):
                # Few looks, each a little past the target, keep the bias of stopping negligible.
                goal = min(budget.paths, math.ceil(done * min(1.1 * growth, 16.0)))
    assert summary is not None
    return summary.unpacked()


def collect(function: Callable[[Draw], Any], source: Source, paths: int) -> Any:
    """The outputs themselves, for each of `paths` paths, along their last axis."""

    @in_float64
    def task(start: int, stop: int) -> list[Any]:
        return [first_paths(function(draws), used) for draws, used in source.block(start, stop)]

    tasks = index_ranges(0, paths, source.block_size)
    threads = local_threads(source) if source.width < _COLLECTED_ALONE else 1
    with ordered_results(task, tasks, None, threads) as results:
        return concatenate_paths([batch for block in results for batch in block])
