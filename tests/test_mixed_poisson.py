"""A rate that is drawn once a path, against the negative binomial law."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats
from support import EXPONENTIAL, assert_right, central, identity, total

import malliax as mx
from malliax.paths.processes import mixed

HORIZON, PARAMS = 2.0, {"shape": 1.5, "scale": 2.0}


def claims(functional, marks=None):
    return mx.Model(
        lambda p: mx.MixedPoisson(dist.Gamma(p["shape"], 1 / p["scale"]), HORIZON, marks),
        functional,
    )


def counts(shape=1.5, scale=2.0):
    return stats.nbinom(shape, 1 / (1 + scale * HORIZON))


COUNT = claims(lambda params, events: events.count)


@pytest.mark.slow
@pytest.mark.parametrize("level", [9, pytest.param(70, marks=pytest.mark.long)])
def test_a_threshold_on_the_count(level):
    result = mx.sensitivity(COUNT, PARAMS, mx.exceeds(level), paths=50_000, seed=0)
    assert_right(result.baseline, counts().sf(level), precision=0.1)
    for name, value in PARAMS.items():
        exact = central(lambda x, name=name: counts(**{name: x}).sf(level), value, 1e-4)
        assert_right(result[name], exact, precision=0.1)
        assert result[name].unbiased


def test_a_threshold_on_the_sum_of_the_marks():
    def tail(size):
        n = np.arange(1, 200)
        return stats.gamma.sf(10.0 / size, n) @ counts().pmf(n)

    model = claims(lambda p, events: p["size"] * total(p, events), EXPONENTIAL)
    params = {**PARAMS, "size": 1.0}
    result = mx.sensitivity(model, params, mx.exceeds(10.0), wrt="size", paths=20_000, seed=0)
    assert_right(result["size"], central(tail, 1.0))
    assert result["size"].unbiased


@pytest.mark.slow
def test_no_event_is_cut_off_when_the_trial_leaves_too_little_room(monkeypatch):
    monkeypatch.setattr(mixed, "_TRIAL_DRAWS", 1)
    model = mx.Model(mx.MixedPoisson(dist.Gamma(0.2, 0.02), 1.0), COUNT.functional)
    found, law = mx.sample(model, {}, paths=20_000, seed=0), stats.nbinom(0.2, 0.02 / 1.02)
    assert len(found) == 20_000
    for level in (0, 20, 100, 200):
        chance = law.sf(level)
        assert abs(np.mean(found > level) - chance) < 4 * np.sqrt(chance / len(found))


@pytest.mark.long
def test_differences_and_a_traced_gradient():
    exact = 1.5 * HORIZON
    steps = mx.FiniteDifference()
    result = mx.sensitivity(COUNT, PARAMS, identity, estimator=steps, paths=50_000, seed=0)
    assert_right(result["scale"], exact)
    mean = mx.differentiable(COUNT, identity, paths=20_000, params=PARAMS)
    assert jax.grad(mean)(PARAMS, jax.random.key(0))["scale"] == pytest.approx(exact, rel=0.05)


@pytest.mark.parametrize(
    ("rate", "message"),
    [
        (dist.Normal(1.0, 1.0), "rate drew a value that is negative"),
        (dist.Gamma(np.ones(2)), "rate must be the law of one number"),
        (dist.Pareto(1.0, 0.3), "limit of 1,000,000"),
    ],
)
def test_a_bad_rate_is_refused(rate, message):
    with pytest.raises(ValueError, match=message):
        mx.sample(mx.Model(mx.MixedPoisson(rate, 1.0), total), {}, paths=10, seed=0)
