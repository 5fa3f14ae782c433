"""The counters' exact results, against closed forms that the library does not use."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats
from support import DICKMAN, EXPONENTIAL

import malliax as mx
from malliax.models import PairedCounters, ShotNoise

# The exponential law, in a form that gets no special treatment.
DISGUISED = dist.Weibull(1.0, 1.0)
LEVELS = np.array([1e-3, 0.5, 2.0, 9.0])


def test_the_dickman_law():
    counter = ShotNoise(1.0, 0.5)
    assert_allclose(counter.tail(DICKMAN["u"]), DICKMAN["probability"], atol=1e-7)
    assert_allclose(counter.tail_derivative(DICKMAN["u"]), DICKMAN["derivative"], atol=1e-6)
    first_piece = np.exp(-0.3 * np.euler_gamma) * LEVELS[:2] ** 0.3 / special.gamma(1.3)
    assert_allclose(ShotNoise(0.3, 1.0).cdf(LEVELS[:2]), first_piece, atol=1e-7)


@pytest.mark.parametrize("pulses", [EXPONENTIAL, DISGUISED], ids=["closed form", "inversion"])
@pytest.mark.parametrize("rate", [0.1, 1.0, 4.0])
def test_the_gamma_law(pulses, rate):
    counter, gamma = ShotNoise(rate, 0.5, pulses, pulse_mean=0.5), stats.gamma(2 * rate, scale=0.5)
    assert_allclose(counter.registration_probability(LEVELS), gamma.cdf(LEVELS), atol=1e-7)
    assert_allclose(LEVELS * counter.density(LEVELS), LEVELS * gamma.pdf(LEVELS), atol=1e-5)
    assert_allclose(counter.transform(LEVELS), (1 + LEVELS / 2) ** (-2 * rate), 1e-9)


def test_a_finite_horizon_gives_a_negative_binomial_mixture():
    k, fading = np.arange(1, 200)[:, None], np.exp(-0.5)
    weights = stats.nbinom.pmf(k, 2, fading)
    mixture = (weights * stats.gamma.sf(LEVELS, k, scale=fading)).sum(axis=0)
    counter = ShotNoise(1.0, 0.5, EXPONENTIAL, horizon=1.0, start=2.0)
    assert_allclose(counter.tail(LEVELS + 2 * fading), mixture, atol=1e-7)
    assert_allclose(counter.cdf([0.0, 2 * fading, np.inf]), [0, np.exp(-1), 1])


def test_pulses_without_a_mean():
    counter = ShotNoise(1.0, 0.5, dist.Pareto(1.0, 0.8))
    assert list(counter.params) == ["rate", "decay"]
    # Below 1, the least pulse, the level-crossing equation gives a density proportional to x.
    assert counter.cdf(0.9) / counter.cdf(0.3) == pytest.approx(9.0, rel=1e-4)


@pytest.mark.parametrize(("start", "means"), [(3.0, 2 + np.exp([0, -1])), ("equilibrium", [2, 2])])
def test_sample_paths(start, means):
    levels = ShotNoise(1.0, 0.5, horizon=2.0, start=start).sample_paths([0, 2], paths=1000, seed=0)
    assert_allclose(levels.mean(axis=0), means, atol=4 / np.sqrt(1000))


def test_a_model_too_short_for_its_parameters_is_refused():
    with pytest.raises(ValueError, match="too short to reach"):
        mx.expectation(ShotNoise(1.0, 0.5).model, {"decay": 0.01}, jnp.sin, paths=10, seed=0)


def test_equation_10_is_stable_at_its_removable_singularity():
    pair = PairedCounters(1.0, 0.5, dist.Exponential(np.array([1.0, 2.0])))
    for s2 in 2 + np.array([0.0, 1e-13, -1e-8, 1e-3, 5.0]):
        exponent = integrate.quad(lambda x, s=s2: (1 - 1 / (1 + x) / (1 + s * x / 2)) / x, 0, 1)[0]
        assert pair.transform(1.0, s2) == pytest.approx(np.exp(-2 * exponent), rel=1e-12)
    assert pair.correlation == pytest.approx(0.5)


@pytest.mark.long
def test_the_joint_cdf_is_right_to_1e_5():
    general, closed = (PairedCounters(1.0, 0.5, law) for law in (DISGUISED, EXPONENTIAL))
    assert general.cdf(2.0, 1.0) == pytest.approx(closed.cdf(2.0, 1.0), abs=1e-6)
    assert_allclose(closed.cdf(LEVELS, 60.0), stats.gamma(2).cdf(LEVELS), atol=1e-5)
    nodes, weights = special.roots_sh_legendre(24)
    mass = 2 * weights @ closed.density(2 * nodes[:, None], nodes) @ weights
    assert mass == pytest.approx(closed.cdf(2.0, 1.0), abs=1e-4)
    # With one pulse and one decay, X² = 2 X¹, so the smaller level decides.
    twins = PairedCounters(1.0, 0.5, EXPONENTIAL, mixing=[[1], [2]])
    assert twins.cdf(1.0, 12.0) == pytest.approx(stats.gamma(2).cdf(1.0), abs=1e-5)
    with pytest.warns(mx.AccuracyWarning, match="joint distribution function"):
        twins.cdf(1.0, 2.0)


@pytest.mark.long
def test_pulses_with_a_joint_density():
    normal = dist.MultivariateNormal(np.zeros(2), 0.25 * np.array([[1, 0.6], [0.6, 1]]))
    pair = PairedCounters(
        1.0, [0.5, 1.0], dist.TransformedDistribution(normal, dist.transforms.ExpTransform())
    )
    assert pair.cdf(2.0, 40.0) == pytest.approx(
        ShotNoise(1.0, 0.5, dist.LogNormal(0.0, 0.5)).cdf(2.0), abs=1e-5
    )
    assert pair.covariance[0, 1] == pytest.approx(np.exp(0.25 * 1.6) / 1.5, rel=1e-6)
    inside = pair.sample(paths=40_000, seed=0) <= [2.0, 1.0]
    assert inside.all(axis=1).mean() == pytest.approx(pair.cdf(2.0, 1.0), abs=4 * 0.5 / 200)
