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


SECTIONS = (compound_poisson, ruin, single_server, varying_rate)


def main(paths: int, seed: int, out: Path) -> None:
    checks = Checks("Compound Poisson processes, ruin and the M/G/1 queue", paths, seed)
    for section in SECTIONS:
        section(checks)
    checks.report(out / "compound.csv")
