"""Derivatives in the long run: their errors, their cost beside a known horizon, and their coverage.

Arrivals have the rate 1, work is exponential with the mean 1, and the speed or premium is c.
"""

import time
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

import malliax as mx
from benchmarks import table1_job as job

#: The loads at which coverage is counted, each with its number of runs.
COVERAGE_RUNS = {0.5: 40, 0.8: 40, 0.95: 20}
COVERAGE_RTOL = 0.1
WORK, SHARE = dist.Exponential(1.0), mx.Ratio(lambda f: f[0], lambda f: f[1])


def _queue(of_wait: Callable[[Any], Any]) -> Callable[[Any, mx.Events], Any]:
    def totals(params: Any, events: mx.Events) -> Any:
        def arrive(state: Any, customer: Any) -> Any:
            start = jnp.maximum(state[0], customer.time)
            return start + customer.mark / params["c"], state[1] + of_wait(start - customer.time)

        return jnp.array([events.fold(arrive, (0.0, 0.0))[1], events.count])

    return totals


def _last_wait(params: Any, events: mx.Events) -> Any:
    free_at = events.fold(lambda x, job: jnp.maximum(x, job.time) + job.mark / params["c"], 0.0)
    return jnp.maximum(free_at - events.horizon, 0.0)


def _deficit(params: Any, events: mx.Events) -> Any:
    deficits = jnp.cumsum(events.marks) - params["c"] * events.times
    return jnp.max(jnp.where(events.mask, deficits, 0.0))


class Question(NamedTuple):
    functional: Callable[[Any, mx.Events], Any]
    payoff: Any
    c: float
    exact: float = np.nan
    #: The horizon at which the bias is about 0.4%, as much as `LongRun` allows itself.
    sufficient: float = np.nan
    gaps: Any = None

    def answer(self, horizon: Any, **options: Any) -> mx.Estimate:
        process = (
            mx.Renewal(self.gaps, horizon, WORK) if self.gaps else mx.Poisson(1.0, horizon, WORK)
        )
        work = mx.Model(process, self.functional), {"c": self.c}, self.payoff
        return mx.sensitivity(*work, progress=False, **options)["c"]


QUESTIONS = {
    "Wait at the horizon": Question(_last_wait, mx.exceeds(5.0), 1.25, -1.32938, 300.0),
    "Ruin": Question(_deficit, mx.exceeds(4.0), 1.3, -0.95843, 300.0),
    "Mean wait": Question(_queue(lambda x: x), SHARE, 1.25, -15.36, 12_000.0),
    "Late share, Gamma gaps": Question(
        _queue(lambda x: x > 5), SHARE, 1.25, -1.08494, 10_000.0, dist.Gamma(2.0, 2.0)
    ),
    "Overloaded": Question(_queue(lambda x: x), SHARE, 0.95),
}


def _timed(name: str, horizon: Any) -> tuple[float, mx.Estimate]:
    warnings.simplefilter("ignore", mx.ReliabilityWarning)
    start = time.perf_counter()
    found = QUESTIONS[name].answer(horizon)
    return time.perf_counter() - start, found


def main() -> None:
    print("Seconds to 1% in a new process, with LongRun and with a sufficient horizon (target ≤ 2)")
    print(f"{'question':23} {'estimate':>18} {'z':>5} {'horizon':>8} {'seconds':>11} ratio")
    for name, question in QUESTIONS.items():
        seconds, found = job.in_new_process(_timed, name, mx.LongRun())
        has_limit = np.isfinite(question.exact)
        told = job.in_new_process(_timed, name, question.sufficient)[0] if has_limit else np.nan
        print(
            f"{name:23} {found.value:9.4g} ± {found.stderr:6.2g}",
            f"{(found.value - question.exact) / found.stderr:5.1f} {found.horizon:8.0f}",
            f"{seconds:5.1f} {told:5.1f} {seconds / told:5.1f}",
            "" if found.reliable else "flagged",
            flush=True,
        )


def untimed() -> None:
    """Count the intervals that cover ∂P(W > u)/∂c in an M/M/1 queue, for u = 1 / (c − 1)."""
    for load, runs in COVERAGE_RUNS.items():
        c = 1 / load
        question = Question(_last_wait, mx.exceeds(1 / (c - 1)), c)
        exact = -(load + 1 / (c - 1)) * load / np.e
        found = [question.answer(mx.LongRun(), rtol=COVERAGE_RTOL, seed=x) for x in range(runs)]
        covered = sum(abs(x.value - exact) < 1.96 * x.stderr for x in found)
        print(f"Load {load}: {covered} of {runs} intervals cover (target 92–98%)", flush=True)
