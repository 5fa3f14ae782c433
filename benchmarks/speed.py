"""malliax against the closed-form weight written by hand, warm and with sampling included."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np

import malliax as mx
from benchmarks import table1_job as job
from benchmarks.baselines import with_numba, with_numpy

PATHS, ROUNDS = 2_000_000, 3
# Each of its paths costs far more, and a shorter run gains less from quasi-random ones.
AUTO_PATHS = 250_000


def _ours(
    estimator: mx.Estimator, functional: Any = job.ADDITIVE, paths: int = PATHS
) -> tuple[Any, Any]:
    estimate = job.run(estimator, paths, functional)
    return estimate.value, estimate.stderr


def _sample_sizes() -> None:
    def run(law: mx.Empirical) -> mx.Estimate:
        model = mx.Model(
            mx.Poisson(20.0, 1.0, law), lambda p, e: e.sum(jnp.minimum(e.marks, p["limit"]))
        )
        return mx.sensitivity(model, {"limit": 3.0}, jnp.square, paths=1_000_000, progress=False)[
            "limit"
        ]

    claims = np.random.default_rng(0).lognormal(size=1_000_000)
    tasks = {str(size): partial(run, mx.Empirical(claims[:size])) for size in (1_000, 1_000_000)}
    job.interleaved(tasks, 1)
    few, many = job.interleaved(tasks, ROUNDS).values()
    job.show("Empirical: time with 10⁶ claims, over 10³", many / few, "≤ 2")


def main() -> None:
    by_hand = job.RATE, job.HORIZON, job.DECAY, job.LEVELS, PATHS
    tasks: dict[str, Callable[[], tuple[Any, Any]]] = {
        "Numba": lambda: with_numba(*by_hand, job.fresh_seed()),
        "Malliavin, Additive": lambda: _ours(mx.Malliavin(mx.parabola)),
        "NumPy": lambda: with_numpy(*by_hand, job.fresh_seed()),
        "Malliavin, plain": lambda: _ours(mx.Malliavin(mx.parabola), job.plain),
        "Malliavin, ordered": lambda: _ours(mx.Malliavin(mx.parabola), job.ordered),
        "Auto, Additive": lambda: _ours(mx.Auto(), paths=AUTO_PATHS),
    }
    _, laps = job.raced(tasks, ROUNDS)
    seconds = {name: x.seconds for name, x in laps.items()}
    exact = mx.models.ShotNoise(job.RATE, job.DECAY).tail_derivative(job.LEVELS)
    for name, own in laps.items():
        paths = AUTO_PATHS if name.startswith("Auto") else PATHS
        rate, worst = paths / np.median(seconds[name]) / 1e6, own.largest_z(exact)
        print(f"{name:22} {rate:5.2f} million paths a second, largest |z| {worst:.1f}")

    print()
    job.show(
        "Additive: paths a second, over Numba's",
        seconds["Numba"] / seconds["Malliavin, Additive"],
        "≥ 2",
    )
    for kind in ("plain", "ordered"):
        label = f"{kind.capitalize()}: paths a second, over NumPy's"
        job.show(label, seconds["NumPy"] / seconds[f"Malliavin, {kind}"], "≥ 1")
    job.show(
        "Numba's time to a standard error, over Auto's",
        laps["Numba"].cost / laps["Auto, Additive"].cost,
        "≥ 1,000",
    )
    _sample_sizes()
