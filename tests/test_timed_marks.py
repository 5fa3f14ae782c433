"""Marks whose law depends on the event's time."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import integrate, stats
from support import assert_right, central, compound_tail, identity, total

import malliax as mx

HORIZON = 3.0
TIMES = HORIZON * (np.arange(60) + 0.5) / 60


@pytest.mark.slow
def test_inflation_of_claims():
    def process(params):
        return mx.Poisson(2.0, HORIZON, lambda t: dist.Exponential(jnp.exp(-params["growth"] * t)))

    def tail(growth):
        def cdf(x):
            return np.mean([stats.expon.cdf(x, scale=np.exp(growth * t)) for t in TIMES], axis=0)

        return compound_tail(cdf, 2.0 * HORIZON, 12.0, step=5e-3, size=1 << 14)

    model = mx.Model(process, total)
    result = mx.sensitivity(model, {"growth": 0.2}, mx.exceeds(12.0), paths=40_000, seed=0)
    assert_right(result.baseline, tail(0.2))
    assert_right(result["growth"], central(tail, 0.2))
    assert result["growth"].unbiased


def test_a_scale_that_vanishes_at_midyear_loses_no_digits():
    def marks(time):
        spread = jnp.abs(time - HORIZON / 2)
        return mx.Joint(dist.LogNormal(1.0, spread), dist.Gamma(2.0, jnp.exp(20 * time)))

    def standard(params, events):
        (first, second), times = events.marks.T, events.times
        scores = (jnp.log(first) - 1) / jnp.abs(times - HORIZON / 2), second * jnp.exp(20 * times)
        return jnp.array([jnp.where(events.count > 0, x[events.count - 1], 0.0) for x in scores])

    found = mx.sample(mx.Model(mx.Poisson(8.0, HORIZON, marks), standard), {}, paths=2_000, seed=0)
    assert stats.kstest(found[:, 0], stats.norm.cdf).pvalue > 1e-3
    assert stats.kstest(found[:, 1], stats.gamma(2.0).cdf).pvalue > 1e-3


def test_a_season_that_changes_the_shape_of_the_law():
    def process(params):
        return mx.Poisson(2.0, HORIZON, lambda t: dist.Bernoulli(params["peak"] * jnp.sin(t) ** 2))

    mean = 2.0 * integrate.quad(lambda t: np.sin(t) ** 2, 0, HORIZON)[0]
    result = mx.sensitivity(
        mx.Model(process, total), {"peak": 0.5}, mx.exceeds(1), paths=50_000, seed=0
    )
    assert_right(result["peak"], mean * stats.poisson.pmf(1, 0.5 * mean))


@pytest.mark.parametrize(
    "process",
    [
        lambda marks: mx.Hawkes(1.0, 0.5, 2.0, HORIZON, marks),
        lambda marks: mx.NonHomogeneousPoisson(lambda t: t, HORIZON, marks),
        lambda marks: mx.MixedPoisson(dist.Gamma(4.0), HORIZON, marks),
    ],
)
def test_each_mark_has_the_law_of_its_own_time(process):
    model = mx.Model(process(lambda t: dist.Uniform(t, 1.01 * t)), total)
    paths = mx.sample_events(model, {}, paths=20, seed=0)
    ratios = np.concatenate([x.marks[x.mask] / x.times[x.mask] for x in paths])
    assert stats.kstest(ratios, stats.uniform(1.0, 0.01).cdf).pvalue > 1e-3


@pytest.mark.parametrize(
    ("marks", "message"),
    [
        (lambda t: dist.Exponential(2.0 - t), "marks at some times is not valid"),
        (lambda t: "large", r"marks\(time\) must be"),
        (lambda: 1.0, r"marks must be a function of \(time\)"),
    ],
)
def test_a_bad_function_is_refused(marks, message):
    with pytest.raises((TypeError, ValueError), match=message):
        mx.expectation(
            mx.Model(mx.Poisson(1.0, HORIZON, marks), total), {}, identity, paths=9, seed=0
        )
