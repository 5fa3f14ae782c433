"""Exact results whose weight lies far out in a law's tail, beyond where the law's mass ends."""

import warnings

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import special, stats
from support import EXPONENTIAL

import malliax as mx
from malliax.models import (
    MG1,
    AdditiveLaw,
    CompoundPoisson,
    MonitoredParticles,
    Parallel,
    ParallelQueues,
    ShotNoise,
)

T = dist.transforms
LAPLACE = dist.Laplace(0.0, 1.0)


def negated(law):
    return dist.TransformedDistribution(law, T.AffineTransform(0.0, -1.0))


def mixture(weight, first, second):
    chooser = dist.Categorical(np.array([1 - weight, weight]))
    return dist.MixtureGeneral(chooser, [first, second], support=dist.constraints.real)


def additive(marks, kernel):
    return AdditiveLaw(mx.Model(mx.Poisson(1.0, 1.0, marks), mx.Additive(kernel)), {})


class Underflowing(dist.Laplace):
    def log_prob(self, value):
        return jnp.log(jnp.exp(-jnp.abs(value)) / 2)


@pytest.mark.parametrize(
    ("jumps", "s", "mean"),
    [
        (LAPLACE, 0.9, 1 / 0.19),
        (LAPLACE, 1 - 1e-6, 1 / (1 - (1 - 1e-6) ** 2)),
        (Underflowing(), 0.5, 4 / 3),
        (dist.Laplace(0.0, 1e9), 0.99e-9, 1 / (1 - 0.99**2)),
        (dist.Logistic(0.0, 1.0), 0.98, 0.98 * np.pi / np.sin(0.98 * np.pi)),
        (dist.Normal(), 12.0, np.exp(72)),
        (dist.Normal(1000.0, 1.0), 2000.0005, np.exp(0.0005 * 2000.0005 / 2)),
        (dist.Gumbel(0.0, 1.0), 60.0, special.gamma(61)),
        (negated(dist.Gamma(3.0, 2.0)), 1.98, 1e6),
        # The inverse Gaussian transform is finite on the edge of its domain itself.
        (negated(mx.Joint(stats.invgauss(1.0)).components[0]), 0.5, np.e),
        (stats.beta(50, 50, loc=-1), 300.0, special.hyp1f1(50, 100, 300)),
        (negated(dist.Poisson(2.0)), 4.0, np.exp(2 * np.expm1(4))),
        (negated(dist.Geometric(0.5)), 0.69, 0.5 / (1 - 0.5 * np.exp(0.69))),
        (stats.binom(400, 0.9, loc=-400), 3.0, (0.9 + 0.1 * np.exp(3)) ** 400),
        (mixture(0.25, EXPONENTIAL, LAPLACE), 0.999, 0.75 / 1.999 + 0.25 / (1 - 0.999**2)),
        (mx.Empirical([-1.0, 1.0], smooth=True), 650.0, np.sinh(650) / 650),
    ],
)
def test_a_transform_near_the_edge_of_its_domain(jumps, s, mean):
    """`mean` is E[exp(−s jump)], and the rate makes the transform e."""
    found = CompoundPoisson(1 / (mean - 1), 1.0, jumps).transform([0.0, s])
    np.testing.assert_allclose(found, [1.0, np.e], rtol=1e-7)


@pytest.mark.parametrize(
    ("jumps", "s"),
    [
        (LAPLACE, [1.0, 1.001, 5.0, np.inf]),
        (dist.StudentT(30.0), 1e-6),
        (negated(dist.LogNormal(0.0, 0.1)), 1e-3),
        (negated(dist.Geometric(0.5)), 0.7),
        (mixture(1e-12, EXPONENTIAL, dist.Cauchy()), 1e-9),
    ],
)
def test_a_transform_beyond_its_domain_is_infinite(jumps, s):
    assert np.all(CompoundPoisson(1e-3, 1.0, jumps).transform(s) == np.inf)


def test_the_derivative_of_a_transform_near_the_edge():
    found = CompoundPoisson(0.01, 1.0, LAPLACE).exact_derivative(
        lambda x: x.transform(0.99), "scale"
    )
    gap = 1 - 0.99**2
    assert found == pytest.approx(np.exp(0.01 / gap - 0.01) * 0.02 * 0.99**2 / gap**2, rel=1e-3)


@pytest.mark.parametrize(
    ("jumps", "order", "moment"),
    [
        (dist.Poisson(1.0), 60, float(special.stirling2(60, np.arange(61), exact=True).sum())),
        (dist.Geometric(0.5), 70, np.sum(np.arange(999.0) ** 70 / 2.0 ** np.arange(1, 1000))),
        (dist.Normal(), 120, special.factorial2(119)),
        (stats.lognorm(6.0, loc=1e-9), 4, np.exp(288)),
        (
            dist.TransformedDistribution(dist.Poisson(3.0), T.ExpTransform()),
            3,
            np.exp(3 * np.expm1(3)),
        ),
        (dist.TransformedDistribution(dist.Geometric(0.6), T.ExpTransform()), 1, np.inf),
        (mixture(0.5, dist.Delta(0.0), dist.Poisson(1e-40)), 2, 0.5e-40),
    ],
)
def test_a_high_moment(jumps, order, moment):
    assert CompoundPoisson(1.0, 1.0, jumps).cumulant(order) == pytest.approx(moment, 1e-7, 0.0)


