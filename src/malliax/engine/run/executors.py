"""Running tasks side by side, on local threads or a user's executor, with results in order.

Results are always taken in the order of the tasks, so that the rounding of a run does not depend on
which worker is quickest. Only a bounded number of tasks is in flight, so memory stays flat.

An executor cannot address one worker, nor broadcast. So a task names a large job by its digest, and
a worker that lacks the job answers None. A few such tasks are then sent again with the job itself,
which their workers keep, and the others again without it.
"""

import collections
import contextlib
import hashlib
import itertools
import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple, TypeAlias, TypeVar

import cloudpickle
import jax
import numpy as np

from malliax._core.precision import in_float64
from malliax._core.settings import for_other_threads
from malliax.engine.run.job import Job, PackedMoments
from malliax.engine.run.source import Source

Result = TypeVar("Result")
#: The tasks in flight with their arguments, from the oldest.
Pending: TypeAlias = collections.deque[tuple[Future, tuple]]


class WorkerTuning(NamedTuple):
    #: A thread mostly waits for XLA, so two for each core keep it busy.
    threads_per_core: int = 2
    #: Each thread holds a batch, and Python's own share of the work does not run in parallel.
    most_threads: int = 16
    #: Bounds the memory when a single path is larger than the usual batch.
    slots_at_once: int = 5_000_000
    #: A pilot runs many programs, and the allocator keeps their freed buffers apart for each
    #: thread. So it has only this many slots in hand at once, or else one batch.
    pilot_slots_at_once: int = 1_600_000
    #: Tasks that an executor holds at once: enough for a cluster, without holding a whole run.
    in_flight: int = 512
    #: The copies of a job that it holds at once take at most this many bytes, unless there is one.
    #: A job that is small enough goes with every task.
    most_bytes: int = 128 << 20
    #: The copies of a larger job that are sent first. Each further round doubles them.
    first_copies: int = 4
    #: The jobs that a worker keeps.
    kept_jobs: int = 8


TUNING = WorkerTuning()


def local_threads(width: int) -> int:
    """How many batches of paths with `width` slots to run side by side."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(
        TUNING.threads_per_core * (cores or 1),
        TUNING.most_threads,
        max(TUNING.slots_at_once // width, 2),
    )


def in_threads(
    task: Callable[..., Result], arguments: Iterable[tuple], source: Source
) -> list[Result]:
    """Return `task(*x)` for each tuple x of `arguments`, computed in float64 on local threads.

    Each task is taken to hold one batch of `source`, whose size limits the number of threads.
    """
    fitting = TUNING.pilot_slots_at_once // (source.batch_size * source.width)
    threads = min(local_threads(source.width), max(fitting, 1))
    with local_results(task, arguments, threads) as results:
        return list(results)


@contextlib.contextmanager
def local_results(
    task: Callable[..., Result], arguments: Iterable[tuple], threads: int
) -> Iterator[Iterator[Result]]:
    """Give an iterator of `task(*x)` for each of the `arguments`, in float64 on local threads."""
    with ThreadPoolExecutor(threads, "malliax") as pool:
        submit = partial(pool.submit, for_other_threads(in_float64(task)))
        with _ordered_results(submit, arguments, 2 * threads) as results:
            yield results


@contextlib.contextmanager
def _ordered_results(
    submit: Callable[..., Future],
    arguments: Iterable[tuple],
    in_flight: int,
    resubmit: Callable[[Pending], None] = lambda pending: None,
) -> Iterator[Iterator]:
    """Give an iterator of the results of `submit(*x)`, in the order of the `arguments`.

    At most `in_flight` tasks are pending. `resubmit` may replace some before the oldest one's
    result is taken. Leaving the block, by Ctrl-C or an error, cancels the tasks that have not
    started.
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


