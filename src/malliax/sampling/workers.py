"""Where batches run: on this process's threads, or on any executor."""

import collections
import contextlib
import functools
import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import cloudpickle
import jax
import numpy as np

from malliax._precision import in_float64
from malliax.sampling.job import Job, Summary
from malliax.sampling.source import Source

Result = TypeVar("Result")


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
    #: Tasks that an executor holds at once: enough for a cluster, without holding a whole run.
    remote_in_flight: int = 512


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
    with ordered_results(in_float64(task), arguments, None, threads) as results:
        return list(results)


@contextlib.contextmanager
def ordered_results(
    task: Callable[..., Result], arguments: Iterable[tuple], executor: Executor | None, threads: int
) -> Iterator[Iterator[Result]]:
    """Results in the order of `arguments`, with few tasks in flight so that memory stays flat.

    Without an executor they run on `threads` local threads.
    Leaving the block, by Ctrl-C or an error, cancels the tasks that have not started.
    """
    pending: collections.deque[Future[Result]] = collections.deque()
    in_flight = 2 * threads if executor is None else TUNING.remote_in_flight

    def results(pool: Executor) -> Iterator[Result]:
        for argument in arguments:
            pending.append(pool.submit(task, *argument))
            if len(pending) >= in_flight:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()

    with contextlib.ExitStack() as stack:
        pool = executor or stack.enter_context(ThreadPoolExecutor(threads, "malliax"))
        try:
            yield results(pool)
        finally:
            for future in pending:
                future.cancel()


class Portable:
    """`job.summarise` in a form that any executor can ship, lambdas and all."""

    def __init__(self, job: Job) -> None:
        self._job = job

    @functools.cached_property
    def _payload(self) -> bytes:
        # Host arrays, since a JAX array is unpickled in the receiver's default precision.
        return cloudpickle.dumps(
            replace(self._job, statistics=jax.tree.map(np.asarray, self._job.statistics))
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return _Shipped, (self._payload, _process_mark)

    def __call__(self, start: int, stop: int) -> Summary:
        return self._job.summarise(start, stop)


# A forked child inherits this value and JAX's locks, but not the threads that would release them.
_process_mark = (os.getpid(), os.urandom(8))
_unpickle = functools.lru_cache(maxsize=8)(in_float64(cloudpickle.loads))


class _Shipped:
    def __init__(self, payload: bytes, sender: tuple[int, bytes]) -> None:
        self._payload, self._sender = payload, sender

    def __call__(self, start: int, stop: int) -> Summary:
        if self._sender == _process_mark and os.getpid() != _process_mark[0]:
            raise ValueError(
                "executor forks its workers, and JAX hangs in a forked process. Pass "
                "mp_context=multiprocessing.get_context('spawn') to ProcessPoolExecutor."
            )
        job: Job = _unpickle(self._payload)
        return job.summarise(start, stop)
