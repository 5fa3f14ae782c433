"""Laws with awkward ends, laws that are not what they declare, and parameters at an edge."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro.distributions import constraints, transforms
from scipy import integrate, stats
from support import (
    EXPONENTIAL,
    assert_right,
    auto,
    central,
    compound_tail,
    flagged,
    identity,
    total,
)

import malliax as mx

Mapped = dist.TransformedDistribution


def scaled_total(params, events):
    return params["c"] * total(params, events)


def mixture(weights, *parts):
    choice = dist.Categorical(jnp.array(weights))
    return dist.MixtureGeneral(choice, parts, support=constraints.nonnegative)


def claims(law, rate=lambda x: 1.0):
    return mx.Model(lambda p: mx.Poisson(rate(p["x"]), 3.0, law(p["x"])), total)


def with_start(law):
    return mx.Model(
        mx.Poisson(1.0, 4.0, EXPONENTIAL), lambda p, e: e.latent + total(p, e) - p["x"], latent=law
    )


def density_with_start(start, level):
    def of_sum(x):
        counts = np.arange(1, 40)
        return stats.poisson(4).pmf(counts) @ stats.gamma(counts).pdf(x)

    return (
        np.exp(-4) * start.pdf(level)
        + integrate.quad(lambda x: start.pdf(level - x) * of_sum(x), 0, level)[0]
    )


def beta_slope():
    return central(lambda c: compound_tail(stats.beta(2, 1.05).cdf, 5, 0.7 / c), 1.0, 0.002)


ENDS = {
    "slowly vanishing marks": (
        mx.Model(mx.Poisson(1.0, 5.0, dist.Beta(2.0, 1.05)), scaled_total),
        {"c": 1.0},
        0.7,
        beta_slope,
    ),
    "uniform latent": (
        with_start(dist.Uniform(0.0, 2.0)),
        {"x": 0.0},
        1.9,
        lambda: -density_with_start(stats.uniform(0, 2), 1.9),
    ),
    "exponential latent": (
        with_start(EXPONENTIAL),
        {"x": 0.0},
        0.05,
        lambda: -density_with_start(stats.expon, 0.05),
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", ENDS)
def test_flux_through_an_end(name):
    model, params, level, exact = ENDS[name]
    (estimate,) = auto(model, params, mx.exceeds(level), paths=40_000).values()
    assert_right(estimate, exact())
    assert estimate.unbiased
    with flagged("flux through an end"):
        mx.sensitivity(
            model, params, mx.exceeds(level), estimator=mx.Malliavin(mx.Marks()), paths=1000, seed=0
        )


class Unbounded(dist.Distribution):
    """Uniform on (x, x + 1), with a density that forgets its ends."""

    support = constraints.real

    def __init__(self, start):
        self.start = start
        super().__init__()

    def sample(self, key, sample_shape=()):
        return self.start + jax.random.uniform(key, sample_shape)

    def log_prob(self, value):
        return jnp.zeros_like(value)


# The law and rate as functions of x, its value, and the derivative of the mean total.
MEANS = {
    "weight of 0": (
        claims(lambda w: mixture([1 - w, w], EXPONENTIAL, dist.Exponential(0.2))),
        0.0,
        12.0,
    ),
    "weight near 0": (
        claims(lambda w: mixture([1 - w, w], EXPONENTIAL, dist.Exponential(0.2))),
        1e-7,
        12.0,
    ),
    "probability of 1": (claims(dist.Bernoulli), 1.0, 3.0),
    "empty category": (claims(lambda w: dist.Categorical(jnp.array([0.5 - w, 0.5, w]))), 0.0, 6.0),
    "gate of 0": (claims(lambda g: dist.ZeroInflatedPoisson(g, 2.0)), 0.0, -6.0),
    "exp of a uniform": (
        claims(lambda a: Mapped(dist.Uniform(a, a + 1), transforms.ExpTransform()), identity),
        0.5,
        4.5 * np.exp(0.5) * (np.e - 1),
    ),
    "scaled discrete": (
        claims(lambda a: Mapped(dist.Poisson(6.0), transforms.AffineTransform(0.0, a))),
        0.7,
        18.0,
    ),
    "discrete under a map": (
        claims(lambda a: Mapped(dist.Poisson(a), transforms.AffineTransform(0.0, 0.7))),
        6.0,
        2.1,
    ),
    "folded": (claims(lambda a: dist.FoldedDistribution(dist.Uniform(-1.0, a))), 2.0, 3 * 7 / 18),
    "squared": (
        claims(lambda a: Mapped(dist.Normal(a, 1.0), transforms.PowerTransform(2.0))),
        0.5,
        3.0,
    ),
    "an atom's weight": (
        claims(lambda w: mixture([1 - w, w], EXPONENTIAL, dist.Delta(2.0))),
        0.3,
        3.0,
    ),
    "a moving component": (
        claims(lambda a: mixture([0.5, 0.5], dist.Uniform(0.0, 3.0), dist.Uniform(a, a + 1))),
        1.0,
        1.5,
    ),
    "misdeclared": (claims(Unbounded), 1.0, 3.0),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", MEANS)
def test_the_mean_under_an_awkward_law(name):
    model, value, exact = MEANS[name]
    assert_right(auto(model, {"x": value}, identity, paths=40_000)["x"], exact)


def test_an_explicit_score_names_the_edge():
    model, value, _ = MEANS["probability of 1"]
    with flagged("edge of its range"):
        mx.sensitivity(
            model, {"x": value}, identity, estimator=mx.LikelihoodRatio(), paths=1000, seed=0
        )


@pytest.mark.parametrize("rate", [0.0, 1e-9, 1e-3])
def test_a_rate_at_or_near_zero(rate):
    estimate = auto(claims(lambda _: EXPONENTIAL, identity), {"x": rate}, mx.exceeds(1.0))["x"]
    assert_right(estimate, 3 / np.e, precision=0.01)
    assert estimate.unbiased


def test_a_parameter_that_breaks_a_tie_between_two_is_refused():
    with pytest.raises(ValueError, match="low must be below its high"):
        auto(claims(lambda a: dist.Uniform(1.0, a)), {"x": 0.5}, identity)


@pytest.mark.slow
def test_a_nested_parameter_out_of_range_is_refused_inside_differentiable():
    model = claims(lambda a: dist.TruncatedNormal(1.0, a, low=0.0))
    mean = mx.differentiable(
        model, identity, estimator=mx.Pathwise(), paths=2000, params={"x": 1.0}
    )
    with pytest.raises(ValueError, match="valid range"):
        mean({"x": -1.0}, 0)


def splice_cdf(k):
    return lambda x: 0.8 * stats.uniform(0, k).cdf(x) + 0.2 * stats.pareto(3, scale=k).cdf(x)


def histogram_cdf(c):
    return lambda x: np.interp(x / c, [0, 1, 3], [0, 0.7, 1])


def inflated(law):
    return mx.Model(mx.Poisson(1.0, 3.0, law), lambda p, e: p["x"] * total(p, e))


def per_claim(horizon, paid):
    return mx.Model(
        mx.Poisson(1.0, horizon, EXPONENTIAL), lambda p, e: e.sum(paid(e.marks, p["x"]))
    )


# A model, its parameter, the level, the mean count, and the CDF of a term as a function of x.
TAILS = {
    "deductible": (
        per_claim(3.0, lambda x, d: jnp.maximum(x - d, 0.0)),
        0.5,
        2.7,
        3,
        lambda d: lambda x: stats.expon.cdf(x + d),
    ),
    "limit": (
        per_claim(10.0, jnp.minimum),
        2.0,
        9.7,
        10,
        lambda top: lambda x: np.where(x < top, stats.expon.cdf(x), 1.0),
    ),
    "histogram": (
        inflated(mixture([0.7, 0.3], dist.Uniform(0.0, 1.0), dist.Uniform(1.0, 3.0))),
        1.0,
        4.2,
        3,
        histogram_cdf,
    ),
    "mixture with an atom": (
        inflated(mixture([0.7, 0.3], EXPONENTIAL, dist.Delta(2.0))),
        1.0,
        5.0,
        3,
        lambda c: lambda x: 0.7 * stats.expon.cdf(x / c) + 0.3 * (x >= 2 * c),
    ),
    "splice": (
        claims(lambda k: mixture([0.8, 0.2], dist.Uniform(0.0, k), dist.Pareto(k, 3.0))),
        2.0,
        4.5,
        3,
        splice_cdf,
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", TAILS)
def test_a_threshold_of_claims(name):
    model, value, level, count, cdf = TAILS[name]
    estimate = auto(model, {"x": value}, mx.exceeds(level))["x"]
    assert_right(estimate, central(lambda x: compound_tail(cdf(x), count, level), value), 0.04)
    assert estimate.unbiased or "atom" in name
