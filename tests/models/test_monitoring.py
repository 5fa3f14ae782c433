"""Monitored particles: closed forms, optima, and cycles that do not end."""

import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import optimize, special, stats
from support import EXPONENTIAL, flagged

import malliax as mx
from malliax.models import LevyStructured, LoadIndependent, MonitoredParticles, Parallel, Sequential

SYSTEM = MonitoredParticles(2.0, EXPONENTIAL, 1.0, Sequential(0.25))
PRESENT = 2 * (1 - np.exp(-1))
FOUND = 1 - np.exp(-PRESENT)


def test_a_fixed_period():
    assert SYSTEM.means.detected == pytest.approx(PRESENT / FOUND)
    assert SYSTEM.means.load == pytest.approx(2 * np.exp(-1) / FOUND)
    assert SYSTEM.time_cdf([0.9, 1.0, 3.5]) == pytest.approx(stats.geom(FOUND).cdf([0, 1, 3]))
    assert SYSTEM.covariance == pytest.approx(0.0, abs=1e-12)
    # Θ(τ) is the share of time out of service.
    assert SYSTEM.performance.time == pytest.approx(1 / (1 + 0.25 * PRESENT))


def test_a_lifetime_without_a_mean():
    lomax = dist.TransformedDistribution(
        dist.Pareto(1.0, 0.5), dist.transforms.AffineTransform(-1.0, 1.0)
    )
    system = MonitoredParticles(1.0, lomax, 3.0)
    assert system.detection_probability == pytest.approx(1 - np.exp(-2 * (np.sqrt(4) - 1)))


@pytest.mark.parametrize(
    ("regime", "given_n"),
    [
        (Parallel(EXPONENTIAL), lambda n: special.digamma(n + 1) + np.euler_gamma),
        (
            LevyStructured(lambda x: x**-1.5 / (2 * np.sqrt(np.pi)), drift=2.0),
            lambda n: np.sqrt(n) + 2 * n,
        ),
    ],
)
def test_mean_services(regime, given_n):
    n = np.arange(1, 40)
    expected = stats.poisson(PRESENT).pmf(n) @ given_n(n) / FOUND
    assert MonitoredParticles(2.0, EXPONENTIAL, 1.0, regime).means.service == pytest.approx(
        expected
    )


def test_an_optimum_between_zero_and_infinity():
    def cost(period):
        present = 2 * -np.expm1(-period)
        return (0.1 + 3 * (2 * period - present) + 0.25 * present) / (period + 0.25 * present)

    expected = optimize.minimize_scalar(cost, bounds=(0.01, 10), options={"xatol": 1e-9})
    best = SYSTEM.optimal_period(0.1, loss=3.0, service=1.0)
    assert (best.period, best.cost) == pytest.approx((expected.x, expected.fun), rel=1e-5)


def test_optima_at_the_ends():
    never = SYSTEM.optimal_period(100.0, idle=1.0)
    assert (never.period, never.cost) == (np.inf, pytest.approx(1.0))
    assert str(never).startswith("Do not monitor")
    always = MonitoredParticles(2.0, EXPONENTIAL, 1.0, LoadIndependent(0.5)).optimal_period(
        0.0, idle=1.0
    )
    assert (always.period, always.cost) == (0.0, pytest.approx(0.5))
    assert str(always).startswith("Monitor continuously")


def test_a_cycle_is_never_cut_short_silently():
    system = MonitoredParticles(2.0, EXPONENTIAL, 1.0, horizon=1.5)
    with flagged("lengthen the horizon"):
        estimate = mx.expectation(system.model, {}, lambda cycle: cycle[1], paths=10_000, seed=0)
    assert estimate.nonfinite / 10_000 == pytest.approx(1 - FOUND, abs=4 * 0.005)
