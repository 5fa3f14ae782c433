"""The queues' and the insurer's exact results, against classical closed forms."""

import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats
from support import EXPONENTIAL, assert_right, flagged

import malliax as mx
from malliax.models import MG1, FluidQueue, InsuranceReserve, ParallelQueues


def test_p_i_is_stable_for_thousands_of_arrivals():
    queues = ParallelQueues(1.0, dist.Exponential(np.array([1.0, 2.0])))
    # The second arrival finds it empty if its gap outlasts both services.
    expected = [1.0, 1 - 1 / 2 - 1 / 3 + 1 / 4, np.exp(-7 / 6), np.exp(-7 / 6)]
    assert_allclose(queues.empty_probability([1, 2, 1000, 9000]), expected, atol=1e-9)


def test_constant_service_gives_geometric_busy_periods():
    queues, p, n = ParallelQueues(0.7, [1.0, 0.5]), np.exp(-0.7), np.arange(1, 30)
    assert_allclose(queues.busy_period_probability(n), stats.geom(p).pmf(n), atol=1e-9)
    z = np.array([-1.0, 0.0, 0.5, 0.999, 1.0])
    assert_allclose(queues.busy_period_pgf(z), p * z / (1 - (1 - p) * z), atol=1e-9)
    assert queues.busy_period_mean == pytest.approx(1 / p)
    counts = mx.expectation(queues.counts_model(10.0), {}, lambda x: x[:2], paths=20_000, seed=0)
    registered = 1 - p + 0.7 * 9 * p
    assert_right(counts, [registered, 7 - registered])


def test_dependent_services():
    normal = dist.MultivariateNormal(np.zeros(2), 0.25 * np.array([[1, 0.6], [0.6, 1]]))
    lognormal = ParallelQueues(
        1.0, dist.TransformedDistribution(normal, dist.transforms.ExpTransform())
    )
    exchange_option = 2 * np.exp(0.125) * stats.norm.cdf(np.sqrt(0.2) / 2)
    assert lognormal.mean_dead_time == pytest.approx(exchange_option, abs=1e-7)
    shock = ParallelQueues(1.0, dist.Exponential(np.ones(3)), mixing=[[1, 0, 1], [0, 1, 1]])
    assert shock.mean_dead_time == pytest.approx(2.5, rel=1e-5)
    assert_right(
        mx.expectation(shock.model, {}, shock.registers, paths=50_000, seed=0), np.exp(-2.5)
    )


def test_the_true_rate_has_two_solutions_or_none():
    queues = ParallelQueues(1.0, 2.0)
    low, high = rates = np.array(queues.true_rates(0.1))
    assert low < 0.5 < high
    assert_allclose(rates * np.exp(-2 * rates), 0.1)
    assert queues.true_rates(0.5 / np.e) == (0.5, 0.5)
    assert queues.true_rates(0.19) == ()


def test_mm1():
    queue, x = MG1(1.0, EXPONENTIAL, speed=2.0), np.array([0.0, 0.5, 4.0])
    assert_allclose(queue.waiting_time_tail(x), 0.5 * np.exp(-x), atol=1e-7)
    assert queue.transient_tail(1.0) == pytest.approx(0.5 * np.exp(-0.5), abs=1e-6)
    assert (queue.mean_waiting_time, queue.mean_busy_period) == pytest.approx((0.5, 1.0))
    busy = integrate.quad(lambda t: 2**0.5 / t * np.exp(-3 * t) * special.i1(8**0.5 * t), 0, 2)[0]
    assert queue.busy_period_cdf(2.0) == pytest.approx(busy, abs=1e-7)


def test_constant_service_gives_borel_busy_periods():
    n = np.arange(1, 6)
    borel = stats.poisson.pmf(n - 1, 0.5 * n) / n
    assert_allclose(MG1(0.5, 1.0).busy_period_cdf(n), np.cumsum(borel), atol=1e-12)


@pytest.mark.parametrize(
    "ask",
    [
        lambda queue: queue.mean_waiting_time,
        lambda queue: queue.waiting_time_tail(1.0),
        lambda queue: queue.mean_busy_period,
        lambda queue: queue.model,
        lambda _: mx.sample(MG1(0.5, 1.0).model, {"rate": 1.1}, paths=2, seed=0),
        lambda _: FluidQueue(3.0, 1.0, 1.0, 2.0),
    ],
)
def test_an_unstable_queue_has_no_equilibrium(ask):
    with pytest.raises(ValueError, match="unstable"):
        ask(MG1(1.0, EXPONENTIAL))


def test_a_busy_period_that_outlasts_the_path_is_reported():
    with flagged("lengthen the horizon"):
        estimate = mx.expectation(
            MG1(0.9, 1.0).busy_period_model(5.0), {}, mx.exceeds(2.5), paths=10_000, seed=0
        )
    unfinished = 1 - MG1(0.9, 1.0).busy_period_cdf(5.0)
    assert estimate.nonfinite / 10_000 == pytest.approx(unfinished, abs=4 * 0.005)


@pytest.mark.slow
def test_ruin():
    insurer = InsuranceReserve(1.0, EXPONENTIAL, premium=1.2, reserve=2.0, horizon=10.0)
    slope = insurer.exact_derivative(lambda system: system.ruin_probability, "premium")
    assert slope == pytest.approx(-0.472230, abs=1e-5)
    forever = InsuranceReserve(1.0, EXPONENTIAL, premium=3.0, reserve=1.0, horizon=30.0)
    assert forever.ruin_probability == pytest.approx(np.exp(-2 / 3) / 3, abs=1e-6)
    # Without a reserve, any unit claim before the premium has earned 1 is ruin.
    assert InsuranceReserve(1.0, 1.0, 2.0, 0.0, 0.4).ruin_probability == pytest.approx(
        1 - np.exp(-0.4)
    )


def test_the_fluid_formulas():
    queue = FluidQueue(3.0, 1.5, dist.Uniform(0.0, 2.0), 2.0)
    assert queue.mean_content == pytest.approx(4 / 3)
    assert queue.load * queue.mean_content_seen_by_fluid == pytest.approx(4 / 3)
