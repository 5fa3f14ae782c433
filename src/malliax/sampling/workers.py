"""Where batches run: on this process's threads, or on any executor."""

import collections
import contextlib
import functools
import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from dataclasses import replace
from typing import Any, TypeVar

import cloudpickle
import jax
import numpy as np

from malliax._precision import in_float64
from malliax.sampling.job import Job
from malliax.sampling.source import Source

Result = TypeVar("Result")

# Bounds the memory when a single path is larger than the usual batch.
_SLOTS_AT_ONCE = 5_000_000


def local_threads(source: Source) -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    # A thread mostly waits for XLA, so two for each core keep it busy. Each holds a batch.
    return min(2 * (cores or 1), 16, max(_SLOTS_AT_ONCE // source.width, 2))


@contextlib.contextmanager
def ordered_results(
    task: Callable[..., Result], arguments: Iterable[tuple], executor: Executor | None, threads: int
) -> Iterator[Iterator[Result]]:
    """Results in the order of `arguments`, with few tasks in flight so that memory stays flat.

    Without an executor they run on `threads` local threads.
    Leaving the block, by Ctrl-C or an error, cancels the tasks that have not started.
    """
    pending: collections.deque[Future[Result]] = collections.deque()
    in_flight = 2 * threads if executor is None else 512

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
            replace(self._job, sampler=jax.tree.map(np.asarray, self._job.sampler))
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return _Shipped, (self._payload, _process_mark)

    def __call__(self, start: int, stop: int) -> Any:
        return self._job.summarise(start, stop)


# A forked child inherits this value and JAX's locks, but not the threads that would release them.
_process_mark = (os.getpid(), os.urandom(8))
_unpickle = functools.lru_cache(maxsize=8)(in_float64(cloudpickle.loads))


class _Shipped:
    def __init__(self, payload: bytes, sender: tuple[int, bytes]) -> None:
        self._payload, self._sender = payload, sender

    def __call__(self, start: int, stop: int) -> Any:
        if self._sender == _process_mark and os.getpid() != _process_mark[0]:
            raise ValueError(
                "executor forks its workers, and JAX hangs in a forked process. Pass "
                "mp_context=multiprocessing.get_context('spawn') to ProcessPoolExecutor."
            )
        job: Job = _unpickle(self._payload)
        return job.summarise(start, stop)
