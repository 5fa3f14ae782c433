"""Running batches side by side, and taking their results in order."""

import collections
import contextlib
import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from typing import NamedTuple, TypeAlias, TypeVar

from malliax._precision import in_float64
from malliax._settings import for_other_threads
from malliax.sampling.source import Source

Result = TypeVar("Result")
#: The tasks in flight with their arguments, from the oldest.
Pending: TypeAlias = collections.deque[tuple[Future, tuple]]


class ThreadTuning(NamedTuple):
    #: A thread mostly waits for XLA, so two for each core keep it busy.
    per_core: int = 2
    #: Each thread holds a batch, and Python's own share of the work does not run in parallel.
    most: int = 16
    #: Bounds the memory when a single path is larger than the usual batch.
    slots_at_once: int = 5_000_000
    #: A pilot runs many programs, and the allocator keeps their freed buffers apart for each
    #: thread. So it has only this many slots in hand at once, or else one batch.
    pilot_slots_at_once: int = 1_600_000


TUNING = ThreadTuning()


def local_threads(width: int) -> int:
    """How many batches of paths with `width` slots to run side by side."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(TUNING.per_core * (cores or 1), TUNING.most, max(TUNING.slots_at_once // width, 2))


def in_threads(
    task: Callable[..., Result], arguments: Iterable[tuple], source: Source
) -> list[Result]:
    """`task` on each tuple of `arguments`, in float64, for batches like those of `source`."""
    fitting = TUNING.pilot_slots_at_once // (source.batch_size * source.width)
    threads = min(local_threads(source.width), max(fitting, 1))
    with local_results(task, arguments, threads) as results:
        return list(results)


@contextlib.contextmanager
def local_results(
    task: Callable[..., Result], arguments: Iterable[tuple], threads: int
) -> Iterator[Iterator[Result]]:
    """The `ordered_results` of `task`, in float64 on so many threads of this process."""
    with ThreadPoolExecutor(threads, "malliax") as pool:
        submit = partial(pool.submit, for_other_threads(in_float64(task)))
        with ordered_results(submit, arguments, 2 * threads) as results:
            yield results


@contextlib.contextmanager
def ordered_results(
    submit: Callable[..., Future],
    arguments: Iterable[tuple],
    in_flight: int,
    resubmit: Callable[[Pending], None] = lambda pending: None,
) -> Iterator[Iterator]:
    """Results in the order of `arguments`, with few tasks in flight so that memory stays flat.

    `resubmit` may replace tasks before the oldest one's result is taken. Leaving the block, by
    Ctrl-C or an error, cancels the tasks that have not started.
    """
    pending: Pending = collections.deque()

    def oldest() -> object:
        resubmit(pending)
        return pending.popleft()[0].result()

    def results() -> Iterator:
        for argument in arguments:
            pending.append((submit(*argument), argument))
            if len(pending) >= in_flight:
                yield oldest()
        while pending:
            yield oldest()

    try:
        yield results()
    finally:
        for future, _ in pending:
            future.cancel()
