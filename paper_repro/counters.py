"""Sections 2 to 4 of the main paper: one counter, paired counters and parallel queues."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from scipy import integrate

import malliax as mx
from malliax.models import PairedCounters, ParallelQueues, ShotNoise
from paper_repro.checks import Checks
from paper_repro.output import new_axes, save_figure


def one_counter(checks: Checks) -> None:
    group = "§2 One counter, uniform pulses"
    counter = ShotNoise(1.0, 0.8, dist.Uniform(0.5, 1.5))
    grid = np.linspace(1.6, 2.4, 9)
    rows = {
        "transform (4), (7) at s = 0.7": (lambda x: jnp.exp(-0.7 * x), counter.transform(0.7)),
        "P(registered), u = 1.2": (lambda x: x <= 1.2, counter.registration_probability(1.2)),
        "density (6) over [1.6, 2.4]": (
            lambda x: abs(x - 2) < 0.4,
            integrate.simpson(counter.density(grid), x=grid),
        ),
    }
    checks.means(group, counter.model, counter.params, rows)
    charged = ShotNoise(1.0, 0.8, dist.Uniform(0.5, 1.5), horizon=1.5, start=3.0)
    rows = {"P(X > 2) at t = 1.5, from 3": (mx.exceeds(2.0), charged.tail(2.0))}
    checks.means(group, charged.model, charged.params, rows)
    rising = ShotNoise(1.0, 0.8, shape=lambda x: x * jnp.exp(1 - x))
    rows = {"P(X > 3), shape x e^(1−x)": (mx.exceeds(3.0), rising.tail(3.0))}
    checks.means(
        "§2 One counter, unit pulses that rise and fall", rising.model, rising.params, rows
    )


def _pair_means(checks: Checks, group: str, pair: PairedCounters, equation: str) -> None:
    centre, spread = pair.mean, np.sqrt(np.diag(pair.covariance))
    rows = {
        f"transform {equation} at (0.4, 0.8)": (
            lambda x: jnp.exp(-0.4 * x[0] - 0.8 * x[1]),
            pair.transform(0.4, 0.8),
        ),
        "E[X¹]": (lambda x: x[0], centre[0]),
        "E[X²]": (lambda x: x[1], centre[1]),
        "correlation": (lambda x: ((x - centre) / spread).prod(), pair.correlation),
        "P(X¹ ≤ 2, X² ≤ 1.5)": (pair.registers(2.0, 1.5), pair.cdf(2.0, 1.5)),
    }
    checks.means(group, pair.model, pair.params, rows)


def paired_counters(checks: Checks) -> None:
    group = "§3 The bivariate Gamma law"
    gamma = PairedCounters(1.0, 0.5, dist.Exponential(np.array([1.0, 2.0])))
    _pair_means(checks, group, gamma, "(10)")
    exponent = integrate.dblquad(
        lambda v2, v1: -np.expm1(-v1 - v2) * gamma.levy_density(v1, v2), 0, 30, 0, 15, epsabs=1e-5
    )[0]
    rows = {"Lévy form (13) at (1, 1)": (lambda x: jnp.exp(-x.sum()), np.exp(-exponent))}
    checks.means(group, gamma.model, gamma.params, rows)
    shock = PairedCounters(
        1.0, [0.6, 1.0], dist.Exponential(np.full(3, 2.0)), mixing=[[1, 0, 1], [0, 1, 1]]
    )
    _pair_means(checks, "§3 A common shock, unequal decay", shock, "(9)")


def paired_sensitivities(checks: Checks) -> None:
    pair = PairedCounters(1.0, [0.8, 1.2], dist.Exponential(np.array([1.0, 2.0])))
    group = "§3 Sensitivities of P = P(X¹ ≤ 1.5, X² ≤ 0.5)"
    checks.sensitivities(group, pair, "P", pair.registers(1.5, 0.5), lambda p: p.cdf(1.5, 0.5))


def parallel_queues(checks: Checks) -> None:
    group = "§4 Three queues: Weibull, uniform and constant service"
    queues = ParallelQueues(
        0.8, mx.Joint(dist.Weibull(0.75, 2.0), dist.Uniform(0.0, 1.5), dist.Delta(0.5))
    )

    def first_busy_period(registered: jnp.ndarray) -> jnp.ndarray:
        return 1 + jnp.cumprod(1 - registered[1:]).sum()

    rows: dict[str, tuple[Callable, Any]] = {
        **{
            f"p_{i} (14)": (lambda x, i=i: x[i - 1], queues.empty_probability(i))
            for i in (2, 3, 10)
        },
        "g(0.6) (15)": (lambda x: 0.6 ** first_busy_period(x), queues.busy_period_pgf(0.6)),
        "P(2 arrivals in a busy period)": (
            lambda x: first_busy_period(x) == 2,
            queues.busy_period_probability(2),
        ),
        "mean arrivals in a busy period": (first_busy_period, queues.busy_period_mean),
    }
    # A busy period outlasts 40 arrivals with a chance below 1e-8.
    checks.means(group, queues.arrivals_model(40), queues.params, rows)
    rows = {
        "P(1 present at t = 1.2)": (lambda x: x[2] == 1, queues.number_present(1.2).pmf(1)),
        "P(no departure by t = 1.2)": (lambda x: x[3] == 0, queues.departures(1.2).pmf(0)),
    }
    checks.means(group, queues.counts_model(1.2), queues.params, rows)
    rows = {"P = lim p_i (16)": (queues.registers, queues.registration_probability)}
    checks.means(group, queues.model, queues.params, rows)
    checks.sensitivities(group, queues, "P", queues.registers, lambda q: q.registration_probability)
    for rate in queues.true_rates(0.3):
        rows = {f"registered rate at λ = {rate:.4f}": (lambda x, rate=rate: rate * (x == 0), 0.3)}
        checks.means(group, queues.model, {"rate": rate}, rows)


SECTIONS = (one_counter, paired_counters, paired_sensitivities, parallel_queues)


def draw_density(file: Path) -> None:
    pair = PairedCounters(1.0, 0.5, dist.Exponential(1.0))
    x = np.linspace(0.05, 5.0, 60)
    axes = new_axes(
        title="The bivariate Gamma density, λ/α = 2, μ₁ = μ₂ = 1", xlabel="x¹", ylabel="x²"
    )
    axes.figure.colorbar(axes.contourf(x, x, pair.density(x, x[:, None]), levels=14))
    save_figure(axes, file)


def main(paths: int, seed: int, out: Path) -> None:
    checks = Checks("Roumelioti and Zazanis, sections 2 to 4", paths, seed)
    for section in SECTIONS:
        section(checks)
    checks.report(out / "counters.csv")
    draw_density(out / "bivariate_density.png")
