"""Each explicit estimator against an exact answer."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats
from support import (
    DECAY,
    EXPONENTIAL,
    EXPONENTIAL_SLOPE,
    UNIT_SLOPE,
    assert_right,
    flagged,
    saturation,
    scanned_saturation,
    shot_noise,
    z_scores,
)

import malliax as mx

MARKED = shot_noise(30.0, EXPONENTIAL)
IN_LAW = mx.Model(
    lambda p: mx.Poisson(p["rate"], 30.0, dist.Exponential(p["mu"])), MARKED.functional
)
LAW_PARAMS = {"decay": 0.5, "rate": 1, "mu": 1}
LAW_SLOPES = {"rate": 0.588009, "mu": -0.541341}


def slope(model, estimator, payoff=None, paths=200_000):
    payoff = payoff or mx.exceeds(2.0)
    return mx.sensitivity(model, DECAY, payoff, estimator=estimator, paths=paths, seed=0)["decay"]


@pytest.mark.slow
@pytest.mark.parametrize(
    "estimator",
    [mx.Malliavin(mx.sine), mx.Pathwise(), mx.FiniteDifference()],
    ids=lambda x: type(x).__name__,
)
def test_a_smooth_payoff(estimator):
    # F is Gamma(1/α), so E[exp(−F)] = 2^(−1/α).
    assert_right(slope(MARKED, estimator, lambda f: jnp.exp(-f)), np.log(2))


@pytest.mark.slow
@pytest.mark.parametrize(
    "estimator",
    [
        mx.Malliavin(lambda t, horizon: t**3),
        mx.Malliavin(mx.Covariance()),
        mx.Malliavin(mx.Marks()),
        mx.Malliavin(
            mx.Direction(marks=lambda p, e: e.marks * e.times / (1 + e.sum(e.marks) / 50))
        ),
        mx.FiniteDifference(scheme="forward"),
        mx.FiniteDifference(0.03, common_random_numbers=False),
    ],
    ids=["boundary term", "covariance", "marks", "own direction", "forward", "independent"],
)
def test_a_threshold(estimator):
    assert_right(slope(MARKED, estimator), EXPONENTIAL_SLOPE)


@pytest.mark.slow
def test_a_scan_over_ordered_events():
    model = mx.Model(mx.Poisson(1.0, 30.0), scanned_saturation)
    assert_right(slope(model, mx.Malliavin(), paths=50_000), UNIT_SLOPE)


@pytest.mark.slow
def test_common_random_numbers_and_controls_cut_the_variance():
    model = shot_noise(30.0)
    plain, controlled = (slope(model, mx.Malliavin(controls=c)) for c in (False, True))
    assert_right(controlled, UNIT_SLOPE)
    assert plain.variance > 3 * controlled.variance
    apart, common = (
        slope(model, mx.FiniteDifference(0.01, common_random_numbers=c)) for c in (False, True)
    )
    assert apart.variance > 10 * common.variance


@pytest.mark.parametrize(
    "estimator", [mx.LikelihoodRatio(), mx.AddOnePoint()], ids=lambda x: type(x).__name__
)
def test_parameters_of_the_law(estimator):
    work = {"estimator": estimator, "paths": 200_000, "seed": 0}
    result = mx.sensitivity(IN_LAW, LAW_PARAMS, mx.exceeds(2.0), wrt=list(LAW_SLOPES), **work)
    for name, exact in LAW_SLOPES.items():
        assert_right(result[name], exact)
    with pytest.raises(ValueError, match="'decay' changes F itself"):
        mx.sensitivity(IN_LAW, LAW_PARAMS, mx.exceeds(2.0), **work)


def test_the_score_refuses_a_moving_support():
    model = mx.Model(lambda p: mx.Poisson(1.0, 5.0, dist.Uniform(0.0, p["top"])), saturation)
    work = {"wrt": "top", "estimator": mx.LikelihoodRatio(), "paths": 100, "seed": 0}
    with pytest.raises(ValueError, match="moves the support"):
        mx.sensitivity(model, {"top": 2.0, **DECAY}, mx.exceeds(1.0), **work)


@pytest.mark.slow
def test_the_threshold_as_a_parameter_gives_the_density():
    model = mx.Model(MARKED.process, lambda p, events: saturation(DECAY, events) - p["u"])
    result = mx.sensitivity(
        model, {"u": 2.0}, mx.exceeds(0.0), estimator=mx.Malliavin(), paths=100_000, seed=0
    )
    assert_right(result["u"], -stats.gamma(2).pdf(2.0))


def test_an_array_parameter_with_several_thresholds():
    def kernel(params, time, mark):
        return mark * jnp.exp(-(params["decays"] @ np.array([1.0, 2.0])) * (30 - time))

    model, payoff = mx.Model(MARKED.process, mx.Additive(kernel)), mx.exceeds([2.0, 2.0, 2.0])
    result = mx.sensitivity(
        model, {"decays": [0.1, 0.2]}, payoff, estimator=mx.Malliavin(), paths=100_000, seed=0
    )
    assert result["decays"].value.shape == (3, 2)
    assert_right(result["decays"], EXPONENTIAL_SLOPE * np.array([1.0, 2.0]))


class ByHand(mx.Estimator):
    """Theorem 2 from `weight_terms`, or one of the paper's misprints of it."""

    def __init__(self, misprint=None):
        self.misprint = misprint

    def sample(self, model, params, payoff, events, *, wrt, key):
        t = mx.weight_terms(model.functional, params, events, wrt=wrt, perturbation=mx.parabola)
        age = events.horizon - events.times
        spread, d_param, cross = events.sum(age - events.times), t.d_param, t.d_w_param
        if self.misprint == "(30): the sign of ∂F":
            d_param = -d_param
        if self.misprint == "§6: marks in Σw′":
            spread = events.sum(events.marks * (age - events.times))
        if self.misprint == "§6: no w in the cross term":
            cross = events.sum(events.marks * (params[wrt] * age - 1) * jnp.exp(-params[wrt] * age))
        return payoff(t.value) * (d_param * (spread + t.d_ww / t.d_w) - cross) / t.d_w


def test_an_estimator_of_ones_own():
    assert_right(slope(MARKED, ByHand()), EXPONENTIAL_SLOPE)
    with pytest.raises(ValueError, match="'rate' is a parameter of the law"):
        mx.sensitivity(IN_LAW, LAW_PARAMS, mx.exceeds(2.0), estimator=ByHand(), paths=10, seed=0)


@pytest.mark.parametrize(
    "misprint", ["(30): the sign of ∂F", "§6: marks in Σw′", "§6: no w in the cross term"]
)
def test_misprinted_weights_fail_the_same_test(misprint):
    with flagged("disagrees with autodiff"):
        assert z_scores(slope(MARKED, ByHand(misprint)), EXPONENTIAL_SLOPE) > 10


def test_a_jax_key_serves_as_a_seed():
    first, second, third = (
        mx.expectation(MARKED, DECAY, jnp.sin, paths=100, seed=seed).value
        for seed in (jax.random.key(7), jax.random.PRNGKey(7), jax.random.key(8))
    )
    assert first == second != third
