"""Exact results where a plain method is silently wrong: rare parts, heavy tails, many events."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, linalg, special, stats
from support import EXPONENTIAL, assert_right

import malliax as mx
from malliax.models import (
    MG1,
    AdditiveLaw,
    CompoundPoisson,
    InsuranceReserve,
    MonitoredParticles,
    PairedCounters,
    ParallelQueues,
    ShotNoise,
    TelegraphCounter,
)

T = dist.transforms


def additive(process, kernel):
    return AdditiveLaw(mx.Model(process, mx.Additive(lambda _, *event: kernel(*event))), {})


def mixture(chances, *laws):
    chooser = dist.Categorical(np.array(chances))
    return dist.MixtureGeneral(chooser, list(laws), support=dist.constraints.real)


def given_count(mean, function):
    """The mean of `function(n)` over a Poisson count, without the count 0."""
    n = np.arange(max(1, int(mean - 9 * mean**0.5)), mean + 9 * mean**0.5 + 30)
    return function(n) @ stats.poisson(mean).pmf(n)


def exponential_ruin(load, reserve, time):
    """For unit exponential claims and a premium of 1, by its integral over an angle."""
    root, angles = np.sqrt(load), np.pi * (np.arange(200_000) + 0.5) / 200_000
    gap, phase = 1 + load - 2 * root * np.cos(angles), reserve * root * np.sin(angles)
    sizes = np.exp(-gap * time + reserve * (root * np.cos(angles) - 1))
    later = load * np.mean(sizes * (np.cos(phase) - np.cos(phase + 2 * angles)) / gap)
    return min(load * np.exp(min(load - 1, 0) * reserve), 1) - later


@pytest.mark.parametrize(
    ("process", "kernel", "count"),
    [
        (
            mx.Poisson(1e4, 1, dist.LogNormal(0, 2)),
            lambda t, x: jnp.maximum(x - 20000, 0),
            1e4 * stats.lognorm(2).sf(20000),
        ),
        (mx.Poisson(1e6, 1.0), lambda t, x: 1.0 * (abs(t - 0.3137) < 1e-8), 0.02),
        (
            mx.Poisson(1e6, 1.0, EXPONENTIAL),
            lambda t, x: t * (abs(x - 0.7) < 1e-8),
            0.02 * np.exp(-0.7),
        ),
    ],
    ids=["rare mark", "short window", "narrow band"],
)
def test_a_rare_part_of_a_kernel_is_found(process, kernel, count):
    assert additive(process, kernel).tail(0.0) == pytest.approx(-np.expm1(-count), abs=2e-5)


@pytest.mark.slow
def test_a_smooth_spike_is_found():
    spike = additive(mx.Poisson(1e7, 1.0), lambda t, x: jnp.exp(-abs(t - 0.6) / 1e-7))
    assert spike.cdf(0.8) == pytest.approx(ShotNoise(2.0, 1.0).cdf(0.8), abs=2e-5)


def test_a_short_window_that_moves_with_the_mark_is_reported():
    law = additive(mx.Poisson(1e6, 1.0, dist.Uniform()), lambda t, x: 1.0 * (abs(t - x) < 1e-9))
    with pytest.warns(mx.AccuracyWarning, match="window"):
        law.tail(0.0)


def test_a_rare_component_of_a_mixture_is_found():
    jumps = mixture([1 - 1e-7, 1e-7], EXPONENTIAL, dist.Normal(1e6, 1.0))
    total = CompoundPoisson(1e3, 1.0, jumps)
    assert total.tail(5e5) == pytest.approx(-np.expm1(-1e-4), abs=1e-8)
    assert total.cumulant(1) == pytest.approx(1e3 * (1.1 - 1e-7))


@pytest.mark.parametrize("decay", [1e-9, 1e-2, 1e3])
def test_pulses_that_hardly_fade(decay):
    assert ShotNoise(1e6, decay, horizon=5e-6).tail(5.5) == pytest.approx(
        stats.poisson(5).sf(5), abs=1e-6
    )
    # The faded pulses add up as a negative binomial number of fully faded ones.
    n, fading = np.arange(1, 60), decay * 5e-6
    rising = np.cumprod((1e6 / decay + n - 1) * -np.expm1(-fading) / n)
    exact = stats.gamma(n, scale=np.exp(-fading)).sf(4.0) @ rising * np.exp(-5)
    assert ShotNoise(1e6, decay, EXPONENTIAL, horizon=5e-6).tail(4.0) == pytest.approx(
        exact, abs=1e-6
    )


@pytest.mark.parametrize(
    ("law", "order", "moment"),
    [
        (dist.Pareto(1.0, 3.0), 3, np.inf),
        (dist.Pareto(1.0, 3.001), 3, 3001.0),
        (stats.lomax(2.0), 2, np.inf),
        (stats.lomax(2.01, scale=1e9), 2, stats.lomax(2.01, scale=1e9).moment(2)),
        (stats.genpareto(0.3), 3, stats.genpareto(0.3).moment(3)),
        (stats.t(4), 4, np.inf),
        (stats.t(4.05), 4, 3 * 4.05**2 / (2.05 * 0.05)),
        (stats.lognorm(3.0, loc=1e-9), 4, np.exp(72)),
        (stats.weibull_min(0.2), 4, special.gamma(21)),
        (stats.invgamma(2.5), 3, np.inf),
        (mixture([1 - 1e-9, 1e-9], EXPONENTIAL, dist.Pareto(1.0, 1.5)), 2, np.inf),
    ],
)
def test_moments(law, order, moment):
    assert CompoundPoisson(1.0, 1.0, law).cumulant(order) == pytest.approx(moment, rel=1e-7)


def test_results_that_rest_on_a_barely_finite_moment():
    assert MG1(0.2, dist.Pareto(1.0, 2.05)).mean_waiting_time == pytest.approx(6.72656, rel=1e-6)
    pair = dist.Pareto(1.0, 1.05).expand((2,))
    assert ParallelQueues(1.0, pair).mean_dead_time == pytest.approx(2 * 21 - 2.1 / 1.1, rel=1e-8)
    normal = dist.MultivariateNormal(np.zeros(2), np.array([[4.0, 2.0], [2.0, 4.0]]))
    counters = PairedCounters(1.0, 1.0, dist.TransformedDistribution(normal, T.ExpTransform()))
    assert counters.correlation == pytest.approx(np.exp(-2))
    with pytest.raises(ValueError, match="no moment"):
        CompoundPoisson(1.0, 1.0, stats.t(2.5)).cumulant(3)


def two_values(first, second, means, u):
    n = np.arange(60)
    return stats.poisson(means[1]).pmf(n) @ stats.poisson(means[0]).cdf(
        (u - second * n) / first + 1e-9
    )


@pytest.mark.parametrize(
    ("law", "u", "exact"),
    [
        (dist.Bernoulli(0.3), 1, stats.poisson(1.2).cdf(1)),
        (
            mixture([0.75, 0.25], dist.Delta(0.5), dist.Delta(2.5)),
            3,
            two_values(0.5, 2.5, (3, 1), 3),
        ),
        (mx.Empirical([1, 1, 1, 2**0.5]), 1 + 2**0.5, two_values(1, 2**0.5, (3, 1), 1 + 2**0.5)),
        (
            mx.Empirical([1, 1e9], [1, 1e-5]),
            4,
            stats.poisson(4 / 1.00001).cdf(4) * np.exp(-4e-5 / 1.00001),
        ),
        (
            stats.poisson(2, loc=1),
            9,
            np.exp(-4) + given_count(4, lambda n: stats.poisson(2 * n).cdf(9 - n)),
        ),
        (
            dist.TransformedDistribution(dist.Poisson(30.0), T.AffineTransform(0.0, 0.37)),
            37,
            np.exp(-4) + given_count(4, lambda n: stats.poisson(30 * n).cdf(100)),
        ),
        (stats.binom(1, 0.5, loc=-1), -2, stats.poisson(2).sf(1)),
        (
            dist.ZeroInflatedDistribution(dist.Poisson(1.0), gate=0.5),
            2,
            np.exp(-2) + given_count(2, lambda n: stats.poisson(n).cdf(2)),
        ),
    ],
)
def test_discrete_laws(law, u, exact):
    assert CompoundPoisson(4.0, 1.0, law).cdf(u) == pytest.approx(exact, abs=1e-9)


def test_discrete_services():
    queue = MG1(0.5, mx.Empirical([0.5, 0.5, 0.5, 2.5]))
    assert queue.mean_waiting_time == pytest.approx(0.875)
    x = np.linspace(0, 40, 8001)
    assert integrate.simpson(queue.waiting_time_tail(x), x=x) == pytest.approx(0.875, abs=1e-5)
    # Below the shortest service the waiting time's law is (1 − ρ) exp(λx).
    assert queue.waiting_time_tail(0.4) == pytest.approx(1 - 0.5 * np.exp(0.2), abs=1e-6)
    assert queue.busy_period_cdf(0.5) == pytest.approx(0.75 * np.exp(-0.25))


def edgeworth(z, cumulants):
    skew, kurtosis = cumulants[2] / cumulants[1] ** 1.5, cumulants[3] / cumulants[1] ** 2
    he = special.eval_hermitenorm
    terms = skew / 6 * he(2, z) + kurtosis / 24 * he(3, z) + skew**2 / 72 * he(5, z)
    return stats.norm.cdf(z) - stats.norm.pdf(z) * terms


@pytest.mark.slow
@pytest.mark.parametrize(
    ("law", "cumulants", "tolerance"),
    [
        (lambda: CompoundPoisson(1e6, 1.0, EXPONENTIAL), [1, 2, 6, 24], 1e-6),
        (lambda: CompoundPoisson(1e6, 1.0, dist.Normal(-1.0)), [-1, 2, -4, 10], 1e-6),
        (lambda: ShotNoise(1e6, 1.0), [1, 1 / 2, 1 / 3, 1 / 4], 1e-6),
        (lambda: ShotNoise(1e6, 1.0, dist.Uniform()), [1 / 2, 1 / 6, 1 / 12, 1 / 20], 1e-6),
        (
            lambda: additive(mx.Poisson(1e6, 1.0, EXPONENTIAL), lambda t, x: t * x),
            [1 / 2, 2 / 3, 3 / 2, 24 / 5],
            2e-5,
        ),
    ],
    ids=["sum", "signed sum", "unit pulses", "uniform pulses", "kernel"],
)
def test_a_million_events(law, cumulants, tolerance):
    z, cumulants = np.array([-9.0, -2.0, 0.0, 1.0, 40.0]), 1e6 * np.array(cumulants)
    found = law().cdf(cumulants[0] + z * cumulants[1] ** 0.5)
    assert_allclose(found, edgeworth(z, cumulants), atol=tolerance)


@pytest.mark.slow
def test_a_ripple_too_fine_to_follow_is_reported():
    with pytest.warns(mx.AccuracyWarning, match="no lattice"):
        CompoundPoisson(1e6, 1.0, dist.Normal(1.0, 1e-5)).cdf(1e6 + 0.25)


def test_a_million_events_in_the_other_systems():
    assert CompoundPoisson(2e6, 1.0, dist.Bernoulli(0.5)).cdf(1_001_000) == pytest.approx(
        stats.poisson(1e6).cdf(1_001_000), abs=1e-8
    )
    z = 1e6 + 0.5**0.5 * 1e3
    slope = (
        np.diff(edgeworth(np.array([0.9999, 1.0001]), 1e6 / np.arange(1, 5)))[0] / 0.2 / 0.5**0.5
    )
    assert z * ShotNoise(1e6, 1.0).density(z) == pytest.approx(z * slope, abs=1e-5)
    for decay in (1.0, [1.0, 2.0]):
        marginal = PairedCounters(1e6, decay, EXPONENTIAL).cdf(1_001_000, np.inf)
        assert marginal == pytest.approx(stats.gamma(1e6).cdf(1_001_000), abs=1e-5)
    slow = TelegraphCounter(1e6, 0.5, 1e-12, 1.0).count_probability([500_100, 1_500_000])
    assert_allclose(2 * slow, stats.poisson([5e5, 1.5e6]).pmf([500_100, 1_500_000]), rtol=1e-7)
    assert MG1(1 - 1e-6, EXPONENTIAL).waiting_time_tail(1e6) == pytest.approx(
        np.exp(-1) * (1 - 1e-6), abs=1e-6
    )
    rare = MonitoredParticles(1e-6, EXPONENTIAL, EXPONENTIAL)
    assert rare.time_cdf(2e6) == pytest.approx(1 - np.exp(-1), abs=2e-6)


@pytest.mark.parametrize(
    ("premium", "reserve", "horizon"),
    [
        (1.1, 10.0, 1000.0),
        (1.1, 0.0, 60.0),
        (1.001, 500.0, 1e6),
        (0.9, 20.0, 300.0),
        (1.2, 2.0, 10.0),
    ],
)
def test_ruin_on_any_horizon(premium, reserve, horizon):
    found = InsuranceReserve(1.0, EXPONENTIAL, premium, reserve, horizon).ruin_probability
    assert found == pytest.approx(
        exponential_ruin(1 / premium, reserve, premium * horizon), abs=1e-6
    )


def test_ruin_against_the_drift_comes_when_the_mean_says():
    """The end of the path alone has nearly all of the chance, and no more."""
    found = InsuranceReserve(1.0, EXPONENTIAL, 0.5, 5e5, 1e6).ruin_probability
    at_the_end = CompoundPoisson(1e6, 1.0, EXPONENTIAL).tail(1e6)
    # After a passage the path stays above the line but for a dip with the mean 1.
    assert found - at_the_end == pytest.approx(stats.norm.pdf(0) / 2e6**0.5, rel=0.02)


def test_long_busy_periods():
    def density(t):
        x = 2 * 0.9**0.5 * t
        return special.i1e(x) * np.exp(x - 1.9 * t) / (t * 0.9**0.5)

    exact = [1 - integrate.quad(density, t, np.inf, epsabs=1e-10)[0] for t in (5.0, 50.0, 1000.0)]
    assert_allclose(MG1(0.9, EXPONENTIAL).busy_period_cdf([5.0, 50.0, 1000.0]), exact, atol=1e-6)
    n = np.arange(1, 20_001)
    borel = stats.poisson(0.99 * n).pmf(n - 1) / n
    assert_allclose(
        MG1(0.99, 1.0).busy_period_cdf([300, 20_000]), borel.cumsum()[[299, -1]], atol=1e-6
    )


def test_telegraph_counts_keep_their_digits():
    counter, size = TelegraphCounter(10.0, 0.8, 0.4, 2.0), 60
    rates, switching = np.diag([18.0, 2.0]), 0.4 * np.array([[-1.0, 1.0], [1.0, -1.0]])
    chain = np.kron(np.eye(size), switching - rates) + np.kron(np.eye(size, k=1), rates)
    exact = linalg.expm(2 * chain)[:2].reshape(2, -1, 2).sum(axis=(0, 2)) / 2
    assert_allclose(counter.count_probability(np.arange(size)), exact, rtol=1e-8)
    steady = TelegraphCounter(10.0, 0.0, 1.0, 1.0).count_probability([1, 100, 1000])
    assert_allclose(steady, stats.poisson(10).pmf([1, 100, 1000]), rtol=1e-8)


@pytest.mark.parametrize(
    ("system", "result", "name", "exact"),
    [
        (MG1(0.99, EXPONENTIAL), lambda s: s.mean_waiting_time, "rate", 1e4),
        (MG1(1 - 1e-6, EXPONENTIAL), lambda s: s.mean_waiting_time, "rate", 1e12),
        (
            InsuranceReserve(1.0, EXPONENTIAL, 2.0, 0.0),
            lambda s: s.ruin_probability,
            "reserve",
            -0.25,
        ),
        (
            InsuranceReserve(1.0, EXPONENTIAL, 2.0, 1e-9),
            lambda s: s.ruin_probability,
            "reserve",
            -0.25,
        ),
        (TelegraphCounter(1.0, 1.0, 1e-9, 1.0), lambda s: s.count_moment(2), "depth", 2.0),
        (
            TelegraphCounter(1e6, 0.0, 1.0, 1.0),
            lambda s: s.count_probability(999_000),
            "rate",
            -stats.poisson(1e6).pmf(999_000) / 1e3,
        ),
    ],
)
def test_derivatives_at_edges_and_on_short_scales(system, result, name, exact):
    assert system.exact_derivative(result, name) == pytest.approx(exact, rel=1e-3)


def test_an_infinite_argument_gives_the_limit():
    inf, counter = np.inf, TelegraphCounter(1.0, 0.5, 1.0, 1.0)
    monitored, queues = MonitoredParticles(1.0, 1.0, 1.0), ParallelQueues(1.0, EXPONENTIAL)
    limits = [
        (CompoundPoisson(2.0, 1.0, dist.Bernoulli(0.5)).transform(inf), np.exp(-1)),
        (ShotNoise(1.0, 1.0, horizon=2.0).transform(inf), np.exp(-2)),
        (ShotNoise(1.0, 1.0, horizon=inf).cdf(1.0), np.exp(-np.euler_gamma)),
        (ShotNoise(1.0, 1.0).density(inf), 0),
        (MG1(2.0, EXPONENTIAL).busy_period_cdf(inf), 0.5),
        (MG1(0.5, EXPONENTIAL).busy_period_cdf(inf), 1),
        (MG1(0.5, EXPONENTIAL, horizon=3.0).transient_tail(inf), 0),
        (InsuranceReserve(1.0, EXPONENTIAL, 1.0, 5.0, inf).ruin_probability, 1),
        (monitored.time_cdf(inf, 2), monitored.count_probability(2)),
        (monitored.transform(inf, 0.5), 0),
        (queues.empty_probability(inf), np.exp(-1)),
        (queues.number_present(inf).mean(), 1),
        (PairedCounters(1.0, 1.0, EXPONENTIAL).cdf(inf, inf), 1),
        (counter.count_probability(inf), 0),
        (counter.lifetime_density(inf), 0),
        (counter.signal_density(-inf), 0),
    ]
    assert_allclose(*zip(*limits, strict=True), atol=2e-6)


def test_the_best_period_is_found_however_far_it_lies():
    best = MonitoredParticles(1e6, 1e12, 1.0).optimal_period(1e3, particle=1e-12)
    assert best.period == pytest.approx(2e9**0.5, rel=1e-6)
    with pytest.warns(mx.AccuracyWarning, match="boundary"):
        lost = MonitoredParticles(1.0, 1.0, 1.0).optimal_period(1e-80, particle=1.0)
    assert np.isnan(lost.period)
    assert str(lost).startswith("No verdict")


def test_a_refusal_names_its_true_cause():
    with pytest.raises(ValueError, match="too many events"):
        _ = ParallelQueues(1e5, EXPONENTIAL).model
    with pytest.raises(ValueError, match="heavy a tail"):
        _ = ParallelQueues(1.0, dist.Pareto(1.0, 1.5)).model


@pytest.mark.slow
def test_ruin_at_any_time():
    insurer = InsuranceReserve(1.0, EXPONENTIAL, 2.0, 3.0)
    assert insurer.ruin_probability == pytest.approx(np.exp(-1.5) / 2, abs=1e-7)
    result = mx.sensitivity(
        insurer.model, insurer.params, mx.exceeds(0.0), wrt="reserve", paths=20_000, seed=0
    )
    assert_right(result.baseline, np.exp(-1.5) / 2)
    assert_right(result["reserve"], -np.exp(-1.5) / 4)
    with pytest.raises(ValueError, match="Give a horizon"):
        _ = InsuranceReserve(1.0, dist.Pareto(0.5, 2.1), 2.0, 3000.0).model
