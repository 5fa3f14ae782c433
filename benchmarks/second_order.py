"""`hessian` against second differences of the payoff."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import malliax as mx
from benchmarks import table1_job as job
from benchmarks.race_models import ENTRANTS
from benchmarks.tail_models import TAIL_MODELS

PATHS, ROUNDS, STEP = 500_000, 3, 0.1


def jump_diffusion_tail(sigma: float, u: float) -> float:
    counts = np.arange(40)
    given = stats.norm(-(sigma**2) / 2 - 0.1 * counts, np.sqrt(sigma**2 + 0.15**2 * counts))
    return stats.poisson(2).pmf(counts) @ given.sf(u)


TAILS: dict[str, Callable[[float, float], float]] = {
    "Shot noise": TAIL_MODELS["Shot noise"].tail,
    "Jump diffusion": jump_diffusion_tail,
    "Ruin": TAIL_MODELS["Ruin"].tail,
}


def exact(name: str) -> float:
    _, theta, level, _ = ENTRANTS[name]
    return np.diff([TAILS[name](theta + 1e-3 * k, level) for k in (-1, 0, 1)], 2)[0] / 1e-6


def ours(name: str, paths: int = PATHS, seed: int | None = None) -> mx.Estimate:
    model, theta, level, _ = ENTRANTS[name]
    work = model, {"theta": theta}, mx.exceeds(level)
    return mx.hessian(*work, paths=paths, seed=seed, progress=False)["theta", "theta"]


def second_differences(name: str) -> mx.Estimate:
    """On common paths, at a step of 10%. Their bias is not charged."""
    model, theta, level, _ = ENTRANTS[name]

    def three(params: Any, events: mx.Events) -> Any:
        thetas = params["theta"] * (1 + STEP * jnp.arange(-1, 2))
        return jax.vmap(lambda x: model.functional({"theta": x}, events))(thetas)

    def payoff(values: Any) -> Any:
        return jnp.diff(1.0 * (values > level), 2)[0] / (STEP * theta) ** 2

    wide = mx.Model(model.process, three, latent=model.latent)
    return mx.expectation(wide, {"theta": theta}, payoff, paths=PATHS, progress=False)


def main() -> None:
    for name in TAILS:
        tasks: dict[str, Any] = {x.__name__: partial(x, name) for x in (ours, second_differences)}
        own, rival = (task() for task in tasks.values())
        print(f"{name}: exact {exact(name):.4f}; {own.method}")
        for label, estimate in (("hessian", own), ("second differences", rival)):
            print(f"  {label:18} {estimate.value:8.4f} ± {estimate.stderr:.4f}")
        seconds = job.interleaved(tasks, ROUNDS)
        gains = seconds["second_differences"] / seconds["ours"] * (rival.stderr / own.stderr) ** 2
        job.show("  Their variance × time over ours", gains, "≥ 10 where F is smooth")
