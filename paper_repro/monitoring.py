"""Eliazar and Yechiali (2008): monitored particle systems."""

from dataclasses import replace
from functools import partial
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from scipy import special, stats

import malliax as mx
from malliax.models import (
    Cycle,
    LevyStructured,
    LoadIndependent,
    MonitoredParticles,
    Parallel,
    Sequential,
)
from paper_repro.checks import Checks

PROCESSING = dist.Uniform(0.0, 0.8)
SYSTEM = MonitoredParticles(
    1.0, dist.Weibull(1.5, 2.0), dist.Uniform(0.5, 1.5), Sequential(PROCESSING)
)
REGIMES = {
    "exhaustive sequential (19)": Sequential(PROCESSING, exhaustive=True),
    "gated parallel (20)": Parallel(PROCESSING),
    "exhaustive parallel (21)": Parallel(PROCESSING, exhaustive=True),
    "Lévy, E[S_n] = log(1 + n) (23)": LevyStructured(lambda x: np.exp(-x) / x),
}
PROBLEMS = {
    "server utilisation (32)": {"scan": 0.02, "idle": 1.0},
    "restoration (33)": {"scan": 0.2, "service": 1.0},
    "decontamination (34)": {"scan": 0.2, "particle": 1.0, "service": 0.5},
    "loss minimisation (35)": {"scan": 0.2, "loss": 2.0, "service": 0.5},
}


def _length(value: jnp.ndarray) -> jnp.ndarray:
    return jnp.add(Cycle(*value).time, Cycle(*value).service)


def first_detection(checks: Checks) -> None:
    group, means = "First detection: Weibull lifetimes, uniform periods", SYSTEM.means
    rows = {
        "transform (8) at (0.5, 0.7)": (
            lambda x: jnp.exp(-0.5 * x[1]) * 0.7 ** x[2],
            SYSTEM.transform(0.5, 0.7),
        ),
        "P(N = 2) (11)": (lambda x: x[2] == 2, SYSTEM.count_probability(2)),
        "P(τ ≤ 2)": (lambda x: x[1] <= 2, SYSTEM.time_cdf(2.0)),
        "P(τ ≤ 2, N = 1)": (lambda x: (x[1] <= 2) & (x[2] == 1), SYSTEM.time_cdf(2.0, 1)),
        "Cov(τ, N) (12)": (
            lambda x: (x[1] - means.time) * (x[2] - means.detected),
            SYSTEM.covariance,
        ),
        **{f"mean {name}": (lambda x, k=k: x[k], means[k]) for k, name in enumerate(Cycle._fields)},
    }
    checks.means(group, SYSTEM.model, SYSTEM.params, rows)
    checks.sensitivities(
        group,
        SYSTEM,
        "E[τ]",
        lambda x: x[1],
        lambda s: s.means.time,
        estimator=mx.LikelihoodRatio(),
    )


def performance(checks: Checks) -> None:
    for group, service in (
        ("Performance (26), gated sequential service (18)", SYSTEM.service),
        ("Performance (28), load-independent service", LoadIndependent(0.7)),
    ):
        system = replace(SYSTEM, service=service)
        rates = mx.expectation_ratio(
            system.model, system.params, lambda x: x, _length, **checks.budget()
        )
        checks.add(group, {f"Θ({k})": x for k, x in system.performance._asdict().items()}, rates)


def regimes(checks: Checks) -> None:
    for label, service in REGIMES.items():
        system = replace(SYSTEM, period=1.0, service=service)
        rows = {label: (lambda x: Cycle(*x).service, system.means.service)}
        checks.means("Mean service (17), period 1", system.model, system.params, rows)


def pareto_lifetimes(checks: Checks) -> None:
    for exponent in (0.5, 1.0, 2.5):
        system = MonitoredParticles(0.4, stats.lomax(exponent), period=3.0)
        present = 0.4 * special.boxcox1p(3.0, 1 - exponent)
        rows = {
            "Λ(3), from those that the first scan finds": (lambda x: x[2] * (x[0] == 1), present),
            "mean time to detection": (lambda x: x[1], system.means.time),
        }
        checks.means(f"Pareto lifetimes (3), α = {exponent}", system.model, system.params, rows)


def power_laws(checks: Checks) -> None:
    """Ψ comes from the Lévy density, and the simulated service from the closed form of E[S_n]."""
    densities = {
        "n^0.6": lambda x: 0.6 / special.gamma(0.4) * x**-1.6,
        "1 − (1 + n)^−1.5": lambda x: np.exp(-x) * x**0.5 / special.gamma(1.5),
    }
    closed_forms = lambda x: x[2] ** 0.6, lambda x: 1 - (1 + x[2]) ** -1.5
    system = replace(SYSTEM, period=1.0)
    rows = {
        f"E[S_n] = {label}": (mean, replace(system, service=LevyStructured(density)).means.service)
        for (label, density), mean in zip(densities.items(), closed_forms, strict=True)
    }
    checks.means("Power-law Lévy service (23), period 1", system.model, system.params, rows)


def optimal_periods(checks: Checks) -> None:
    for label, prices in PROBLEMS.items():
        best = SYSTEM.optimal_period(**prices)
        # An optimum at 0 or ∞ is a limit that cannot be simulated, so a period near it stands in.
        system = replace(SYSTEM, period=float(np.clip(best.period, 0.1, 5.0)))
        paid = Cycle(
            prices["scan"],
            prices.get("idle", 0),
            0,
            prices.get("loss", 0),
            prices.get("particle", 0),
            0,
            prices.get("service", 0),
        )
        weights = np.array(paid)
        cost = mx.expectation_ratio(
            system.model, system.params, partial(jnp.dot, weights), _length, **checks.budget()
        )
        exact = {f"cost at the period {system.period.mean:.4g}": weights @ system.performance}
        checks.add(f"{label.capitalize()}. {best}", exact, cost)


SECTIONS = (first_detection, performance, regimes, pareto_lifetimes, power_laws, optimal_periods)


def main(paths: int, seed: int, out: Path) -> None:
    checks = Checks("Eliazar and Yechiali: monitored particle systems", paths, seed)
    for section in SECTIONS:
        section(checks)
    checks.report(out / "monitoring.csv")
