"""The lecture notes on compound and non-homogeneous Poisson processes and the M/G/1 queue."""

from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from scipy import stats

import malliax as mx
from malliax.models import MG1, CompoundPoisson, InsuranceReserve
from paper_repro.checks import Checks


def _stretch(t: Any, horizon: Any) -> Any:
    """The perturbation that keeps a running maximum's weight continuous."""
    return t


def compound_poisson(checks: Checks) -> None:
    group, total = (
        "Compound Poisson, lognormal jumps",
        CompoundPoisson(1.0, 5.0, dist.LogNormal(0.0, 0.5)),
    )
    rows = {
        "transform at s = 0.3": (lambda z: jnp.exp(-0.3 * z), total.transform(0.3)),
        **{f"E[Z^{k}]": (lambda z, k=k: z**k, total.moment(k)) for k in (1, 2, 3)},
        "P = P(Z > 8)": (mx.exceeds(8.0), total.tail(8.0)),
    }
    checks.means(group, total.model, total.params, rows)
    checks.sensitivities(group, total, "P", mx.exceeds(8.0), lambda s: s.tail(8.0))


def total_wait(checks: Checks) -> None:
    rate, horizon = 1.5, 4.0
    model = mx.Model(mx.Poisson(rate, horizon), mx.Additive(lambda p, t, mark: horizon - t))
    rows = {"E[Σ (t − S_i)] = λt² / 2": (lambda wait: wait, rate * horizon**2 / 2)}
    checks.means("The total wait up to t = 4 (section 1.1)", model, {}, rows)


def ballot_lemmas(checks: Checks) -> None:
    """Gamma sizes that are scaled to a sum have their law given that sum."""
    horizon, sizes = 4.0, dist.Gamma(0.7, 1.0)

    def facts(params: Any, events: mx.Events) -> Any:
        times, sums = events.times[:4], jnp.cumsum(events.marks[:4])
        is_large, is_early = sums[3] > 3, times[3] < 3
        above = [
            is_large * sums[2],
            is_early & (times[0] < times[3] / 2),
            jnp.all(1.5 * sums / sums[3] <= times),
            jnp.all(horizon * sums / (sums[3] + events.latent) < times),
        ]
        below = [is_large * sums[3], is_early, 1, 1]
        return jnp.where(events.count == 4, jnp.array([above, below], float), 0.0)

    model = mx.Model(mx.Poisson(1.0, horizon, sizes), facts, latent=sizes)
    exact = {
        "1.8: three sizes' share of a large sum": 3 / 4,
        "1.9: P(U(1) < U(4) / 2), given U(4) < 3": 1 - 0.5**3,
        "1.10: sizes that sum to 1.5 stay behind the times": 1 - 1.5 / horizon,
        "1.11: so do the first four of five that sum to t": 1 / 5,
    }
    found = mx.expectation_ratio(model, {}, lambda x: x[0], lambda x: x[1], **checks.budget())
    checks.add("The ballot lemmas, given four arrivals by t = 4", exact, found)


def splitting(checks: Checks) -> None:
    sizes, chances = np.array([1.0, 2.0, 5.0]), np.array([0.5, 0.3, 0.2])
    total = CompoundPoisson(2.0, 2.0, mx.Empirical(sizes, chances))
    model = mx.Model(mx.Poisson(2.0, 2.0, total.jumps), mx.Additive(lambda p, t, x: x == sizes))
    means = 4 * chances
    rows = {
        **{f"E[N] of size {x:g}": (lambda n, k=k: n[k], means[k]) for k, x in enumerate(sizes)},
        "independence: E[N₁ N₅]": (lambda n: n[0] * n[2], means[0] * means[2]),
        "P(the counts are 2, 1 and 0)": (
            lambda n: jnp.all(n == np.array([2, 1, 0])),
            stats.poisson(means).pmf([2, 1, 0]).prod(),
        ),
        "Z = Σ e N_e: transform (3) at 0.2": (
            lambda n: jnp.exp(-0.2 * n @ sizes),
            total.transform(0.2),
        ),
        "P(Z ≤ 8)": (lambda n: n @ sizes <= 8, total.cdf(8.0)),
    }
    checks.means("Splitting by jump size (2.6, 2.7)", model, {}, rows)


def ruin(checks: Checks) -> None:
    group = "Ruin by T = 10, uniform claims"
    insurer = InsuranceReserve(1.0, dist.Uniform(0.0, 2.0), premium=1.2, reserve=2.0, horizon=10.0)
    checks.means(
        group, insurer.model, insurer.params, {"ψ": (mx.exceeds(0.0), insurer.ruin_probability)}
    )
    # A larger reserve acts as a shift of time, and a larger premium as a stretch.
    for wrt, w in ((["rate", "premium"], _stretch), ("reserve", lambda t, horizon: 1.0)):
        options = {"wrt": wrt, "estimator": mx.Malliavin(w)}
        checks.sensitivities(
            group, insurer, "ψ", mx.exceeds(0.0), lambda s: s.ruin_probability, **options
        )
    insurer = InsuranceReserve(1.0, insurer.claims, premium=1.6, reserve=2.0)
    rows = {"ψ, the tail of a waiting time": (mx.exceeds(0.0), insurer.ruin_probability)}
    checks.means("Ruin at any time", insurer.model, insurer.params, rows)


def single_server(checks: Checks) -> None:
    group, queue = "M/G/1, uniform service, ρ = 0.4", MG1(0.4, dist.Uniform(0.5, 1.5))
    rows = {
        "mean wait": (lambda w: w, queue.mean_waiting_time),
        "P = P(workload > 1)": (mx.exceeds(1.0), queue.workload_tail(1.0)),
    }
    checks.means(group, queue.model, queue.params, rows)
    checks.sensitivities(
        group,
        queue,
        "P",
        mx.exceeds(1.0),
        lambda q: q.workload_tail(1.0),
        estimator=mx.Malliavin(_stretch),
    )
    rows = {
        "mean busy period": (lambda b: b, queue.mean_busy_period),
        **{
            f"P(busy period ≤ {t})": (lambda b, t=t: b <= t, queue.busy_period_cdf(t))
            for t in (1, 3)
        },
    }
    checks.means(group, queue.busy_period_model(80.0), queue.params, rows)


def varying_rate(checks: Checks) -> None:
    group, horizon, params = "Intensity 1 + swing · sin t on [0, 4]", 4.0, {"swing": 0.6}
    model = mx.Model(
        lambda p: mx.NonHomogeneousPoisson(lambda t: 1 + p["swing"] * jnp.sin(t), horizon),
        lambda p, events: events.count,
    )
    area = 1 - np.cos(horizon)
    count = stats.poisson(horizon + params["swing"] * area)
    rows = {"E[N]": (lambda n: n, count.mean()), "P = P(N > 5)": (mx.exceeds(5.0), count.sf(5))}
    checks.means(group, model, params, rows)
    slope = mx.sensitivity(model, params, mx.exceeds(5.0), **checks.budget())["swing"]
    checks.add(group, {"∂P/∂swing": count.pmf(5) * area}, slope)


SECTIONS = (
    total_wait,
    ballot_lemmas,
    compound_poisson,
    splitting,
    ruin,
    single_server,
    varying_rate,
)


def main(paths: int, seed: int, out: Path) -> None:
    checks = Checks("Compound Poisson processes, ruin and the M/G/1 queue", paths, seed)
    for section in SECTIONS:
        section(checks)
    checks.report(out / "compound.csv")
