"""The batch loop on the host, for every estimator, model and executor.

`run` makes the estimate. It keeps only moments, so its memory does not grow with the paths, and it
can stop at a target precision. `map_batches` and `collect` keep what each path gives, for pilots
and searches.
"""

import importlib.util
import math
import sys
from collections.abc import Callable, Iterable
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self, TypeVar

import jax
import numpy as np
from numpy.typing import NDArray

from malliax._core.types import PyTree
from malliax.engine.run.executors import in_threads, local_results, local_threads, remote_results
from malliax.engine.run.job import Job, index_ranges
from malliax.engine.run.source import Source
from malliax.engine.run.widths import with_room
from malliax.paths.processes.draw import Draw
from malliax.results.precision import Precision

Result = TypeVar("Result")
#: A run that ends sooner than this shows no bar.
_QUIET_SECONDS = 1.0


def _someone_watches() -> bool:
    """Whether the output goes to a terminal or a notebook."""
    in_notebook = "ipykernel" in sys.modules and hasattr(sys.stderr, "pub_thread")
    return in_notebook or all(s is not None and s.isatty() for s in (sys.stdout, sys.stderr))


def progress_bar(total: int | None, progress: bool | None) -> Any:
    """A tqdm bar. By default it shows after a second, and only in a terminal or a notebook."""
    # Without ipywidgets `tqdm.auto` warns in a notebook, and then falls back on the same text.
    module = "tqdm.auto" if importlib.util.find_spec("ipywidgets") else "tqdm"
    return importlib.import_module(module).tqdm(
        total=total,
        unit=" paths",
        unit_scale=True,
        leave=bool(progress),
        delay=0 if progress else _QUIET_SECONDS,
        disable=not (_someone_watches() if progress is None else progress),
    )


class LoopTuning(NamedTuple):
    #: Batches in a task for an executor, so that its work outweighs its dispatch.
    remote_batches: int = 16
    #: Paths before the first comparison with a target, which give a usable variance.
    first_look: int = 4096
    #: Long paths get fewer: so many event slots in all, but at least so many paths.
    long_first_look: tuple[float, int] = (4e6, 1024)
    #: Each look aims this far past the target. Few looks keep the bias of stopping negligible.
    overshoot: float = 1.1
    #: The most by which the paths grow between looks, since an early variance may be far off.
    most_growth: float = 16.0


TUNING = LoopTuning()


@dataclass(frozen=True)
class Budget:
    """How many paths to run, and where. With a `precision`, the run stops once it has that."""

    paths: int
    progress: bool | None = None
    executor: Executor | None = None
    precision: Precision | None = None
    #: If a larger stage can follow, the run also stops once it sees that `paths` are too few.
    is_last: bool = True

    def whole(self) -> Self:
        """The budget without its target precision, for a run that must use all its paths."""
        return replace(self, precision=None)


def run(job: Job, budget: Budget, growth_needed: Callable[[PyTree], float] | None = None) -> PyTree:
    """Run the job, and return its record with `Moments` in place of each array.

    The paths depend on the seed, and not on the executor. If the budget has a precision,
    `growth_needed(record)` must give the factor by which the paths have still to grow to reach it.
    The run then goes in stages, each of which aims a little past that number, and stops once the
    factor is at most 1 or the budget is spent.
    """
    job = replace(
        job, source=job.source.grouped(job.source.run_paths if budget.precision else budget.paths)
    )
    summary = None
    size = job.source.block_size
    if budget.executor is not None:
        size = max(size, TUNING.remote_batches * job.source.batch_size)
    growth_needed = growth_needed if budget.precision else None
    done = 0
    slots, fewest = TUNING.long_first_look
    first_look = int(np.clip(slots / job.source.width, fewest, TUNING.first_look))
    goal = min(budget.paths, first_look) if growth_needed else budget.paths
    threads = local_threads(job.source.width)
    with progress_bar(goal, budget.progress) as bar:
        while done < goal:
            bar.total = goal
            tasks = index_ranges(done, goal, size)
            part = replace(job, source=job.source.spanning(done, goal))
            with (
                local_results(part.summarise, tasks, threads)
                if budget.executor is None
                else remote_results(part, tasks, budget.executor)
            ) as results:
                for result in results:
                    summary = result if summary is None else summary.merge(result)
                    bar.update(result.moments.count)
            assert summary is not None
            done = goal
            record = job.unpacked(summary)
            if growth_needed and (growth := growth_needed(record)) > 1:
                goal = math.ceil(done * min(TUNING.overshoot * growth, TUNING.most_growth))
                if goal > budget.paths:
                    goal = budget.paths if budget.is_last else done
    return record


def map_batches(
    function: Callable[[Draw], Result], source: Source, paths: int
) -> list[tuple[Result, int]]:
    """Apply `function` to each batch of draws that holds the first `paths` paths, on threads.

    Returns pairs of its result and the number of leading paths of that batch which count.
    """

    source = source.spanning(0, paths)

    def block(start: int, stop: int) -> list[tuple[Result, int]]:
        batches = source.block(start, stop)
        return [y for x in batches for y in with_room(lambda draws, _: function(draws), *x)]

    blocks = in_threads(block, index_ranges(0, paths, source.block_size), source)
    return [batch for batches in blocks for batch in batches]


def concatenate_paths(batches: Iterable[tuple[PyTree, int]]) -> PyTree:
    """Join the pairs of `map_batches` along the last axis, keeping only the paths that count."""
    parts = [jax.tree.map(lambda x, n=n: np.asarray(x)[..., :n], part) for part, n in batches]
    return jax.tree.map(_end_to_end, *parts)


def _end_to_end(*arrays: NDArray[Any]) -> NDArray[Any]:
    """Concatenate along the last axis. Other axes are padded with zeros, as widths may differ."""
    if len({x.shape[:-1] for x in arrays}) > 1:
        rows = np.max([x.shape[:-1] for x in arrays], axis=0)
        arrays = tuple(np.pad(x, [(0, n) for n in (*rows - x.shape[:-1], 0)]) for x in arrays)
    return np.concatenate(arrays, axis=-1)


def collect(function: Callable[[Draw], PyTree], source: Source, paths: int) -> PyTree:
    """Apply `function` to batches of draws, and join its arrays for the first `paths` paths."""
    # Waiting for each result frees its batch before the next one is made.
    return concatenate_paths(
        map_batches(lambda draws: jax.block_until_ready(function(draws)), source, paths)
    )