def remote_results(
    job: Job, ranges: Iterable[tuple[int, int]], executor: Executor
) -> contextlib.AbstractContextManager[Iterator[PackedMoments]]:
    """Give an iterator of `job.summarise` on each of the `ranges` of paths, from the executor."""
    sender = _Sender(job, executor)
    return _ordered_results(sender.submit, ranges, TUNING.in_flight, sender.resubmit)


class _Sender:
    """Submits the tasks of one job, which is pickled only if the executor pickles a task."""

    def __init__(self, job: Job, executor: Executor) -> None:
        self.summarise = for_other_threads(job.summarise)
        self._job = job
        self._executor = executor
        self._copies = TUNING.first_copies

    @cached_property
    def payload(self) -> bytes:
        """The pickled job."""
        # Host arrays, since a JAX array is unpickled in the receiver's default precision.
        statistics = jax.tree.map(np.asarray, self._job.statistics)
        return in_float64(cloudpickle.dumps)(replace(self._job, statistics=statistics))

    @cached_property
    def digest(self) -> bytes:
        """The name under which a worker keeps the job."""
        return hashlib.sha256(self.payload).digest()

    def submit(self, start: int, stop: int, with_job: bool = False) -> Future[PackedMoments | None]:
        return self._executor.submit(_Task(self, with_job), start, stop)

    def resubmit(self, pending: Pending) -> None:
        """If the oldest task's worker lacked the job, submit every such task again."""
        if pending[0][0].result() is not None:
            return
        # Once all have been answered, the executor holds no earlier copy.
        returned = [k for k, (future, _) in enumerate(pending) if future.result() is None]
        copies = min(self._copies, max(TUNING.most_bytes // len(self.payload), 1))
        for number, place in enumerate(returned):
            start, stop = pending[place][1]
            pending[place] = self.submit(start, stop, with_job=number < copies), (start, stop)
        self._copies *= 2


# Dask would answer a repeated task with the result of the first.
_task_numbers = itertools.count()
# A forked child inherits this value and JAX's locks, but not the threads that would release them.
_process_mark = (os.getpid(), os.urandom(8))
_kept_jobs: dict[bytes, Job] = {}
_unpickling = threading.Lock()


class _Task:
    """A task as the caller's process holds it.

    An executor of threads calls it as it is. Pickling turns it into a `_Shipped`, whose job
    cloudpickle has packed, so that a model may hold lambdas.
    """

    def __init__(self, sender: _Sender, with_job: bool) -> None:
        self.sender = sender
        self.with_job = with_job
        self.number = next(_task_numbers)

    def __reduce__(self) -> tuple[Any, ...]:
        is_small = len(self.sender.payload) * TUNING.in_flight <= TUNING.most_bytes
        payload = self.sender.payload if self.with_job or is_small else None
        return _Shipped, (self.sender.digest, payload, _process_mark, self.number)

    def __call__(self, start: int, stop: int) -> PackedMoments | None:
        return self.sender.summarise(start, stop)


@dataclass(frozen=True, eq=False, repr=False)
class _Shipped:
    """A task as a worker receives it. It returns None if the worker lacks the job.

    Attributes:
        payload: The pickled job, or None if the worker is expected to have it.
        origin: The mark of the sending process, by which a forked worker is recognised.
        number: Makes the task differ from every other.
    """

    digest: bytes
    payload: bytes | None
    origin: tuple[int, bytes]
    number: int

    @in_float64
    def __call__(self, start: int, stop: int) -> PackedMoments | None:
        if self.origin == _process_mark and os.getpid() != _process_mark[0]:
            raise ValueError(
                "executor forks its workers, and JAX hangs in a forked process. Pass "
                "mp_context=multiprocessing.get_context('spawn') to ProcessPoolExecutor."
            )
        with _unpickling:
            if (job := _kept_jobs.pop(self.digest, None)) is None:
                if self.payload is None:
                    return None
                job = cloudpickle.loads(self.payload)
            _kept_jobs[self.digest] = job
            if len(_kept_jobs) > TUNING.kept_jobs:
                del _kept_jobs[next(iter(_kept_jobs))]
        return job.summarise(start, stop)
