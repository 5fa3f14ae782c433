"""Peak memory over many calls that each need programs of their own."""

import jax.numpy as jnp
import numpyro.distributions as dist

import malliax as mx
from benchmarks import table1_job as job

CALLS = 150


def _capped(cap: float) -> mx.Additive:
    return mx.Additive(lambda params, time, mark: jnp.minimum(params["scale"] * mark, cap))


def _peak_megabytes(calls: int) -> float:
    claims = mx.Poisson(1.0, 10.0, dist.Exponential(1.0))
    for call in range(calls):
        # A number in the closure is a constant of the program, unlike one in params.
        capped = _capped(2 + call / calls)
        mx.sensitivity(mx.Model(claims, capped), {"scale": 1.0}, lambda f: f, paths=2000, seed=0)
    return job.peak_megabytes()


def untimed() -> None:
    peak = job.in_new_process(_peak_megabytes, CALLS)
    print(f"Peak memory: {CALLS} calls, each with another closure {peak:6.0f} MB (target < 1000)")