def test_a_tail_that_floats_cannot_follow_is_reported():
    with pytest.warns(mx.AccuracyWarning, match="may be infinite"):
        CompoundPoisson(1.0, 1.0, dist.LogNormal(0.0, 13.0)).cumulant(2)
    with pytest.warns(mx.AccuracyWarning, match="may be infinite"):
        CompoundPoisson(1e-3, 1.0, Underflowing()).transform(0.99)


def test_means_over_a_tail_that_barely_has_one():
    heavy = dist.Pareto(1.0, 1.01)
    # Every scan finds a Poisson number of particles with the mean 1 / 2.
    means = MonitoredParticles(1.0, 0.5, heavy).means
    per_scan = np.array([means.time, means.departed, means.load]) * -np.expm1(-0.5)
    np.testing.assert_allclose(per_scan, [101, 100.5, 50.375], rtol=1e-7)
    # The longest of a Poisson number of Pareto times has an incomplete Gamma function as its mean.
    power = 1 - 1 / 1.01
    longest = 0.5 ** (1 / 1.01) * special.gamma(power) * special.gammainc(power, 0.5)
    service = MonitoredParticles(1.0, 0.5, 1.0, Parallel(heavy)).means.service
    assert service * -np.expm1(-0.5) == pytest.approx(longest, rel=1e-7)
    with pytest.warns(mx.AccuracyWarning, match="may be infinite"):
        _ = MonitoredParticles(1.0, dist.Pareto(1.0, 0.5), dist.Pareto(1.0, 1.4)).covariance


def test_a_discrete_service_with_a_heavy_tail():
    service = dist.TransformedDistribution(dist.Geometric(0.7), T.ExpTransform())
    mean = 0.7 / (1 - 0.3 * np.e)
    assert MG1(0.01, service).load == pytest.approx(0.01 * mean, rel=1e-8)
    longest = 2 * mean - (1 - 0.3**2) / (1 - 0.3**2 * np.e)
    assert ParallelQueues(1.0, service.expand((2,))).mean_dead_time == pytest.approx(longest, 1e-8)


@pytest.mark.parametrize(("rate", "ends"), [(0.5, 1.0), (1.5, 1 - 1 / (1 + 2 * np.exp(-1.5)))])
def test_a_busy_period_that_may_never_end(rate, ends):
    found = ParallelQueues(rate, dist.Pareto(1.0, 1.0)).busy_period_pgf(1.0)
    assert found == pytest.approx(ends, abs=1e-8)


@pytest.mark.slow
def test_an_additive_transform_says_when_far_marks_carry_it():
    law = additive(LAPLACE, lambda p, t, x: x)
    assert law.transform(0.5) == pytest.approx(np.exp(1 / 3), abs=2e-5)
    for system, s in (
        (law, 0.8),
        (additive(dist.StudentT(30.0), lambda p, t, x: t * x), 1e-3),
        (additive(EXPONENTIAL.expand((2,)), lambda p, t, x: -x[0] * x[1]), 1e-3),
    ):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            system.transform(s)
        assert any("very rare marks" in str(x.message) for x in caught)


def test_a_rare_part_of_dependent_marks_is_found():
    marks = dist.MultivariateNormal(np.zeros(2), np.array([[1.0, 0.5], [0.5, 1.0]]))
    layer = mx.Additive(lambda p, t, x: 1.0 * (x[0] > 5.5))
    law = AdditiveLaw(mx.Model(mx.Poisson(1e5, 1.0, marks), layer), {})
    assert law.tail(0.0) == pytest.approx(-np.expm1(-1e5 * stats.norm.sf(5.5)), abs=2e-5)


@pytest.mark.parametrize("smooth", [False, True])
def test_a_large_sample_of_marks(smooth):
    data = np.sort(np.random.default_rng(0).exponential(size=6000))
    terms = np.exp(-data)
    mean = np.mean(-np.diff(terms) / np.diff(data) if smooth else terms)
    found = additive(mx.Empirical(data, smooth=smooth), lambda p, t, x: x).transform(1.0)
    assert found == pytest.approx(np.exp(mean - 1), abs=2e-5)


@pytest.mark.slow
def test_old_pulses_that_still_matter_are_reported():
    def shape(x):
        return (1 + x) ** -3.0

    ShotNoise(1.0, 1.0, EXPONENTIAL, shape=shape).transform(1.0)
    with pytest.warns(mx.AccuracyWarning, match="older than"):
        ShotNoise(1.0, 1.0, dist.Pareto(1.0, 0.5), shape=shape).transform(1.0)
