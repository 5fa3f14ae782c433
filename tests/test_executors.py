"""One seed gives one result, wherever the batches run."""

import multiprocessing
import os
import pickle
import threading
import time
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from distributed import Client, LocalCluster
from support import DECAY, EXPONENTIAL, total

import malliax as mx
from malliax.engine.run import executors, loop
from malliax.models import ShotNoise

MODEL = mx.Model(
    mx.Poisson(1.0, 10.0), lambda p, e: e.sum(jnp.exp(-p["decay"] * (e.horizon - e.times)))
)


def run(executor, paths=300_000):
    work = MODEL, {"decay": 0.3}, lambda f: f > 2.1
    return mx.sensitivity(*work, estimator=mx.Malliavin(), paths=paths, seed=5, executor=executor)[
        "decay"
    ]


def assert_same(first, second):
    np.testing.assert_allclose(
        [first.value, first.variance], [second.value, second.variance], 1e-11
    )


def test_threads():
    with ThreadPoolExecutor(3) as pool:
        assert_same(run(pool), run(None))


def run_on_many_claims(executor):
    """A job of 1.6 MB."""
    claims = mx.Empirical(np.random.default_rng(0).random(100_000))
    model = mx.Model(mx.Poisson(2.0, 1.0, claims), total)
    options = {"paths": 600_000, "seed": 0, "quasi_random": False, "executor": executor}
    return mx.expectation(model, {}, jnp.sin, **options)


class WorkersInTurn(Executor):
    """Pickles each task, and runs it at once with the memory of the next of its workers."""

    def __init__(self, workers, monkeypatch):
        self.sizes = []
        self._memories = [{} for _ in range(workers)]
        self._monkeypatch = monkeypatch

    def submit(self, function, *arguments):
        self.sizes.append(len(message := pickle.dumps(function)))
        memory = self._memories[len(self.sizes) % len(self._memories)]
        self._monkeypatch.setattr(executors, "_kept_jobs", memory)
        future = Future()
        future.set_result(pickle.loads(message)(*arguments))
        return future


@pytest.mark.slow
@pytest.mark.parametrize(("workers", "copies"), [(2, 4), (6, 12)])
def test_a_large_job_is_sent_about_once_a_worker(monkeypatch, workers, copies):
    monkeypatch.setattr(loop, "TUNING", loop.TUNING._replace(remote_batches=1))
    pool = WorkersInTurn(workers, monkeypatch)
    assert_same(run_on_many_claims(pool), run_on_many_claims(None))
    assert sum(size > 1000 for size in pool.sizes) <= copies < len(pool.sizes) / 4


@pytest.mark.filterwarnings("ignore:os.fork")
def test_a_forking_pool_is_refused_instead_of_hanging():
    with (
        ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool,
        pytest.raises(ValueError, match="spawn"),
    ):
        run(pool, paths=100)


def check_workers_compile_once(client):
    def start_counting(dask_worker):
        dask_worker.programs = []
        jax.monitoring.register_event_duration_secs_listener(
            lambda event, seconds, fun_name="": dask_worker.programs.append((event, fun_name))
        )

    def count(dask_worker):
        return sum(
            "backend_compile" in e and "apply_term" in name for e, name in dask_worker.programs
        )

    client.run(start_counting)
    assert_same(run(client.get_executor()), run(None))
    run(client.get_executor())
    assert max(client.run(count).values()) == 1


def check_a_ready_made_model_travels(client):
    counter = ShotNoise(1.0, 0.5, EXPONENTIAL, horizon=5.0)
    assert_same(
        *(
            mx.expectation(counter.model, DECAY, jnp.sin, paths=1000, seed=0, executor=executor)
            for executor in (client.get_executor(), None)
        )
    )


def check_an_error_reaches_the_caller(client):
    home = os.getpid()

    def functional(params, events):
        if os.getpid() != home:
            raise RuntimeError("this worker lacks a table")
        return events.count

    model = mx.Model(MODEL.process, functional)
    with pytest.raises(RuntimeError, match="this worker lacks a table"):
        mx.expectation(model, {}, jnp.sin, paths=100, seed=0, executor=client.get_executor())


def check_a_worker_can_die(client):
    victim, pid = next(iter(client.run(os.getpid).items()))
    scheduler, waiting = client.cluster.scheduler, []

    def kill_in_mid_run():
        while len(scheduler.workers[victim].processing) < 2:
            time.sleep(0.001)
        os.kill(pid, 9)
        waiting.append(len(scheduler.tasks))

    threading.Thread(target=kill_in_mid_run, daemon=True).start()
    survived = run(client.get_executor(), 1_000_000)
    assert waiting[0] > 0
    assert pid not in client.run(os.getpid).values()
    assert_same(survived, run(None, 1_000_000))


@pytest.mark.slow
def test_a_dask_cluster():
    """One test, since a cluster takes seconds to start."""
    options = {"n_workers": 2, "threads_per_worker": 2, "dashboard_address": None}
    with LocalCluster(host="127.0.0.1", **options) as cluster, Client(cluster) as client:
        check_workers_compile_once(client)
        check_a_ready_made_model_travels(client)
        assert_same(run_on_many_claims(client.get_executor()), run_on_many_claims(None))
        check_an_error_reaches_the_caller(client)
        check_a_worker_can_die(client)
