"""Models with jumps, kinks, awkward ends and edges, each with an exact derivative."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from scipy import stats

import malliax as mx
from benchmarks.race_models import ENTRANTS, EXPONENTIAL, registered, total
from benchmarks.second_order import jump_diffusion_tail

_PATHS = 5_000


class Case(NamedTuple):
    label: str
    model: mx.Model
    params: dict[str, Any]
    payoff: Any
    exact: dict[str, Any]
    paths: int


def _case(label: str, model: mx.Model, theta: float, payoff: Any, exact: Any) -> Case:
    return Case(label, model, {"theta": theta}, payoff, {"theta": exact}, _PATHS)


def _sum_density(mean_count: float, x: Any) -> Any:
    """Of a compound Poisson sum of unit exponentials."""
    counts = np.arange(1, 60)
    return stats.gamma(counts).pdf(np.asarray(x)[..., None]) @ stats.poisson(mean_count).pmf(counts)


def corrected(params: Any, events: mx.Events) -> Any:
    count = registered(params, events)
    return count / (1 - count * params["theta"] / 10)


def _excess(params: Any, events: mx.Events) -> Any:
    return events.sum(jnp.maximum(events.marks - params["theta"], 0.0))


def _mixed(params: Any) -> mx.Poisson:
    weights = dist.Categorical(jnp.array([1 - params["theta"], params["theta"]]))
    return mx.Poisson(
        1.0, 3.0, dist.MixtureSameFamily(weights, dist.Exponential(np.array([1.0, 0.2])))
    )


def hard_cases() -> Iterator[Case]:
    counter = mx.Poisson(1.0, 10.0)
    yield _case(
        "Dead time",
        mx.Model(counter, registered),
        0.3,
        mx.exceeds(7.5),
        -7 * stats.gamma(8).pdf(7.9),
    )
    # The correction adds E[N²] / 10 = 11, and the dead time takes away 10.
    yield _case("Dead time of 1e-8", mx.Model(counter, corrected), 1e-8, lambda f: f, 1.0)
    window = mx.Model(mx.Poisson(1.0, 5.0), lambda p, e: e.sum(e.times < p["theta"]))
    yield _case("Window count", window, 2.0, mx.exceeds(2), stats.poisson(2).pmf(2))

    # The claims above a deductible are fewer, and their excess is again exponential.
    kept, counts = 3 * np.exp(-0.5), np.arange(60)
    slope = -kept * stats.poisson(kept).pmf(counts) @ stats.poisson(2.7).pmf(counts)
    yield _case(
        "Deductible",
        mx.Model(mx.Poisson(1.0, 3.0, EXPONENTIAL), _excess),
        0.5,
        mx.exceeds(2.7),
        slope,
    )

    inside = np.linspace(0.0, 1.9, 4001)
    slope = -(np.exp(-4) + np.trapezoid(_sum_density(4, inside), inside)) / 2
    started = mx.Model(
        mx.Poisson(1.0, 4.0, EXPONENTIAL),
        lambda p, e: e.latent + total(p, e) - p["theta"],
        latent=dist.Uniform(0.0, 2.0),
    )
    yield _case("Uniform start", started, 0.0, mx.exceeds(1.9), slope)

    model, sigma, level, _ = ENTRANTS["Jump diffusion"]

    yield _case(
        "Jump diffusion",
        model,
        sigma,
        mx.exceeds(level),
        (jump_diffusion_tail(sigma + 1e-5, level) - jump_diffusion_tail(sigma - 1e-5, level))
        / 2e-5,
    )
    yield _case("Weight of 0", mx.Model(_mixed, total), 0.0, lambda f: f, 12.0)
    rare = mx.Model(lambda p: mx.Poisson(p["theta"], 3.0, EXPONENTIAL), total)
    yield _case("Rate of 1e-9", rare, 1e-9, mx.exceeds(1.0), 3 / np.e)
